"""The matrices that step an interval of `BatchedExpm`, in each pattern of modes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.base import runge_kutta
from jaxplatoon.rollout.integrators.linear.batched.grid import Grid
from jaxplatoon.rollout.integrators.linear.matrices import Coupling, channel_blocks
from jaxplatoon.rollout.resolution import NODES

INTEGRALS = 6
"""How many repeated integrals of the residual reach a vehicle over part of an interval."""

Rows = Float[Array, "pattern channel row picked column"]
Residual = Float[Array, "pattern channel 1 picked column"]


def _lagrange(share: Float[Array, ""]) -> Float[Array, " node"]:
    """The cubics that are 1 at one node and 0 at the others. They are orthogonal."""
    return jnp.vander(share[None], NODES.size)[0] @ np.linalg.inv(np.vander(NODES))


def _integrated(
    rate: Callable[[Array, Array, Array], Array], start: Array, study: Study, ticks: int
) -> Float[Array, "slice+1 ..."]:
    """Over one interval, in very short slices. `rate` takes the share passed, and the tick."""
    run = study.run
    per_tick = math.ceil(max(run.stiffness * run.output_step, 1.0) / 0.025 / ticks)
    count = ticks * per_tick

    def step(state: Array, index: Array) -> tuple[Array, Array]:
        def at(stage: int, state: Array) -> tuple[Array, None]:
            return rate(state, (index + stage / 2) / count, index // per_tick), None

        return runge_kutta(at, state, run.output_step / count)[0], state

    end, before = jax.lax.scan(step, start, jnp.arange(count))
    return jnp.concatenate([before, end[None]])


def _observer_flow(
    study: Study,
    grid: Grid,
    cells: int | None,
    count: int,
    gather: Callable[[Rows, Residual, Float[Array, ""]], Rows],
) -> tuple[
    Float[Array, "slice+1 pattern channel n column"],
    Float[Array, "slice+1 pattern channel row picked column"],
    Float[Array, "slice+1 pattern channel 1 picked column"],
]:
    """A channel's state, `count` rows that grow at the rate `gather`, and its residual.

    Columns are the state as the interval starts, and then the inputs: samples that are joined by
    lines over `cells`, or else a cubic's at the nodes.
    """
    blocks = jnp.moveaxis(channel_blocks(study), -1, 1)
    _, channels, states, columns = blocks.shape
    inputs, picked = columns - states, 3 // channels
    points = NODES.size if cells is None else cells + 1
    width = states + points * inputs

    def given(share: Array) -> Float[Array, "input column"]:
        if cells is None:
            basis = _lagrange(share)
        else:
            basis = jnp.maximum(1 - abs(share * cells - np.arange(points)), 0)
        return jnp.pad(jnp.kron(basis, jnp.eye(inputs)), ((0, 0), (states, 0)))

    def parts(table: Array, share: Array) -> tuple[Array, Rows, Residual]:
        own, rows = jnp.split(table, [states], axis=-2)
        estimate = own[..., -picked:, :] if states else jnp.zeros((*own.shape[:2], 1, 1))
        residual = (given(share)[:picked] - estimate)[:, :, None]
        return own, rows.reshape(*own.shape[:2], count, picked, width), residual

    def rate(table: Array, share: Array, tick: Array) -> Array:
        block, (own, rows, residual) = blocks[grid.patterns[:, tick]], parts(table, share)
        change = block[..., :states] @ own + block[..., states:] @ given(share)
        gathered = gather(rows, residual, share).reshape(*own.shape[:2], -1, width)
        return jnp.concatenate([change, gathered], axis=-2)

    start = jnp.eye(states + count * picked, width) * (np.arange(width) < states)
    start = jnp.broadcast_to(start, (len(grid.patterns), channels, *start.shape))
    tables = _integrated(rate, start, study, grid.patterns.shape[1])
    return jax.vmap(parts)(tables, jnp.linspace(0, 1, len(tables)))


def observer_table(
    study: Study, grid: Grid, cells: int | None
) -> Float[Array, "pattern column channel row"]:
    """From a channel's state and inputs to its next state, and its residual's best cubic."""
    weights = np.polynomial.legendre.leggauss(NODES.size)[1] / 2 * study.run.output_step

    def projected(_: Rows, residual: Residual, share: Float[Array, ""]) -> Rows:
        return (_lagrange(share) / weights)[:, None, None] * residual

    states, cubics, _ = _observer_flow(study, grid, cells, NODES.size, projected)
    patterns, channels, _, width = states.shape[1:]
    table = jnp.concatenate([states[-1], cubics[-1].reshape(patterns, channels, -1, width)], axis=2)
    return table.transpose(0, 3, 1, 2)


def integral_table(
    study: Study, grid: Grid, cells: int | None
) -> Float[Array, "slice pattern channel row picked column"]:
    """The residual's slope over each slice, and its value and repeated integrals at the start."""

    def chained(rows: Rows, residual: Residual, _: Float[Array, ""]) -> Rows:
        return jnp.concatenate([residual, rows[:, :, :-1]], axis=2)

    _, integrals, residual = _observer_flow(study, grid, cells, INTEGRALS, chained)
    slope = jnp.diff(residual, axis=0) * ((len(residual) - 1) / study.run.output_step)
    return jnp.concatenate([slope, residual[:-1], integrals[:-1]], axis=3)


def follower_rates(
    study: Study,
) -> tuple[Float[Array, "mode state state"], Float[Array, "mode state link 3"]]:
    """The followers' rate from their own states, and from what each link adds to its sender's."""
    count = study.graph.followers
    states, links = Coupling.of(study).dense(study.graph)
    own = states.reshape(-1, 3 * count, 3, count + 1)[..., 1:]
    return own.reshape(-1, 3 * count, 3 * count), links


def platoon_table(study: Study) -> Float[Array, "mode state column"]:
    """From the followers' states, and what links add to each jerk at the nodes, to the next."""
    rates, count = follower_rates(study)[0], study.graph.followers
    modes, states, _ = rates.shape

    def rate(table: Array, share: Array, _: Array) -> Array:
        inputs = jnp.kron(_lagrange(share), jnp.eye(count))
        return rates @ table + jnp.pad(inputs, ((2 * count, 0), (states, 0)))

    start = jnp.eye(states, states + NODES.size * count)
    return _integrated(rate, jnp.broadcast_to(start, (modes, *start.shape)), study, 1)[-1]
