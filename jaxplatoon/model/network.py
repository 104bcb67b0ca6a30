"""The loop's jump maps: what happens when packets are sent, and when the sensors give a reading."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model import fleet, loop
from jaxplatoon.model.channel import packet_number_before
from jaxplatoon.model.controller import advanced
from jaxplatoon.model.estimator import Packet
from jaxplatoon.model.events import Restart, SensorOutage
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Exchange, Held, Inputs, LoopState
from jaxplatoon.model.message import STANDARDS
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
    if (is_joining := network.links.is_joining) is not None:
        is_joining |= _comes_first(study, number)
        network = eqx.tree_at(lambda each: each.links.is_joining, network, is_joining)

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


def _comes_first(study: Study, number: Int[Array, ""]) -> Bool[Array, " link"]:
    """Whether this packet is the first that is due after a restart of each link's receiver."""
    assert study.radio is not None
    is_first, period = jnp.zeros(len(study.graph.links), bool), study.radio.period
    for event in (each for each in study.events if isinstance(each, Restart)):
        last = packet_number_before(event.start - study.radio.delay, period)
        is_first |= (study.graph.receivers == event.follower) & (number == last + 1)
    return is_first


def initial_guards(study: Study, state: LoopState, reading: Reading) -> tuple[ByGroup, Guard]:
    assert study.sensor is not None
    queue = study.run.longest_actuation, study.sensor.period

    def guarded(onboard: Onboard, _: Any, state: None, reading: Reading, own: Array) -> tuple:
        guard = Guard.first(reading, own[2] / onboard.car.platoon.gain, *queue)
        return onboard.supervised(reading, own), guard

    return fleet.each_follower(study, guarded, None, reading, state.followers)


def chances(study: Study, inputs: Inputs, number: Int[Array, ""]) -> tuple[PyTree, ...]:
    """What makes each follower's sighting of a scene: its errors, its luck and any outage."""
    assert study.sensor is not None
    return *study.sensor.draws(number), loop.concerned(study, inputs, SensorOutage) > 0


def after_reading(
    study: Study,
    guards: tuple[ByGroup, Guard],
    scene: Reading,
    number: Int[Array, ""],
    inputs: Inputs,
    state: LoopState,
    heard: Track,
) -> tuple[ByGroup, Guard, PyTree]:
    """The states of the detectors, fallbacks and trackers, the guards, and the laws' memory."""
    assert study.sensor is not None

    def perceive(onboard: Onboard, _: Any, supervision: Any, *given: Any) -> tuple:
        own, guard, ahead, scene, *chance = given
        if onboard.car.sensor is None:
            return supervision, dataclasses.replace(guard, reading=scene)
        sighting = onboard.car.sensor.sighting(scene, *chance)
        return onboard.perceive(guard, supervision, own, sighting, ahead)

    def sense(onboard: Onboard, _: Any, supervision: Any, guard: Guard, *given: Any) -> tuple:
        return onboard.sense(guard, supervision, *given)[::-1]

    ahead = _nearest(study, loop.as_deviations(study, heard, inputs.time))
    given = state.followers, guards[1], ahead, scene, *chances(study, inputs, number)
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
