"""A platoon's speeds and gaps in SI units, on one even clock."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jaxplatoon.traces import cells, headings
from jaxplatoon.traces.joined import require_overlap
from jaxplatoon.traces.opening import open_signals
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Signal
from jaxplatoon.traces.smoothing import moving_average
from jaxplatoon.traces.speed import IMPOSSIBLE_SPEED
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import Timeline, mend_timeline, refuse_shared_stamps
from synthesis.calibration.channels import GAP_UNITS, Channels, find_channels, speed_columns
from synthesis.calibration.settings import PlatoonLogSpec
from synthesis.log_settings import KEY

Samples = Float[np.ndarray, " sample"]

STEP = 0.2
"""In s. A car answers the one ahead at up to about 2 rad/s."""
LONGEST_BRIDGE = 1.5
"""In s. A straight line bridges missing samples for no longer."""
LONGEST_RECORDING = 3600.0
LARGEST_GAP = 1e4
_ON = {"true", "on", "yes", "active", "enabled", "engaged", "acc"}
_OFF = {"false", "off", "no", "inactive", "disabled", "disengaged", "human"}


@dataclasses.dataclass(frozen=True)
class RecordedPlatoon:
    """Means over each `STEP`, with NaN where a signal is missing. The leader is vehicle 0.

    Attributes:
        name: that of the file.
        vehicles: their names.
        is_engaged: false while a flag says that the follower's law does not drive.
        notes: what was understood of the file, and what was mended.
    """

    name: str
    vehicles: list[str]
    time: Samples
    speed: Float[np.ndarray, "vehicle sample"]
    gap: Float[np.ndarray, "follower sample"]
    is_engaged: Bool[np.ndarray, "follower sample"]
    notes: list[str]


def read_platoon(path: Path, spec: PlatoonLogSpec) -> RecordedPlatoon:
    asks, wanted = Questions(path, KEY), functools.partial(speed_columns, spec=spec)
    with open_signals(path, asks, wanted, spec.reading) as signals:
        found = find_channels(signals.table, signals.taken, spec, asks)
        flags = [column for own in found.flags for column in own]
        chosen = list(dict.fromkeys([*found.speeds, *found.gaps, *flags]))
        return _platoon(signals.table, dict(zip(chosen, signals.read(chosen), strict=True)), found)


def _platoon(table: Table, signals: dict[int, Signal], found: Channels) -> RecordedPlatoon:
    leader = signals[next(iter(found.speeds))]
    for column in [*found.speeds, *found.gaps][1:]:
        require_overlap(leader, signals[column])
    zero = min(leader.seconds[np.isfinite(leader.seconds)][:1], default=0.0)
    signals = {column: signal.shifted(-zero) for column, signal in signals.items()}
    speeds = [_speed(signals[column], unit) for column, unit in found.speeds.items()]
    gaps = [_mended(signals[c], GAP_UNITS[x], LARGEST_GAP, "gap") for c, x in found.gaps.items()]
    start, end = speeds[0][0].time[[0, -1]]
    if end - start > LONGEST_RECORDING + STEP:
        raise table.error(
            f"lasts {end - start:,.0f} s, which is past the limit of {LONGEST_RECORDING:,.0f} s. "
            f"Keep a part of it, or check {KEY}.time_unit."
        )
    time = start + STEP * np.arange(int((end - start) / STEP + 1e-6) + 1)
    is_engaged = np.ones((len(gaps), time.size), bool)
    for own, flags in zip(is_engaged, found.flags, strict=True):
        for column, wanted in flags.items():
            own &= _held_states(signals[column], time) == wanted
    notes = [
        _summary(table, found, leader),
        *map(table.warning, table.warnings),
        *found.warnings,
        *(warning for signal in signals.values() for warning in signal.warnings),
        *(warning for timeline, _ in speeds + gaps for warning in timeline.warnings),
    ]
    speed, gap = (np.stack([_resampled(*each, time) for each in kind]) for kind in (speeds, gaps))
    notes = list(dict.fromkeys(notes))
    return RecordedPlatoon(table.path.name, found.names, time, speed, gap, is_engaged, notes)


def _speed(signal: Signal, unit: str) -> tuple[Timeline, Samples]:
    factor = headings.SPEED_UNITS[unit]
    refuse_shared_stamps(signal.table, signal.seconds, factor * signal.values())
    return _mended(signal, factor, IMPOSSIBLE_SPEED, "speed")


def _mended(signal: Signal, factor: float, largest: float, kind: str) -> tuple[Timeline, Samples]:
    values = factor * np.where(np.isfinite(signal.seconds), signal.values(), np.nan)
    if (wild := abs(values) > largest).any():
        raise signal.table.error(
            f"{values[wild][0] / factor:g} in {signal.label} is no {kind} of a road vehicle. "
            "Check the column and its unit, or leave the cell empty.",
            wild.argmax(),
        )
    timeline = mend_timeline(signal.table, signal.seconds, np.isfinite(values), from_zero=False)
    return timeline, values[timeline.kept]


def _resampled(timeline: Timeline, values: Samples, time: Samples) -> Samples:
    """Every signal passes the same centred mean, so the response between them is kept."""
    known = timeline.time
    mean = moving_average(known, values, min(STEP, known[-1] - known[0]))
    after = np.searchsorted(known, time).clip(1, known.size - 1)
    is_known = (time > known[0] - STEP / 2) & (time < known[-1] + STEP / 2)
    is_known &= known[after] - known[after - 1] <= LONGEST_BRIDGE
    return np.where(is_known, np.interp(time, known, mean), np.nan)


def _held_states(signal: Signal, time: Samples) -> Samples:
    """1 or 0, from each sample of a flag to its next. It is NaN before the first."""
    texts, numbers = [text.lower() for text in signal.cells()], signal.table.numbers(signal.column)
    # Of named states, those beside one such as `Active` are off.
    others = np.array([np.nan if cells.is_missing(text) else 0.0 for text in texts])
    if _ON.isdisjoint(texts):
        others = np.where(np.isnan(numbers), np.nan, numbers != 0)
    states = np.select([np.isin(texts, list(_ON)), np.isin(texts, list(_OFF))], [1.0, 0.0], others)
    rows = np.flatnonzero(np.isfinite(states) & np.isfinite(signal.seconds))
    if not rows.size:
        raise signal.table.error(
            f"{signal.label} holds no flag such as 0 and 1. Name the flags with {KEY}.active and "
            f"{KEY}.overridden, or none with []."
        )
    rows = rows[np.argsort(signal.seconds[rows], kind="stable")]
    latest = np.searchsorted(signal.seconds[rows], time + 1e-6)
    return np.append(np.nan, states[rows])[latest]


def _summary(table: Table, found: Channels, leader: Signal) -> str:
    def listed(units: dict[int, str]) -> str:
        return (
            f"{', '.join(map(table.label, units))} in {' and '.join(dict.fromkeys(units.values()))}"
        )

    flags = {column: state for own in found.flags for column, state in own.items()}
    roles = [
        f"speeds, from front to back, from {listed(found.speeds)}",
        f"gaps from {listed(found.gaps)}",
        f"time from {leader.times.description}",
        *(f"rows where {table.label(c)} is {'on' if on else 'off'}" for c, on in flags.items()),
    ]
    return f"{table.path.name} ({table.form}): {'; '.join(roles)}."
