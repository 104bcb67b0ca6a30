"""A restart in the simulator: the follower forgets all that a new `Car` would not know."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model import fleet, loop
from jaxplatoon.model.channel import extrapolate, packet_number_before
from jaxplatoon.model.events import Restart
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.joining import first_reading, formed_motion, formed_reading, unheard_age
from jaxplatoon.model.loop import Exchange, Inputs, LoopState
from jaxplatoon.model.network import after_reading, chances
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.onboard import Guard, Onboard, Track
from jaxplatoon.model.order import chosen, larger
from jaxplatoon.model.sensor import Reading, ahead_of
from jaxplatoon.model.study import Study

Guards = tuple[ByGroup, Guard]
Links = Float[Array, " link"]
LONG_AGO = -1e6
"""In s: before any stamp."""


def after_restart(
    study: Study,
    restarts: Bool[Array, " follower"],
    inputs: Inputs,
    state: LoopState,
    passed: Exchange,
) -> LoopState:
    """The laws' memories, and observers that run in continuous time, start afresh."""
    state = dataclasses.replace(state, memory=_forgotten(study, restarts, state.memory))
    if study.radio or not isinstance(observer := study.observer, Observer):
        return state
    given = observer.auxiliary.output_inverses(), inputs.auxiliary_mode, observer.initial_state()
    fresh = jax.vmap(lambda x: observer.explaining(*given, x))(
        passed.received[:, : study.packet_size]
    )
    joins = study.graph.from_receivers(restarts)
    return dataclasses.replace(state, observers=chosen(joins, fresh, state.observers))


def _forgotten(study: Study, which: Bool[Array, " follower"], memory: PyTree) -> PyTree:
    return fleet.for_followers(study, which, fleet.initial_memory(study), memory)


class Assumption(eqx.Module):
    """What each follower takes for a sender's track, until a packet comes after its restart.

    Attributes:
        motion: in the moving frame, at the time `made`.
        restarted: when the link's receiver last did.
    """

    motion: Float[Array, "link 3"]
    made: Links
    restarted: Links

    def stands(self, study: Study, heard: Track, time: Float[Array, ""]) -> Bool[Array, " link"]:
        """Whether the newest packet that was delivered came before the restart."""
        assert study.radio is not None
        period = study.radio.period
        last = packet_number_before(self.restarted - study.radio.delay, period)
        return time - heard.age < (last + 0.5) * period

    def believed(self, study: Study, heard: Track, time: Float[Array, ""]) -> Track:
        assert study.radio is not None
        period = study.radio.period
        age = time - packet_number_before(self.restarted, period) * period
        assumed = Track(
            extrapolate(self.motion, time - self.made),
            jnp.zeros_like(heard.words),
            unheard_age(age, time, study.radio.delay, period),
        )
        return chosen(self.stands(study, heard, time), assumed, heard)


class Restarts(eqx.Module):
    """Of followers with a range sensor, whose software starts afresh at a reading.

    Attributes:
        is_due: whether each is yet to.
        given: how many commands each has given since. The actuator still holds earlier ones.
        assumption: None if the links are continuous.
    """

    is_due: Bool[Array, " follower"]
    given: Int[Array, " follower"]
    assumption: Assumption | None

    @staticmethod
    def none_yet(study: Study) -> "Restarts":
        zero, followers = jnp.zeros(len(study.graph.links)), study.graph.followers
        assumption = study.radio and Assumption(jnp.zeros((zero.size, 3)), zero, zero + LONG_AGO)
        return Restarts(jnp.zeros(followers, bool), jnp.zeros(followers, int), assumption)

    def believed(self, study: Study, heard: Track, time: Float[Array, ""]) -> Track:
        return heard if self.assumption is None else self.assumption.believed(study, heard, time)

    def after_reading(
        self,
        study: Study,
        guards: Guards,
        scene: Reading,
        number: Int[Array, ""],
        inputs: Inputs,
        state: LoopState,
        heard: Track,
    ) -> tuple[ByGroup, Guard, PyTree, "Restarts"]:
        """As `network.after_reading`. One that needs a reading, and misses it, brakes and waits."""
        assert study.sensor is not None
        time, commands = number * study.sensor.period, guards[1].commands
        is_due, own = self.is_due & study.having("sensor"), state.followers

        def look(onboard: Onboard, _: Any, __: None, own: Array, *seen: Any) -> tuple:
            car = dataclasses.replace(onboard.car, sensor=onboard.car.sensor or study.sensor)
            sighting = car.sensor.sighting(*seen)
            formed = formed_reading(car, own, sighting)
            waits = sighting.is_missed & onboard.needs_readings
            ahead = ahead_of(car.platoon, formed, own)
            return None, (sighting, formed, ahead, waits, onboard.emergency_command())

        looked = fleet.each_follower(study, look, None, own, scene, *chances(study, inputs, number))
        sighting, formed, ahead, waits, braking = looked[1]
        assumption, is_known = self.assumption, jnp.ones(own.shape[0], bool)
        if assumption is not None:
            fresh = _assumed(study, inputs, time, own, ahead)
            assumption = chosen(study.graph.from_receivers(is_due), fresh, assumption)
            is_known = ~study.graph.from_nearest(assumption.stands(study, heard, time))
            heard = assumption.believed(study, heard, time)

        def start(onboard: Onboard, _: Any, supervision: Any, guard: Guard, *given: Any) -> Any:
            if onboard.car.sensor is None:
                return supervision, guard
            is_due, is_known, told, own, formed, sighting = given
            first = first_reading(onboard.car, is_known, told, own, formed, sighting)
            return chosen(is_due, onboard.first_states(first, own)[::-1], (supervision, guard))

        told = study.graph.from_nearest(loop.as_deviations(study, heard, inputs.time).motion)
        supervision, guard = fleet.each_follower(
            study, start, *guards, is_due, is_known, told, own, formed, sighting
        )
        given = jnp.where(is_due, 0, self.given)
        known = jnp.where(np.arange(commands.shape[1]) < given[:, None], commands, 0.0)
        guards = supervision, dataclasses.replace(guard, commands=known)
        supervision, guard, memory = after_reading(
            study, guards, scene, number, inputs, state, heard
        )
        waits &= is_due
        newest = jnp.where(waits, braking, guard.commands[:, 0])
        flags = {x: getattr(guard, x) & ~waits for x in ("alarm", "intervening", "on_sensor")}
        commands = jnp.hstack([newest[:, None], commands[:, :-1]])
        guard = dataclasses.replace(guard, commands=commands, **flags)
        if study.is_sampled:
            memory = _forgotten(study, waits, memory)
        return supervision, guard, memory, Restarts(waits, given + 1, assumption)


def _assumed(
    study: Study,
    inputs: Inputs,
    time: Float[Array, ""],
    own: Float[Array, "follower 3"],
    ahead: Float[Array, "follower 3"],
) -> Assumption:
    """If every follower restarted at this reading, and took the vehicle ahead to move so."""
    graph, restarted = study.graph, jnp.full(len(study.graph.links), LONG_AGO)
    for event, is_on in zip(study.events, inputs.events, strict=True):
        if isinstance(event, Restart):
            start = jnp.where(is_on & (graph.receivers == event.follower), event.start, LONG_AGO)
            restarted = larger(restarted, start)
    own, ahead, zero = *map(graph.from_receivers, (own, ahead)), jnp.zeros_like(restarted)
    motion = jax.vmap(formed_motion)(own, ahead, jnp.asarray(graph.receivers - graph.senders))
    # With no acceleration, `as_deviations` only shifts a position, so the shift can be undone.
    shifted = loop.as_deviations(study, Track(motion, zero[:, None], zero), inputs.time).motion
    return Assumption(2 * motion - shifted, zero + time, restarted)
