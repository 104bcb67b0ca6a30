"""Finds the headings and the data among a file's title, metadata and units."""

import dataclasses
import reprlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.rows import Row, read_rows, spread

_LOOK_BACK = 6
"""How many rows above the data the headings may lie."""


@dataclasses.dataclass(frozen=True)
class Table:
    """`headings` has an entry for each column, which is empty if the file gives none."""

    path: Path
    form: str
    preamble: list[Row]
    headings: list[str]
    rows: list[Row]
    warnings: tuple[str, ...]

    def label(self, column: int) -> str:
        return repr(self.headings[column][:60]) if self.headings[column] else f"column {column + 1}"

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def filled_columns(self) -> list[int]:
        """Those that hold numbers or clock stamps."""
        return [
            column
            for column in range(len(self.headings))
            if any(cells.is_value(row.cell(column)) for row in spread(self.rows, 2000))
        ]

    def signal(self, column: int, time: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """NaN marks a blank. Text is refused, except in a row with no time, such as a footer."""
        values = cells.numbers(self.cells(column))
        for index in np.flatnonzero(~np.isfinite(values) & np.isfinite(time)):
            row = self.rows[index]
            if not cells.is_missing(row.cell(column)):
                raise self.error(
                    f"{reprlib.repr(row.cell(column))} in {self.label(column)} is not a finite "
                    "number. Correct it, or leave the cell empty.",
                    index,
                )
        return values

    def error(self, message: str, index: int | np.integer | None = None) -> InputError:
        place = "" if index is None else f", row {self.rows[index].number}"
        return InputError(f"{self.path}{place}: {message}")

    def warning(self, message: str) -> str:
        return f"Warning: {self.path.name}: {message}"

    def name_rows(self, indices: Iterable[int | np.integer], most: int = 10) -> str:
        """Such as `rows 4, 9 to 12`, as the file numbers them."""
        runs: list[list[int]] = []
        for number in (self.rows[index].number for index in indices):
            if runs and number == runs[-1][1] + 1:
                runs[-1][1] = number
            else:
                runs.append([number, number])
        names = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
        more = sum(last - first + 1 for first, last in runs[most:])
        plural = "s" if runs[0][0] != runs[-1][1] else ""
        return f"row{plural} {', '.join(names[:most])}" + (f" and {more:,} more" if more else "")


def read_table(path: Path) -> Table:
    file = read_rows(path)
    sample = [row for row in spread(file.rows) if row.values > 1]
    if not sample:
        raise InputError(
            f"{path}: has no rows with both a time and a value. Give a column for each, "
            "separated by commas, semicolons, tabs or spaces, with any unit in the heading only."
        )
    sample = sample[-max(5, len(sample) // 4) :]  # metadata may hold numbers too
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    start = _first_data_row(file.rows, sample)
    names = _headings(file.rows[:start][-_LOOK_BACK:], width, file.separator)
    # Below the headings, a row with a damaged time is still data, and gets its warning.
    while (
        names
        and file.rows[start - 1].values
        and not _fit(file.rows[start - 1], width, file.separator)
    ):
        start -= 1
    preamble, rows = file.rows[:start], file.rows[start:]
    if file.separator in (",", " "):
        _require_aligned(path, rows, len(names) or width, file.separator)
    names += [""] * (width - len(names))
    return Table(path, file.form, preamble, names, rows, file.warnings)


def _first_data_row(rows: Sequence[Row], sample: Sequence[Row]) -> int:
    filled = Counter(
        column for row in sample for column, cell in enumerate(row.cells) if cells.is_value(cell)
    )
    numeric = sorted(column for column in filled if 2 * filled[column] >= max(filled.values()))

    def is_data(row: Row) -> bool:
        """Metadata has a name where the data has its first number."""
        values = [row.cell(column) for column in numeric]
        named = cells.is_text(values[0]) or row.cells[0].startswith("#")
        return not named and any(map(cells.is_value, values))

    for index, row in enumerate(rows):
        after = rows[index + 1 : index + 2]
        heads = any(not each.values and any(map(headings.names_time, each.cells)) for each in after)
        if is_data(row) and not heads:
            return index
    return 0


def _headings(above: Sequence[Row], width: int, separator: str | None) -> list[str]:
    """Of the rows that fit, the nearest that names a time and a speed, joined to its units."""
    fitting = [names for row in above if (names := _fit(row, width, separator))]
    named = [names for names in fitting if not _are_units(names)] or fitting
    if not named:
        return []
    tests = (headings.names_time, headings.names_speed)
    chosen = max(reversed(named), key=lambda names: [any(map(test, names)) for test in tests])
    units = fitting[-1] if fitting[-1] is not chosen and _are_units(fitting[-1]) else []
    units = [unit.strip("()[]") for unit in units] + [""] * len(chosen)
    return [
        f"{name} ({unit})" if unit.strip("-") else name
        for name, unit in zip(chosen, units, strict=False)
    ]


def _fit(row: Row, width: int, separator: str | None) -> list[str] | None:
    if 2 * row.values >= sum(map(bool, row.cells)):
        return None
    names = [" ".join(cell.split()) for cell in (row.cells[0].lstrip("#%"), *row.cells[1:])]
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
        if (extra or short) and not cells.is_text(row.cells[0]) and row.cells[0][:1] != "#":
            mend = (
                "Write NaN for a missing value."
                if short
                else "Give each column a heading. With decimal commas, separate by semicolons."
            )
            raise InputError(
                f"{path}, row {row.number}: has {len(row.cells)} cells, but the table has "
                f"{width} columns. {mend}"
            )
