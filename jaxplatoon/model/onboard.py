"""The software of one follower. It wires the parts, and reads only what a car can read."""

import dataclasses
import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.channel import extrapolate
from jaxplatoon.model.controller import AbstractController, AbstractLaw, Perception
from jaxplatoon.model.estimator import AbstractEstimator, Packet
from jaxplatoon.model.fallback import AbstractFallback
from jaxplatoon.model.monitor import AbstractDetector, Evidence
from jaxplatoon.model.observer import SampledObserver
from jaxplatoon.model.safety import AbstractSafetyFilter
from jaxplatoon.model.sensor import Calibration, Reading, ahead_of

if TYPE_CHECKING:
    from jaxplatoon.model.study import Study

LARGEST_WORD = 1e15
"""A packet that holds a larger number, or one that is not finite, is discarded as if lost."""


class Track(eqx.Module):
    """What a follower believes of one sender.

    Attributes:
        motion, words: those of the newest corrected packet, carried forward.
        age: the time since the stamp of the newest packet that was delivered.
    """

    motion: Float[Array, "*link 3"]
    words: Float[Array, "*link word"]
    age: Float[Array, "*link"]

    def aged(self, time: Float[Array, ""] | float) -> "Track":
        return Track(extrapolate(self.motion, time), self.words, self.age + time)


class Link(eqx.Module):
    """What a follower keeps for one sender, as of the newest packet's stamp.

    Attributes:
        estimator: its state.
        false_motion, false_auxiliary: what it took out of the last packet that was delivered.
    """

    track: Track
    estimator: PyTree
    false_motion: Float[Array, "*link 3"]
    false_auxiliary: Float[Array, "*link y"]


class Guard(eqx.Module):
    """What a follower keeps from one reading to the next.

    Attributes:
        commands: those that the safety filter gave, the newest first.
        intervening: whether the newest differs from the one that was asked for.
    """

    reading: Reading
    alarm: Bool[Array, "*follower"]
    commands: Float[Array, "*follower age"] | None
    intervening: Bool[Array, "*follower"]


class Supervision(eqx.Module):
    """The states of the detector and the fallback."""

    detector: PyTree
    fallback: PyTree


class OnboardState(eqx.Module):
    """All that `Onboard.step` keeps. `links` has a row for each vehicle that the car hears."""

    memory: PyTree
    auxiliary: Float[Array, " z"]
    links: Link
    guard: Guard
    supervision: Supervision | None


class Onboard(eqx.Module):
    """It has a handler for each event: `transmit`, `receive` and `sense`, and `command` in between.

    The simulator calls each when its event falls due. `step` calls them in turn, for a car whose
    packets and readings come together.

    Attributes:
        estimator: as it runs on packets.
    """

    law: AbstractController
    estimator: AbstractEstimator | None
    detector: AbstractDetector | None
    fallback: AbstractFallback
    safety: AbstractSafetyFilter | None
    car: Calibration

    @staticmethod
    def of(study: "Study", follower: int = 1) -> "Onboard":
        """The software of that follower, from 1, in a study with a radio and a range sensor."""
        from jaxplatoon.model.fleet import onboard_of  # which builds on this class

        if not (study.radio and study.sensor and 1 <= follower <= study.graph.followers):
            raise InputError("Onboard.of: needs a [radio], a [sensor] and one of the followers.")
        period = study.radio.period
        study = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, study)
        alike = next(each for members, each in study.by_group() if follower - 1 in members)
        onboard = onboard_of(alike, study.platoon.lag_factors[follower - 1], follower == 1)
        return onboard.sampled(period)

    def sampled(self, period: float) -> "Onboard":
        """With its estimator ready for packets of this period."""
        estimator = None if self.estimator is None else self.estimator.sampled(period)
        return dataclasses.replace(self, estimator=estimator)

    def transmit(
        self, auxiliary: Float[Array, " z"], motion: Float[Array, "3"], mode: Int[Array, ""]
    ) -> Float[Array, " z"]:
        """The auxiliary system's state at the next packet. Only the paper's observer needs one."""
        if not isinstance(self.estimator, SampledObserver):
            return auxiliary
        return self.estimator.driven(mode, auxiliary, motion)

    def linked(self, track: Track, outputs: int) -> Link:
        state = None if self.estimator is None else self.estimator.initial_state()
        return Link(track, jax.tree.map(jnp.asarray, state), jnp.zeros(3), jnp.zeros(outputs))

    def receive(self, link: Link, packet: Packet) -> Link:
        """A period after the last call. The prediction stands in for a packet that is lost."""
        predicted = link.track.aged(packet.period)
        numbers = jnp.concatenate([packet.motion, packet.auxiliary, packet.words])
        delivered = packet.delivered & (abs(numbers) < LARGEST_WORD).all()

        def newest(new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda x, y: jnp.where(delivered, x, y), new, old)

        corrected = packet = dataclasses.replace(
            packet,
            motion=newest(packet.motion, predicted.motion),
            auxiliary=newest(packet.auxiliary, 0.0),
            words=newest(packet.words, predicted.words),
            delivered=delivered,
        )
        if self.estimator is not None:
            state, corrected = self.estimator.update(link.estimator, packet)
            false = packet.motion - corrected.motion, packet.auxiliary - corrected.auxiliary
            link = Link(
                link.track, state, *newest(false, (link.false_motion, link.false_auxiliary))
            )
        track = newest(Track(corrected.motion, corrected.words, jnp.zeros(())), predicted)
        return dataclasses.replace(link, track=track)

    def guarded(self, reading: Reading) -> tuple[Guard, Supervision | None]:
        """Before the first reading. The filter keeps a command until it has left the actuator."""
        car, no, supervision = self.car, jnp.array(False), None
        ages = math.floor(car.longest_actuation / car.sensor.period + 1e-9) + 2
        if self.detector is not None:
            states = self.detector.initial_state(reading), self.fallback.initial_state()
            supervision = Supervision(*jax.tree.map(jnp.asarray, states))
        return Guard(reading, no, None if self.safety is None else jnp.zeros(ages), no), supervision

    def sense(
        self,
        guard: Guard,
        supervision: Supervision | None,
        own: Float[Array, "3"],
        reading: Reading,
        ahead: Track,
        nominal: Float[Array, ""],
    ) -> tuple[Guard, Supervision | None]:
        """On a new reading. `ahead` is in deviations, and is carried forward to the present."""
        alarm, commands, intervening = guard.alarm, guard.commands, guard.intervening
        if self.detector is not None and supervision is not None:
            evidence = Evidence(reading, own, ahead.motion, ahead.age, self.car)
            state, alarm = self.detector.update(supervision.detector, evidence)
            fallback = self.fallback.update(supervision.fallback, alarm, self.car)
            supervision = Supervision(state, fallback)
        if self.safety is not None and commands is not None:
            desired = self.command(supervision, own, reading, nominal)
            command = self.safety(self.car, reading, own, commands[:-1], desired)
            commands, intervening = jnp.append(command, commands[:-1]), command != desired
        return Guard(reading, jnp.asarray(alarm, bool), commands, intervening), supervision

    def command(
        self,
        supervision: Supervision | None,
        own: Float[Array, "3"],
        reading: Reading | None,
        nominal: Float[Array, ""],
    ) -> Float[Array, ""]:
        """The law's `nominal` command after the fallback and the limits, but before the filter."""
        platoon = self.car.platoon
        command = platoon.saturate(nominal)
        if supervision is not None and reading is not None:
            command = self.fallback.command(supervision.fallback, command, own, reading, self.car)
            command = platoon.saturate(command)
        return platoon.governed(command, own)

    def start(self, reading: Reading, packets: Packet) -> OnboardState:
        """For a first `step` with these. Until then its neighbours moved as the packets show."""
        assert isinstance(self.law, AbstractLaw)

        def linked(packet: Packet) -> Link:
            track = Track(extrapolate(packet.motion, -packet.period), packet.words, jnp.zeros(()))
            return self.linked(track, packet.auxiliary.size)

        estimator, size = self.estimator, 0
        if isinstance(estimator, SampledObserver):
            size = estimator.observer.auxiliary.states
        states = self.law.initial_memory(), jnp.zeros(size), jax.vmap(linked)(packets)
        return OnboardState(*states, *self.guarded(reading))

    def step(
        self,
        state: OnboardState,
        own: Float[Array, "3"],
        reading: Reading,
        packets: Packet,
        mode: Float[Array, " mode"],
        place: int,
    ) -> tuple[OnboardState, Float[Array, ""], Packet]:
        """One period of a car whose radio and sensor share it: its state, command and packet.

        Args:
            own: its motion, as deviations from steady cruising.
            packets: one from each vehicle that it hears, the nearest first, along the first axis.
            mode: the powertrain's, one-hot.
            place: its number in the platoon, from 1.
        """
        law, platoon, auxiliary_mode = self.law, self.car.platoon, packets.mode[0]
        assert isinstance(law, AbstractLaw)
        motion, outputs = own + platoon.frame_offset(place), jnp.zeros_like(packets.auxiliary[0])
        if isinstance(self.estimator, SampledObserver):
            outputs = self.estimator.observer.auxiliary.output(auxiliary_mode, state.auxiliary)
        words = law.words(state.memory, own, platoon)
        sent = Packet(motion, outputs, words, jnp.array(True), auxiliary_mode, packets.period)
        links = jax.vmap(self.receive)(state.links, packets)
        places = jnp.arange(1, len(packets.motion) + 1)
        track = links.track
        track = dataclasses.replace(
            track, motion=track.motion - platoon.frame_offset(place - places)
        )
        ahead = ahead_of(platoon, reading, own)
        nominal, rate = law.command(
            Perception(own, ahead, track.motion, track.words, places, mode, state.memory, platoon)
        )
        nearest = jax.tree.map(lambda leaf: leaf[0], track)
        guard, supervision = self.sense(
            state.guard, state.supervision, own, reading, nearest, nominal
        )
        command = self.command(supervision, own, reading, nominal)
        memory = jax.tree.map(lambda x, change: x + packets.period * change, state.memory, rate)
        auxiliary = self.transmit(state.auxiliary, motion, auxiliary_mode)
        state = OnboardState(memory, auxiliary, links, guard, supervision)
        return state, command if guard.commands is None else guard.commands[0], sent
