"""The loop's jump maps: what happens when a packet is sent, and when the sensor gives a reading."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model import loop
from jaxplatoon.model.channel import SampledObserver, extrapolate
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Held, Inputs, LoopState
from jaxplatoon.model.monitor import Watch
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.study import Study

LARGEST_WORD = 1e15
"""A packet that holds a larger number, or one that is not finite, is discarded as if lost."""


class Track(eqx.Module):
    """What each receiver believes of its sender, as of a packet's stamp.

    Attributes:
        message: the packet less its estimated attack or, if it was lost, the prediction of that.
        silence: the time from the last delivered packet to that stamp.
    """

    message: Messages
    silence: Float[Array, " link"]

    def aged(self, age: Float[Array, ""] | float) -> "Track":
        moved = extrapolate(self.message[:, :3], age)
        return Track(jnp.concatenate([moved, self.message[:, 3:]], axis=-1), self.silence + age)


def receive(
    study: Study,
    sampled: SampledObserver | None,
    inputs: Inputs,
    state: LoopState,
    predicted: Track,
    received: Messages,
    delivered: Bool[Array, " link"],
) -> tuple[LoopState, Track]:
    """One packet on every link, in packet time. `predicted` is the last track, a period older."""
    delivered &= (abs(received) < LARGEST_WORD).all(axis=-1)
    if sampled is not None:
        size, mode = study.packet_size, inputs.auxiliary_mode
        expected = predicted.message[:, :size] + loop.estimates(study, state)
        packet = jnp.where(delivered[:, None], received[:, :size], expected)
        samples, insiders = loop.sender_states(study, inputs, state), state.insiders
        state = dataclasses.replace(
            state,
            senders=sampled.advance_sender(mode, state.senders, samples),
            observers=sampled.advance(mode, state.observers, packet, delivered),
            insiders=sampled.advance_sender(mode, insiders, inputs.lie)
            if study.has_insider
            else insiders,
        )
    cleaned = loop.corrected(study, state, received)
    message = jnp.where(delivered[:, None], cleaned, predicted.message)
    return state, Track(message, jnp.where(delivered, 0.0, predicted.silence))


class Guard(eqx.Module):
    """What a follower keeps from one reading to the next.

    Attributes:
        commands: those that the safety filter gave, the newest first.
        intervening: whether the newest differs from the controller's.
    """

    reading: Reading
    watch: Watch | None
    commands: Float[Array, "age follower"] | None
    intervening: Bool[Array, " follower"]

    @staticmethod
    def start(study: Study, reading: Reading) -> "Guard":
        assert study.sensor is not None
        ages = max(math.ceil(study.run.longest_actuation / study.sensor.period - 1e-9), 1)
        return Guard(
            reading,
            Watch.start(reading[:, 1]) if study.monitor else None,
            jnp.zeros((ages, len(reading))) if study.safety else None,
            jnp.zeros(len(reading), bool),
        )

    @property
    def alarm(self) -> Bool[Array, " follower"]:
        return jnp.zeros_like(self.intervening) if self.watch is None else self.watch.alarm

    def holding(self, held: Held) -> Held:
        command = None if self.commands is None else self.commands[0]
        return dataclasses.replace(held, reading=self.reading, watch=self.watch, command=command)

    def updated(
        self, study: Study, inputs: Inputs, state: LoopState, reading: Reading, track: Track
    ) -> "Guard":
        """On a new reading. `track` is carried forward to the present."""
        platoon, sensor, watch = study.platoon, study.sensor, self.watch
        assert sensor is not None
        view = loop.view_of(study, inputs, state, Held(reading=reading), track.message)
        if study.monitor and watch:
            noise = study.noise.deviations[:3] if study.noise else jnp.zeros(3)
            overdue = track.silence - (study.radio.delay if study.radio else 0.0)
            watch = study.monitor.checked(
                watch, platoon, sensor, noise, reading, view.own, view.heard, track.silence, overdue
            )
        if study.safety is None or self.commands is None:
            return Guard(reading, watch, None, self.intervening)
        desired = loop.control(study, view, Held(reading=reading, watch=watch))[0]
        command = study.safety(platoon, sensor, reading, view.own, self.commands, desired)
        commands = jnp.concatenate([command[None], self.commands[:-1]])
        return Guard(reading, watch, commands, command != desired)
