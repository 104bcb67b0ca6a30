"""One series out of a file that holds several: of vehicles, of runs or of signals."""

import itertools
import json
import shlex
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jaxplatoon.traces import cells, columns, headings
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.table import Column, Table

_MOST_LISTED = 12
_INTERLEAVED = 0.3
"""Rows alternate between series if parting them leaves this share of the signal's variation."""
_LEAP, _LEAST_LEAP = 10.0, 3.0
"""A new series begins where the signal leaps by this many of its other steps, and by this much."""


def keep_rows(table: Table, where: cells.Where, key: str) -> tuple[Table, set[int]]:
    """The rows that hold the values in `where`, and the columns that it names."""
    named = set()
    for name, wanted in where.items():
        by_number = name.isdecimal() and len(name) < 9 and name not in table.headings
        column = columns.named_column(table, int(name) if by_number else name, f"{key}.where")
        present = list(dict.fromkeys(table.cells(column)))
        kept = set()
        for value in wanted if isinstance(wanted, list) else [wanted]:
            # An exact match goes first, since 1.1 and 1.10 may name two vehicles.
            found = {value} & set(present) or {c for c in present if cells.matches(c, value)}
            if not found:
                raise table.error(
                    f"no row has {value!r} in {table.label(column)}, which holds "
                    f"{_listed(present)}. Correct {key}.where."
                )
            kept |= found
        table = table.rows_with(column, kept)
        named.add(column)
    return table, named


def ask_which_series(
    table: Table, clock: int | None, signals: Sequence[int], settled: set[int], asks: Questions
) -> Table:
    """Asks for `where` if the rows mix series. The likeliest stands in for the other questions."""
    choice, reasons = {}, []
    while (column := _key_column(table, clock, signals, settled)) is not None:
        labels = itertools.compress(table.cells(column), table.filled_rows())
        values = [label for label in dict.fromkeys(labels) if not cells.is_missing(label)]
        speeds = [each for each in values if headings.names_speed(each)]
        value = min(speeds, key=lambda each: headings.plain(each) != "vehicle speed", default=None)
        name = table.headings[column]
        name = name if name and table.headings.count(name) == 1 else str(column + 1)
        choice[name] = value or values[0]
        reasons.append(f"{table.label(column)} holds {_listed(values)}")
        table, settled = table.rows_with(column, {choice[name]}), settled | {column}
    if choice:
        pairs = ", ".join(f"{_quoted(name)} = {_quoted(value)}" for name, value in choice.items())
        asks.ask(
            "--set " + shlex.quote(f"{asks.key}.where={{ {pairs} }}"),
            f"the rows mix several vehicles, runs or signals: {'; '.join(reasons)}. "
            "Choose which to keep, for example with",
        )
    return table


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _listed(values: Sequence[str]) -> str:
    more = len(values) - _MOST_LISTED
    listed = ", ".join(repr(value[:60]) for value in values[:_MOST_LISTED])
    return f"{listed} and {more:,} more" if more > 0 else listed


def _key_column(
    table: Table, clock: int | None, signals: Sequence[int], settled: set[int]
) -> int | None:
    """The column that tells the series apart, by its heading or by what parting the rows mends."""
    free = [c for c in range(len(table.headings)) if c != clock and c not in settled]
    if table.reads_on_demand and (clock is None or _only_rises(columns.raw(table, clock))):
        # Nothing hints at a mix, so it is not worth reading every column to find one.
        free = [column for column in free if headings.series_kind(table.headings[column])]
    keys = [column for column in free if _may_be_key(table, column)]
    if not keys:
        return None
    # A footer or a repeated row of headings has no time, and belongs to no series.
    if clock is None:
        time = np.where(table.filled_rows(), np.arange(table.size), np.nan)
    else:
        time = columns.raw(table, clock)
    values = {column: columns.raw(table, column) for column in signals[:3]}
    for column in sorted(keys, key=lambda c: headings.series_kind(table.headings[c]) is None):
        kind, labels = headings.series_kind(table.headings[column]), table.cells(column)
        blank = set(filter(cells.is_missing, set(labels)))
        rows = np.flatnonzero(np.isfinite(time) & [label not in blank for label in labels])
        numbers: dict[str, int] = {}
        group = np.array([numbers.setdefault(labels[row], len(numbers)) for row in rows], int)
        if not 2 <= len(numbers) <= rows.size / (1.5 if kind else 3):
            continue
        if kind == "source" or (kind == "run" and (clock is None or _breaks(time[rows], group))):
            return column
        others = [signal[rows] for each, signal in values.items() if each != column]
        if any(_parts_series(time[rows], signal, group) for signal in others):
            return column
    return None


def _only_rises(time: Column) -> bool:
    """A stamp that repeats now and then is no sign of a second series."""
    steps = np.diff(time)
    return bool(not (steps < 0).any() and (steps == 0).sum() < time.size / 10)


def _may_be_key(table: Table, column: int) -> bool:
    heading = table.headings[column]
    if headings.series_kind(heading):
        return True
    if headings.names_speed(heading) or columns.holds_stamps(table, column):
        return False
    sample = table.sample(column) or table.cells(column)[:: table.size // 200 + 1]
    values = cells.numbers(sample)
    return len(set(sample)) > 1 and not (values[np.isfinite(values)] % 1).any()


def _breaks(time: Column, group: Int[np.ndarray, " row"]) -> bool:
    """Runs that follow each other with no break in the time are one drive."""
    steps = np.diff(time)
    between = steps[np.diff(group) != 0]
    return bool(((between <= 0) | (between > 5 * np.median(steps))).any())


def _parts_series(time: Column, signal: Column, group: Int[np.ndarray, " row"]) -> bool:
    known = np.isfinite(signal)
    time, signal, group = time[known], signal[known], group[known]
    order = np.argsort(group, kind="stable")
    within = np.diff(group[order]) == 0
    if not within.any():
        return False
    steps, own_steps = np.diff(time), np.diff(time[order])[within]
    variation, own_variation = abs(np.diff(signal)).sum(), abs(np.diff(signal[order]))[within].sum()
    stalls = (steps <= 0).sum()
    disordered = stalls >= 3 or (steps < -2 * abs(np.median(own_steps))).any()
    if disordered and (own_steps <= 0).sum() <= stalls / 10:
        return bool(own_variation <= variation)
    changes = np.count_nonzero(np.diff(group))
    jumps, is_change = abs(np.diff(signal)), np.diff(group) != 0
    if 0 < changes < np.unique(group).size <= group.size / 5:  # one series after another
        return bool(jumps[is_change].min() > max(_LEAP * jumps[~is_change].max(), _LEAST_LEAP))
    alternates = changes >= max(6, 3 * np.unique(group).size, group.size / 20)
    return bool(alternates and own_variation < _INTERLEAVED * variation)
