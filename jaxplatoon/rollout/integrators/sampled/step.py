"""One packet, and one Runge-Kutta step, of a stepped run."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model import loop
from jaxplatoon.model.channel import SampledObserver
from jaxplatoon.model.loop import Inputs, LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.base import Record, runge_kutta
from jaxplatoon.rollout.integrators.sampled.delay_line import Captures, DelayLine
from jaxplatoon.rollout.integrators.sampled.network import Inbox, blended_estimation_rates, exchange
from jaxplatoon.rollout.resolution import time_nudge


class Carry(eqx.Module):
    """The loop's state, and what it remembers of its past."""

    state: LoopState
    commands: DelayLine | None
    captures: Captures
    inbox: Inbox | None

    @staticmethod
    def start(study: Study, length: float) -> "Carry":
        state, radio = loop.initial_state(study), study.radio
        sent = loop.sent_messages(study, loop.inputs_at(study, jnp.zeros(())), state)
        idle = DelayLine.filled(jnp.zeros((3, study.graph.followers)), length, study.run.lookback)
        stages, spacing = (1, radio.period) if radio else (3, length)
        return Carry(
            state,
            None if study.platoon.actuator_delay is None else idle,
            Captures.start(study, jnp.stack([sent] * stages), spacing),
            Inbox.start(study, sent, radio.period) if radio else None,
        )


class Moment(eqx.Module):
    """A step's times and inputs at its three stages, with the modes averaged over it.

    Attributes:
        opening_mode: the mode that the controllers believe in as the step starts.
    """

    times: Float[Array, "3"]
    inputs: Inputs
    auxiliary_shares: Float[Array, " mode"]
    opening_mode: Float[Array, "#follower mode"]

    @staticmethod
    def of(study: Study, start: Float[Array, ""], length: float) -> "Moment":
        nudge = time_nudge(study.run)
        times = start + jnp.array([nudge, length / 2, length - nudge])
        inputs = jax.vmap(lambda time: loop.inputs_at(study, time, (start, length)))(times)
        modes = study.observer.auxiliary.modes if study.observer else 1
        shares = study.auxiliary_switching.shares(start, length, modes)
        return Moment(times, inputs, shares, loop.inputs_at(study, times[0]).believed_mode)

    def stage(self, stage: int) -> Inputs:
        return jax.tree.map(lambda leaf: leaf[stage], self.inputs)


def send_packet(
    study: Study,
    sampled: SampledObserver | None,
    carry: Carry,
    moment: Moment,
    delivered: Bool[Array, " link"],
) -> tuple[Carry, Float[Array, "link packet"]]:
    """Every link's packet, at the start of `moment`. Also returns the false data in it."""
    assert carry.inbox is not None
    time, inputs = moment.times[0], moment.stage(0)
    captures = carry.captures.frozen_at(study, time, loop.sent_messages(study, inputs, carry.state))
    passed = exchange(study, time, 0, inputs, carry.state, captures)
    inbox, state = carry.inbox.receive(
        study, sampled, inputs, carry.state, passed.received, delivered
    )
    return Carry(state, carry.commands, captures.push(passed.sent[None]), inbox), passed.injected


def take_step(
    study: Study,
    length: float,
    carry: Carry,
    packet_attack: Float[Array, "link packet"] | None,
    moment: Moment,
    since_packet: Float[Array, ""],
    share: Float[Array, ""],
) -> tuple[Carry, Record]:
    """The record is of the followers `share` of the way through, and of the rest at the start."""
    platoon, before, captures = study.platoon, carry.state, carry.captures
    views = queued = None
    if carry.inbox and study.radio:
        views = carry.inbox.views(since_packet, length, study.radio.delay)
    else:
        sent = loop.sent_messages(study, moment.stage(0), before)
        captures = captures.frozen_at(study, moment.times[0], sent)
    if carry.commands and platoon.actuator_delay is not None:
        queued = carry.commands.delayed(platoon.actuator_delay)

    def rate(stage: int, state: LoopState) -> tuple[LoopState, tuple]:
        inputs = moment.stage(stage)
        if views is None:
            passed = exchange(study, moment.times[stage], stage, inputs, state, captures)
            trusted = passed.received - loop.as_message(loop.estimates(study, state))
            shares = moment.auxiliary_shares
            estimation = blended_estimation_rates(study, inputs, state, passed, shares)
        else:
            passed, trusted = None, views[stage]
            estimation = jnp.zeros_like(state.senders), jnp.zeros_like(state.observers)
        command, memory_rate = loop.control(study, inputs, state, trusted)
        applied = command if queued is None else queued[0][stage] + queued[1] * command
        motion = platoon.rate(inputs.mode, state.followers, applied)
        return LoopState(motion, memory_rate, *estimation), (command, trusted, passed)

    after, stages = runge_kutta(rate, before, length)
    commands, trusted, passed = jax.tree.map(lambda *each: jnp.stack(each), *stages)
    after = dataclasses.replace(after, followers=platoon.hold_at_rest(after.followers))
    # Gains that are averaged over a switch move the state rightly, but are no real command.
    opening = dataclasses.replace(moment.stage(0), believed_mode=moment.opening_mode)
    record = Record(
        followers=before.followers + share * (after.followers - before.followers),
        command=loop.control(study, opening, before, trusted[0])[0],
        injected=passed.injected[0] if packet_attack is None else packet_attack,
        estimated=loop.estimates(study, before),
    )
    captures = captures if passed is None else captures.push(passed.sent)
    queue = carry.commands and carry.commands.push(commands)
    return Carry(after, queue, captures, carry.inbox), record
