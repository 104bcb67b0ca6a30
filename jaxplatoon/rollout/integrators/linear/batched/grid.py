"""The modes in each interval of a batch whose auxiliary switches lie on a grid.

An interval runs from one output sample to the next. Admissible dwells are few, so the auxiliary
modes fall into few patterns over an interval, however the members' schedules differ.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch

MOST_PATTERNS = 8
MOST_TICKS = 50


class Grid(eqx.Module):
    """`patterns` holds the auxiliary mode in each tick of an interval, for each pattern met."""

    patterns: Int[np.ndarray, "pattern tick"]


def lie_on_grid(times: Float[np.ndarray, "..."], run: Run, ticks: int = 1) -> bool:
    places = times[(times > 0) & (times < run.end)] * (ticks / run.output_step)
    return bool(np.all(abs(places - np.round(places)) < 1e-7))


def grid_of(schedule: Schedule, run: Run, cells: int) -> Grid | None:
    """Ticks divide an interval's `cells` of noise and hold every switch. None if none do."""
    times, modes = np.atleast_2d(schedule.times, schedule.modes)
    counts = range(cells, MOST_TICKS + 1, cells)
    ticks = next((count for count in counts if lie_on_grid(times, run, count)), None)
    if ticks is None or np.any(
        (np.diff(times) < run.output_step - 1e-9) & (times[:, :-1] < run.end)
    ):
        return None
    times, before, after = np.broadcast_arrays(times, modes[:, :-1], modes[:, 1:])
    place = np.round(times * ticks / run.output_step).astype(int) % ticks
    inside = (times < run.end) & (place > 0)
    size = int(modes.max()) + 1
    codes = np.unique(((place * size + before) * size + after)[inside])
    switches = zip(*np.unravel_index(codes, (ticks, size, size)), strict=True)
    patterns = [np.full(ticks, mode) for mode in range(size)]
    patterns += [
        np.where(np.arange(ticks) < tick, first, second) for tick, first, second in switches
    ]
    return Grid(np.array(patterns)) if len(patterns) <= MOST_PATTERNS else None


class Timing(eqx.Module):
    """`mode` is the powertrain's at the end of an interval."""

    index: Int[Array, "*interval"]
    mode: Int[Array, "*interval #batch"]
    pattern: Int[Array, "*interval #batch"]
    holds_switch: Bool[Array, "*interval #batch"]

    @staticmethod
    def of(batch: Batch, grid: Grid, on_grid: bool, index: Int[Array, "*interval"]) -> "Timing":
        def last_modes(study: Study) -> tuple[Array, Array]:
            interval = switch_intervals(study.switching, study.run, on_grid)
            counts = jnp.zeros(study.run.samples, int).at[interval].add(1, mode="drop")
            return study.switching.modes[counts.cumsum()], counts > 0

        modes, holds = batch.map(last_modes, reads=lambda study: study.switching)
        patterns = batch.map(
            lambda study: _patterns(study, grid), reads=lambda study: study.auxiliary_switching
        )
        return Timing(index, modes[index], patterns[index], holds[index])


def switch_intervals(schedule: Schedule, run: Run, on_grid: bool) -> Int[Array, "switch *batch"]:
    places = jnp.clip(schedule.times, 0, run.duration + 1) / run.output_step
    return (jnp.round(places) if on_grid else jnp.floor(places)).astype(int)


def _patterns(study: Study, grid: Grid) -> Int[Array, " interval"]:
    run, ticks = study.run, grid.patterns.shape[1]
    auxiliary = study.auxiliary_switching
    times = jnp.clip(auxiliary.times, 0, run.duration + 1)
    tick = jnp.round(times * (ticks / run.output_step)).astype(int)
    count = jnp.zeros(run.samples, int).at[-(-tick // ticks)].add(1, mode="drop").cumsum()
    place = jnp.append(tick, run.samples * ticks)[count] - jnp.arange(run.samples) * ticks
    first, last = auxiliary.modes[count], auxiliary.modes[count + (place < ticks)]
    patterns = jnp.asarray(grid.patterns)
    unchanged = jnp.sum(patterns == patterns[:, :1], axis=1)
    place = jnp.where(first == last, ticks, place)
    matches = (
        (first[:, None] == patterns[:, 0])
        & (last[:, None] == patterns[:, -1])
        & (place[:, None] == unchanged)
    )
    return jnp.sum(matches * jnp.arange(len(patterns)), axis=1)
