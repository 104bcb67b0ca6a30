"""One log of a vehicle in SI units, by the reader of traces."""

import dataclasses
import functools
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.joined import require_overlap
from jaxplatoon.traces.opening import open_signals, preview
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Signal
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import mend_timeline, refuse_shared_stamps
from synthesis.identification import channels
from synthesis.identification.grade import GradeColumn, find_grade, read_grade
from synthesis.identification.settings import LogSpec
from synthesis.log_settings import KEY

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
        road_speed: the speed itself, if the log has one.
        grade: rise over run, if the log has it.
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
    road_speed: Samples | None = None
    grade: Samples | None = None


def read_logs(paths: Sequence[Path], spec: LogSpec) -> list[Log]:
    """A log for each file, unless the files hold a signal each. Those of one folder then join."""
    if not _are_parts(paths, spec):
        return [read_log(path, spec) for path in paths]
    folders = defaultdict(list)
    for path in paths:
        folders[path.absolute().parent].append(path)
    drives = list(folders.values()) if all(files[1:] for files in folders.values()) else [paths]
    return [read_log(files, spec) for files in drives]


def _are_parts(paths: Sequence[Path], spec: LogSpec) -> bool:
    """No part is a log by itself. Files with the same several signals are separate drives."""
    if len(paths) < 2 or any(map(os.path.isdir, paths)):
        return False
    contents = set()
    for path in paths:
        try:
            table, taken = preview(path, spec.reading, KEY)
        except InputError:  # reading it in full says why
            continue
        if channels.holds_both(table, taken, spec):
            return False
        contents.add(tuple(table.headings[c] for c in table.filled_columns() if c not in taken))
    return len(contents) > 1 or any(len(signals) == 1 for signals in contents)


def read_log(paths: Path | Sequence[Path], spec: LogSpec) -> Log:
    """From a file, a folder, or the files that hold a signal each."""
    whole = paths if isinstance(paths, Path) else paths[0].absolute().parent
    asks = Questions(whole, KEY)
    wanted = functools.partial(channels.responses, spec=spec)
    with open_signals(paths, asks, wanted, spec.reading) as signals:
        found = channels.find_channels(signals.table, signals.taken, spec, asks)
        roles = (found.command, found.speed, found.acceleration, found.mode, *found.flags)
        chosen = list(dict.fromkeys(column for column in roles if column is not None))
        grade, warnings = find_grade(signals.table, signals.taken | set(chosen), spec)
        chosen += [grade.column] if grade else []
        found = dataclasses.replace(found, warnings=found.warnings + warnings)
        read = dict(zip(chosen, signals.read(chosen), strict=True))
        return _log(signals.table, read, found, grade)


def _log(
    table: Table, signals: dict[int, Signal], found: channels.Channels, slope: GradeColumn | None
) -> Log:
    column = found.speed if found.acceleration is None else found.acceleration
    assert column is not None
    require_overlap(signals[column], signals[found.command])
    firsts = [
        signals[c].seconds[np.isfinite(signals[c].seconds)][:1] for c in (column, found.command)
    ]
    zero = min(np.concatenate(firsts), default=0.0)
    signals = {each: signal.shifted(-zero) for each, signal in signals.items()}
    asked, response = signals[found.command], signals[column]
    command = _values(asked)
    speed = None if found.speed is None else _values(signals[found.speed], found.unit)
    measured = speed if speed is not None and column == found.speed else _values(response)
    timeline, commanded = (
        mend_timeline(signal.table, signal.seconds, np.isfinite(values), from_zero=False)
        for signal, values in ((response, measured), (asked, command))
    )
    rows, time, measured = timeline.kept, timeline.time, measured[timeline.kept]
    acts = np.ones(rows.size, bool)
    for flag, wanted in found.flags.items():
        acts &= _held(signals[flag], _states(signals[flag], wanted), response)[rows] == wanted
    excluded = {"the command does not act": ~acts}
    road_speed = None
    if found.speed is not None and speed is not None:
        refuse_shared_stamps(signals[found.speed].table, signals[found.speed].seconds, speed)
        road_speed = _held(signals[found.speed], speed, response)[rows]
        excluded["standstill"] = road_speed < STANDSTILL
    if found.acceleration is not None:
        measured = np.cumsum([0, *(np.diff(time) * (measured[1:] + measured[:-1]) / 2)])
    mode = [""] * rows.size
    if found.mode is not None:
        modes = _modes(signals[found.mode])
        mode = [modes[row] for row in _rows_before(signals[found.mode], response)[rows].clip(0)]
    grade, graded = None, []
    if slope:
        grade, graded = read_grade(signals[slope.column], slope, response, time, measured)
    mended = timeline.warnings + commanded.warnings + graded
    notes = [*_notes(table, signals, found, response), *dict.fromkeys(mended)]
    sent = commanded.time, command[commanded.kept]
    return Log(table.path.name, time, measured, *sent, excluded, mode, notes, road_speed, grade)


def _notes(
    table: Table, signals: dict[int, Signal], found: channels.Channels, response: Signal
) -> list[str]:
    roles = [
        f"command from {table.label(found.command)}",
        f"speed from {response.label} in {found.unit}"
        if found.acceleration is None
        else f"acceleration from {response.label}",
        f"time from {response.times.description}",
        *([] if found.mode is None else [f"mode from {table.label(found.mode)}"]),
        *(
            f"rows where {table.label(c)} is {'on' if on else 'off'}"
            for c, on in found.flags.items()
        ),
    ]
    blind = "has no speed of a known unit, so standstill cannot be left out."
    return [
        f"{table.path.name} ({table.form}): {'; '.join(roles)}.",
        *map(table.warning, [*table.warnings, *[blind] * (found.speed is None)]),
        *dict.fromkeys(warning for signal in signals.values() for warning in signal.warnings),
        *found.warnings,
    ]


def _values(signal: Signal, unit: str | None = None) -> Samples:
    """A speed in `unit`, or else an acceleration."""
    factor = headings.SPEED_UNITS[unit] if unit else channels.acceleration_factor(signal.heading)
    values, is_timed = signal.values(), np.isfinite(signal.seconds)
    if (wild := is_timed & (abs(values) > LARGEST_VALUE / factor)).any():
        raise signal.table.error(
            f"{values[wild][0]:g} in {signal.label} is no speed or acceleration of a road "
            "vehicle. Check the column, or leave the cell empty.",
            wild.argmax(),
        )
    return factor * np.where(is_timed, values, np.nan)


def _rows_before(signal: Signal, other: Signal) -> Int[np.ndarray, " row"]:
    """For each row of `other`, the latest of `signal`, or -1 before its first."""
    if np.array_equal(signal.seconds, other.seconds, equal_nan=True):
        return np.arange(other.seconds.size)
    order = np.argsort(signal.seconds, kind="stable")
    return np.append(-1, order)[np.searchsorted(signal.seconds[order], other.seconds, "right")]


def _held(signal: Signal, values: Samples, other: Signal) -> Samples:
    """At each row of `other`. A value lasts until the next, as a signal logged on change does."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.size)))
    return np.append(values[latest], np.nan)[_rows_before(signal, other)]


def _states(signal: Signal, wanted: bool) -> Samples:
    states = channels.flag_states(signal)
    if np.isnan(states).all():
        raise signal.table.error(
            f"{signal.label} holds no flag such as 0 and 1. Name the flags with "
            f"--set {KEY}.{'active' if wanted else 'overridden'}=NAME, or none with []."
        )
    return states


def _modes(signal: Signal) -> list[str]:
    table, column, texts = signal.table, signal.column, signal.cells()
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
