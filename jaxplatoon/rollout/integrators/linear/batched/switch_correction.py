"""Powertrain switches that fall inside an interval of `BatchedExpm`.

For a switch at s from A₁ to A₂, x(h) = e^{A₂h} x̃ + the forced response in the new mode, with

    x̃ = e^{-A₂s} e^{A₁s} x(0) + e^{-A₂s} (f₁(s) - f₂(s)),

where f_p(s) is what the links add by time s in mode p. That term is found for many switches at
once, ahead of the followers, so that little is left to do in each interval.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model.fusion import total
from jaxplatoon.model.order import larger, largest
from jaxplatoon.model.study import Study
from jaxplatoon.rollout import extrema
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.extrema import Peaks, Spacing
from jaxplatoon.rollout.integrators.batching import select_mode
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
from jaxplatoon.rollout.resolution import NODES

TERMS = 9
"""Of the Taylor series of a vehicle's motion over part of an interval."""
MOST_MODES = 8
"""`SwitchCorrection.mismatch` grows with their square."""
SHORTEST_PART = 0.02
"""Of an interval. Over less, the state at a switch is too inexact to give a mean acceleration."""
Rows = TypeVar("Rows")


class Moves(eqx.Module):
    """For each switch: the weights of `SwitchCorrection.mismatch`, the links' term, and f₁(s)."""

    weights: Float[Array, "switch pair*term"]
    offset: Float[Array, "switch state"]
    forced: Float[Array, "switch state"]


class SwitchCorrection(eqx.Module):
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
    def of(study: Study, grid: Grid, cells: Sequence[int | None]) -> "SwitchCorrection":
        rates, links = follower_rates(study)
        modes, states, _ = rates.shape
        old, new = rates[_pairs(modes)]
        powers, mismatch = [jnp.broadcast_to(jnp.eye(states), rates.shape)], [old - new]
        for _ in range(TERMS - 1):
            powers.append(rates @ powers[-1])
            mismatch.append(mismatch[-1] @ old - new @ mismatch[-1])
        free = jnp.stack(powers, axis=2)
        forced = jnp.einsum("pijs,psec->pijce", free[:, :, :INTEGRALS], links)
        return SwitchCorrection(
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

        widths = len(self.mismatch), *[3 * study.graph.followers] * 2
        start = 0 * count, Moves(*(jnp.zeros((rows.size, width)) for width in widths))
        return switches, repeat_while(lambda carry: carry[0] < count, fill, start, turns)[1]

    def moved_start(
        self,
        followers: Float[Array, "state batch"],
        origins: Float[Array, "switch state"],
        switches: Switches,
        moves: Moves,
        bounds: Int[Array, "2"],
    ) -> tuple[Float[Array, "state batch"], Float[Array, "switch state"]]:
        """Makes the moves within `bounds`, in order. `origins` keeps the x(0) of each."""
        states, size = followers.shape
        lanes = _lanes(size)

        def serve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            followers, origins, done = carry
            own, move = _window((switches, moves), done, lanes)
            served = (own.round == own.round[0]) & (done + np.arange(lanes) < bounds[1])
            matrices = (move.weights @ self.mismatch).reshape(lanes, states, states)
            origin = followers.T[own.member]
            shift = (matrices * origin[:, None]).sum(axis=2) + move.offset
            # Spare lanes point past the batch, and write nothing.
            members = jnp.where(served, own.member, size)
            followers = followers.at[:, members].add(shift.T, mode="drop")
            origins = jax.lax.dynamic_update_slice_in_dim(origins, origin, done, 0)
            return followers, origins, done + served.sum()

        start, turns = (followers, origins, bounds[0]), switches.room * math.ceil(size / lanes)
        return repeat_while(lambda carry: carry[2] < bounds[1], serve, start, turns)[:2]

    def peaks(
        self,
        batch: Batch,
        stretch: Stretch,
        edges: Float[Array, "step+1 state batch"],
        origins: Float[Array, "switch state"],
        switches: Switches,
        moves: Moves,
        count: Int[Array, ""],
    ) -> Peaks:
        """On both sides of each switch. An acceleration has a kink there, and often its peak."""
        run, group, states = batch.study.run, max(batch.size // 2, 4), origins.shape[1]
        spacing = Spacing.of(batch)

        def measure(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, reached, peaks = carry
            own, origin, forced = _window((switches, origins, moves.forced), done, group)
            free = self.free @ (_terms(own.time, TERMS)[:, None] * origin.T).reshape(-1, group)
            now = select_mode(free.reshape(-1, states, group), own.old) + forced.T
            reached = jax.lax.dynamic_update_slice_in_dim(reached, now.T, done, 0)
            step, rows = own.interval - stretch.index[0], done + np.arange(group)
            opening, closing = (
                edges.at[step + k, :, own.member].get(mode="clip").T for k in (0, 1)
            )
            is_first, before = own.earlier == 0, rows - own.earlier
            since = jnp.where(is_first, 0.0, switches.time[before])
            times = jnp.stack([since, own.time, jnp.where(own.is_last, run.output_step, own.time)])
            previous = jnp.where(is_first, opening, reached[before].T)
            motion = jnp.stack([previous, now, jnp.where(own.is_last, closing, now)])
            motion = motion.reshape(3, 3, -1, group)
            leader = _leader_at(stretch, step, own.member, times / run.output_step)
            length = jnp.diff(times, axis=0)
            theirs = jax.tree.map(lambda x: x.at[..., own.member].get(mode="clip"), spacing)
            parts = extrema.Intervals.of(
                list(motion.swapaxes(0, 1)), (leader[:-1], leader[1:]), length, theirs
            )
            found = jax.tree.leaves(parts.peaks(length[:, None] > SHORTEST_PART * run.output_step))
            found = largest(jnp.stack(found).reshape(len(found), -1, group), 1)
            is_own = (rows < count)[:, None] & (own.member[:, None] == np.arange(batch.size))
            found = largest(jnp.where(is_own, found[..., None], 0.0), 1)
            return done + group, reached, larger(peaks, found)

        start = 0 * count, origins, jnp.zeros((len(dataclasses.fields(Peaks)), batch.size))
        turns = math.ceil(switches.room * batch.size / group)
        return Peaks(*repeat_while(lambda carry: carry[0] < count, measure, start, turns)[2])

    def _moves(self, study: Study, switches: Switches, intervals: Intervals) -> Moves:
        lanes, terms = switches.time.size, _terms(switches.time, TERMS + 1)
        heard = self._heard(study, intervals, switches.time).reshape(-1, lanes)
        ends = (self.forced @ heard).reshape(-1, 3 * study.graph.followers, lanes)
        forced = select_mode(ends, switches.old)
        gap = forced - select_mode(ends, switches.new)
        backwards = terms[:-1] * (-1.0) ** np.arange(TERMS)[:, None]
        back = self.free @ (backwards[:, None] * gap).reshape(-1, lanes)
        old, new = _pairs(len(ends))
        is_pair = (switches.old[:, None] == old) & (switches.new[:, None] == new)
        weights = (is_pair[:, :, None] * terms[1:].T[:, None]).reshape(lanes, len(self.mismatch))
        return Moves(weights, select_mode(back.reshape(ends.shape), switches.new).T, forced.T)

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
        leader = total(terms[k : k + INTEGRALS] * derivatives[k] for k in range(NODES.size))
        return heard + (study.graph.senders == 0)[:, None] * leader[:, :, None]


def _leader_at(
    stretch: Stretch,
    step: Int[Array, " lane"],
    member: Int[Array, " lane"],
    shares: Float[Array, "point lane"],
) -> Float[Array, "point 3 #lane"]:
    """On the cubic through its values at the nodes of each lane's interval."""
    if stretch.leader is None:
        return jnp.zeros((len(shares), 3, 1))
    values = stretch.leader.at[step, ..., member].get(mode="clip")
    basis = shares[..., None] ** np.arange(NODES.size)[::-1] @ np.linalg.inv(np.vander(NODES))
    return jnp.einsum("pln,lnc->pcl", basis, values)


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
