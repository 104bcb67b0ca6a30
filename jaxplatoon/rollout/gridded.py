"""The fast path for noise and random dwells, when the batch shares its matrices.

Each member has its own schedule, but its switches lie on a grid. So one product steps an interval
in every pattern of modes at once, and each member keeps the result for its own. The observers
hand the vehicles the cubic that best fits their residual, which is all that a vehicle can feel.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.forcing import leader_at, sources_at
from jaxplatoon.rollout.grid import (
    Grid,
    interval_modes,
    interval_patterns,
    observer_table,
    platoon_table,
)
from jaxplatoon.rollout.lanes import by_mode, mixed
from jaxplatoon.rollout.linear import Coupling, observer_matrices
from jaxplatoon.rollout.metrics import Samples, Totals, mean_over_links
from jaxplatoon.rollout.path import AbstractPath, Record, in_stretches, record_of, stretch_length
from jaxplatoon.rollout.resolution import NODES, time_nudge

STEPS_PER_STRETCH = 10
Filters = Float[Array, "channel n stream batch"]


class Tables(eqx.Module):
    """`observers` has one table for the attacks' sources and, with noise, one for the links."""

    observers: list[Float[Array, "channel pattern*row column"]]
    platoon: Float[Array, "mode state column"]
    heard: Float[Array, "mode 3 link 1"]


def noise_cells(study: Study) -> int:
    return max(round(study.run.output_step / study.noise.period), 1) if study.noise else 1


def _filtered(
    table: Float[Array, "channel pattern*row column"],
    state: Filters,
    inputs: Float[Array, "channel input stream batch"],
    pattern: Int[Array, " #batch"],
) -> tuple[Filters, Float[Array, "channel node*picked stream batch"]]:
    channels, states, streams, size = state.shape
    known = jnp.concatenate([state, inputs], axis=1).reshape(
        channels, table.shape[-1], streams * size
    )
    rows = states + NODES.size * 3 // channels
    results = (
        (table @ known)
        .reshape(channels, table.shape[1] // rows, rows, streams, size)
        .swapaxes(0, 1)
    )
    return by_mode(results[:, :, :states], pattern), by_mode(results[:, :, states:], pattern)


def _component(values: Float[Array, "channel row*picked ..."], k: int) -> Float[Array, "row ..."]:
    """Component k of the state packet: a channel of its own, or every third row of the only one."""
    return values[k] if len(values) == 3 else values[0, k::3]


class Gridded(AbstractPath):
    name: ClassVar[str] = "gridded"
    grid: Grid

    def prepare(self, batch: Batch, keep: bool) -> Tables:
        study = batch.member(0)
        cells = [None, noise_cells(study)] if study.noise else [None]
        heard = Coupling.of(study).heard.swapaxes(1, 2)[..., None]
        return Tables(
            [observer_table(study, self.grid, each) for each in cells], platoon_table(study), heard
        )

    def run(self, prepared: Tables, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        study, size = batch.member(0), batch.size
        run, graph = study.run, study.graph
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        channels, states = study.observer.channels.shape if study.observer else (1, 0)

        def on_links(streams: list[Array]) -> Float[Array, "... link batch"]:
            return sum(streams[1:], mixed(weights, streams[0]))

        def step(state: tuple[Array, list[Filters]], given: tuple) -> tuple[tuple, tuple]:
            (followers, filters), (mode, pattern, inputs, leader) = state, given
            stepped = [
                _filtered(*each, pattern)
                for each in zip(prepared.observers, filters, inputs, strict=True)
            ]
            heard, pull = by_mode(prepared.heard, mode), jnp.zeros(())
            for k in range(3):
                felt = on_links([_component(residual, k) for _, residual in stepped])
                if leader is not None:
                    felt += (graph.senders == 0)[:, None] * leader[:, k, None]
                pull += heard[k] * felt
            jerk = jax.vmap(graph.sum_incoming)(pull)
            tables = prepared.platoon[mode] if mode.size == 1 else prepared.platoon
            free, forced = jnp.split(tables.reshape(-1, tables.shape[-1]), [len(followers)], axis=1)
            by_node = forced.reshape(len(forced), NODES.size, -1).swapaxes(0, 1) @ jerk
            results = sum(by_node, free @ followers).reshape(-1, *followers.shape)
            moved = results[0] if mode.size == 1 else by_mode(results, mode)
            seen = (
                filters if keep else [each[:, max(states - 3 // channels, 0) :] for each in filters]
            )
            return (moved, [each for each, _ in stepped]), (followers, seen)

        def advance(
            state: tuple, stretch: tuple[Array, Array, Array]
        ) -> tuple[tuple, Samples, tuple | None]:
            index, mode, pattern = stretch
            inputs, leader = _inputs(batch, index, channels)
            state, (followers, filters) = jax.lax.scan(step, state, (mode, pattern, inputs, leader))
            followers = followers.reshape(index.size, 3, -1, size)
            times = (index * run.output_step + time_nudge(run))[:, None]
            misses = [
                -each[:, :, -3 // channels :].reshape(index.size, 3, *each.shape[3:])
                if states
                else jnp.zeros(())
                for each in filters
            ]
            misses[0] += sources_at(batch, times).swapaxes(1, 2)[:, :3]
            squared = mean_over_links(on_links(misses))
            sample = jnp.where(index < run.samples, index, -1)[:, None]
            return (
                state,
                Samples(sample, followers, leader_at(batch, times), squared),
                (followers, filters) if keep else None,
            )

        length = stretch_length(run.samples, STEPS_PER_STRETCH)
        index = jnp.arange(length * math.ceil(run.samples / length)).reshape(-1, length)
        modes = batch.map(interval_modes, reads=lambda each: each.switching)
        patterns = batch.map(
            lambda each: interval_patterns(each, self.grid),
            reads=lambda each: each.auxiliary_switching,
        )
        initial = batch.map(lambda each: each.initial.T.ravel(), reads=lambda each: each.initial)
        filters = [
            jnp.zeros((channels, states, streams, size))
            for streams in weights.shape[: len(prepared.observers)]
        ]
        start = jnp.broadcast_to(initial, (len(initial), size)), filters
        totals, kept = in_stretches(advance, start, (index, modes[index], patterns[index]), batch)
        if not keep:
            return totals, None

        def record(member: Study, followers: Array, filters: Array) -> Record:
            readout = observer_matrices(member)[2].reshape(study.packet_size, states, channels)
            return record_of(
                member, followers.swapaxes(1, 2), jnp.einsum("pnc,tcne->tep", readout, filters)
            )

        return totals, batch.map(record, kept[0][: run.samples], on_links(kept[1])[: run.samples])


def _inputs(
    batch: Batch, index: Int[Array, " step"], channels: int
) -> tuple[
    list[Float[Array, "step channel input stream batch"]], Float[Array, "step node 3 #batch"] | None
]:
    """The sources and the leader at the nodes of these intervals, and the noise at its samples."""
    study, steps = batch.study, index.size
    times = ((index[:, None] + NODES[None]) * study.run.output_step).reshape(-1, 1)
    points = [(NODES.size, sources_at(batch, times))]
    if study.noise:
        cells = noise_cells(study)
        rows = (index[:, None] * cells + jnp.arange(cells + 1)).ravel()
        samples = batch.map(
            lambda s: s.noise.samples.at[rows].get(mode="clip") * s.noise.deviations,
            reads=lambda s: s.noise,
        )  # pyright: ignore[reportOptionalMemberAccess]
        points.append((cells + 1, samples))
    inputs = []
    for count, values in points:
        _, streams, packet, width = values.shape
        split = values.reshape(steps, count, streams, packet // channels, channels, width)
        by_channel = split.transpose(0, 4, 1, 3, 2, 5).reshape(
            steps, channels, count * packet // channels, streams, width
        )
        inputs.append(jnp.broadcast_to(by_channel, (*by_channel.shape[:-1], batch.size)))
    if isinstance(study.leader, Cruise):
        return inputs, None
    return inputs, leader_at(batch, times).reshape(steps, NODES.size, 3, -1)
