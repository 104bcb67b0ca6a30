"""The modes of a batch whose switches all lie on a grid, and the matrices of its intervals.

An interval runs from one output sample to the next. Admissible dwells are few, so the auxiliary
modes fall into few patterns over an interval, however the members' schedules differ.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.linear import Coupling, channel_blocks
from jaxplatoon.rollout.path import runge_kutta
from jaxplatoon.rollout.resolution import NODES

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


def _passed(
    schedule: Schedule, run: Run, ticks: int
) -> tuple[Int[Array, " interval"], Int[Array, " switch"]]:
    """How many switches each interval starts after, and the tick of each switch."""
    times = jnp.clip(schedule.times, 0, run.duration + 1)
    tick = jnp.round(times * (ticks / run.output_step)).astype(int)
    return jnp.zeros(run.samples, int).at[-(-tick // ticks)].add(1, mode="drop").cumsum(), tick


def interval_modes(study: Study) -> Int[Array, " interval"]:
    return study.switching.modes[_passed(study.switching, study.run, 1)[0]]


def interval_patterns(study: Study, grid: Grid) -> Int[Array, " interval"]:
    run, ticks = study.run, grid.patterns.shape[1]
    auxiliary = study.auxiliary_switching
    count, tick = _passed(auxiliary, run, ticks)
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


def _lagrange(share: Float[Array, ""]) -> Float[Array, " node"]:
    """The cubics that are 1 at one node and 0 at the others. They are orthogonal."""
    return jnp.vander(share[None], NODES.size)[0] @ np.linalg.inv(np.vander(NODES))


def _integrated(
    rate: Callable[[Array, Array, Array], Array], start: Array, study: Study, ticks: int
) -> Array:
    """Over one interval, in very short steps. `rate` takes the share passed, and the tick."""
    run = study.run
    per_tick = math.ceil(max(run.stiffness * run.output_step, 1.0) / 0.025 / ticks)
    count = ticks * per_tick

    def step(index: Array, state: Array) -> Array:
        def at(stage: int, state: Array) -> tuple[Array, None]:
            return rate(state, (index + stage / 2) / count, index // per_tick), None

        return runge_kutta(at, state, run.output_step / count)[0]

    return jax.lax.fori_loop(0, count, step, start)


def observer_table(
    study: Study, grid: Grid, cells: int | None
) -> Float[Array, "channel pattern*row column"]:
    """From a channel's state and inputs to its next state, and its residual's best cubic.

    The inputs are samples that are joined by lines over `cells`, or else a cubic's at the nodes.
    """
    blocks = jnp.moveaxis(channel_blocks(study), -1, 1)
    _, channels, states, columns = blocks.shape
    inputs, picked, points = (
        columns - states,
        3 // channels,
        NODES.size if cells is None else cells + 1,
    )
    weights = np.polynomial.legendre.leggauss(NODES.size)[1] / 2 * study.run.output_step
    rows, width = states + NODES.size * picked, states + points * inputs

    def rate(table: Array, share: Array, tick: Array) -> Array:
        basis = (
            _lagrange(share)
            if cells is None
            else jnp.maximum(1 - abs(share * cells - np.arange(points)), 0)
        )
        given = jnp.pad(jnp.kron(basis, jnp.eye(inputs)), ((0, 0), (states, 0)))
        block, own = blocks[grid.patterns[:, tick]], table[..., :states, :]
        residual = given[:picked] - (
            own[..., -picked:, :] if states else jnp.zeros((*own.shape[:2], 1, 1))
        )
        projected = (_lagrange(share) / weights)[:, None, None] * residual[..., None, :, :]
        change = block[..., :states] @ own + block[..., states:] @ given
        return jnp.concatenate([change, projected.reshape(*own.shape[:2], -1, width)], axis=-2)

    start = jnp.eye(rows, width) * (np.arange(width) < states)
    start = jnp.broadcast_to(start, (len(grid.patterns), channels, rows, width))
    table = _integrated(rate, start, study, grid.patterns.shape[1])
    return table.swapaxes(0, 1).reshape(channels, -1, width)


def platoon_table(study: Study) -> Float[Array, "mode state column"]:
    """From the followers' states, and the jerk that links add at the nodes, to the next states."""
    count = study.graph.followers
    rates = Coupling.of(study).dense(study.graph)[0].reshape(-1, 3 * count, 3, count + 1)
    rates = rates[..., 1:].reshape(-1, 3 * count, 3 * count)

    def rate(table: Array, share: Array, _: Array) -> Array:
        jerk = jnp.kron(_lagrange(share), jnp.eye(count))
        return rates @ table + jnp.pad(jerk, ((2 * count, 0), (3 * count, 0)))

    start = jnp.eye(3 * count, (3 + NODES.size) * count)
    return _integrated(rate, jnp.broadcast_to(start, (len(rates), *start.shape)), study, 1)
