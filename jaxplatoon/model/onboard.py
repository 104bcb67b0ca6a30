"""The loop's jump maps: what happens when a packet is sent, and when the sensor gives a reading.

Components come first and the batch last, which is the order that vector instructions need.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.model import loop
from jaxplatoon.model.channel import Blocks, extrapolate
from jaxplatoon.model.fusion import stored, unstacked
from jaxplatoon.model.loop import Held
from jaxplatoon.model.monitor import Watch
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Each, Motion

LARGEST_WORD = 1e15
"""A packet that holds a larger number, or one that is not finite, is discarded as if lost."""

States = Float[Array, "3 link batch"]
Words = Float[Array, "word link batch"]


class Track(eqx.Module):
    """What each receiver believes of its sender, as of a packet's stamp.

    Attributes:
        state: the packet's less its estimated attack or, if it was lost, the prediction of that.
        words: likewise, those of the sender's controller. A linear law reads none.
        silence: the time from the last delivered packet to that stamp.
    """

    state: States
    words: Words | None
    silence: Float[Array, "link batch"]

    def aged(self, age: Float[Array, ""] | float) -> "Track":
        # Joining the three components would keep XLA from vectorising the result's uses.
        change = (extrapolate(jnp.eye(3), age) - np.eye(3))[..., None, None]
        _, speed, acceleration = unstacked(self.state)
        state = self.state + change[1] * speed + change[2] * acceleration
        return Track(state, self.words, self.silence + age)


class Estimates(eqx.Module):
    """Each link's observer. `error` is its estimate of z less the sender's own."""

    error: Float[Array, "z link batch"]
    auxiliary: Float[Array, "y link batch"]
    state: States


class Packet(eqx.Module):
    """One on every link.

    Attributes:
        honest: the sender's true state.
        added: what attacks and noise have added to that, and to the auxiliary output.
        words: as they are received.
    """

    honest: States
    added: Float[Array, "packet link #batch"]
    words: Words | None
    delivered: Bool[Array, "link #batch"]


def receive(
    blocks: Blocks | None, estimates: Estimates | None, predicted: Track, packet: Packet
) -> tuple[Estimates | None, Track]:
    """In packet time. `predicted` is the last track, a period older, and stands in for a loss.

    An honest signal leaves no innovation, so the observer need only be run on what was added.
    """
    delivered, added, words = packet.delivered, packet.added, packet.words
    for each in (added, words):
        delivered &= True if each is None else (abs(each) < LARGEST_WORD).all(axis=0)
    false, missed = added[:3], predicted.state - packet.honest
    if blocks and estimates:
        error, auxiliary, state = estimates.error, estimates.auxiliary, estimates.state
        innovation = jnp.where(delivered, added[3:] - blocks.output @ error - auxiliary, 0.0)
        innovation = stored(innovation)
        error = blocks.transition @ error + blocks.drive @ jnp.where(
            delivered, false - state, missed
        )
        pairs = zip((error, auxiliary, state), blocks.gains, strict=True)
        estimates = Estimates(*(part + gain @ innovation for part, gain in pairs))
        false -= estimates.state
        words = None if words is None else words.at[0].add(-estimates.state[2])
    if words is not None and predicted.words is not None:
        words = jnp.where(delivered, words, predicted.words)
    state = jnp.where(delivered, packet.honest + false, predicted.state)
    return estimates, Track(state, words, jnp.where(delivered, 0.0, predicted.silence))


class Guard(eqx.Module):
    """What a follower keeps from one reading to the next.

    Attributes:
        commands: those that the safety filter gave, the newest first.
        intervening: whether the newest differs from the controller's.
    """

    reading: Reading
    watch: Watch | None
    commands: list[Each] | None
    intervening: Bool[Array, "follower batch"]

    @staticmethod
    def start(study: Study, reading: Reading) -> "Guard":
        assert study.sensor is not None
        ages = max(math.ceil(study.run.longest_actuation / study.sensor.period - 1e-9), 1)
        return Guard(
            reading,
            Watch.start(reading.speed) if study.monitor else None,
            [jnp.zeros_like(reading.gap)] * ages if study.safety else None,
            jnp.zeros(reading.gap.shape, bool),
        )

    @property
    def alarm(self) -> Bool[Array, "follower batch"]:
        return jnp.zeros_like(self.intervening) if self.watch is None else self.watch.alarm

    def holding(self, held: Held) -> Held:
        command = None if self.commands is None else self.commands[0]
        return dataclasses.replace(held, reading=self.reading, watch=self.watch, command=command)

    def updated(
        self, study: Study, own: Motion, reading: Reading, heard: Motion, silence: Each, wish: Each
    ) -> "Guard":
        """On a new reading. `heard` is carried forward to the present, and `wish` is the law's."""
        platoon, sensor, watch = study.platoon, study.sensor, self.watch
        assert sensor is not None
        if study.monitor and watch:
            noise = study.noise.deviations[:3] if study.noise else jnp.zeros(3)
            overdue = silence - (study.radio.delay if study.radio else 0.0)
            watch = study.monitor.checked(
                watch, platoon, sensor, noise, reading, own, heard, silence, overdue
            )
        if study.safety is None or self.commands is None:
            return Guard(reading, watch, None, self.intervening)
        desired = loop.limited(study, wish, own, Held(reading=reading, watch=watch))
        command = study.safety(platoon, sensor, reading, own, self.commands, desired)
        return Guard(reading, watch, [command, *self.commands[:-1]], command != desired)
