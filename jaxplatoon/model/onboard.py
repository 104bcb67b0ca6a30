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
from jaxplatoon.model.cruise import Cruise, speed_ceiling
from jaxplatoon.model.estimator import AbstractEstimator, Packet
from jaxplatoon.model.fallback import AbstractFallback
from jaxplatoon.model.monitor import AbstractDetector, Evidence
from jaxplatoon.model.observer import SampledObserver
from jaxplatoon.model.order import chosen, larger, smaller
from jaxplatoon.model.safety import AbstractSafetyFilter, Horizon
from jaxplatoon.model.sensor import FAR_AWAY, Calibration, Reading, Sighting, ahead_of
from jaxplatoon.model.tracker import Target, reading_told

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
        is_joining: whether none has been since a restart. It is None if there are no restarts.
    """

    track: Track
    estimator: PyTree
    false_motion: Float[Array, "*link 3"]
    false_auxiliary: Float[Array, "*link y"]
    is_joining: Bool[Array, "*link"] | None = None


class Guard(eqx.Module):
    """What a follower keeps from one reading to the next.

    Attributes:
        reading: as the law is shown it.
        commands: those that the safety filter gave, the newest first.
        desired: the newest that it was asked for.
        intervening: whether it gave another.
        on_sensor: whether the follower has set the link aside, for an alarm or another target.
    """

    reading: Reading
    alarm: Bool[Array, "*follower"]
    commands: Float[Array, "*follower age"]
    desired: Float[Array, "*follower"]
    intervening: Bool[Array, "*follower"]
    on_sensor: Bool[Array, "*follower"]

    @staticmethod
    def first(reading: Reading, command: Float[Array, ""], delay: float, period: float) -> "Guard":
        """It keeps each command until that has left an actuator's `delay`."""
        no, ages = jnp.array(False), math.floor(delay / period + 1e-9) + 2
        return Guard(reading, no, jnp.zeros(ages), command, no, no)


class Supervision(eqx.Module):
    """The states of the detector and the fallback, and those that only traffic needs."""

    detector: PyTree
    fallback: PyTree
    target: Target | None = None
    cruise: Cruise | None = None
    horizon: Horizon | None = None


class Slew(eqx.Module):
    """An earlier command, and how long ago it was given. A jerk limit counts from it."""

    command: Float[Array, "*follower"]
    elapsed: Float[Array, "*follower"] | float


class OnboardState(eqx.Module):
    """All that `Onboard.step` keeps. `links` has a row for each vehicle that the car hears."""

    memory: PyTree
    auxiliary: Float[Array, " z"]
    links: Link
    guard: Guard
    supervision: Supervision


class Onboard(eqx.Module):
    """It has a handler for each event: `transmit`, `receive`, `perceive` and `sense`.

    The simulator calls each when its event falls due, and `command` in between. `step` calls them
    in turn, for a car whose packets and readings come together.

    Attributes:
        estimator: as it runs on packets.
        offsets: of each vehicle's place in the formation. Only `step` reads them.
    """

    law: AbstractController
    estimator: AbstractEstimator | None
    detector: AbstractDetector | None
    fallback: AbstractFallback
    safety: AbstractSafetyFilter | None
    car: Calibration
    offsets: Float[Array, "vehicle 3"] | None = None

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
        if alike.sensor is None:
            raise InputError(f"Onboard.of: follower {follower} has no range sensor.")
        return dataclasses.replace(onboard.sampled(period), offsets=study.formation().offsets())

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
            return chosen(delivered, new, old)

        corrected = packet = dataclasses.replace(
            packet,
            motion=newest(packet.motion, predicted.motion),
            auxiliary=newest(packet.auxiliary, 0.0),
            words=newest(packet.words, predicted.words),
            delivered=delivered,
        )
        if self.estimator is not None:
            state, is_joining = link.estimator, link.is_joining
            if is_joining is not None:
                state = chosen(is_joining & delivered, self.estimator.joining(packet), state)
                is_joining &= ~delivered
            state, corrected = self.estimator.update(state, packet)
            false = packet.motion - corrected.motion, packet.auxiliary - corrected.auxiliary
            false = newest(false, (link.false_motion, link.false_auxiliary))
            link = Link(link.track, state, *false, is_joining)
        track = newest(Track(corrected.motion, corrected.words, jnp.zeros(())), predicted)
        return dataclasses.replace(link, track=track)

    @property
    def may_fall_back(self) -> bool:
        is_listening = self.law.uses_link and self.car.hears_ahead
        return self.detector is not None or (self.car.has_traffic and is_listening)

    @property
    def is_automated(self) -> bool:
        """A human driver keeps a speed with no cruise control."""
        return self.law.free_speed(self.car.platoon) is None

    def supervised(self, reading: Reading, own: Float[Array, "3"]) -> Supervision:
        """Before the first reading, which is to be this one."""
        car, tracks = self.car, self.car.has_traffic
        detector = None if self.detector is None else self.detector.initial_state(reading)
        states = detector, self.fallback.initial_state() if self.may_fall_back else None
        return Supervision(
            *jax.tree.map(jnp.asarray, states),
            Target.first(car, reading, own) if tracks else None,
            Cruise.first(car.platoon, own) if tracks and self.is_automated else None,
            Horizon.first(car, reading, own) if tracks and self.safety else None,
        )

    def restarted(
        self, guard: Guard, supervision: Supervision, own: Float[Array, "3"], sighting: Sighting
    ) -> tuple[Guard, Supervision]:
        """Before this sighting. Its commands stay in the actuator, and so does its horizon."""
        no, reading = jnp.array(False), chosen(sighting.is_missed, guard.reading, sighting.reading)
        fresh = dataclasses.replace(self.supervised(reading, own), horizon=supervision.horizon)
        return dataclasses.replace(guard, alarm=no, on_sensor=no), fresh

    def perceive(
        self, supervision: Supervision, own: Float[Array, "3"], sighting: Sighting
    ) -> tuple[Supervision, Reading]:
        """On a new sighting, which gives the reading for the law.

        In an empty lane that leaves a law no error to act on, since cruise control then drives.
        """
        car, target, horizon = self.car, supervision.target, supervision.horizon
        if target is None:
            return supervision, sighting.reading
        target = target.updated(car, sighting, own)
        if self.safety is not None and horizon is not None:
            horizon = self.safety.horizon(car, horizon, sighting, own)
        reading = target.reading
        if self.is_automated:
            wanted = car.platoon.cruise_gap + car.platoon.headway * own[1]
            reading = reading._replace(gap=jnp.where(target.is_present, reading.gap, wanted))
        return dataclasses.replace(supervision, target=target, horizon=horizon), reading

    def sense(
        self,
        guard: Guard,
        supervision: Supervision,
        own: Float[Array, "3"],
        reading: Reading,
        ahead: Track,
        nominal: Float[Array, ""],
    ) -> tuple[Guard, Supervision]:
        """After `perceive`. `ahead` is in deviations, and is carried forward to the present."""
        car = self.car
        supervision, alarm = self._checked(supervision, guard.alarm, own, reading, ahead)
        target, cruise, on_sensor = supervision.target, supervision.cruise, alarm
        if target is not None and self.law.uses_link and car.hears_ahead:
            on_sensor |= ~target.is_sender
        if self.may_fall_back:
            fallback = self.fallback.update(supervision.fallback, on_sensor, car)
            supervision = dataclasses.replace(supervision, fallback=fallback)
        if target is not None and cruise is not None:
            following = self._following(supervision, own, reading, nominal)
            cruise = cruise.updated(car, target, own, following, guard.on_sensor & ~on_sensor)
            supervision = dataclasses.replace(supervision, cruise=cruise)
        guard = dataclasses.replace(guard, reading=reading, alarm=alarm, on_sensor=on_sensor)
        if self.safety is None:
            return guard, supervision
        slew, queue = Slew(guard.desired, car.sensor.period), guard.commands[:-1]
        desired = self.command(supervision, own, reading, nominal, slew)
        bound = reading if supervision.horizon is None else supervision.horizon.reading
        command = self.safety(car, bound, own, queue, desired)
        given = {"commands": jnp.append(command, queue), "intervening": command != desired}
        if car.platoon.max_jerk is not None:
            given["desired"] = jnp.where(jnp.isnan(desired), command, desired)
        return dataclasses.replace(guard, **given), supervision

    def _checked(
        self,
        supervision: Supervision,
        was_alarmed: Bool[Array, ""],
        own: Float[Array, "3"],
        reading: Reading,
        ahead: Track,
    ) -> tuple[Supervision, Bool[Array, ""]]:
        """Compares the link with the sensor. A target that is not the sender raises no alarm."""
        car, target, state, shown = self.car, supervision.target, supervision.detector, reading
        if target is not None and car.hears_ahead:
            told = reading_told(car, ahead.motion, own)
            target, shown = (
                target.associated(car, told, ahead.age),
                chosen(target.is_missed, told, shown),
            )
        alarm = was_alarmed
        if self.detector is not None:
            state, alarm = self.detector.update(
                state, Evidence(shown, own, ahead.motion, ahead.age, car)
            )
            alarm = jnp.asarray(alarm, bool)
            if target is not None:
                waits = target.is_missed & was_alarmed  # no reading, so nothing can clear it
                state = chosen(waits, supervision.detector, state)
                state = chosen(target.is_sender, state, self.detector.initial_state(reading))
                alarm = (alarm | waits) & target.is_sender
        return dataclasses.replace(supervision, detector=state, target=target), alarm

    def _following(
        self,
        supervision: Supervision | None,
        own: Float[Array, "3"],
        reading: Reading | None,
        nominal: Float[Array, ""],
    ) -> Float[Array, ""]:
        platoon = self.car.platoon
        command = platoon.saturate(nominal)
        if self.may_fall_back and supervision is not None and reading is not None:
            command = self.fallback.command(supervision.fallback, command, own, reading, self.car)
            command = platoon.saturate(command)
        return command

    def command(
        self,
        supervision: Supervision | None,
        own: Float[Array, "3"],
        reading: Reading | None,
        nominal: Float[Array, ""],
        slew: Slew | None = None,
    ) -> Float[Array, ""]:
        """The law's `nominal` command after the fallback, cruise control and the limits.

        The safety filter comes after it.
        """
        car, platoon = self.car, self.car.platoon
        command = self._following(supervision, own, reading, nominal)
        if supervision is not None and supervision.target and supervision.cruise:
            given = car, supervision.target, own, command, self.law.is_eased
            command = platoon.saturate(supervision.cruise.bounded(*given))
        if platoon.set_speed is not None and self.is_automated:
            ceiling = speed_ceiling(platoon, own, car.sensor.period if car.sensor else 0.0)
            command = platoon.saturate(smaller(command, ceiling))
        if platoon.max_jerk is not None and slew is not None:
            reach = platoon.max_jerk * slew.elapsed
            command = smaller(larger(command, slew.command - reach), slew.command + reach)
        return platoon.governed(command, own)

    def start(
        self, reading: Reading, packets: Packet, own: Float[Array, "3"] | None = None
    ) -> OnboardState:
        """For a first `step` with these. Until then its neighbours moved as the packets show.

        `own` is its motion, and by default that of steady cruising.
        """
        assert isinstance(self.law, AbstractLaw)
        car, own = self.car, jnp.zeros(3) if own is None else own

        def linked(packet: Packet) -> Link:
            track = Track(extrapolate(packet.motion, -packet.period), packet.words, jnp.zeros(()))
            return self.linked(track, packet.auxiliary.size)

        estimator, size = self.estimator, 0
        if isinstance(estimator, SampledObserver):
            size = estimator.observer.auxiliary.states
        states = self.law.initial_memory(), jnp.zeros(size), jax.vmap(linked)(packets)
        guard = Guard.first(
            reading, own[2] / car.platoon.gain, car.longest_actuation, car.sensor.period
        )
        return OnboardState(*states, guard, self.supervised(reading, own))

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
        assert isinstance(law, AbstractLaw) and self.offsets is not None
        motion, outputs = own + self.offsets[place], jnp.zeros_like(packets.auxiliary[0])
        if isinstance(self.estimator, SampledObserver):
            outputs = self.estimator.observer.auxiliary.output(auxiliary_mode, state.auxiliary)
        words = law.words(state.memory, own, platoon)
        sent = Packet(motion, outputs, words, jnp.array(True), auxiliary_mode, packets.period)
        links = jax.vmap(self.receive)(state.links, packets)
        places = jnp.arange(1, len(packets.motion) + 1)
        track = links.track
        track = dataclasses.replace(track, motion=track.motion - self.offsets[place - places])
        sighting = Sighting(reading, jnp.array(False), reading.gap > FAR_AWAY / 2)
        supervision, reading = self.perceive(state.supervision, own, sighting)
        ahead = ahead_of(platoon, reading, own)
        nominal, rate = law.command(
            Perception(own, ahead, track.motion, track.words, places, mode, state.memory, platoon)
        )
        nearest = jax.tree.map(lambda leaf: leaf[0], track)
        guard, supervision = self.sense(state.guard, supervision, own, reading, nearest, nominal)
        command = guard.commands[0]
        if self.safety is None:
            slew = Slew(guard.desired, packets.period)
            command = self.command(supervision, own, reading, nominal, slew)
            guard = dataclasses.replace(guard, desired=command)
        memory = jax.tree.map(lambda x, change: x + packets.period * change, state.memory, rate)
        auxiliary = self.transmit(state.auxiliary, motion, auxiliary_mode)
        return OnboardState(memory, auxiliary, links, guard, supervision), command, sent
