"""The fast path for any linear loop: each member has its own matrices, noise and switches.

Steps end on every switch, and each sums the Taylor series of its exact solution (see `forcing`).
The work is a few small products for each link, so it grows linearly with the platoon. The batch
is the last axis of every array.
"""

import dataclasses
import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractPath,
    Record,
    in_stretches,
    on_each_link,
    record_of,
    stretch_length,
)
from jaxplatoon.rollout.integrators.linear.batching import by_mode, mixed
from jaxplatoon.rollout.integrators.linear.inputs import (
    MEANS,
    leader_at,
    node_times,
    noise_means,
    smooth_means,
    sources_at,
)
from jaxplatoon.rollout.integrators.linear.matrices import (
    Coupling,
    channel_blocks,
    loop_parts,
    observer_matrices,
)
from jaxplatoon.rollout.integrators.timeline import (
    Timeline,
    grid_spacing,
    timeline_of,
    timing_parts,
)
from jaxplatoon.rollout.metrics import Samples, Totals, mean_over_links
from jaxplatoon.rollout.resolution import taylor_order, time_nudge

STEPS_PER_STRETCH = 8


# Position, speed and acceleration stay apart: joining them makes XLA's loops scalar.
State = tuple[list[Float[Array, "follower batch"]], Float[Array, "n channel stream batch"]]


class Forcing(eqx.Module):
    """The means of the inputs over a step. A cruising leader has none."""

    leader: Float[Array, "*step mean 3 #batch"] | None
    injected: Float[Array, "*step mean packet stream #batch"]


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A stream is what one observer filters: an attack's source or, with noise, a whole link."""

    batch: Batch
    own: Float[Array, "mode 3 follower #batch"]
    heard: Float[Array, "mode 3 link #batch"]
    blocks: Float[Array, "mode n n+c channel 1 #batch"]
    weights: Float[Array, "source link #batch"]

    @staticmethod
    def of(batch: Batch) -> "Stepper":
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        own, heard, blocks = batch.map(_matrices, reads=loop_parts)
        return Stepper(batch, own, heard, blocks, weights)

    @property
    def by_link(self) -> bool:
        return self.batch.study.noise is not None or self.weights.shape[0] >= self.weights.shape[1]

    def to_streams(
        self, sources: Float[Array, "... source #batch"]
    ) -> Float[Array, "... stream #batch"]:
        return mixed(self.weights, sources) if self.by_link else sources

    def to_links(
        self, streams: Float[Array, "... stream #batch"]
    ) -> Float[Array, "... link #batch"]:
        return streams if self.by_link else mixed(self.weights, streams)

    def start(self) -> State:
        initial = self.batch.map(lambda study: study.initial.T, reads=lambda study: study.initial)
        _, states, _, channels, *_ = self.blocks.shape
        streams, size = self.weights.shape[self.by_link], self.batch.size
        followers = jnp.broadcast_to(initial, (*initial.shape[:2], size))
        return list(followers), jnp.zeros((states, channels, streams, size))

    def forcing(self, steps: Timeline) -> Forcing:
        study = self.batch.study
        times = node_times(steps.start, steps.length, time_nudge(study.run))
        sources = smooth_means(functools.partial(sources_at, self.batch), times)
        injected = self.to_streams(sources.swapaxes(2, 3))
        if study.noise is not None:
            injected += self.batch.map(
                lambda study, start, length: noise_means(
                    study.noise, start, length, grid_spacing(study.run)
                ).swapaxes(2, 3),
                steps.start,
                steps.length,
                reads=lambda study: study.noise,
            )
        if isinstance(study.leader, Cruise):
            return Forcing(None, injected)
        return Forcing(smooth_means(functools.partial(leader_at, self.batch), times), injected)

    def step(self, state: State, steps: Timeline, forcing: Forcing) -> State:
        run, graph = self.batch.study.run, self.batch.study.graph
        own, heard = by_mode(self.own, steps.mode), by_mode(self.heard, steps.mode)
        block = by_mode(self.blocks, steps.auxiliary_mode)

        def stage(count: Int[Array, ""], higher: State) -> State:
            followers, observers = higher
            order = taylor_order(run, grid_spacing(run)) - count
            now = jax.tree.map(lambda leaf: leaf[jnp.minimum(order, MEANS) - 1], forcing)
            residual = self.to_links(now.injected[:3] - _state_estimate(observers))
            pull = jnp.zeros(())
            for k in range(3):
                senders = graph.from_senders(jnp.pad(followers[k], ((1, 0), (0, 0))))
                if now.leader is not None:
                    senders += (graph.senders == 0)[:, None] * now.leader[k]
                pull += heard[k] * (senders + residual[k])
            jerk = sum((own[k] * followers[k] for k in range(3)), graph.sum_incoming(pull))
            channels = observers.shape[1]
            packet = now.injected.reshape(
                now.injected.shape[0] // channels, channels, *now.injected.shape[1:]
            )
            change = sum(block[:, k] * column for k, column in enumerate([*observers, *packet]))
            rate = ([followers[1], followers[2], jerk], change)
            return jax.tree.map(
                lambda value, slope: value + steps.length / order * slope, state, rate
            )

        # Unrolled, XLA would fuse the stages and compute the early ones many times over.
        return jax.lax.fori_loop(0, taylor_order(run, grid_spacing(run)), stage, state)

    def advance(self, state: State, steps: Timeline, keep: bool) -> tuple[State, Samples, PyTree]:
        def step(state: State, given: tuple[Timeline, Forcing]) -> tuple[State, tuple]:
            followers, observers = state
            seen = followers, _state_estimate(observers), observers if keep else None
            return self.step(state, *given), seen

        state, seen = jax.lax.scan(step, state, (steps, self.forcing(steps)))
        followers, estimate, observers = jnp.stack(seen[0], axis=1), *seen[1:]
        times = steps.start + time_nudge(self.batch.study.run)
        attack = self.to_streams(sources_at(self.batch, times).swapaxes(1, 2)[:, :3])
        miss = self.to_links(attack - estimate)
        samples = Samples(
            steps.sample,
            followers,
            leader_at(self.batch, times),
            mean_over_links(miss),
        )
        return state, samples, (followers, observers) if keep else None


class Direct(AbstractPath):
    name: ClassVar[str] = "direct"

    def run(self, prepared: None, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        stepper = Stepper.of(batch)
        steps, rows = batch.map(timeline_of, reads=timing_parts)
        totals, kept = in_stretches(
            lambda state, steps: stepper.advance(state, steps, keep),
            stepper.start(),
            _in_stretches(steps),
            batch,
        )
        if not keep:
            return totals, None

        def record(study: Study, rows: Array, followers: Array, observers: Array) -> Record:
            readout = observer_matrices(study)[2]
            observers = observers[rows].reshape(rows.size, readout.shape[1], observers.shape[-1])
            estimate = jnp.einsum("pn,tns->tsp", readout, observers)
            estimate = estimate if stepper.by_link else on_each_link(study, estimate)
            return record_of(study, followers[rows].swapaxes(1, 2), estimate)

        return totals, batch.map(record, rows, *kept)


def _matrices(study: Study) -> tuple[Array, Array, Float[Array, "mode n n+c channel 1"]]:
    coupling = Coupling.of(study)
    return (
        coupling.own.swapaxes(1, 2),
        coupling.heard.swapaxes(1, 2),
        channel_blocks(study)[..., None],
    )


def _state_estimate(
    observers: Float[Array, "n channel stream batch"],
) -> Float[Array, "3 stream batch"]:
    shape = (3, *observers.shape[2:])
    if observers.shape[0] == 0:
        return jnp.zeros(shape)
    return observers[-3 // observers.shape[1] :].reshape(shape)


def _in_stretches(steps: Timeline) -> Timeline:
    """Steps of no length, with no output sample, fill the last stretch."""
    count = steps.start.shape[0]
    length = stretch_length(count, STEPS_PER_STRETCH)
    padding = ((0, length * math.ceil(count / length) - count), (0, 0))
    return jax.tree.map(
        lambda leaf: jnp.pad(leaf, padding, "edge").reshape(-1, length, leaf.shape[-1]), steps
    )
