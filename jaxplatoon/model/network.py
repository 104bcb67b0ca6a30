"""The loop's jump maps: what happens when packets are sent, and when the sensors give a reading."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import fleet, loop
from jaxplatoon.model.estimator import Packet
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Exchange, Held, Inputs, LoopState
from jaxplatoon.model.onboard import Guard, Link, Onboard, Track
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.study import Study


class Network(eqx.Module):
    """As of the newest packet's stamp. Its `senders` and `insiders` stand for those of `LoopState`.

    An estimator runs in packet time, so the radio's delay only decides when a track may be read.

    Attributes:
        was_lost: the state of each link's chain of losses.
        last: that packet's exchange.
    """

    links: Link
    senders: Float[Array, "sender z"]
    insiders: Float[Array, "link z"]
    was_lost: Bool[Array, " link"]
    last: Exchange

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
    last = Exchange(sent, sent, jnp.zeros_like(sent[:, : study.packet_size]))
    return Network(links, state.senders, state.insiders, jnp.zeros(len(sent), bool), last)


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

    def receive(link: Link, message: Float[Array, " message"], delivered: Array) -> Link:
        packet = Packet(message[:3], message[3:size], message[size:], delivered, mode, period)
        return software.receive(link, packet)

    transmit = jax.vmap(software.transmit, (0, 0, None))
    return Network(
        jax.vmap(receive)(network.links, passed.received, delivered),
        transmit(network.senders, loop.sender_states(study, inputs, state), mode),
        transmit(network.insiders, inputs.lie, mode) if study.has_insider else network.insiders,
        was_lost,
        passed,
    )


def initial_guards(study: Study, reading: Reading) -> tuple[ByGroup, Guard]:
    def guarded(onboard: Onboard, _: Any, state: None, reading: Reading) -> tuple[Any, Guard]:
        guard, supervision = onboard.guarded(reading)
        return supervision, guard

    return fleet.each_follower(study, guarded, None, reading)


def after_reading(
    study: Study,
    guards: tuple[ByGroup, Guard],
    reading: Reading,
    inputs: Inputs,
    state: LoopState,
    heard: Track,
) -> tuple[ByGroup, Guard]:
    """The states of the detectors and fallbacks, and the guards."""
    view = loop.view_of(study, inputs, state, Held(reading=reading), heard)
    nominal = fleet.nominal_commands(study, view)[0]
    ahead = loop.as_deviations(study, heard) if study.monitor else None

    def sense(onboard: Onboard, _: Any, supervision: Any, guard: Guard, *given: Any) -> tuple:
        return onboard.sense(guard, supervision, *given)[::-1]

    return fleet.each_follower(study, sense, *guards, state.followers, reading, ahead, nominal)
