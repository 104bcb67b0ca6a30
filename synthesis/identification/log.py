"""One log of a vehicle in SI units, by the reader of traces."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.series import read_series
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import mend_timeline, refuse_shared_stamps
from synthesis.identification import channels
from synthesis.identification.settings import KEY, LogSpec

Samples = Float[np.ndarray, " sample"]

STANDSTILL = 0.5
"""In m/s. Below it the brakes hold the vehicle, and a speed sensor is coarse."""
LARGEST_VALUE = 1000.0
MOST_MODES = 20


@dataclasses.dataclass(frozen=True)
class Log:
    """Times are in seconds from the first row. The command may have other rows than the response.

    Attributes:
        speed: as measured, or the integral of the measured acceleration.
        excluded: from a reason to the samples that it rules out.
        mode: each sample's gear or mode as the file names it, or empty.
    """

    name: str
    time: Samples
    speed: Samples
    command_time: Float[np.ndarray, " command"]
    command: Float[np.ndarray, " command"]
    excluded: dict[str, Bool[np.ndarray, " sample"]]
    mode: list[str]
    notes: list[str]


def read_log(path: Path, spec: LogSpec) -> Log:
    def responses(table: Table, taken: set[int]) -> list[int]:
        return channels.speeds(table, taken, spec) or channels.accelerations(table, taken, spec)

    asks = Questions(path, KEY)
    series = read_series(
        asks,
        responses,
        **spec.model_dump(include={"where", "time_column", "time_unit", "step"}),
    )
    table, times = series.table, series.times
    found = channels.find_channels(table, series.taken, spec, asks)
    assert times is not None
    seconds = times.seconds - times.seconds[np.isfinite(times.seconds)][:1].sum()
    command = _signal(table, found.command, seconds)
    speed = None if found.speed is None else _signal(table, found.speed, seconds, found.unit)
    column = found.speed if found.acceleration is None else found.acceleration
    assert column is not None
    if speed is not None and column == found.speed:
        response = speed
    else:
        response = _signal(table, column, seconds)
    timeline, commanded = (
        mend_timeline(table, seconds, np.isfinite(values), from_zero=False)
        for values in (response, command)
    )
    rows, time, measured = timeline.kept, timeline.time, response[timeline.kept]
    excluded = {"the command does not act": ~_acts(table, found.flags)[rows]}
    if speed is not None:
        refuse_shared_stamps(table, seconds, speed)
        excluded["standstill"] = _latest(speed)[rows] < STANDSTILL
    if found.acceleration is not None:
        measured = np.cumsum([0, *(np.diff(time) * (measured[1:] + measured[:-1]) / 2)])
    roles = [
        f"command from {table.label(found.command)}",
        f"speed from {table.label(column)} in {found.unit}"
        if found.acceleration is None
        else f"acceleration from {table.label(column)}",
        f"time from {times.description}",
        *([] if found.mode is None else [f"mode from {table.label(found.mode)}"]),
        *(
            f"rows where {table.label(c)} is {'on' if on else 'off'}"
            for c, on in found.flags.items()
        ),
    ]
    blind = "has no speed of a known unit, so standstill cannot be left out."
    notes = [
        f"{path.name} ({table.form}): {'; '.join(roles)}.",
        *map(table.warning, [*table.warnings, *[blind] * (speed is None)]),
        *series.warnings,
        *found.warnings,
        *dict.fromkeys(timeline.warnings + commanded.warnings),
    ]
    modes = [""] * len(table.rows) if found.mode is None else _modes(table, found.mode)
    mode = [modes[row] for row in rows]
    command = command[commanded.kept]
    return Log(path.name, time, measured, commanded.time, command, excluded, mode, notes)


def _signal(table: Table, column: int, seconds: Samples, unit: str | None = None) -> Samples:
    """A speed in `unit`, or else an acceleration."""
    heading = table.headings[column]
    factor = headings.SPEED_UNITS[unit] if unit else channels.acceleration_factor(heading)
    values = table.signal(column, seconds)
    if (wild := np.isfinite(seconds) & (abs(values) > LARGEST_VALUE / factor)).any():
        raise table.error(
            f"{values[wild][0]:g} in {table.label(column)} is no speed or acceleration of a road "
            "vehicle. Check the column, or leave the cell empty.",
            wild.argmax(),
        )
    return factor * np.where(np.isfinite(seconds), values, np.nan)


def _latest(values: Samples) -> Samples:
    """Fills each blank with the value before it, as a signal that is logged on change needs."""
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.size)))]


def _acts(table: Table, flags: dict[int, bool]) -> Bool[np.ndarray, " row"]:
    acts = np.ones(len(table.rows), bool)
    for column, wanted in flags.items():
        texts = table.cells(column)
        states = {text: channels.flag_value(text) for text in set(texts)}
        if np.isnan(list(states.values())).all():
            raise table.error(
                f"{table.label(column)} holds no flag such as 0 and 1. Name the flags with "
                f"--set {KEY}.{'active' if wanted else 'overridden'}=NAME, or none with []."
            )
        acts &= _latest(np.array([states[text] for text in texts])) == wanted
    return acts


def _modes(table: Table, column: int) -> list[str]:
    texts = table.cells(column)
    distinct = [text for text in dict.fromkeys(texts) if not cells.is_missing(text)]
    # 3 and 3.0 are one gear, and eco and ECO are one mode.
    spellings = {text.casefold(): text for text in reversed(distinct)}
    names = {
        text: spellings[text.casefold()] if np.isnan(number) else f"{number:g}"
        for text, number in zip(distinct, cells.numbers(distinct), strict=True)
    }
    if len(set(names.values())) > MOST_MODES:
        raise table.error(
            f"{table.label(column)} has more than {MOST_MODES} values, so it is no gear or mode. "
            f"Name another column with --set {KEY}.mode=NAME, or none with --set '{KEY}.mode=[]'."
        )
    modes = [next((names[text] for text in texts if text in names), "")]
    for text in texts:
        modes.append(names.get(text, modes[-1]))
    return modes[1:]
