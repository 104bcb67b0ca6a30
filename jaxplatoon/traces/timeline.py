"""Mends a recording's blanks and stray time stamps, and refuses what cannot be mended."""

import bisect
import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.traces.table import Table

SHORTEST_STEP = 1e-6
LONGEST_RECORDING = 1e7
UNLIKE_SPEEDS = 1.0
"""In m/s: more than one vehicle's speed changes within a tick of a coarse clock."""
LONG_GAP = 5.0
"""A gap is long if it passes both this many seconds and this many usual steps."""


@dataclasses.dataclass(frozen=True)
class Timeline:
    kept: Int[np.ndarray, " sample"]
    """The rows of the table that are used."""
    time: Float[np.ndarray, " sample"]
    warnings: list[str]

    @property
    def usual_step(self) -> float:
        """Nine steps in ten are no longer, so that uneven spacing is not taken for gaps."""
        return float(np.quantile(np.diff(self.time), 0.9, method="lower"))

    @property
    def longest_gap(self) -> float:
        return LONG_GAP * max(1.0, self.usual_step)


def mend_timeline(
    table: Table,
    seconds: Float[np.ndarray, " row"],
    filled: Bool[np.ndarray, " row"],
    *,
    from_zero: bool,
) -> Timeline:
    """Leaves out the rows that lack a time or a value, or whose time does not advance."""
    usable = np.isfinite(seconds) & filled
    rows = np.flatnonzero(usable)
    if rows.size < 2:
        raise table.error("needs at least two rows with both a time and a value.")
    kept = rows[_longest_rising(seconds[rows])]
    _refuse_restart(table, seconds, rows, kept)
    time = seconds[kept]
    if from_zero:
        # Rounding takes off what the subtraction leaves: 480.1 - 480 is not 0.1.
        time = np.round(time - time[0], 6 if abs(time[0]) > 1e5 else 9)
    apart = _far_enough_apart(time)
    kept, time = kept[apart], time[apart]
    if kept.size < 2:
        raise table.error("the time does not advance. Check its column and its unit.", rows[1])
    if time[-1] > LONGEST_RECORDING:
        late = kept[np.argmax(time > LONGEST_RECORDING)]
        raise table.error(f"the time passes the limit of {LONGEST_RECORDING:g} s.", late)
    faults = {
        "a time or a value is missing": np.flatnonzero(~usable),
        "the time repeats or is out of order": np.setdiff1d(rows, kept),
    }
    warnings = [
        table.warning(f"left out {table.name_rows(indices)}, where {fault}.")
        for fault, indices in faults.items()
        if indices.size
    ]
    return Timeline(kept, time, warnings)


def refuse_long_gaps(
    table: Table, timeline: Timeline, limit: float, remedy: str, *, spacing_is_free: bool = False
) -> None:
    """With `spacing_is_free`, only rows that were left out make a gap."""
    steps = np.diff(timeline.time)
    long = (steps > limit + SHORTEST_STEP) & (np.diff(timeline.kept) > spacing_is_free)
    if long.any():
        first = np.argmax(long)
        raise table.error(
            f"follows a gap of {steps[first]:g} s since {table.name_rows([timeline.kept[first]])}, "
            f"and at most {limit:g} s is bridged. {remedy}",
            timeline.kept[first + 1],
        )


def refuse_shared_stamps(
    table: Table, seconds: Float[np.ndarray, " row"], speed: Float[np.ndarray, " row"]
) -> None:
    """A coarse clock repeats over like speeds. Over unlike ones, it times several vehicles."""
    rows = np.flatnonzero(np.isfinite(seconds) & np.isfinite(speed))
    repeats = np.flatnonzero(np.diff(seconds[rows]) == 0)
    apart = repeats[abs(np.diff(speed[rows]))[repeats] > UNLIKE_SPEEDS]
    if apart.size >= max(3, repeats.size / 2):
        raise table.error(
            f"has the time of the row before but another speed, as do {apart.size - 1:,} more. "
            "Keep one vehicle in the file, or add a column that names each row's vehicle.",
            int(rows[apart[0] + 1]),
        )


def warn_of_gaps(table: Table, timeline: Timeline) -> list[str]:
    """Rows that were left out have a warning already."""
    steps = np.diff(timeline.time)
    gaps = (steps > 1.75 * timeline.usual_step) & (np.diff(timeline.kept) == 1)
    if not gaps.any():
        return []
    rows = table.name_rows(timeline.kept[1:][gaps])
    return [table.warning(f"a straight line bridges up to {steps[gaps].max():g} s before {rows}.")]


def _longest_rising(time: Float[np.ndarray, " row"]) -> Int[np.ndarray, " kept"]:
    """The most rows that rise strictly. One stamp far ahead then costs one row, not the rest."""
    if (np.diff(time) > 0).all():
        return np.arange(time.size)
    ends: list[float] = []  # ends[k] is the earliest time at which k + 1 rising rows can end
    last: list[int] = []
    before = [-1] * time.size
    for index, value in enumerate(time.tolist()):
        length = bisect.bisect_left(ends, value)
        if ends[length : length + 1] != [value]:
            ends[length : length + 1], last[length : length + 1] = [value], [index]
            before[index] = last[length - 1] if length else -1
    chain = [last[-1]]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return np.array(chain[::-1])


def _refuse_restart(
    table: Table,
    seconds: Float[np.ndarray, " row"],
    rows: Int[np.ndarray, " usable"],
    kept: Int[np.ndarray, " kept"],
) -> None:
    """A stray stamp is a glitch. A stretch of them is another run, or another vehicle."""
    steps = np.diff(seconds[rows])
    falls = np.flatnonzero(steps < 0)
    stray = ~np.isin(rows, kept)
    runs = np.split(rows, np.flatnonzero(np.diff(stray)) + 1)[int(not stray[0]) :: 2]
    stretches = [run for run in runs if run.size > 2 and np.ptp(seconds[run]) > LONG_GAP]
    if falls.size and (stretches or falls.size > max(2, rows.size / 4)):
        near = np.searchsorted(rows, stretches[0][0]) - 1 if stretches else 0
        fall = falls[min(np.searchsorted(falls, near), falls.size - 1)]
        raise table.error(
            f"the time goes back by {-steps[fall]:g} s, and too many rows are out of order to "
            "mend. Keep one run of one vehicle in the file, oldest row first.",
            int(rows[fall + 1]),
        )


def _far_enough_apart(time: Float[np.ndarray, " sample"]) -> Bool[np.ndarray, " sample"]:
    apart, latest = np.ones(time.size, bool), -np.inf
    if (np.diff(time) < SHORTEST_STEP).any():
        for index, value in enumerate(time.tolist()):
            apart[index] = value - latest >= SHORTEST_STEP
            latest = value if apart[index] else latest
    return apart
