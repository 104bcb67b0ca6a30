"""The loop's jump maps: what happens when packets are sent, and when the sensors give a reading."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model import fleet, loop
from jaxplatoon.model.controller import advanced
from jaxplatoon.model.estimator import Packet
from jaxplatoon.model.events import SensorOutage
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Exchange, Held, Inputs, LoopState
from jaxplatoon.model.message import STANDARDS
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.onboard import Guard, Link, Onboard, Track
from jaxplatoon.model.order import chosen
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.study import Study


class Network(eqx.Module):
    """As of the newest packet's stamp. Its `senders` and `insiders` stand for those of `LoopState`.

    An estimator runs in packet time, so the radio's delay only decides when a track may be read.

    Attributes:
        was_lost: the state of each link's chain of losses.
        last: that packet's exchange.
        announced: for messages that wait for a change, the motion in the last, and the time since.
    """

    links: Link
    senders: Float[Array, "sender z"]
    insiders: Float[Array, "link z"]
    was_lost: Bool[Array, " link"]
    last: Exchange
    announced: tuple[Float[Array, "link 3"], Float[Array, " link"]] | None

    def with_auxiliaries(self, state: LoopState) -> LoopState:
        return dataclasses.replace(state, senders=self.senders, insiders=self.insiders)

    def restarted(self, joins: Bool[Array, " link"]) -> "Network":
        assert self.links.is_joining is not None
        links = dataclasses.replace(self.links, is_joining=self.links.is_joining | joins)
        return dataclasses.replace(self, links=links)

    def estimates(self) -> Float[Array, "link packet"]:
        return jnp.hstack([self.links.false_motion, self.links.false_auxiliary])


def radio_software(study: Study) -> Onboard:
    """What handles the packets, which is the same in every follower."""
    assert study.radio is not None
    return fleet.onboard_of(study, study.platoon.lag_factors[0]).sampled(study.radio.period)


def earlier_track(study: Study, sent: Messages, time: Float[Array, ""] | float) -> Track:
    """The platoon is already formed, so each follower knows how its neighbours were moving."""
    first = loop.as_track(study, sent)
    return dataclasses.replace(first.aged(time), age=first.age)


def initial_network(study: Study, software: Onboard, state: LoopState, sent: Messages) -> Network:
    assert study.radio is not None
    tracks = earlier_track(study, sent, -study.radio.period)
    links = jax.vmap(lambda track: software.linked(track, study.packet_size - 3))(tracks)
    if study.has_restarts:
        links = dataclasses.replace(links, is_joining=jnp.zeros(len(sent), bool))
    last = Exchange(sent, sent, jnp.zeros_like(sent[:, : study.packet_size]))
    announced = (0 * sent[:, :3], jnp.ones(len(sent))) if study.radio.message else None
    return Network(
        links, state.senders, state.insiders, jnp.zeros(len(sent), bool), last, announced
    )


def after_packet(
    study: Study,
    software: Onboard,
    network: Network,
    number: Int[Array, ""],
    inputs: Inputs,
    state: LoopState,
    held: Held,
) -> Network:
    assert study.radio is not None
    period, size, mode = study.radio.period, study.packet_size, inputs.auxiliary_mode
    passed = loop.exchange(study, inputs, network.with_auxiliaries(state), held)
    was_lost, delivered = study.radio.delivers(network.was_lost, number)

    if (announced := network.announced) is not None:
        motion, waited = (
            passed.sent[:, :3] + study.platoon.frame(inputs.time),
            announced[1] + period,
        )
        is_due = STANDARDS[study.radio.message or ""].is_due(motion, announced[0], waited)
        announced = chosen(is_due, (motion, 0 * waited), (announced[0], waited))
        delivered &= is_due

    def received(software: Onboard) -> Link:
        def receive(link: Link, message: Float[Array, " message"], delivered: Array) -> Link:
            packet = Packet(message[:3], message[3:size], message[size:], delivered, mode, period)
            return software.receive(link, packet)

        return jax.vmap(receive)(network.links, passed.received, delivered & is_live)

    is_live = True if study.live_links is None else study.live_links
    links, is_raw = received(software), is_live & ~loop.corrected_links(study)
    if study.observer and is_raw.any():
        links = chosen(is_raw, received(dataclasses.replace(software, estimator=None)), links)
    transmit = jax.vmap(software.transmit, (0, 0, None))
    return Network(
        links,
        transmit(network.senders, loop.sender_states(study, inputs, state), mode),
        transmit(network.insiders, inputs.lie, mode) if study.has_insider else network.insiders,
        was_lost,
        passed,
        announced,
    )


def initial_guards(study: Study, state: LoopState, reading: Reading) -> tuple[ByGroup, Guard]:
    assert study.sensor is not None
    queue = study.run.longest_actuation, study.sensor.period

    def guarded(onboard: Onboard, _: Any, state: None, reading: Reading, own: Array) -> tuple:
        guard = Guard.first(reading, own[2] / onboard.car.platoon.gain, *queue)
        return onboard.supervised(reading, own), guard

    return fleet.each_follower(study, guarded, None, reading, state.followers)


def after_reading(
    study: Study,
    guards: tuple[ByGroup, Guard],
    scene: Reading,
    number: Int[Array, ""],
    restarts: Bool[Array, " follower"] | None,
    inputs: Inputs,
    state: LoopState,
    heard: Track,
) -> tuple[ByGroup, Guard, PyTree]:
    """The states of the detectors, fallbacks and trackers, the guards, and the laws' memory."""
    assert study.sensor is not None

    def perceive(onboard: Onboard, _: Any, supervision: Any, *given: Any) -> tuple:
        own, guard, ahead, restarts, scene, *chance = given
        if onboard.car.sensor is None:
            return supervision, dataclasses.replace(guard, reading=scene)
        sighting = onboard.car.sensor.sighting(scene, *chance)
        if restarts is not None:
            fresh = onboard.restarted(guard, supervision, own, sighting)
            guard, supervision = chosen(restarts, fresh, (guard, supervision))
        return onboard.perceive(guard, supervision, own, sighting, ahead)

    def sense(onboard: Onboard, _: Any, supervision: Any, guard: Guard, *given: Any) -> tuple:
        return onboard.sense(guard, supervision, *given)[::-1]

    chance = *study.sensor.draws(number), loop.concerned(study, inputs, SensorOutage) > 0
    ahead = _nearest(study, loop.as_deviations(study, heard, inputs.time))
    given = state.followers, guards[1], ahead, restarts, scene, *chance
    supervision, guard = fleet.each_follower(study, perceive, guards[0], *given)
    view, memory = loop.view_of(study, inputs, state, held_by(study, guard), heard), state.memory
    nominal = fleet.nominal_commands(study, view)[0]
    if study.is_sampled:

        def rate(memory: PyTree) -> PyTree:
            return fleet.nominal_commands(study, dataclasses.replace(view, memory=memory))[1]

        moved = advanced(rate, memory, study.sensor.period)
        memory = fleet.for_followers(study, study.having("sensor"), moved, memory)
    given = guard, state.followers, ahead, nominal
    return *fleet.each_follower(study, sense, supervision, *given), memory


def held_by(study: Study, guard: Guard, supervision: ByGroup | None = None) -> Held:
    command = guard.commands[:, 0] if study.holding().any() else None
    offset = guard.offset if study.radio and study.radio.drift else None
    return Held(reading=guard.reading, supervision=supervision, command=command, offset=offset)


def _nearest(study: Study, heard: Track) -> Track:
    """Each follower's track of its nearest sender, with the age of its oldest live link."""
    ahead = jax.tree.map(study.graph.from_nearest, heard)
    if study.graph.is_chain:
        return ahead
    ages = heard.age if study.live_links is None else jnp.where(study.live_links, heard.age, 0.0)
    return dataclasses.replace(ahead, age=ages[study.graph.incoming()[0]].max(axis=1))


def after_restart(
    study: Study,
    restarts: Bool[Array, " follower"],
    inputs: Inputs,
    state: LoopState,
    passed: Exchange,
) -> LoopState:
    """The laws' memories, and observers that run in continuous time, start afresh."""
    state = dataclasses.replace(
        state,
        memory=fleet.for_followers(study, restarts, fleet.initial_memory(study), state.memory),
    )
    if study.radio or not isinstance(observer := study.observer, Observer):
        return state
    given = observer.auxiliary.output_inverses(), inputs.auxiliary_mode, observer.initial_state()
    fresh = jax.vmap(lambda x: observer.explaining(*given, x))(
        passed.received[:, : study.packet_size]
    )
    joins = study.graph.from_receivers(restarts)
    return dataclasses.replace(state, observers=chosen(joins, fresh, state.observers))
