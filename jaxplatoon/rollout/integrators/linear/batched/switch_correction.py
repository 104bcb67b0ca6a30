"""Powertrain switches that fall inside an interval of the gridded path.

Such an interval is stepped whole in its last mode, from a start that is moved to make up for the
switch: forward to it in the old mode, and back again in the new. The move is affine in the
followers' state. What the links add to it is found for many switches at once, ahead of the
followers, so that little is left to do in each interval.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.linear.batched.filters import (
    Filters,
    Intervals,
    Stretch,
    on_links,
)
from jaxplatoon.rollout.integrators.linear.batched.grid import Grid
from jaxplatoon.rollout.integrators.linear.batched.intervals import (
    INTEGRALS,
    follower_rates,
    integral_table,
)
from jaxplatoon.rollout.integrators.linear.batched.repeat import repeat_while
from jaxplatoon.rollout.integrators.linear.batched.switches import Switches
from jaxplatoon.rollout.integrators.linear.batching import by_mode
from jaxplatoon.rollout.resolution import NODES

TERMS = 9
"""Of the Taylor series of a vehicle's motion over part of an interval."""
MOST_MODES = 8
"""`Crossing.mismatch` grows with their square."""
Rows = TypeVar("Rows")


class Moves(eqx.Module):
    """For each switch: the weights of `Crossing.mismatch`, and what the links add."""

    weights: Float[Array, "switch pair*term"]
    offset: Float[Array, "switch state"]


class Crossing(eqx.Module):
    """The tables of `integral_table`, and Taylor coefficients.

    Attributes:
        free: the powers of each mode's matrix.
        forced: those times the links' input.
        mismatch: the derivatives of exp(-A_new t) exp(A_old t), for each pair of different modes.
    """

    integrals: list[Float[Array, "slice pattern channel row picked column"]]
    free: Float[Array, "mode*state term*state"]
    forced: Float[Array, "mode*state integral*3*link"]
    mismatch: Float[Array, "pair*term state*state"]

    @staticmethod
    def of(study: Study, grid: Grid, cells: Sequence[int | None]) -> "Crossing":
        rates, links = follower_rates(study)
        modes, states, _ = rates.shape
        old, new = rates[_pairs(modes)]
        powers, mismatch = [jnp.broadcast_to(jnp.eye(states), rates.shape)], [old - new]
        for _ in range(TERMS - 1):
            powers.append(rates @ powers[-1])
            mismatch.append(mismatch[-1] @ old - new @ mismatch[-1])
        free = jnp.stack(powers, axis=2)
        forced = jnp.einsum("pijs,psec->pijce", free[:, :, :INTEGRALS], links)
        return Crossing(
            [integral_table(study, grid, each) for each in cells],
            free.reshape(modes * states, -1),
            forced.reshape(modes * states, -1),
            jnp.stack(mismatch, axis=1).reshape(-1, states**2),
        )

    def moves(
        self, filters: Filters, stretch: Stretch, switches: Switches, bounds: Int[Array, "step 2"]
    ) -> tuple[Switches, Moves]:
        """The switches of a stretch and their moves. Spare rows follow, for a window to overrun."""
        study, size = filters.batch.study, filters.batch.size
        first, count, group = bounds[0, 0], bounds[-1, 1] - bounds[0, 0], max(size // 2, 4)
        turns = math.ceil(switches.room * size / group)
        rows = np.arange(turns * group + _lanes(size))
        switches = jax.tree.map(lambda leaf: leaf.at[first + rows].get(mode="clip"), switches)

        def fill(carry: tuple[Array, Moves]) -> tuple[Array, Moves]:
            done, moves = carry
            own = _window(switches, done, group)
            found = self._moves(study, own, filters.gathered(stretch, own.interval, own.member))
            return done + group, jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, done, 0),
                moves,
                found,
            )

        widths = len(self.mismatch), 3 * study.graph.followers
        start = 0 * count, Moves(*(jnp.zeros((rows.size, width)) for width in widths))
        return switches, repeat_while(lambda carry: carry[0] < count, fill, start, turns)[1]

    def moved_start(
        self,
        followers: Float[Array, "state batch"],
        switches: Switches,
        moves: Moves,
        bounds: Int[Array, "2"],
    ) -> Float[Array, "state batch"]:
        """Makes the moves within `bounds`, in order."""
        states, size = followers.shape
        lanes = _lanes(size)

        def serve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            followers, done = carry
            own, move = _window((switches, moves), done, lanes)
            served = (own.round == own.round[0]) & (done + np.arange(lanes) < bounds[1])
            matrices = (move.weights @ self.mismatch).reshape(lanes, states, states)
            shift = (matrices * followers.T[own.member][:, None]).sum(axis=2) + move.offset
            # Spare lanes point past the batch, and write nothing.
            members = jnp.where(served, own.member, size)
            return followers.at[:, members].add(shift.T, mode="drop"), done + served.sum()

        start, turns = (followers, bounds[0]), switches.room * math.ceil(size / lanes)
        return repeat_while(lambda carry: carry[1] < bounds[1], serve, start, turns)[0]

    def _moves(self, study: Study, switches: Switches, intervals: Intervals) -> Moves:
        lanes, terms = switches.time.size, _terms(switches.time, TERMS + 1)
        heard = self._heard(study, intervals, switches.time).reshape(-1, lanes)
        ends = (self.forced @ heard).reshape(-1, 3 * study.graph.followers, lanes)
        gap = by_mode(ends, switches.old) - by_mode(ends, switches.new)
        backwards = terms[:-1] * (-1.0) ** np.arange(TERMS)[:, None]
        back = self.free @ (backwards[:, None] * gap).reshape(-1, lanes)
        old, new = _pairs(len(ends))
        is_pair = (switches.old[:, None] == old) & (switches.new[:, None] == new)
        weights = (is_pair[:, :, None] * terms[1:].T[:, None]).reshape(lanes, len(self.mismatch))
        return Moves(weights, by_mode(back.reshape(ends.shape), switches.new).T)

    def _heard(
        self, study: Study, intervals: Intervals, time: Float[Array, " lane"]
    ) -> Float[Array, "integral 3 link lane"]:
        """The repeated integrals, up to `time`, of each link's residual and of the leader."""
        length, slices = study.run.output_step, len(self.integrals[0])
        index = jnp.minimum((time * (slices / length)).astype(int), slices - 1)

        def of_streams(table: Array, known: Array) -> Float[Array, "row 3 stream lane"]:
            known = known.reshape(*known.shape[:2], -1, time.size)
            rows = jnp.einsum("lcrpw,cwsl->rcpsl", table[index, intervals.pattern], known)
            return rows.reshape(len(rows), 3, *rows.shape[3:])

        streams = list(map(of_streams, self.integrals, intervals.known))
        at_slice = on_links(intervals.weights, streams)
        # Each row is the rate of the next, so a Taylor series carries them into the slice.
        onward = _terms(time - index * (length / slices), 3)
        heard = at_slice[2:] + onward[1] * at_slice[1:-1] + onward[2] * at_slice[:-2]
        if intervals.leader is None:
            return heard
        factorials = np.array([math.factorial(power) for power in range(NODES.size)])
        to_derivatives = np.linalg.inv((length * NODES[:, None]) ** range(NODES.size) / factorials)
        derivatives = jnp.tensordot(to_derivatives, intervals.leader, axes=1)
        terms = _terms(time, NODES.size + INTEGRALS)[1:, None]
        parts = [terms[k : k + INTEGRALS] * derivatives[k] for k in range(NODES.size)]
        leader = sum(parts[1:], parts[0])
        return heard + (study.graph.senders == 0)[:, None] * leader[:, :, None]


def _terms(time: Float[Array, " lane"], count: int) -> Float[Array, "term lane"]:
    """time^k / k!. Plain products would fuse into each use, and be computed many times over."""
    order = np.arange(count)[:, None]
    return jnp.cumprod(jnp.where(order, time, 1.0) / np.maximum(order, 1), axis=0)


def _lanes(size: int) -> int:
    """Few members switch in any one interval, so few are moved at a time."""
    return min(max(size // 16, 4), size)


def _pairs(modes: int) -> Int[np.ndarray, "2 pair"]:
    return np.array(list(itertools.permutations(range(modes), 2)), int).reshape(-1, 2).T


def _window(rows: Rows, start: Int[Array, ""], count: int) -> Rows:
    return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, count), rows)
