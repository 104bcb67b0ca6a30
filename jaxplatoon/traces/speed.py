"""A recorded speed for the leader."""

import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, columns, headings
from jaxplatoon.traces.grade import Profile, choose_grade, grade_columns, grade_profile
from jaxplatoon.traces.opening import open_signals
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.series import Series
from jaxplatoon.traces.signals import Reading, Signal, Signals
from jaxplatoon.traces.smoothing import (
    Samples,
    accelerations,
    default_window,
    is_noisy,
    moving_average,
)
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import (
    SHORTEST_STEP,
    Timeline,
    mend_timeline,
    refuse_long_gaps,
    refuse_shared_stamps,
    warn_of_gaps,
)

ODD_SPEED, IMPOSSIBLE_SPEED = 70.0, 200.0
ODD_ACCELERATION = 10.0


@dataclasses.dataclass(frozen=True)
class SpeedTrace:
    """Seconds from 0, speeds in m/s, and lines that say what was understood and mended.

    Attributes:
        road: the grade along the way, if it was asked for and the file gives one.
        unused_grade: otherwise the signals that could have given it, in words.
    """

    time: list[float]
    speed: list[float]
    notes: list[str]
    road: Profile | None = None
    unused_grade: str = ""


def read_speed_trace(
    path: Path,
    *,
    column: str | int | None = None,
    time_column: str | int | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
    smoothing: float | None = None,
    max_gap: float | None = None,
    where: cells.Where | None = None,
    step: float | None = None,
    dbc: str | Path | Sequence[str | Path] | None = None,
    grade_column: str | int | None = None,
    grade_unit: str | None = None,
    with_grade: bool = False,
    key: str = "leader",
) -> SpeedTrace:
    """The settings are those of `[leader]`. Messages name them as keys of the table `key`."""
    asks = Questions(path, key)
    by_number = isinstance(column, int) or isinstance(grade_column, int)
    reading = Reading(where, time_column, time_unit, step, dbc, by_number)

    def candidates(table: Table, taken: set[int]) -> list[int]:
        if column is None:
            return columns.speed_columns(table, taken)
        return [columns.named_column(table, column, f"{key}.column")]

    with open_signals(Path(path), asks, candidates, reading) as signals:
        table = signals.table
        likely = candidates(table, signals.taken)
        chosen = [_speed_column(signals, likely, asks)]
        unit, doubts = columns.speed_unit(table, likely, unit, asks)
        if grade_column is None:
            grades = grade_columns(table, signals.taken | set(chosen))
        else:
            grades = [columns.named_column(table, grade_column, f"{key}.grade_column")]
        if with_grade and grade_unit and not grades:
            raise table.lack(f"shows no grade for {key}.grade_unit. Set {key}.grade_column.")
        if with_grade and grades:
            grade, grade_unit = choose_grade(table, grades, grade_unit, asks)
            chosen.append(grade)
        if asks.asked and max_gap is None and isinstance(signals, Series):
            _ask_about_gaps(signals, chosen[0], asks)
        asks.require_none(table.omissions)
        if table.size > 30 and columns.copies_clock(table, chosen[0], signals.taken):
            doubts.append(table.warning(f"the speed equals the time. Check {key}.column."))
        speed, *slope = signals.read(chosen)
        trace, start = _mended(table, speed, unit, doubts, smoothing, max_gap, key)
        if not slope:
            return dataclasses.replace(trace, unused_grade=columns.listed(table, grades))
        time = start + np.array(trace.time)
        road = grade_profile(slope[0], grade_unit, speed, time, np.array(trace.speed), key)
    notes = list(dict.fromkeys([*trace.notes, *slope[0].warnings, *road.notes]))
    return dataclasses.replace(trace, notes=notes, road=road)


def _mended(
    whole: Table,
    signal: Signal,
    unit: str,
    doubts: list[str],
    smoothing: float | None,
    max_gap: float | None,
    key: str,
) -> tuple[SpeedTrace, float]:
    """The trace, and when it starts on the recording's clock."""
    table, values = signal.table, signal.values() * headings.SPEED_UNITS[unit]
    timeline = mend_timeline(table, signal.seconds, np.isfinite(values), from_zero=True)
    refuse_shared_stamps(table, signal.seconds, values)
    remedy = f"Keep one side of it, or allow it with --set {key}.max_gap=SECONDS."
    refuse_long_gaps(table, timeline, max_gap or timeline.longest_gap, remedy)
    time, recorded = timeline.time, values[timeline.kept]
    speed_warnings = _doubt_speed(table, timeline, recorded, key)
    speed, treatment = _smooth(time, recorded, smoothing, key)
    first, last = map(table.row_number, timeline.kept[[0, -1]])
    rows = f" from rows {first} to {last}" if table.noun == "row" else ""
    origin = "OpenACC, " if columns.is_openacc(whole) else "SUMO FCD, " * columns.is_fcd(whole)
    notes = [
        f"{whole.path.name} ({origin}{whole.form}): speed from {signal.label} in {unit}; "
        f"time from {signal.times.description}.",
        f"{time.size:,} samples{rows}: duration {time[-1]:.7g} s, "
        f"peak speed {speed.max():.3f} m/s, distance {np.trapezoid(speed, time):.1f} m.",
        treatment,
        *map(whole.warning, whole.warnings),
        *doubts,
        *signal.warnings,
        *timeline.warnings,
        *warn_of_gaps(table, timeline),
        *speed_warnings,
        *_doubt_acceleration(table, timeline, speed, key),
    ]
    start = float(signal.seconds[timeline.kept][0])
    return SpeedTrace(time.tolist(), speed.tolist(), notes), start


def _speed_column(signals: Signals, likely: list[int], asks: Questions) -> int:
    table, key = signals.table, asks.key
    if not likely:
        raise table.lack("has no numbers beside the time. Add the speed.")
    if isinstance(signals, Series) and likely == [signals.clock]:
        raise table.error(
            f"{table.label(likely[0])} cannot be both time and speed. "
            f"Set {key}.column and {key}.time_column apart."
        )
    if likely[1:]:
        asks.ask(
            asks.option("column", "NAME" if table.has_headings else "NUMBER"),
            f"{len(likely)} columns could be the speed: {columns.listed(table, likely)}. "
            "Choose one, by heading or by number from 1, with",
        )
    return likely[0]


def _ask_about_gaps(series: Series, column: int, asks: Questions) -> None:
    """Looks ahead, so that answering the other questions does not lead to one more."""
    if series.times is None:
        return
    table, filled = series.table, np.isfinite(columns.raw(series.table, column))
    with contextlib.suppress(InputError):  # it may only be the stand-in that is at fault
        timeline = mend_timeline(table, series.times.seconds, filled, from_zero=True)
        steps = np.diff(timeline.time)
        if steps.max() > timeline.longest_gap + SHORTEST_STEP:
            row = table.name_rows([timeline.kept[steps.argmax() + 1]])
            asks.ask(
                asks.option("max_gap", f"{np.ceil(steps.max()):.0f}"),
                f"{row} follows a gap of {steps.max():g} s. Keep one side of it, or bridge it with",
            )


def _smooth(time: Samples, speed: Samples, setting: float | None, key: str) -> tuple[Samples, str]:
    window = default_window(time, speed) if setting is None else setting
    before = abs(accelerations(time, speed)).max()
    if not 0 <= window <= time[-1]:
        raise InputError(f"{key}.smoothing: should be from 0 to the trace's {time[-1]:g} s.")
    if window < SHORTEST_STEP:
        return speed, f"No smoothing was applied. The peak acceleration is {before:.2f} m/s²."
    smooth = moving_average(time, speed, window)
    effect = (
        f"moving average over {window:g} s takes the peak acceleration from {before:.2f} to "
        f"{abs(accelerations(time, smooth)).max():.2f} m/s²."
    )
    if setting is None:
        remedy = f"--set {key}.smoothing=SECONDS changes that, and 0 turns it off."
        return smooth, f"The speed is noisy, so it is smoothed: a {effect} {remedy}"
    return smooth, f"The speed is smoothed: a {effect}"


def _doubt_speed(table: Table, timeline: Timeline, speed: Samples, key: str) -> list[str]:
    check = f"Check the value, {key}.unit and {key}.column."
    fastest = np.argmax(abs(speed))
    if abs(speed[fastest]) > IMPOSSIBLE_SPEED:
        message = f"no road vehicle drives at {speed[fastest]:.4g} m/s. {check}"
        raise table.error(message, timeline.kept[fastest])
    doubts = {f"passes {ODD_SPEED:g} m/s": speed > ODD_SPEED, "is negative": speed < -0.1}
    return [
        table.warning(f"the speed {doubt} at {table.name_rows(timeline.kept[where])}. {check}")
        for doubt, where in doubts.items()
        if where.any()
    ]


def _doubt_acceleration(table: Table, timeline: Timeline, speed: Samples, key: str) -> list[str]:
    slopes = abs(accelerations(timeline.time, speed))
    if slopes.max() > ODD_ACCELERATION:
        rows = table.name_rows(timeline.kept[1:][slopes > ODD_ACCELERATION])
        doubt = f"the acceleration passes {ODD_ACCELERATION:g} m/s² at {rows}"
    elif is_noisy(timeline.time, speed):
        doubt = f"noise drives the acceleration to {slopes.max():.2f} m/s²"
    else:
        return []
    return [table.warning(f"{doubt}. Smooth the speed more with --set {key}.smoothing=SECONDS.")]
