"""The fast path for noise and random dwells, when the batch shares its matrices.

Each member has its own schedule, but its auxiliary switches lie on a grid. So one product steps an
interval in every pattern of modes at once, and each member keeps the result for its own. The
observers hand on the cubic that best fits their residual, which is all that a vehicle can feel.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractPath,
    Record,
    in_stretches,
    record_of,
    stretch_length,
)
from jaxplatoon.rollout.integrators.linear.batched.filters import (
    Filters,
    Residual,
    States,
    Stretch,
    noise_cells,
    on_links,
)
from jaxplatoon.rollout.integrators.linear.batched.grid import Grid, Timing
from jaxplatoon.rollout.integrators.linear.batched.intervals import observer_table, platoon_table
from jaxplatoon.rollout.integrators.linear.batched.switch_correction import Crossing
from jaxplatoon.rollout.integrators.linear.batched.switches import Switches
from jaxplatoon.rollout.integrators.linear.batching import by_mode
from jaxplatoon.rollout.integrators.linear.inputs import leader_at, sources_at
from jaxplatoon.rollout.integrators.linear.matrices import Coupling, observer_matrices
from jaxplatoon.rollout.metrics import Samples, Totals, mean_over_links
from jaxplatoon.rollout.resolution import NODES, time_nudge

STEPS_PER_STRETCH = 10
Followers = Float[Array, "state batch"]
State = tuple[Followers, list[States]]


class Tables(eqx.Module):
    observers: list[Float[Array, "channel pattern*row column"]]
    heard: Float[Array, "mode 3 link"]
    platoon: Float[Array, "mode state column"]
    crossing: Crossing | None


@dataclasses.dataclass(frozen=True)
class Stepper:
    """The observers do not depend on the followers, so they run through each stretch first."""

    batch: Batch
    tables: Tables
    filters: Filters
    switches: Switches | None
    keep: bool

    def start(self) -> State:
        initial = self.batch.map(lambda each: each.initial.T.ravel(), reads=lambda s: s.initial)
        return jnp.broadcast_to(initial, (len(initial), self.batch.size)), self.filters.start()

    def advance(
        self, state: State, given: tuple[Timing, Int[Array, "step 2"] | None]
    ) -> tuple[State, Samples, State | None]:
        (timing, bounds), batch = given, self.batch
        sources, leader = _smooth_inputs(batch, timing.index)

        def observe(states: list[States], given: tuple) -> tuple[list[States], tuple]:
            following, residuals = self.filters.step(states, *given)
            return following, (states, residuals)

        observed, (states, residuals) = jax.lax.scan(
            observe, state[1], (timing.index, timing.pattern, sources)
        )
        stretch = Stretch(timing.index, timing.pattern, states, sources, leader)
        pulls = jax.vmap(self._pulls)(residuals, leader, timing.mode)
        driven, followers = self._drive(state[0], stretch, pulls, timing.mode, bounds)
        followers = followers.reshape(timing.index.size, 3, -1, batch.size)
        kept = (followers, states) if self.keep else None
        return (driven, observed), self._samples(stretch, followers), kept

    def _pulls(
        self,
        residuals: list[Residual],
        leader: Float[Array, "node 3 #batch"] | None,
        mode: Int[Array, " #batch"],
    ) -> Float[Array, "node*follower batch"]:
        """What the links add to each follower's jerk."""
        graph, felt = self.batch.study.graph, on_links(self.filters.weights, residuals)
        felt = felt if len(felt) == 3 else felt.reshape(-1, 3, *felt.shape[2:]).swapaxes(0, 1)
        if leader is not None:
            felt += (graph.senders == 0)[:, None] * leader.swapaxes(0, 1)[:, :, None]
        heard = by_mode(self.tables.heard[..., None], mode)
        per_link = heard[0] * felt[0] + heard[1] * felt[1] + heard[2] * felt[2]
        return jax.vmap(graph.sum_incoming)(per_link).reshape(-1, self.batch.size)

    def _drive(
        self,
        followers: Followers,
        stretch: Stretch,
        pulls: Float[Array, "step node*follower batch"],
        modes: Int[Array, "step #batch"],
        bounds: Int[Array, "step 2"] | None,
    ) -> tuple[Followers, Float[Array, "step state batch"]]:
        crossing, table, moves = self.tables.crossing, self.tables.platoon, None
        if crossing and self.switches and bounds is not None:
            moves = crossing.moves(self.filters, stretch, self.switches, bounds)
            bounds -= bounds[0, 0]

        def step(followers: Followers, given: tuple) -> tuple[Followers, Followers]:
            pulls, mode, bounds = given
            start = followers
            if crossing and moves:
                start = crossing.moved_start(followers, *moves, bounds)
            columns = jnp.concatenate([start, pulls])
            if mode.size == 1:
                return table[mode[0]] @ columns, followers
            in_each_mode = table.reshape(-1, len(columns)) @ columns
            return by_mode(in_each_mode.reshape(-1, *start.shape), mode), followers

        return jax.lax.scan(step, followers, (pulls, modes, bounds))

    def _samples(
        self, stretch: Stretch, followers: Float[Array, "step 3 follower batch"]
    ) -> Samples:
        batch, run, index = self.batch, self.batch.study.run, stretch.index
        _, channels, states, *_ = stretch.states[0].shape
        times = (index * run.output_step + time_nudge(run))[:, None]
        misses = [
            -each[:, :, -3 // channels :].reshape(index.size, 3, *each.shape[3:])
            if states
            else jnp.zeros(())
            for each in stretch.states
        ]
        misses[0] += sources_at(batch, times).swapaxes(1, 2)[:, :3]
        sample = jnp.where(index < run.samples, index, -1)[:, None]
        miss = mean_over_links(on_links(self.filters.weights, misses))
        return Samples(sample, followers, leader_at(batch, times), miss)


class Gridded(AbstractPath):
    """`room` is from `room_for`, or None if the powertrain switches only at output samples."""

    name: ClassVar[str] = "gridded"
    grid: Grid
    room: int | None = eqx.field(static=True)

    def prepare(self, batch: Batch, keep: bool) -> Tables:
        study = batch.member(0)
        cells = [None, noise_cells(study)] if study.noise else [None]
        observers = [observer_table(study, self.grid, each) for each in cells]
        crossing = Crossing.of(study, self.grid, cells) if self.room else None
        heard = Coupling.of(study).heard.swapaxes(1, 2)
        return Tables(observers, heard, platoon_table(study), crossing)

    def run(self, prepared: Tables, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        run, count = batch.study.run, batch.study.run.samples
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        filters = Filters(batch, prepared.observers, weights)
        switches = Switches.of(batch, self.room) if self.room else None
        stepper = Stepper(batch, prepared, filters, switches, keep)
        length = stretch_length(count, STEPS_PER_STRETCH)
        index = jnp.arange(length * math.ceil(count / length)).reshape(-1, length)
        timing = Timing.of(batch, self.grid, self.room is None, index)
        bounds = switches.bounds(index, run) if switches else None
        totals, kept = in_stretches(stepper.advance, stepper.start(), (timing, bounds), batch)
        if not keep:
            return totals, None

        def record(member: Study, followers: Array, observers: Array) -> Record:
            _, channels, states, _ = observers.shape
            readout = observer_matrices(member)[2].reshape(member.packet_size, states, channels)
            estimate = jnp.einsum("pnc,tcne->tep", readout, observers)
            return record_of(member, followers.swapaxes(1, 2), estimate)

        return totals, batch.map(record, kept[0][:count], on_links(weights, kept[1])[:count])


def _smooth_inputs(
    batch: Batch, index: Int[Array, " step"]
) -> tuple[
    Float[Array, "step node source packet #batch"], Float[Array, "step node 3 #batch"] | None
]:
    """The sources and the leader at the nodes of these intervals."""
    times = ((index[:, None] + NODES[None]) * batch.study.run.output_step).reshape(-1, 1)
    leader = None if isinstance(batch.study.leader, Cruise) else leader_at(batch, times)
    return jax.tree.map(
        lambda leaf: leaf.reshape(index.size, NODES.size, *leaf.shape[1:]),
        (sources_at(batch, times), leader),
    )
