"""Powertrain switches that fall inside an interval of the gridded path.

Such an interval is stepped whole in its last mode, from a start that is moved to make up for the
switch: forward to it in the old mode, and back again in the new. Few members switch in any one
interval, so they are gathered, and the rest of the batch pays nothing.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.grid import Grid
from jaxplatoon.rollout.intervals import INTEGRALS, follower_rates, integral_table
from jaxplatoon.rollout.lanes import by_mode, mixed
from jaxplatoon.rollout.repeat import repeat_while
from jaxplatoon.rollout.resolution import NODES

TERMS = 9
"""Of the Taylor series of a vehicle's motion over part of an interval."""
MOST_IN_INTERVAL = 8
GATHERED = 8
"""One member in this many is gathered at a time, and at least this many."""


def are_sparse(schedule: Schedule, run: Run) -> bool:
    """Whether no interval holds more switches of one member than the loop below allows for."""
    times = np.asarray(schedule.times)
    first, last = times[..., :-MOST_IN_INTERVAL], times[..., MOST_IN_INTERVAL:]
    return bool(np.all((last - first > 1.01 * run.output_step) | (first > run.end)))


class Interval(eqx.Module):
    """What an interval starts from. `known` holds each observer table's columns."""

    start: Float[Array, ""]
    pattern: Int[Array, " #batch"]
    known: list[Float[Array, "channel column stream*batch"]]
    weights: Float[Array, "source link #batch"]
    leader: Float[Array, "node 3 #batch"] | None

    def of_members(self, members: Int[Array, " lane"], size: int) -> "Interval":
        known = [
            each[..., (np.arange(0, each.shape[-1], size)[:, None] + members).ravel()]
            for each in self.known
        ]
        pattern, weights, leader = jax.tree.map(
            lambda leaf: leaf.at[..., members].get(mode="clip"),
            (self.pattern, self.weights, self.leader),
        )
        return Interval(self.start, pattern, known, weights, leader)


class Crossing(eqx.Module):
    """`free` holds the powers of each mode's matrix, and `forced` those times the links' input."""

    integrals: list[Float[Array, "slice pattern channel row picked column"]]
    free: Float[Array, "mode*state term*state"]
    forced: Float[Array, "mode*state integral*3*link"]

    @staticmethod
    def of(study: Study, grid: Grid, cells: Sequence[int | None]) -> "Crossing":
        rates, links = follower_rates(study)
        modes, states, _ = rates.shape
        powers = [jnp.broadcast_to(jnp.eye(states), rates.shape)]
        for _ in range(TERMS - 1):
            powers.append(rates @ powers[-1])
        free = jnp.stack(powers, axis=2)
        forced = jnp.einsum("pijs,psec->pijce", free[:, :, :INTEGRALS], links)
        integrals = [integral_table(study, grid, each) for each in cells]
        return Crossing(integrals, *(each.reshape(modes * states, -1) for each in (free, forced)))

    def moved_start(
        self,
        study: Study,
        followers: Float[Array, "state batch"],
        interval: Interval,
        switching: Schedule,
        passed: Int[Array, " #batch"],
        due: Int[Array, " #batch"],
    ) -> Float[Array, "state batch"]:
        """Makes up for each member's switches from number `passed` to `due`, in order.

        The arrays of `switching` have the batch as their last axis.
        """
        size = followers.shape[1]
        width = min(max(size // GATHERED, GATHERED), size)

        def serve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            followers, passed = carry
            waiting = jnp.cumsum(passed < due)
            # Spare lanes point past the batch: they read its last member, and write nothing.
            lanes = jnp.sum(waiting[:, None] <= jnp.arange(width), axis=0)

            def entry(values: Array, index: Array) -> Array:
                return values.at[index, lanes].get(mode="clip")

            members = jnp.minimum(lanes, size - 1)
            own, switch = interval.of_members(members, size), passed[members]
            time = jnp.clip(entry(switching.times, switch) - own.start, 0, study.run.output_step)
            modes = entry(switching.modes, switch), entry(switching.modes, switch + 1)
            shift = self._shift(followers[:, members], self._heard(study, own, time), time, *modes)
            served = (passed < due) & (waiting <= width)
            return followers.at[:, lanes].add(shift, mode="drop"), passed + served

        return repeat_while(
            lambda carry: jnp.any(carry[1] < due),
            serve,
            (followers, jnp.broadcast_to(passed, size)),
            MOST_IN_INTERVAL * math.ceil(size / width),
        )[0]

    def _shift(
        self,
        followers: Float[Array, "state lane"],
        heard: Float[Array, "integral 3 link lane"],
        time: Float[Array, " lane"],
        old: Int[Array, " lane"],
        new: Int[Array, " lane"],
    ) -> Float[Array, "state lane"]:
        def flowed(state: Array, time: Array) -> Float[Array, "mode*state lane"]:
            return self.free @ (_terms(time, TERMS)[:, None] * state).reshape(-1, time.size)

        ends = flowed(followers, time) + self.forced @ heard.reshape(-1, time.size)
        ends = ends.reshape(-1, *followers.shape)
        back = flowed(by_mode(ends, old) - by_mode(ends, new), -time)
        return by_mode(back.reshape(ends.shape), new)

    def _heard(
        self, study: Study, interval: Interval, time: Float[Array, " lane"]
    ) -> Float[Array, "integral 3 link lane"]:
        """The repeated integrals, up to `time`, of each link's residual and of the leader."""
        length, slices = study.run.output_step, len(self.integrals[0])
        index = jnp.minimum((time * (slices / length)).astype(int), slices - 1)

        def of_streams(table: Array, known: Array) -> Float[Array, "row 3 stream lane"]:
            known = known.reshape(*known.shape[:2], -1, time.size)
            rows = jnp.einsum("lcrpw,cwsl->rcpsl", table[index, interval.pattern], known)
            return rows.reshape(len(rows), 3, *rows.shape[3:])

        streams = list(map(of_streams, self.integrals, interval.known))
        at_slice = sum(streams[1:], mixed(interval.weights, streams[0]))
        # Each row is the rate of the next, so a Taylor series carries them into the slice.
        onward = _terms(time - index * (length / slices), 3)
        heard = at_slice[2:] + onward[1] * at_slice[1:-1] + onward[2] * at_slice[:-2]
        if interval.leader is None:
            return heard
        factorials = np.array([math.factorial(power) for power in range(NODES.size)])
        to_derivatives = np.linalg.inv((length * NODES[:, None]) ** range(NODES.size) / factorials)
        derivatives = jnp.tensordot(to_derivatives, interval.leader, axes=1)
        terms = _terms(time, NODES.size + INTEGRALS)[1:, None]
        parts = [terms[k : k + INTEGRALS] * derivatives[k] for k in range(NODES.size)]
        leader = sum(parts[1:], parts[0])
        return heard + (study.graph.senders == 0)[:, None] * leader[:, :, None]


def _terms(time: Float[Array, " lane"], count: int) -> Float[Array, "term lane"]:
    """time^k / k!. Plain products would fuse into each use, and be computed many times over."""
    order = np.arange(count)[:, None]
    return jnp.cumprod(jnp.where(order, time, 1.0) / np.maximum(order, 1), axis=0)
