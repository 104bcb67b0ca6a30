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

from jaxplatoon.model.graph import Graph
from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.crossing import Crossing, Interval
from jaxplatoon.rollout.forcing import leader_at, sources_at
from jaxplatoon.rollout.grid import Grid, Timing
from jaxplatoon.rollout.intervals import observer_table, platoon_table
from jaxplatoon.rollout.lanes import by_mode, mixed
from jaxplatoon.rollout.linear import Coupling, observer_matrices
from jaxplatoon.rollout.metrics import Samples, Totals, mean_over_links
from jaxplatoon.rollout.path import AbstractPath, Record, in_stretches, record_of, stretch_length
from jaxplatoon.rollout.resolution import NODES, time_nudge

STEPS_PER_STRETCH = 20
Filters = Float[Array, "channel n stream batch"]
State = tuple[Float[Array, "state batch"], list[Filters]]


class Tables(eqx.Module):
    """`observers` has one table for the attacks' sources and, with noise, one for the links."""

    observers: list[Float[Array, "channel pattern*row column"]]
    heard: Float[Array, "mode 3 link"]
    platoon: Float[Array, "mode state column"]
    crossing: Crossing | None


def noise_cells(study: Study) -> int:
    return max(round(study.run.output_step / study.noise.period), 1) if study.noise else 1


def _columns(
    state: Filters, inputs: Float[Array, "point stream packet #batch"]
) -> Float[Array, "channel column stream*batch"]:
    channels, _, streams, size = state.shape
    points, _, packet, _ = inputs.shape
    inputs, own = jnp.broadcast_to(inputs, (*inputs.shape[:-1], size)), packet // channels
    split = inputs.reshape(points, streams, own, channels, size).transpose(3, 0, 2, 1, 4)
    both = jnp.concatenate([state, split.reshape(channels, points * own, streams, size)], axis=1)
    return both.reshape(*both.shape[:2], streams * size)


def _filtered(
    table: Float[Array, "channel pattern*row column"],
    known: Float[Array, "channel column stream*batch"],
    state: Filters,
    pattern: Int[Array, " #batch"],
) -> tuple[Filters, Float[Array, "channel node*picked stream batch"]]:
    channels, states, streams, size = state.shape
    rows = states + NODES.size * 3 // channels
    results = (table @ known).reshape(channels, table.shape[1] // rows, rows, streams, size)
    results = results.swapaxes(0, 1)
    return by_mode(results[:, :, :states], pattern), by_mode(results[:, :, states:], pattern)


def _moved(
    tables: Tables,
    graph: Graph,
    followers: Float[Array, "state batch"],
    felt: Float[Array, "3 node link batch"],
    mode: Int[Array, " #batch"],
) -> Float[Array, "state batch"]:
    heard = by_mode(tables.heard[..., None], mode)
    on_links = heard[0] * felt[0] + heard[1] * felt[1] + heard[2] * felt[2]
    pulls = jax.vmap(graph.sum_incoming)(on_links)
    columns = jnp.concatenate([followers, pulls.reshape(-1, felt.shape[-1])])
    if mode.size == 1:
        return tables.platoon[mode[0]] @ columns
    in_each_mode = tables.platoon.reshape(-1, len(columns)) @ columns
    return by_mode(in_each_mode.reshape(-1, *followers.shape), mode)


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Observers run on the attacks' sources and, apart from those, on each link's noise."""

    batch: Batch
    tables: Tables
    weights: Float[Array, "source link #batch"]
    switching: Schedule
    keep: bool

    def on_links(self, streams: list[Array]) -> Float[Array, "... link batch"]:
        return sum(streams[1:], mixed(self.weights, streams[0]))

    def start(self) -> State:
        observer, size = self.batch.member(0).observer, self.batch.size
        initial = self.batch.map(lambda each: each.initial.T.ravel(), reads=lambda s: s.initial)
        shape = observer.channels.shape if observer else (1, 0)
        streams = self.weights.shape[: len(self.tables.observers)]
        filters = [jnp.zeros((*shape, count, size)) for count in streams]
        return jnp.broadcast_to(initial, (len(initial), size)), filters

    def step(self, state: State, timing: Timing, sources: Array, leader: Array | None) -> State:
        (followers, filters), study, tables = state, self.batch.study, self.tables
        inputs = [sources, _noise_samples(self.batch, timing.index)] if study.noise else [sources]
        known = list(map(_columns, filters, inputs))
        stepped = [
            _filtered(*each, timing.pattern)
            for each in zip(tables.observers, known, filters, strict=True)
        ]
        if tables.crossing:
            start = timing.index * study.run.output_step
            interval = Interval(start, timing.pattern, known, self.weights, leader)
            followers = tables.crossing.moved_start(
                study, followers, interval, self.switching, timing.passed, timing.due
            )
        felt = self.on_links([residual for _, residual in stepped])
        felt = felt if len(felt) == 3 else felt.reshape(-1, 3, *felt.shape[2:]).swapaxes(0, 1)
        if leader is not None:
            felt += (study.graph.senders == 0)[:, None] * leader.swapaxes(0, 1)[:, :, None]
        followers = _moved(tables, study.graph, followers, felt, timing.mode)
        return followers, [each for each, _ in stepped]

    def advance(self, state: State, timing: Timing) -> tuple[State, Samples, State | None]:
        batch, run, index = self.batch, self.batch.study.run, timing.index
        channels, states = state[1][0].shape[:2]
        picked = 3 // channels

        def step(state: State, given: tuple) -> tuple[State, State]:
            estimates = [each[:, max(states - picked, 0) :] for each in state[1]]
            return self.step(state, *given), state if self.keep else (state[0], estimates)

        given = timing, *_smooth_inputs(batch, index)
        state, (followers, filters) = jax.lax.scan(step, state, given)
        followers = followers.reshape(index.size, 3, -1, batch.size)
        times = (index * run.output_step + time_nudge(run))[:, None]
        misses = [
            -each[:, :, -picked:].reshape(index.size, 3, *each.shape[3:])
            if states
            else jnp.zeros(())
            for each in filters
        ]
        misses[0] += sources_at(batch, times).swapaxes(1, 2)[:, :3]
        sample = jnp.where(index < run.samples, index, -1)[:, None]
        miss = mean_over_links(self.on_links(misses))
        samples = Samples(sample, followers, leader_at(batch, times), miss)
        return state, samples, (followers, filters) if self.keep else None


class Gridded(AbstractPath):
    """`on_grid` says whether the powertrain switches only at output samples."""

    name: ClassVar[str] = "gridded"
    grid: Grid
    on_grid: bool = eqx.field(static=True)

    def prepare(self, batch: Batch, keep: bool) -> Tables:
        study = batch.member(0)
        cells = [None, noise_cells(study)] if study.noise else [None]
        observers = [observer_table(study, self.grid, each) for each in cells]
        crossing = None if self.on_grid else Crossing.of(study, self.grid, cells)
        heard = Coupling.of(study).heard.swapaxes(1, 2)
        return Tables(observers, heard, platoon_table(study), crossing)

    def run(self, prepared: Tables, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        count = batch.study.run.samples
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        switching = batch.map(lambda each: each.switching, reads=lambda each: each.switching)
        stepper = Stepper(batch, prepared, weights, switching, keep)
        length = stretch_length(count, STEPS_PER_STRETCH)
        index = jnp.arange(length * math.ceil(count / length)).reshape(-1, length)
        timing = Timing.of(batch, self.grid, self.on_grid, index)
        totals, kept = in_stretches(stepper.advance, stepper.start(), timing, batch)
        if not keep:
            return totals, None

        def record(member: Study, followers: Array, filters: Array) -> Record:
            _, channels, states, _ = filters.shape
            readout = observer_matrices(member)[2].reshape(member.packet_size, states, channels)
            estimate = jnp.einsum("pnc,tcne->tep", readout, filters)
            return record_of(member, followers.swapaxes(1, 2), estimate)

        return totals, batch.map(record, kept[0][:count], stepper.on_links(kept[1])[:count])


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


def _noise_samples(batch: Batch, index: Int[Array, ""]) -> Float[Array, "point link packet #batch"]:
    """From the start of an interval to its end. Read a stretch at a time, they leave the cache."""
    cells = noise_cells(batch.study)

    def window(study: Study) -> Float[Array, "point link packet"]:
        assert study.noise is not None
        samples = jax.lax.dynamic_slice_in_dim(study.noise.samples, index * cells, cells + 1)
        return samples * study.noise.deviations

    return batch.map(window, reads=lambda study: study.noise)
