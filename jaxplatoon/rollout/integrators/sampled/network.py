"""The two kinds of link of a stepped run: continuous, and by packets."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model import loop
from jaxplatoon.model.channel import SampledObserver, extrapolate
from jaxplatoon.model.loop import Inputs, LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.sampled.delay_line import Captures, DelayLine

Messages = Float[Array, "link message"]


class Exchange(eqx.Module):
    """What passed over the links at one instant."""

    sent: Messages
    received: Messages
    injected: Float[Array, "link packet"]


def exchange(
    study: Study,
    time: Float[Array, ""],
    stage: int,
    inputs: Inputs,
    state: LoopState,
    captures: Captures,
) -> Exchange:
    sent = loop.sent_messages(study, inputs, state)
    forged = captures.offset(study, time, stage, sent)
    received = sent + forged + loop.as_message(inputs.attack + inputs.noise)
    return Exchange(sent, received, inputs.attack + forged[:, :-1])


def blended_estimation_rates(
    study: Study, inputs: Inputs, state: LoopState, passed: Exchange, shares: Float[Array, " mode"]
) -> tuple[Float[Array, "sender z"], Float[Array, "link chi"]]:
    """The rates of each auxiliary mode, weighed by its share of the step."""
    corruption = passed.received - passed.sent

    def in_mode(mode: int) -> tuple[Float[Array, "sender z"], Float[Array, "link chi"]]:
        # The sender's output must be of the same mode, or an honest packet would look false.
        switched = dataclasses.replace(inputs, auxiliary_mode=mode)
        received = loop.sent_messages(study, switched, state) + corruption
        return loop.estimation_rates(study, switched, state, received)

    rates = [in_mode(mode) for mode in range(shares.size)]
    return jax.tree.map(lambda *each: sum(shares[k] * rate for k, rate in enumerate(each)), *rates)


def _aged(messages: Messages, age: Float[Array, ""] | float) -> Messages:
    return jnp.concatenate([extrapolate(messages[:, :3], age), messages[:, 3:]], axis=-1)


class Inbox(eqx.Module):
    """Each packet less its estimated attack or, for a lost one, the prediction of that.

    The observer runs in packet time, so a delay only decides when the controller may read these.
    """

    trusted: DelayLine

    @staticmethod
    def start(study: Study, messages: Messages, period: float) -> "Inbox":
        """The platoon is already formed, so each follower knows how its neighbours were moving."""
        line = DelayLine.filled(messages, period, study.run.lookback)
        ages = (jnp.arange(line.ring.shape[0]) - line.ring.shape[0]) * period
        return Inbox(DelayLine(jax.vmap(_aged, (None, 0))(messages, ages), line.count, period))

    def receive(
        self,
        study: Study,
        sampled: SampledObserver | None,
        inputs: Inputs,
        state: LoopState,
        received: Messages,
        delivered: Bool[Array, " link"],
    ) -> tuple["Inbox", LoopState]:
        predicted = _aged(self.trusted.back(jnp.zeros((), int)), self.trusted.spacing)
        if sampled is not None:
            expected = predicted[:, :-1] + loop.estimates(study, state)
            packet = jnp.where(delivered[:, None], received[:, :-1], expected)
            mode, samples = inputs.auxiliary_mode, loop.sender_states(study, inputs, state)
            state = dataclasses.replace(
                state,
                senders=sampled.advance_sender(mode, state.senders, samples),
                observers=sampled.advance(mode, state.observers, packet, delivered),
            )
        cleaned = received - loop.as_message(loop.estimates(study, state))
        return Inbox(self.trusted.push(jnp.where(delivered[:, None], cleaned, predicted))), state

    def views(
        self, since_packet: Float[Array, ""], length: float, delay: Float[Array, ""]
    ) -> list[Messages]:
        """The newest arrival, brought up to the start, middle and end of a step.

        A packet that arrives during the step counts for the share of the step that remains.
        """
        period, reach = self.trusted.spacing, since_packet + length - delay
        age = jnp.maximum(jnp.ceil(-reach / period), 0).astype(int)
        share = jnp.clip((reach + age * period) / length, 0.0, 1.0)
        older = _aged(self.trusted.back(age + 1), period)
        latest = share * self.trusted.back(age) + (1 - share) * older
        return [_aged(latest, since_packet + age * period + k * length / 2) for k in range(3)]
