"""The software of one follower. It wires the parts, and reads only what a car can read."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.codegen.outline import outlined
from jaxplatoon.constants import LINK_TIMEOUT
from jaxplatoon.model.channel import extrapolate
from jaxplatoon.model.controller import (
    AbstractController,
    AbstractLaw,
    LinkFeedback,
    Perception,
    advanced,
)
from jaxplatoon.model.cruise import Cruise, speed_ceiling
from jaxplatoon.model.estimator import AbstractEstimator, Packet
from jaxplatoon.model.fallback import AbstractFallback
from jaxplatoon.model.monitor import USUAL_LIMITS, AbstractDetector, Evidence, Watchdog
from jaxplatoon.model.observer import SampledObserver
from jaxplatoon.model.order import chosen, larger, smaller
from jaxplatoon.model.safety import AbstractSafetyFilter, Horizon
from jaxplatoon.model.sensor import Calibration, Reading, Sighting, ahead_of
from jaxplatoon.model.tracker import Target, aligned, reading_told

LARGEST_WORD = 1e15
"""A packet that holds a larger number, or one that is not finite, is discarded as if lost."""
BLIND_TIME, BLIND_BRAKING = 1.0, 3.0
"""After so many seconds with no reading, a follower that needs one brakes at so many m/s²."""


def is_word(numbers: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return abs(numbers) < LARGEST_WORD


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
        commands: those that it has held, the newest first.
        desired: the newest before the filter.
        intervening: whether the filter gave another.
        on_sensor: whether the follower has set the link aside, for an alarm or another target.
        offset: how far the packets misplace the vehicle ahead.
    """

    reading: Reading
    alarm: Bool[Array, "*follower"]
    commands: Float[Array, "*follower age"]
    desired: Float[Array, "*follower"]
    intervening: Bool[Array, "*follower"]
    on_sensor: Bool[Array, "*follower"]
    offset: Float[Array, "*follower"]

    @staticmethod
    def first(reading: Reading, command: Float[Array, ""], delay: float, period: float) -> "Guard":
        """It keeps each command until that has left an actuator's `delay`."""
        no, ages = jnp.array(False), math.floor(delay / period + 1e-9) + 2
        return Guard(reading, no, jnp.zeros(ages), command, no, no, jnp.zeros(()))


class Supervision(eqx.Module):
    """The states of the detector and the fallback, and those that only traffic needs."""

    detector: PyTree
    fallback: PyTree
    target: Target | None = None
    cruise: Cruise | None = None
    horizon: Horizon | None = None
    is_alarmed: Bool[Array, ""] | None = None


class Slew(eqx.Module):
    """An earlier command, and how long ago it was given. A jerk limit counts from it."""

    command: Float[Array, "*follower"]
    elapsed: Float[Array, "*follower"] | float


class OnboardState(eqx.Module):
    """All that `Onboard.step` keeps. `memory` is the law's."""

    memory: PyTree
    guard: Guard
    supervision: Supervision


class Onboard(eqx.Module):
    """It has a handler for each event: `transmit`, `receive`, `perceive` and `sense`.

    The simulator calls each when its event falls due, and `command` in between. `step` calls those
    of a reading in turn, for one `Car`.

    Attributes:
        estimator: as it runs on packets.
        is_sampled: whether the law runs only at readings, as it does in a car.
    """

    law: AbstractController
    estimator: AbstractEstimator | None
    detector: AbstractDetector | None
    fallback: AbstractFallback
    safety: AbstractSafetyFilter | None
    car: Calibration
    is_sampled: bool = eqx.field(static=True, default=False)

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

    @outlined("estimator", "link", is_wide=True)
    def receive(self, link: Link, packet: Packet, is_fresh: Bool[Array, ""] | bool = False) -> Link:
        """Takes a packet, a period after the last. The prediction stands in for one that is lost.

        `is_fresh` says that the estimator has lost step with the sender.
        """
        predicted = link.track.aged(packet.period)
        numbers = jnp.concatenate([packet.motion, packet.auxiliary, packet.words])
        delivered = packet.delivered & is_word(numbers).all()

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
            is_fresh |= predicted.age > LINK_TIMEOUT + packet.period / 2
            if is_joining is not None:
                state = chosen(is_joining, self.estimator.initial_state(), state)
                is_fresh, is_joining = is_fresh | is_joining, is_joining & ~delivered
            state = chosen(is_fresh & delivered, self.estimator.joining(state, packet), state)
            state, corrected = self.estimator.update(state, packet)
            false = packet.motion - corrected.motion, packet.auxiliary - corrected.auxiliary
            motion, auxiliary = newest(false, (link.false_motion, link.false_auxiliary))
            link = Link(link.track, state, motion, auxiliary, is_joining)
        track = newest(Track(corrected.motion, corrected.words, jnp.zeros(())), predicted)
        return dataclasses.replace(link, track=track)

    @property
    def may_fall_back(self) -> bool:
        is_listening = self.law.uses_link and self.car.hears_ahead
        return self.detector is not None or (self.car.has_traffic and is_listening)

    @property
    def holds(self) -> bool:
        """Whether each command is held from one reading to the next."""
        return self.safety is not None or (self.is_sampled and self.car.sensor is not None)

    @property
    def needs_readings(self) -> bool:
        """Whether it drives on them even while its link is sound."""
        checks = self.detector is not None and not isinstance(self.detector, Watchdog)
        return checks or self.safety is not None or not isinstance(self.law, LinkFeedback)

    @property
    def is_automated(self) -> bool:
        """A human driver keeps a speed with no cruise control."""
        return self.law.free_speed(self.car.platoon) is None

    def supervised(self, reading: Reading, own: Float[Array, "3"]) -> Supervision:
        """Before the first reading, which is to be this one."""
        car, tracks = self.car, self.car.has_traffic
        detector = None if self.detector is None else self.detector.initial_state(reading)
        fallback = self.fallback.initial_state() if self.may_fall_back else None
        return Supervision(
            jax.tree.map(jnp.asarray, detector),
            jax.tree.map(jnp.asarray, fallback),
            Target.first(car, reading, own) if tracks else None,
            Cruise.first(car.platoon, own) if tracks and self.is_automated else None,
            Horizon.first(car, reading, own) if tracks and self.safety else None,
            jnp.array(False) if tracks else None,
        )

    def first_states(self, reading: Reading, own: Float[Array, "3"]) -> tuple[Guard, Supervision]:
        """Before the first reading, which is to be this one. It knows of no earlier command."""
        car = self.car
        command = own[2] / car.platoon.gain
        guard = Guard.first(reading, command, car.longest_actuation, car.sensor.period)
        return guard, self.supervised(reading, own)

    def emergency_command(self) -> Float[Array, ""]:
        """Full braking, for a step whose inputs are of no use."""
        platoon, usual = self.car.platoon, jnp.asarray(USUAL_LIMITS[1])
        braking = usual if platoon.limits is None else platoon.limits.braking
        return platoon.saturate(-jnp.where(braking < 1e3, braking, usual))

    @outlined("track_target", "supervision", "guard")
    def perceive(
        self,
        guard: Guard,
        supervision: Supervision,
        own: Float[Array, "3"],
        sighting: Sighting,
        ahead: Track,
    ) -> tuple[Supervision, Guard]:
        """Makes the reading that the law is shown, from one that may be missed or empty.

        In an empty lane it leaves a law no error to act on, since cruise control then drives.
        `ahead` is in deviations, and is carried forward to the present.
        """
        car, target, horizon = self.car, supervision.target, supervision.horizon
        if target is None:
            return supervision, dataclasses.replace(guard, reading=sighting.reading)
        target = target.updated(car, sighting, own)
        if self.safety is not None and horizon is not None:
            horizon = self.safety.horizon(car, horizon, sighting, own)
        reading, offset = target.reading, guard.offset
        if self.is_automated:
            wanted = car.platoon.cruise_gap + car.platoon.headway * own[1]
            reading = reading._replace(gap=jnp.where(target.is_present, reading.gap, wanted))
        if car.drift is not None and car.sensor.finds_cut_ins:
            offset = aligned(car, offset, reading_told(car, ahead.motion, own), target)
        guard = dataclasses.replace(guard, reading=reading, offset=offset)
        return dataclasses.replace(supervision, target=target, horizon=horizon), guard

    def sense(
        self,
        guard: Guard,
        supervision: Supervision,
        own: Float[Array, "3"],
        ahead: Track,
        nominal: Float[Array, ""],
    ) -> tuple[Guard, Supervision]:
        """After `perceive`, with the law's command."""
        supervision, alarm = self._checked(supervision, guard.alarm, own, guard.reading, ahead)
        supervision, on_sensor = self._supervised(supervision, guard, alarm, own, nominal)
        guard = dataclasses.replace(guard, alarm=alarm, on_sensor=on_sensor)
        if not self.holds:
            return guard, supervision
        slew, queue = Slew(guard.desired, self.car.sensor.period), guard.commands[:-1]
        command = desired = self.command(supervision, own, guard.reading, nominal, slew)
        if self.safety is not None:
            bound = guard.reading if supervision.horizon is None else supervision.horizon.reading
            command = self._filtered(bound, own, queue, desired)
        given = {"commands": jnp.append(command, queue), "intervening": command != desired}
        if self.car.platoon.max_jerk is not None:
            given["desired"] = jnp.where(jnp.isnan(desired), guard.desired, desired)
        return dataclasses.replace(guard, **given), supervision

    @outlined("safety_filter", "command")
    def _filtered(
        self,
        reading: Reading,
        own: Float[Array, "3"],
        queue: Float[Array, " age"],
        desired: Float[Array, ""],
    ) -> Float[Array, ""]:
        """The command that the safety filter allows, after those in `queue`, newest first."""
        assert self.safety is not None
        return self.safety(self.car, reading, own, queue, desired)

    @outlined("supervise", "supervision", "on_sensor")
    def _supervised(
        self,
        supervision: Supervision,
        guard: Guard,
        alarm: Bool[Array, ""],
        own: Float[Array, "3"],
        nominal: Float[Array, ""],
    ) -> tuple[Supervision, Bool[Array, ""]]:
        """Decides whether the link is of use, and moves the fallback and cruise control on."""
        car, target, cruise, on_sensor = self.car, supervision.target, supervision.cruise, alarm
        if target is not None and self.law.uses_link and car.hears_ahead:
            on_sensor |= ~target.is_sender
        if self.may_fall_back:
            fallback = self.fallback.update(supervision.fallback, on_sensor, car)
            supervision = dataclasses.replace(supervision, fallback=fallback)
        if target is not None and cruise is not None:
            following = self._following(supervision, own, guard.reading, nominal)
            cruise = cruise.updated(car, target, own, following, guard.on_sensor & ~on_sensor)
            supervision = dataclasses.replace(supervision, cruise=cruise)
        return supervision, on_sensor

    @outlined("detector", "supervision", "alarm")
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
                # With no reading, nothing can clear an alarm that the readings raise.
                waits = target.is_missed & was_alarmed & self.needs_readings
                state = chosen(waits, supervision.detector, state)
                state = chosen(target.is_sender, state, self.detector.initial_state(reading))
                alarm = (alarm | waits) & target.is_sender
        changes = {"detector": state, "target": target, "is_alarmed": target and alarm}
        return dataclasses.replace(supervision, **changes), alarm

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

    def is_blind(self, supervision: Supervision) -> Bool[Array, ""]:
        """Whether it has had no reading for long, and would drive on them."""
        target = supervision.target
        if target is None or supervision.is_alarmed is None:
            return jnp.array(False)
        has_fallen_back = (
            jnp.array(self.needs_readings) | ~target.is_sender | supervision.is_alarmed
        )
        return (target.age > BLIND_TIME + 1e-4) & has_fallen_back

    @outlined("limit_command", "command")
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
            eases = self.law.is_eased and car.sensor.finds_cut_ins
            command = supervision.cruise.bounded(car, supervision.target, own, command, eases)
            slowing = smaller(command, -BLIND_BRAKING / platoon.gain)
            slowing = jnp.where(platoon.cruise_speed + own[1] > 0, slowing, smaller(command, 0.0))
            command = platoon.saturate(jnp.where(self.is_blind(supervision), slowing, command))
        if platoon.set_speed is not None and self.is_automated:
            ceiling = speed_ceiling(platoon, own, car.sensor.period if car.sensor else 0.0)
            command = platoon.saturate(smaller(command, ceiling))
        if platoon.max_jerk is not None and slew is not None:
            reach = platoon.max_jerk * slew.elapsed
            command = smaller(larger(command, slew.command - reach), slew.command + reach)
        return platoon.governed(command, own)

    @property
    def _law(self) -> AbstractLaw:
        assert isinstance(self.law, AbstractLaw)
        return self.law

    def start(self, reading: Reading, own: Float[Array, "3"]) -> OnboardState:
        """For a first `step` at this instant, of a sampled law."""
        memory = jax.tree.map(lambda x: jnp.asarray(x, float), self._law.initial_memory())
        return OnboardState(memory, *self.first_states(reading, own))

    def words(self, memory: PyTree, own: Float[Array, "3"]) -> Float[Array, " word"]:
        return self._law.words(memory, own, self.car.platoon)

    def step(
        self,
        state: OnboardState,
        own: Float[Array, "3"],
        sighting: Sighting,
        heard: Track,
        places: Int[np.ndarray, " link"],
        mode: Float[Array, " mode"],
    ) -> tuple[OnboardState, Float[Array, ""], Bool[Array, ""]]:
        """One reading of one car: its state, its command, and whether it is blind.

        Args:
            own: its motion, as a deviation from steady cruising.
            heard: what each link has delivered, likewise.
            places: how many places ahead each sender is, the nearest first. 0 marks a dead link.
            mode: the powertrain's, one-hot.
        """
        ahead = jax.tree.map(lambda leaf: leaf[0], heard)
        ahead = dataclasses.replace(ahead, age=jnp.where(places > 0, heard.age, -jnp.inf).max())
        supervision, guard = self.perceive(state.guard, state.supervision, own, sighting, ahead)
        nominal, memory = self._nominal(
            state.memory, own, guard.reading, guard.offset, heard, tuple(places.tolist()), mode
        )
        guard, supervision = self.sense(guard, supervision, own, ahead, nominal)
        is_lost = jnp.isnan(nominal) & ~guard.on_sensor
        command = jnp.where(is_lost, jnp.nan, guard.commands[0])
        return OnboardState(memory, guard, supervision), command, self.is_blind(supervision)

    @outlined("law", "command", "memory")
    def _nominal(
        self,
        memory: PyTree,
        own: Float[Array, "3"],
        reading: Reading,
        offset: Float[Array, ""],
        heard: Track,
        places: tuple[int, ...],
        mode: Float[Array, " mode"],
    ) -> tuple[Float[Array, ""], PyTree]:
        """The control law's command, and its memory a period later."""
        platoon, rows = self.car.platoon, np.array(places)
        ahead, motion = ahead_of(platoon, reading, own), heard.motion
        motion = motion if self.car.drift is None else motion.at[0, 0].add(-offset)
        motion, words = chosen(rows > 0, (motion, heard.words), (ahead[None], 0.0))
        # The simulator lists the farthest first.
        seen = Perception(
            own, ahead, motion[::-1], words[::-1], jnp.asarray(rows[::-1]), mode, memory, platoon
        )

        def rate(memory: PyTree) -> PyTree:
            return self._law.command(dataclasses.replace(seen, memory=memory))[1]

        return self._law.command(seen)[0], advanced(rate, memory, self.car.sensor.period)

    def interrupted(self, state: OnboardState) -> OnboardState:
        """After a period whose inputs or law gave no number. What is ahead is then unknown."""
        fresh, supervision = self._law.initial_memory(), state.supervision
        memory = jax.tree.map(lambda x, y: jnp.where(jnp.isfinite(x), x, y), state.memory, fresh)
        if supervision.horizon is not None:
            supervision = eqx.tree_at(lambda x: x.horizon.reading.gap, supervision, jnp.zeros(()))
        commands = jnp.append(state.guard.commands[0], state.guard.commands[:-1])
        return OnboardState(
            memory, dataclasses.replace(state.guard, commands=commands), supervision
        )

    def having_given(self, state: OnboardState, command: Float[Array, ""]) -> OnboardState:
        """With this as the newest command, in place of the one that `step` gave."""
        return eqx.tree_at(
            lambda x: x.guard.commands, state, state.guard.commands.at[0].set(command)
        )
