"""Finds the headings and the data among a file's title, metadata and units."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.quantities import lift_units
from jaxplatoon.traces.rows import Row, read_rows, spread
from jaxplatoon.traces.table import TextTable

_LOOK_BACK, _LOOK_AHEAD = 6, 200
"""How many rows above the data, and below a row of metadata, the headings may lie."""


def read_table(path: Path, where: cells.Where | None = None, *, preview: bool = False) -> TextTable:
    """`where` lets a streamed file skip rows early. `selection.keep_rows` applies it in full."""
    file = read_rows(path, where or {}, preview=preview)
    sample = _data_sample(path, file.rows)
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    start = _first_data_row(file.rows, sample, width, file.separator)
    while width == 1 and start and all(map(cells.is_damaged_number, file.rows[start - 1].cells)):
        start -= 1
    names, heading_row = _headings(file.rows[:start][-_LOOK_BACK:], width, file.separator)
    # Below the headings, a row with a damaged time is still data, and gets its warning.
    while names and file.rows[start - 1] is not heading_row and file.rows[start - 1].values:
        start -= 1
    while width == 1 and start and _is_blank(file.rows[start - 1]):
        start -= 1
    preamble, rows, form = file.rows[:start], file.rows[start:], file.form
    if len(names) < 2 and _is_wrapped(rows):
        rows = [Row(row.number, [cell]) for row in rows for cell in row.cells]
        width, form = 1, f"{form}, one series that runs on from row to row"
    if file.separator in (",", " "):
        _require_aligned(path, rows, len(names) or width, file.separator)
    names = lift_units(names + [""] * (width - len(names)), rows)
    warnings = file.warnings
    if width == 1 and heading_row and not headings.names_quantity(names[0]):
        warnings += (f"row {heading_row.number}, {names[0][:60]!r}, is taken for a heading.",)
    return TextTable(
        path=path, form=form, preamble=preamble, headings=names, rows=rows, warnings=warnings
    )


def _data_sample(path: Path, rows: Sequence[Row]) -> list[Row]:
    sample = [row for row in spread(rows) if row.values > 1]
    lone = [row for row in spread(rows) if row.values == 1]
    if len(lone) > (10 if sample[1:] else 2) * len(sample) and not (
        sample[1:] and sample[-1].number > lone[0].number
    ):
        sample = lone  # a single series, under metadata at most
    if not sample:
        raise InputError(
            f"{path}: has no rows of numbers. Give a column each for the time and the value, "
            "separated by commas, semicolons, tabs or spaces."
        )
    return sample[-max(5, len(sample) // 4) :]  # metadata may hold numbers too


def _first_data_row(
    rows: Sequence[Row], sample: Sequence[Row], width: int, separator: str | None
) -> int:
    filled = Counter(
        column for row in sample for column, cell in enumerate(row.cells) if cells.is_value(cell)
    )
    numeric = sorted(column for column in filled if 2 * filled[column] >= max(filled.values()))

    def is_data(row: Row, below: Row) -> bool:
        """Metadata has a name where the data has its first number. A vehicle's name repeats."""
        first, *rest = (row.cell(column) for column in numeric)
        repeats = rest[1:] and below is not row and first == below.cell(numeric[0])
        named = cells.is_text(first) and not (repeats and all(map(cells.is_value, rest)))
        return not (named or _is_comment(row)) and any(map(cells.is_value, [first, *rest]))

    def heads(row: Row) -> list[str]:
        names = [] if row.values else _fit(row, width, separator) or []
        return names if any(map(headings.names_time, names)) else []

    def precedes_headings(index: int) -> bool:
        """Whether this row of numbers belongs to a block of metadata."""
        row, below = rows[index], rows[index + 1 : index + _LOOK_AHEAD]
        shaped = len(row.cells) == width and not any(cells.is_text(row.cell(c)) for c in numeric)
        above = [each for each in rows[max(index - _LOOK_BACK, 0) : index] if heads(each)]
        if above and shaped:
            return False
        if below and not below[0].values and any(map(headings.names_time, below[0].cells)):
            return True
        later = (heads(each) for each in below if all(each.cells != a.cells for a in above))
        return any(len(names) >= width and any(map(headings.names_speed, names)) for names in later)

    for index, row in enumerate(rows):
        if is_data(row, rows[min(index + 1, len(rows) - 1)]) and not precedes_headings(index):
            return index
    return 0


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not cells.is_spreadsheet_error(row.cells[0])


def _is_blank(row: Row) -> bool:
    return all(map(cells.is_missing, row.cells)) and not _is_comment(row)


def _is_wrapped(rows: Sequence[Row]) -> bool:
    """Whether the numbers change less in reading order than they do down the columns."""
    width = len(rows[0].cells)
    whole = [row.cells for row in rows[:2000] if len(row.cells) == width]
    values = cells.numbers([cell for row in whole for cell in row]).reshape(-1, width)
    if width < 3 or len(whole) < len(rows[:2000]) - 1 or not (abs(values) < 1e9).all():
        return False
    if len(rows) == 1 or len(whole) == 1:
        return width >= 10
    along, down = (abs(np.diff(values, axis=axis)).mean() for axis in (1, 0))
    return max(along, abs(values[1:, 0] - values[:-1, -1]).mean()) < 0.7 * down


def _headings(
    above: Sequence[Row], width: int, separator: str | None
) -> tuple[list[str], Row | None]:
    """Of the rows that fit, the nearest that names a time and a speed, joined to its units."""
    fitting = [(names, row) for row in above if (names := _fit(row, width, separator))]
    named = [each for each in fitting if not _are_units(each[0])] or fitting
    # A row of data whose time is damaged fits too, but it names no time and holds numbers.
    named = (
        [(n, r) for n, r in named if not r.values or any(map(headings.names_time, n))]
        or [each for each in fitting if not each[1].values]
        or named
    )
    if not named:
        return [], None
    tests = (headings.names_time, headings.names_speed)
    chosen, row = max(reversed(named), key=lambda each: [any(map(test, each[0])) for test in tests])
    last, last_row = fitting[-1]
    units, row = (last, last_row) if last is not chosen and _are_units(last) else ([], row)
    units = [unit.strip("()[]") for unit in units] + [""] * len(chosen)
    pairs = zip(chosen, units, strict=False)
    return [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs], row


def _fit(row: Row, width: int, separator: str | None) -> list[str] | None:
    if 2 * row.values >= sum(map(bool, row.cells)):
        return None
    names = [" ".join(cell.split()) for cell in (row.cells[0].lstrip("#%"), *row.cells[1:])]
    if width == 1 and len(names) == 1:
        return None if cells.is_missing(names[0]) else names
    if separator == " ":
        names = [name for name in names if name]
        return names if len(names) == width else headings.split_headings(" ".join(names), width)
    if sum(map(bool, names)) > 1 or _are_units(names):
        return names
    # One cell may head several columns. Unless it names the time, it is a title.
    parts = headings.split_headings("  ".join(row.cells).lstrip("#%"), width) or []
    return parts if any(map(headings.names_time, parts)) else None


def _are_units(names: Sequence[str]) -> bool:
    rest = [name for name in names if not headings.is_unit(name)]
    return len(rest) < len(names) and not any(
        headings.names_time(name) and name[0] not in "([" for name in rest
    )


def _require_aligned(path: Path, rows: Sequence[Row], width: int, separator: str) -> None:
    """A cell too many or too few would put one column's numbers under another's heading."""
    for row in rows:
        extra = any(map(cells.is_number, row.cells[width:]))
        short = separator == " " and 1 < len(row.cells) < width
        if (extra or short) and not cells.is_text(row.cells[0]) and not _is_comment(row):
            remedy = (
                "Write NaN for a missing value."
                if short
                else "Give each column a heading. With decimal commas, separate by semicolons."
            )
            raise InputError(
                f"{path}, row {row.number}: has {len(row.cells)} cells, but the table has "
                f"{width} columns. {remedy}"
            )
