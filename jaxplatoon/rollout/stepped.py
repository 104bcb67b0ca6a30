"""The path for everything else: packets, delays, limits, forgeries and any controller.

It takes even Runge-Kutta steps through the model's own modules. Packets fall on the steps. A
switch or an arrival between them is averaged over its step, so the error shrinks with the step.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.loop import Inputs, LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.history import Captures, DelayLine
from jaxplatoon.rollout.links import Inbox, blended_estimation_rates, exchange
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.path import AbstractPath, Record, in_stretches, runge_kutta, stretch_length
from jaxplatoon.rollout.resolution import runge_kutta_step, subdivisions, time_nudge

LONGEST_DEFAULT_STEP = 0.02
STEPS_PER_STRETCH = 50


class Carry(eqx.Module):
    state: LoopState
    commands: DelayLine | None
    captures: Captures
    inbox: Inbox | None


class Moment(eqx.Module):
    """A step's times and inputs at its three stages, and its shares of the auxiliary modes."""

    times: Float[Array, "3"]
    inputs: Inputs
    auxiliary_shares: Float[Array, " mode"]

    def stage(self, stage: int) -> Inputs:
        return jax.tree.map(lambda leaf: leaf[stage], self.inputs)


class Stepped(AbstractPath):
    """Steps come in frames, each of which opens with a packet if there is a radio.

    Attributes:
        sample: the output sample that lies in each step, or -1.
        share: how far into the step it lies.
        row: the step of each output sample.
    """

    name: ClassVar[str] = "stepped"
    sample: Int[np.ndarray, "stretch frame step"]
    share: Float[np.ndarray, "stretch frame step"]
    row: Int[np.ndarray, " time"]
    length: float = eqx.field(static=True)

    @staticmethod
    def of(study: Study) -> "Stepped":
        run = study.run
        longest = run.step or min(runge_kutta_step(run), LONGEST_DEFAULT_STEP)
        noise_period = study.noise.period if study.noise else math.inf
        if study.radio:
            frame, aligned = study.radio.period, run.output_step
        else:
            frame, aligned = run.output_step, study.noise and noise_period
            longest = min(longest, noise_period)
        per_frame = subdivisions(frame, min(longest, run.output_step), aligned)
        place = run.output_times() / (frame / per_frame)
        row = np.floor(place + 1e-6).astype(int)
        frames = row[-1] // per_frame + 1
        per_stretch = stretch_length(frames, max(STEPS_PER_STRETCH // per_frame, 1))
        shape = (math.ceil(frames / per_stretch), per_stretch, per_frame)
        sample, share = np.full(shape, -1), np.zeros(shape)
        sample.flat[row], share.flat[row] = np.arange(row.size), np.round(place - row, 9)
        return Stepped(sample, share, row, frame / per_frame)

    def run(self, prepared: None, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        radio, size = batch.study.radio, batch.size

        def widened(tree: object) -> object:
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], size)), tree)

        def discretise(study: Study) -> SampledObserver | None:
            return (
                SampledObserver.of(study.observer, radio.period)
                if radio and study.observer
                else None
            )

        sampled = batch.map(discretise, reads=lambda study: study.observer)

        def advance(
            carry: object, stretch: tuple[Array, Array, Array]
        ) -> tuple[object, Samples, Record | None]:
            frames, sample, share = stretch
            carry, record, leader = widened(  # pyright: ignore[reportGeneralTypeIssues]
                batch.map(
                    lambda study, *own: self._stretch(study, *own, frames, share), sampled, carry
                )
            )
            miss = 3 * jnp.mean((record.injected - record.estimated)[:, :, :3] ** 2, axis=(1, 2))
            samples = Samples(sample.reshape(-1, 1), record.followers.swapaxes(1, 2), leader, miss)
            return carry, samples, record if keep else None

        frames = jnp.arange(math.prod(self.sample.shape[:2])).reshape(self.sample.shape[:2])
        start = widened(batch.map(self._start))
        totals, record = in_stretches(advance, start, (frames, self.sample, self.share), batch)
        return totals, jax.tree.map(lambda leaf: leaf[self.row], record)

    def _start(self, study: Study) -> Carry:
        state, radio = loop.initial_state(study), study.radio
        sent = loop.sent_messages(study, loop.inputs_at(study, jnp.zeros(())), state)
        idle = DelayLine.filled(
            jnp.zeros((3, study.graph.followers)), self.length, study.run.lookback
        )
        stages, spacing = (1, radio.period) if radio else (3, self.length)
        return Carry(
            state,
            None if study.platoon.actuator_delay is None else idle,
            Captures.start(study, jnp.stack([sent] * stages), spacing),
            Inbox.start(study, sent, radio.period) if radio else None,
        )

    def _moment(self, study: Study, start: Float[Array, ""]) -> Moment:
        nudge, length = time_nudge(study.run), self.length
        times = start + jnp.array([nudge, length / 2, length - nudge])
        inputs = jax.vmap(lambda time: loop.inputs_at(study, time, (start, length)))(times)
        modes = study.observer.auxiliary.modes if study.observer else 1
        return Moment(times, inputs, study.auxiliary_switching.shares(start, length, modes))

    def _stretch(
        self,
        study: Study,
        sampled: SampledObserver | None,
        carry: Carry,
        frames: Int[Array, " frame"],
        share: Float[Array, "frame step"],
    ) -> tuple[Carry, Record, Float[Array, "row 3"]]:
        since_packet = jnp.arange(share.shape[1]) * self.length
        starts = frames[:, None] * (share.shape[1] * self.length) + since_packet
        moments = jax.vmap(jax.vmap(lambda start: self._moment(study, start)))(starts)

        def frame(carry: Carry, given: tuple[Array, Moment, Array]) -> tuple[Carry, Record]:
            index, moments, share = given
            injected = None
            if study.radio:
                first = jax.tree.map(lambda leaf: leaf[0], moments)
                carry, injected = _send(study, sampled, carry, first, study.radio.delivered[index])
            return jax.lax.scan(
                lambda carry, given: self._step(study, carry, injected, *given),
                carry,
                (moments, since_packet, share),
            )

        carry, record = jax.lax.scan(frame, carry, (frames, moments, share))
        times = (starts + share * self.length).ravel() + time_nudge(study.run)
        record = jax.tree.map(lambda leaf: leaf.reshape(times.size, *leaf.shape[2:]), record)
        return carry, record, jax.vmap(study.leader.motion)(times)[:, :3]

    def _step(
        self,
        study: Study,
        carry: Carry,
        packet_attack: Float[Array, "link packet"] | None,
        moment: Moment,
        since_packet: Float[Array, ""],
        share: Float[Array, ""],
    ) -> tuple[Carry, Record]:
        platoon, before, captures = study.platoon, carry.state, carry.captures
        views = (
            carry.inbox.views(since_packet, self.length, study.radio.delay)
            if carry.inbox and study.radio
            else None
        )
        if views is None:
            sent = loop.sent_messages(study, moment.stage(0), before)
            captures = captures.frozen_at(study, moment.times[0], sent)
        queued = (
            carry.commands.delayed(platoon.actuator_delay)
            if carry.commands and platoon.actuator_delay is not None
            else None
        )

        def rate(stage: int, state: LoopState) -> tuple[LoopState, tuple]:
            inputs = moment.stage(stage)
            if views is None:
                passed = exchange(study, moment.times[stage], stage, inputs, state, captures)
                trusted = passed.received - loop.as_message(loop.estimates(study, state))
                estimation = blended_estimation_rates(
                    study, inputs, state, passed, moment.auxiliary_shares
                )
            else:
                passed, trusted = None, views[stage]
                estimation = jnp.zeros_like(state.senders), jnp.zeros_like(state.observers)
            command, memory_rate = loop.control(study, inputs, state, trusted)
            applied = command if queued is None else queued[0][stage] + queued[1] * command
            motion = platoon.rate(inputs.mode, state.followers, applied)
            return LoopState(motion, memory_rate, *estimation), (command, passed)

        after, stages = runge_kutta(rate, before, self.length)
        commands, passed = jax.tree.map(lambda *each: jnp.stack(each), *stages)
        after = dataclasses.replace(after, followers=platoon.hold_at_rest(after.followers))
        record = Record(
            followers=before.followers + share * (after.followers - before.followers),
            command=commands[0],
            injected=passed.injected[0] if packet_attack is None else packet_attack,
            estimated=loop.estimates(study, before),
        )
        captures = captures if passed is None else captures.push(passed.sent)
        return Carry(
            after, carry.commands and carry.commands.push(commands), captures, carry.inbox
        ), record


def _send(
    study: Study, sampled: SampledObserver | None, carry: Carry, moment: Moment, delivered: Array
) -> tuple[Carry, Float[Array, "link packet"]]:
    assert carry.inbox is not None
    time, inputs = moment.times[0], moment.stage(0)
    captures = carry.captures.frozen_at(study, time, loop.sent_messages(study, inputs, carry.state))
    passed = exchange(study, time, 0, inputs, carry.state, captures)
    inbox, state = carry.inbox.receive(
        study, sampled, inputs, carry.state, passed.received, delivered
    )
    return Carry(state, carry.commands, captures.push(passed.sent[None]), inbox), passed.injected
