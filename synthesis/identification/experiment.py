"""Logs laid end to end on one time axis, and the windows in which model and vehicle are compared.

The compared output is the mean acceleration over a window, (v(end) − v(start)) / (end − start).
It needs no derivative of a noisy speed, and a slope in the road does not pile up in it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.errors import InputError
from synthesis.identification.log import Log

Cells = Bool[np.ndarray, " cell"]
Windows = Float[np.ndarray, " window"]

STEP = 0.02
"""In seconds: the length of a cell of the simulation's grid."""
WINDOW = 0.5
LONGEST_DELAY = 1.5
"""Also how long after a stretch that is left out the model is given to settle."""
LEAST_SECONDS = 20.0
"""Of usable log, below which no fit is tried."""
LONGEST_EXPERIMENT = 4 * 3600.0
_BETWEEN_LOGS = 2.0


@dataclasses.dataclass(frozen=True)
class Experiment:
    """The command on a grid of cells, and the measured mean acceleration in each window.

    Attributes:
        edges, impulse: the command's integral over time, by its corners.
        timing_doubt: by how much the true command may lead or trail this one, in seconds.
        mode: an index into `modes`.
        speed, grade: in each cell. The speed is NaN, and the grade 0, for a log that has none.
        excluded: from a reason to the cells that it rules out.
        spans: for each log, its name, its time 0 and its end on this axis.
    """

    edges: Float[np.ndarray, " edge"]
    impulse: Float[np.ndarray, " edge"]
    timing_doubt: float
    start: Windows
    end: Windows
    measured: Windows
    modes: list[str]
    mode: Int[np.ndarray, " cell"]
    speed: Float[np.ndarray, " cell"]
    grade: Float[np.ndarray, " cell"]
    excluded: dict[str, Cells]
    spans: list[tuple[str, float, float]]

    @property
    def time(self) -> Float[np.ndarray, " cell"]:
        """When each cell begins."""
        return STEP * np.arange(self.mode.size)

    @property
    def middle(self) -> Windows:
        return (self.start + self.end) / 2

    @property
    def left_out(self) -> Cells:
        return np.any(list(self.excluded.values()), axis=0)

    @property
    def usable(self) -> Bool[np.ndarray, " window"]:
        return self.is_clear_of(self.left_out, LONGEST_DELAY)

    def is_clear_of(self, cells: Cells, before: float) -> Bool[np.ndarray, " window"]:
        """The windows with none of `cells` in them, or in the seconds `before` them."""
        count = np.concatenate([[0], np.cumsum(cells)])
        first, last = (np.searchsorted(self.time, t) for t in (self.start - before, self.end))
        return count[last] == count[first]

    def seconds_in(self, windows: Bool[np.ndarray, " window"]) -> float:
        spacing = np.minimum(np.diff(self.start, append=self.end[-1]), self.end - self.start)
        return float(spacing[windows].sum())

    def mean_command(
        self, start: Float[np.ndarray, " time"], end: Float[np.ndarray, " time"]
    ) -> Float[np.ndarray, " time"]:
        before, after = (np.interp(time, self.edges, self.impulse) for time in (start, end))
        return (after - before) / (end - start)

    @property
    def command(self) -> Float[np.ndarray, " cell"]:
        return self.mean_command(self.time, self.time + STEP)

    @property
    def window_command(self) -> Windows:
        """The mean command in each window, to set beside `measured`."""
        return self.mean_command(self.start, self.end)

    def moment(self, time: float) -> str:
        """Where that time lies, in words."""
        name, zero, _ = next((span for span in self.spans if time <= span[2]), self.spans[-1])
        return f"{time - zero:.0f} s into {name}"

    def without(self, reason: str, cells: Cells) -> "Experiment":
        cells = cells | self.excluded.get(reason, False)
        return dataclasses.replace(self, excluded=self.excluded | {reason: cells})


def join_logs(logs: Sequence[Log], hold: bool | None) -> Experiment:
    """`hold` says whether each command lasts until the next row, or is a sample of a smooth one."""
    spans, end = [], 0.0
    for log in logs:
        zero = end + _BETWEEN_LOGS - min(log.time[0], log.command_time[0])
        end = zero + max(log.time[-1], log.command_time[-1])
        spans.append((log.name, zero, end))
    if end > LONGEST_EXPERIMENT:
        raise InputError(
            f"The logs span {end / 3600:.3g} h, and the limit is {LONGEST_EXPERIMENT / 3600:g} h. "
            "Check log.time_unit, or keep the parts in which the command varies."
        )
    time = STEP * np.arange(int(end / STEP) + 2)
    modes = sorted({name for log in logs for name in log.mode}, key=lambda name: (len(name), name))
    mode, excluded = np.zeros(time.size, int), {"no data": np.ones(time.size, bool)}
    speed, grade = np.zeros((2, time.size))
    edges, windows, doubts = [], [], []
    for log, (_, zero, _) in zip(logs, spans, strict=True):
        cells = np.flatnonzero((time >= zero + log.time[0]) & (time <= zero + log.time[-1]))
        own = time[cells] - zero
        rows = np.searchsorted(log.time, own + 1e-9, "right") - 1
        mode[cells] = np.array([modes.index(name) for name in log.mode])[rows]
        excluded["no data"][cells] = _in_gap(log.time, own) | _in_gap(log.command_time, own)
        speed[cells] = _in_cells(log.time, log.road_speed, own, np.nan)
        grade[cells] = _in_cells(log.time, log.grade, own, 0.0)
        for reason, samples in log.excluded.items():
            excluded.setdefault(reason, np.zeros(time.size, bool))[cells] = samples[rows]
        lead, doubt = _command_timing(log, hold)
        edges.append(zero + log.command_time - lead)
        windows.append(_windows(log) + [[zero], [zero], [0]])
        doubts.append(doubt)
    corners = np.concatenate([[-2 * LONGEST_DELAY], *edges, [end + 1]])
    held = np.concatenate([logs[0].command[:1], *(log.command for log in logs)])
    corners = np.maximum.accumulate(corners)
    impulse = np.concatenate([[0], np.cumsum(held * np.diff(corners))])
    start, stop, measured = np.hstack(windows)
    return Experiment(
        corners,
        impulse,
        max(doubts),
        start,
        stop,
        measured,
        modes,
        mode,
        speed,
        grade,
        excluded,
        spans,
    )


def _in_cells(
    samples: Float[np.ndarray, " sample"],
    values: Float[np.ndarray, " sample"] | None,
    time: Float[np.ndarray, " cell"],
    missing: float,
) -> Float[np.ndarray, " cell"] | float:
    if values is None or not (known := np.isfinite(values)).any():
        return missing
    return np.interp(time + STEP / 2, samples[known], values[known])


def _in_gap(samples: Float[np.ndarray, " sample"], time: Float[np.ndarray, " cell"]) -> Cells:
    steps = np.diff(samples)
    long = np.concatenate([[True], steps > max(WINDOW, 3 * np.median(steps)), [True]])
    return long[np.searchsorted(samples, time + 1e-9, "right")]


def _command_timing(log: Log, hold: bool | None) -> tuple[float, float]:
    """How long before its row a command sets in, and the doubt about that.

    A held command sets in at its row, and a smooth one in effect half a row earlier. A log that
    is not made of steps does not say which, so the middle is taken and the rest is doubt.
    """
    step = min(float(np.median(np.diff(log.command_time))), _BETWEEN_LOGS)
    if hold is not None:
        return (0.0 if hold else step / 2), 0.0
    is_steps = np.mean(np.diff(log.command) == 0) > 0.9
    return (0.0, step / 2) if is_steps else (step / 4, step / 4)


def _windows(log: Log) -> Float[np.ndarray, "3 window"]:
    """Start, end and mean acceleration. Both ends are samples, so nothing is interpolated."""
    slack = min(np.median(np.diff(log.time)), WINDOW) / 2
    last = np.searchsorted(log.time, log.time + WINDOW - slack)
    first = np.flatnonzero(last < log.time.size)
    if not first.size:
        raise InputError(
            f"{log.name}: spans only {log.time[-1] - log.time[0]:.3g} s. Check log.time_unit, "
            "or record for longer."
        )
    start, end = log.time[first], log.time[last[first]]
    return np.stack([start, end, (log.speed[last[first]] - log.speed[first]) / (end - start)])
