"""The integrator for any linear loop: each member has its own matrices, noise and switches.

Steps end on every switch, and each sums the Taylor series of its exact solution (see `inputs`).
The work is a few small products for each link, so it grows linearly with the platoon. The batch
is the last axis of every array.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.fusion import stored
from jaxplatoon.model.leader import Cruise
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Cost,
    Record,
    Request,
    Solution,
    in_stretches,
    leader_at,
    leader_ends,
    link_seconds,
)
from jaxplatoon.rollout.integrators.batching import mixed, select_mode
from jaxplatoon.rollout.integrators.linear.inputs import (
    MEANS,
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
    on_each_link,
    record_of,
    require_linear,
)
from jaxplatoon.rollout.integrators.timeline import (
    Steps,
    Timeline,
    continuous_events,
    in_stretches_of,
)
from jaxplatoon.rollout.resolution import (
    is_resolved,
    node_spacing,
    subdivisions,
    taylor_order,
    time_nudge,
)
from jaxplatoon.rollout.totals import Samples, squared_norm

STEPS_PER_STRETCH = 16


# Position, speed and acceleration stay apart: joining them makes XLA's loops scalar.
State = tuple[list[Float[Array, "follower batch"]], Float[Array, "n channel stream batch"]]


Modes = tuple[Int[Array, "*step #batch"], Int[Array, "*step #batch"]]
"""Of the powertrain, and of the auxiliary system."""


def grid_spacing(run: Run) -> float:
    """The series needs few terms while the step is about one time constant or less."""
    reach = min(run.step, 4 / run.stiffness) if run.step else 1.2 / run.stiffness
    return run.output_step / subdivisions(run.output_step, min(reach, node_spacing(run)))


class Forcing(eqx.Module):
    """The means of the inputs over a step. A cruising leader has none."""

    leader: Float[Array, "*step mean 3 #batch"] | None
    injected: Float[Array, "*step mean packet stream #batch"]


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A stream is what one observer filters: an attack's source or, with noise, a whole link."""

    batch: Batch
    timeline: Timeline
    own: Float[Array, "mode 3 follower #batch"]
    heard: Float[Array, "mode 3 link #batch"]
    blocks: Float[Array, "mode n n+c channel 1 #batch"]
    weights: Float[Array, "source link #batch"]

    @staticmethod
    def of(batch: Batch, timeline: Timeline) -> "Stepper":
        weights = batch.map(Study.attack_weights, reads=lambda s: [a.weights for a in s.injections])
        own, heard, blocks = batch.map(_matrices, reads=loop_parts)
        return Stepper(batch, timeline, own, heard, blocks, weights)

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

    def forcing(self, steps: Steps) -> Forcing:
        study, skews = self.batch.study, dict(self.timeline.skews)
        times = node_times(steps.start, steps.length)
        sources = smooth_means(functools.partial(sources_at, self.batch, skews=skews), times)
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
        leader = smooth_means(functools.partial(leader_at, self.batch, skews=skews), times)
        return Forcing(leader, injected)

    def step(self, state: State, steps: Steps, modes: Modes, forcing: Forcing) -> State:
        run, graph = self.batch.study.run, self.batch.study.graph
        own, heard = select_mode(self.own, modes[0]), select_mode(self.heard, modes[0])
        block = select_mode(self.blocks, modes[1])

        def stage(count: Int[Array, ""], higher: State) -> State:
            followers, observers = higher
            order = taylor_order(run, grid_spacing(run)) - count
            now = stored(jax.tree.map(lambda leaf: leaf[jnp.minimum(order, MEANS) - 1], forcing))
            residual = self.to_links(now.injected[:3] - _state_estimate(observers))
            coupling_input = jnp.zeros(())
            for k in range(3):
                senders = graph.from_senders(jnp.pad(followers[k], ((1, 0), (0, 0))))
                if now.leader is not None:
                    senders += (graph.senders == 0)[:, None] * now.leader[k]
                coupling_input += heard[k] * (senders + residual[k])
            jerk = sum(
                (own[k] * followers[k] for k in range(3)), graph.sum_incoming(coupling_input)
            )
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

    def advance(
        self, state: State, stretch: tuple[Steps, Modes], keep: bool
    ) -> tuple[State, Samples, PyTree]:
        def step(state: State, given: tuple[Steps, Modes, Forcing]) -> tuple[State, tuple]:
            followers, observers = state
            seen = followers, _state_estimate(observers), observers if keep else None
            return self.step(state, *given), seen

        steps, batch = stretch[0], self.batch
        state, seen = jax.lax.scan(step, state, (*stretch, self.forcing(steps)))
        followers, estimate, observers = seen
        times = steps.start + time_nudge(batch.study.run)
        attack = self.to_streams(sources_at(batch, times).swapaxes(1, 2)[:, :3])
        samples = Samples(
            steps.sample,
            steps.start,
            steps.length,
            followers,
            state[0],
            leader_ends(batch, steps.start, steps.length, dict(self.timeline.skews)),
            squared_norm([self.to_links(attack[:, k] - estimate[:, k]) for k in range(3)]),
        )
        if not keep:
            return state, samples, None
        return state, samples, (jnp.stack(followers, axis=2), batch.map(_estimates, observers))


class Taylor(AbstractIntegrator):
    """Any linear loop, by Taylor series over steps that end on every switch."""

    name: ClassVar[str] = "direct"
    summary: ClassVar[str] = "sums the Taylor series of the linear loop between switches"

    def plan(self, batch: Batch, request: Request) -> Timeline:
        require_linear(batch)
        return Timeline.of(batch, continuous_events(batch.study), grid_spacing(batch.study.run))

    def cost(self, study: Study | Batch) -> Cost:
        return Cost(link_seconds(study) / 3.3e5)

    def stacked(self, plans: Sequence[Timeline]) -> Timeline:
        return Timeline.stacked(plans)

    def run(self, plan: Timeline, prepared: None, batch: Batch, keep: bool) -> Solution:
        stepper, skews = Stepper.of(batch, plan), dict(plan.skews)
        steps, _ = batch.map(plan.steps, shared=plan.is_shared(batch))
        now = steps.start + time_nudge(batch.study.run)

        def modes_of(field: str, name: str) -> Int[Array, "step #batch"]:
            return batch.map(
                lambda study, time: getattr(study, field).mode_at(time),
                now - skews.get(name, 0.0),
                reads=lambda study: getattr(study, field),
            )

        modes = modes_of("switching", "switching"), modes_of("auxiliary_switching", "auxiliary")
        _, totals, kept = in_stretches(
            lambda state, stretch: stepper.advance(state, stretch, keep),
            stepper.start(),
            in_stretches_of((steps, modes), STEPS_PER_STRETCH),
            batch,
        )

        def record(study: Study, followers: Array, estimates: Array) -> Record:
            estimates = estimates if stepper.by_link else on_each_link(study, estimates)
            return record_of(study, followers, estimates)

        recorded = batch.map(record, *kept) if keep else None
        return Solution(totals, recorded, batch.map(is_resolved))


def _matrices(study: Study) -> tuple[Array, Array, Float[Array, "mode n n+c channel 1"]]:
    coupling = Coupling.of(study)
    return (
        coupling.own.swapaxes(1, 2),
        coupling.heard.swapaxes(1, 2),
        channel_blocks(study)[..., None],
    )


def _estimates(
    study: Study, observers: Float[Array, "step n channel stream"]
) -> Float[Array, "step stream packet"]:
    readout = observer_matrices(study)[2]
    states = observers.reshape(len(observers), readout.shape[1], observers.shape[-1])
    return jnp.einsum("pn,tns->tsp", readout, states)


def _state_estimate(
    observers: Float[Array, "n channel stream batch"],
) -> Float[Array, "3 stream batch"]:
    shape = (3, *observers.shape[2:])
    if observers.shape[0] == 0:
        return jnp.zeros(shape)
    return observers[-3 // observers.shape[1] :].reshape(shape)
