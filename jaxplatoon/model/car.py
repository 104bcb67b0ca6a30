"""One follower's whole program, as a car calls it. `export` writes this as C.

Its times are a clock's and its positions the road's, and it trusts neither. It brings them into
the simulator's terms, and then calls the handlers of `Onboard` that the simulator calls.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model.clock import Clock
from jaxplatoon.model.controller import AbstractLaw
from jaxplatoon.model.fleet import onboard_of
from jaxplatoon.model.joining import first_reading, formed_motion, formed_reading
from jaxplatoon.model.onboard import Onboard, OnboardState, is_word
from jaxplatoon.model.order import chosen
from jaxplatoon.model.sensor import Reading, Sighting, ahead_of
from jaxplatoon.model.study import Study
from jaxplatoon.model.transceiver import Channel, Message, Transceiver
from jaxplatoon.model.vehicle import NO_SET_SPEED

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class Inputs(eqx.Module):
    """What a step is given, in road coordinates.

    Attributes:
        mode: of the powertrain, from 1. Any other number keeps the last.
        reading: one that is not finite is a missed one.
        no_target: whether the sensor works, and sees nothing ahead.
        set_speed: 0 stands for the study's.
    """

    time: Scalar
    own: Float[Array, "3"]
    mode: Int[Array, ""]
    reading: Reading
    no_target: Flag
    set_speed: Scalar


class Outputs(eqx.Module):
    """`estimates` holds the false motion that was found on each link, the nearest first."""

    command: Scalar
    alarm: Flag
    intervening: Flag
    fault: Flag
    estimates: tuple[Float[Array, "3"], ...]
    on_sensor: Flag


class CarState(eqx.Module):
    """All that a car keeps from one call to the next.

    Attributes:
        origin: the position in the moving frame that the follower's deviation counts from.
        words: what its law has to send.
    """

    clock: Clock
    is_started: Flag
    origin: Scalar
    mode: Int[Array, ""]
    words: Float[Array, " word"]
    links: tuple[Channel, ...]
    onboard: OnboardState


class Car(eqx.Module):
    """The constants of one follower's program.

    Attributes:
        spacings: from the follower's place in the formation to that of each vehicle that it hears.
        hops: how many places ahead each of those is.
        is_live: whether each has a radio.
        has_origin: whether the law is shown a position that counts from the start, and not 0.
    """

    onboard: Onboard
    radio: Transceiver
    spacings: Float[Array, " link"]
    hops: tuple[int, ...] = eqx.field(static=True)
    is_live: tuple[bool, ...] = eqx.field(static=True)
    has_origin: bool = eqx.field(static=True, default=True)

    @staticmethod
    def of(study: Study, follower: int = 1) -> "Car":
        """That follower, from 1, of a study with a radio and a range sensor."""
        if not (study.radio and 1 <= follower <= study.graph.followers):
            raise InputError("Car.of: needs a study with a [radio], and one of its followers.")
        study = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, study)
        alike = next(each for members, each in study.by_group() if follower - 1 in members)
        if alike.sensor is None:
            raise InputError(f"Follower {follower} has no range sensor, so it cannot run in a car.")
        if type(alike.controller).__call__ is not AbstractLaw.__call__:
            raise InputError(
                f"{type(alike.controller).__name__} is a law for the whole platoon, so it cannot "
                "run on one car. Make it an AbstractLaw."
            )
        radio = Transceiver.of(study)
        onboard = onboard_of(alike, study.platoon.lag_factors[follower - 1], follower == 1)
        onboard = onboard.sampled(radio.period)
        # Any car may lose its target, and be given a set speed.
        free = onboard.law.free_speed(platoon := onboard.car.platoon)
        usual = NO_SET_SPEED if free is None else free
        speed = jnp.asarray(usual if platoon.set_speed is None else platoon.set_speed)
        platoon = dataclasses.replace(platoon, set_speed=speed)
        calibration = dataclasses.replace(onboard.car, platoon=platoon, has_traffic=True)
        links = np.flatnonzero(study.graph.receivers == follower)[::-1]
        places, senders = study.formation().offsets()[:, 0], study.graph.senders[links]
        is_live = (
            np.ones(len(study.graph.links), bool) if study.live_links is None else study.live_links
        )
        return Car(
            dataclasses.replace(onboard, car=calibration),
            radio,
            places[senders] - places[follower],
            tuple((follower - senders).tolist()),
            tuple(is_live[links].tolist()),
        )

    def start(self, time: Scalar) -> CarState:
        """It may start at any time, and on any clock."""
        zero, motion = jnp.zeros(()), jnp.zeros(3)
        onboard = self.onboard.start(Reading(zero, zero), motion)
        words = self.onboard.words(onboard.memory, motion)
        link = self.radio.listening(self.onboard, time, words.size)
        state = CarState(
            Clock.at(time),
            jnp.array(False),
            zero,
            jnp.array(0),
            words,
            (link,) * len(self.hops),
            onboard,
        )
        return jax.tree.map(jnp.asarray, state)

    def receive(
        self, clock: Clock, link: Channel, time: Scalar, message: Message
    ) -> tuple[Channel, Flag]:
        """The link, and whether it took the message."""
        return self.radio.receive(self.onboard, link, clock.believed(time), message)

    def step(self, state: CarState, inputs: Inputs) -> tuple[CarState, Outputs]:
        """Once in each period of the sensor. On a fault the command is to brake."""
        onboard, platoon = self._at_set_speed(inputs.set_speed), self.onboard.car.platoon
        is_sound = Clock.is_time(inputs.time) & is_word(inputs.own).all()
        clock, is_late, leap = state.clock.ticked(
            inputs.time, inputs.own, onboard.car.sensor.period
        )
        clock = chosen(is_sound, clock, state.clock.skipped(onboard.car.sensor.period))
        moving = self.radio.in_frame(chosen(is_sound, inputs.own, 0.0), clock.time)
        origin = jnp.where(state.is_started & self.has_origin, state.origin, moving[0])
        own = jnp.stack(platoon.held(moving.at[0].add(-origin)))
        is_read = is_word(jnp.stack(inputs.reading)).all()
        reading = chosen(is_read, inputs.reading, Reading(0.0, 0.0))  # pyright: ignore
        sighting = Sighting(reading, ~(is_read | inputs.no_target), inputs.no_target)
        # Until a first reading, nothing bounds what is ahead.
        is_sound &= state.is_started | ~(sighting.is_missed & onboard.needs_readings)

        formed = formed_reading(onboard.car, own, sighting)
        ahead = ahead_of(platoon, formed, own)
        links = tuple(
            self.radio.assumed(
                self.radio.after_leap(link, jnp.where(is_sound, leap, 0.0)),
                clock.time,
                jnp.array([origin + spacing, 0.0, 0.0]) + formed_motion(own, ahead, hops),
            )
            for link, spacing, hops in zip(state.links, self.spacings, self.hops, strict=True)
        )
        tracks = [
            self.radio.heard(link, clock.time, origin + spacing)
            for link, spacing in zip(links, self.spacings, strict=True)
        ]
        is_known, told = state.links[0].is_known, tracks[0].motion
        first = first_reading(onboard.car, is_known, told, own, formed, sighting)
        before = chosen(state.is_started, state.onboard, onboard.start(first, own))
        modes = len(platoon.lags)
        mode = jnp.where((inputs.mode >= 1) & (inputs.mode <= modes), inputs.mode - 1, state.mode)
        heard = jax.tree.map(lambda *rows: jnp.stack(rows), *tracks)
        places = np.array(self.hops) * self.is_live
        after, command, is_blind = onboard.step(
            before, own, sighting, heard, places, jax.nn.one_hot(mode, modes)
        )

        is_sound &= ~jnp.isnan(command)
        brakes = ~is_sound | is_late
        command = jnp.where(brakes, onboard.emergency_command(), platoon.saturate(command))
        after = onboard.having_given(
            chosen(is_sound, after, onboard.interrupted(state.onboard)), command
        )
        guard, words = after.guard, onboard.words(after.memory, own)
        following = CarState(
            clock,
            state.is_started | is_sound,
            jnp.where(is_sound, origin, state.origin),
            mode,
            words,
            chosen(is_sound, links, state.links),
            after,
        )
        estimates = tuple(link.link.false_motion for link in state.links)
        flags = guard.alarm, guard.intervening & ~brakes, brakes | is_blind
        return following, Outputs(command, *flags, estimates, guard.on_sensor)

    def _at_set_speed(self, given: Scalar) -> Onboard:
        usual = self.onboard.car.platoon.set_speed
        speed = jnp.where((given > 0) & (given < NO_SET_SPEED), given, usual)  # pyright: ignore
        return eqx.tree_at(lambda each: each.car.platoon.set_speed, self.onboard, speed)
