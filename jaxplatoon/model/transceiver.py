"""Stamps: from a car's clock to packet time, and back. Packet k stands for the time k P.

A packet's number gives the auxiliary mode, so sender and receiver agree on it with no handshake.
Numbers are held as floats, in which they are exact.
"""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.codegen.outline import bounded_while, outlined
from jaxplatoon.constants import LINK_TIMEOUT
from jaxplatoon.model.channel import extrapolate, packet_number, packet_number_before
from jaxplatoon.model.clock import LONGEST_PAUSE, Clock
from jaxplatoon.model.estimator import Packet
from jaxplatoon.model.joining import unheard_age
from jaxplatoon.model.message import STANDARDS, Standard
from jaxplatoon.model.observer import Observer, SampledObserver
from jaxplatoon.model.onboard import Link, Onboard, Track, is_word
from jaxplatoon.model.order import chosen, larger, smaller
from jaxplatoon.model.signal import entry, passed
from jaxplatoon.model.study import Study

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Motion = Float[Array, "3"]
LATEST = 2.0
"""In s past the radio's delay: the oldest that a packet may be."""
EARLIEST = 0.1
"""In s: how far a sender's clock may be ahead, beyond what `radio.clock_error` allows."""
RESTART_INTERVAL = 10.0
"""In s: how often a sender is believed to have restarted. Each time costs one innovation."""


class Message(eqx.Module):
    """A packet in road coordinates. `sequence` counts a sender's packets from 1, or is 0."""

    time: Scalar
    motion: Motion
    auxiliary: Float[Array, " y"]
    words: Float[Array, " word"]
    sequence: Scalar


class Sender(eqx.Module):
    """What a vehicle keeps in order to send.

    Attributes:
        number, sequence: of the last packet.
        called: the time of the last call, and `was_outlier` whether that was wild.
        words, has_words: its law's, if it has been given any.
        last, waited: the motion in the last message, and the time since.
    """

    number: Scalar
    sequence: Scalar
    called: Scalar
    was_outlier: Flag
    auxiliary: Float[Array, " z"]
    words: Float[Array, " word"]
    has_words: Flag
    last: Motion
    waited: Scalar


class Channel(eqx.Module):
    """What a follower keeps for one sender.

    Attributes:
        link: as of `stamp`, which is that of the last packet that was taken, if any was.
        is_known, is_heard: whether the track holds anything, and whether a packet gave it.
        first: the sender's first packet's number, less 1. It changes if the sender restarts.
        restarted: when it last did.
    """

    link: Link
    stamp: Scalar
    is_known: Flag
    is_heard: Flag
    first: Scalar
    restarted: Scalar


class Transceiver(eqx.Module):
    """The constants of a radio.

    Attributes:
        switch_times, cycle: when each dwell of the auxiliary system ends, and the order of its
            modes. The schedule repeats.
        auxiliary: the system that a sender runs, in packet time.
    """

    cruise_speed: Scalar
    gain: Scalar
    delay: Scalar
    earliest: Scalar
    switch_times: Float[Array, " switch"]
    cycle: Int[Array, " place"]
    auxiliary: SampledObserver | None
    period: float = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    standard: Standard | None = eqx.field(static=True)
    reversing: bool = eqx.field(static=True)

    @staticmethod
    def of(study: Study) -> "Transceiver":
        radio, observer = study.radio, study.observer
        assert radio is not None
        times, cycle = study.auxiliary_switching.repeating(study.run.duration)
        sampled = observer.sampled(radio.period) if isinstance(observer, Observer) else None
        return Transceiver(
            jnp.asarray(study.platoon.cruise_speed),
            jnp.asarray(study.platoon.gain),
            jnp.asarray(radio.delay),
            EARLIEST + 2 * (radio.drift.bounds[1] if radio.drift else jnp.zeros(())),
            jnp.asarray(times),
            jnp.asarray(cycle),
            sampled if isinstance(sampled, SampledObserver) else None,
            radio.period,
            study.packet_size - 3,
            STANDARDS.get(radio.message or ""),
            study.platoon.reversing,
        )

    def in_frame(self, motion: Motion, time: Scalar) -> Motion:
        """From road coordinates to the frame that moves at the cruise speed."""
        return motion - jnp.stack([self.cruise_speed * time, self.cruise_speed, jnp.zeros(())])

    def _number_before(self, time: Scalar) -> Scalar:
        return packet_number_before(jnp.where(Clock.is_time(time), time, 0.0), self.period)

    @outlined("auxiliary_mode", "mode", is_wide=True)
    def _mode(self, number: Scalar) -> Int[Array, ""]:
        """The mode in force at a packet's stamp. A switch that falls on the stamp applies to it."""
        time, whole = number * self.period, self.switch_times[-1]
        nudged = time + 5e-10 + 4 * np.finfo(float).eps * abs(time)  # switches are rounded to 1 ns
        switches = passed(self.switch_times, nudged % whole)
        return entry(self.cycle, switches % self.cycle.size)

    def sending(self, time: Scalar, words: int) -> Sender:
        size = self.auxiliary.observer.auxiliary.states if self.auxiliary else 0
        zero, no, number = jnp.zeros(()), jnp.array(False), self._number_before(time)
        called = (number + 0.5) * self.period
        states = jnp.zeros(size), jnp.zeros(words), no, jnp.zeros(3), jnp.ones(())
        return Sender(number, zero, called, no, *states)

    def send(self, sender: Sender, time: Scalar, own: Motion) -> tuple[Sender, Message, Flag]:
        """The message, if one is due. A call just before a tick sends, unless another will come."""
        is_sound, stamp = Clock.is_time(time) & is_word(own).all(), sender.number * self.period
        is_near = abs(time - stamp) < LONGEST_PAUSE + self.period
        is_set = ~is_near & (sender.was_outlier | (sender.sequence == 0))
        lead = smaller(larger((time - sender.called) / 2, 0.0), self.period / 4)
        number = packet_number(time + lead, self.period)
        now = dataclasses.replace(sender, called=time, was_outlier=~is_near & ~is_set)
        fresh = dataclasses.replace(
            now, number=number - 1, sequence=0.0, auxiliary=0 * now.auxiliary
        )
        now = chosen(is_set, fresh, now)
        is_due = is_sound & (is_near | is_set) & (number > now.number)
        if not self.reversing:
            own = jnp.where(own[1] <= 0, jnp.stack([own[0], 0.0, larger(own[2], 0.0)]), own)

        def tick(carry: tuple[Sender, Message]) -> tuple[Sender, Message]:
            return self._tick(carry[0], time, own)

        # The receivers' estimators run through any packets that were skipped, so this must too.
        start = now, Message(stamp, own, jnp.zeros(self.outputs), now.words, now.sequence)
        turns = math.ceil(LONGEST_PAUSE / self.period) + 2
        now, message = bounded_while(turns, lambda x: is_due & (x[0].number < number), tick, start)
        if self.standard is not None:
            is_due &= self.standard.is_due(message.motion, now.last, now.waited)
            now = chosen(is_due, dataclasses.replace(now, last=message.motion, waited=0.0), now)
            message = dataclasses.replace(message, time=message.time % self.standard.wrap)
        return chosen(is_sound, now, sender), message, is_due

    def _tick(self, sender: Sender, time: Scalar, own: Motion) -> tuple[Sender, Message]:
        number, outputs, state = sender.number + 1, jnp.zeros(self.outputs), sender.auxiliary
        stamp = number * self.period
        motion = extrapolate(own, stamp - time)
        motion = motion if self.standard is None else self.standard.rounded(motion)
        if self.auxiliary is not None:
            mode = self._mode(number)
            outputs = self.auxiliary.observer.auxiliary.output(mode, state)
            state = self.auxiliary.driven(mode, state, self.in_frame(motion, stamp))
        words = jnp.where(sender.has_words, sender.words, self._plain(motion, sender.words))
        counts = {
            "number": number,
            "sequence": sender.sequence + 1,
            "waited": sender.waited + self.period,
        }
        sender = dataclasses.replace(sender, auxiliary=state, **counts)
        return sender, Message(stamp, motion, outputs, words, sender.sequence)

    def _plain(self, motion: Motion, like: Float[Array, " word"]) -> Float[Array, " word"]:
        """With no law's words, the acceleration stands in for the command."""
        return jnp.zeros_like(like).at[0].set(motion[2] / self.gain)

    def listening(self, onboard: Onboard, time: Scalar, words: int) -> Channel:
        no, number = jnp.array(False), self._number_before(time)
        link = onboard.linked(Track(jnp.zeros(3), jnp.zeros(words), jnp.zeros(())), self.outputs)
        link, stamp = dataclasses.replace(link, is_joining=jnp.array(True)), number * self.period
        return Channel(link, stamp, no, no, number, stamp - RESTART_INTERVAL)

    def expect(self, channel: Channel, time: Scalar, motion: Motion) -> Channel:
        """The sender moves so at that time, and starts together with the follower."""
        motion = motion if self.standard is None else self.standard.rounded(motion)
        known = eqx.tree_at(
            lambda each: (each.link.is_joining, each.link.track.words),
            self.assumed(channel, time, self.in_frame(motion, time)),
            (jnp.array(False), self._plain(motion, channel.link.track.words)),
        )
        return chosen(is_word(motion).all() & ~channel.is_known, known, channel)

    def assumed(self, channel: Channel, time: Scalar, motion: Motion) -> Channel:
        """If nothing is known of the sender, it moves so in the frame."""
        motion = chosen(
            channel.is_known, channel.link.track.motion, extrapolate(motion, channel.stamp - time)
        )
        return eqx.tree_at(
            lambda x: (x.link.track.motion, x.is_known), channel, (motion, jnp.array(True))
        )

    def after_leap(self, channel: Channel, leap: Scalar) -> Channel:
        """The clock was set by that much. The track stays true, and the stamps start afresh."""

        def moved(each: Channel) -> tuple[Array, ...]:
            return each.stamp, each.restarted, each.link.track.motion, each.link.is_joining  # pyright: ignore

        stamp, restarted, motion, is_joining = moved(channel)
        motion = motion.at[0].add(-self.cruise_speed * leap)
        changed = stamp + leap, restarted + leap, motion, is_joining | (leap != 0)
        return eqx.tree_at(moved, channel, changed)

    def heard(self, channel: Channel, time: Scalar, place: Scalar) -> Track:
        """As a deviation from that place in the frame."""
        track = channel.link.track.aged(time - channel.stamp)
        unheard = unheard_age(track.age, time, self.delay, self.period)
        age = jnp.where(channel.is_heard, track.age, unheard)
        return Track(track.motion.at[0].add(-place), track.words, age)

    def receive(
        self, onboard: Onboard, channel: Channel, time: Scalar, message: Message
    ) -> tuple[Channel, Flag]:
        """A message that is damaged, stale, repeated or from the future counts as lost."""
        stamp, words, auxiliary = message.time, message.words, message.auxiliary
        if self.standard is not None:
            wrap = self.standard.wrap
            stamp += jnp.floor((time - stamp) / wrap + 0.5) * wrap
            words, auxiliary = self._plain(message.motion, words), jnp.zeros(self.outputs)
        is_taken = is_word(jnp.concatenate([message.motion, auxiliary, words])).all()
        is_taken &= (stamp < time + self.earliest) & (stamp > time - self.delay - LATEST)
        motion, link, number = message.motion, channel.link, jnp.floor(stamp / self.period + 0.5)
        if onboard.estimator is not None:  # it runs in packet time
            motion, stamp = extrapolate(motion, number * self.period - stamp), number * self.period
        is_first = link.is_joining & ~channel.is_heard  # pyright: ignore
        is_taken &= (stamp > channel.stamp + self.period / 4) | is_first
        first = jnp.where(message.sequence > 0, number - message.sequence, channel.first)
        restarts = (first != channel.first) & (stamp - channel.restarted > RESTART_INTERVAL)
        # A sender that started with the follower has the state that the estimator starts from.
        is_in_step = is_first & (message.sequence > 0) & (first == channel.first)
        is_in_step &= channel.is_known | (message.sequence == 1)
        is_joining = link.is_joining & ~is_in_step  # pyright: ignore
        link = dataclasses.replace(link, is_joining=is_joining)
        is_fresh = is_joining | restarts | (stamp - channel.stamp > LINK_TIMEOUT + self.period / 2)
        packet = Packet(
            self.in_frame(motion, stamp),
            auxiliary,
            words,
            jnp.array(True),
            self._mode(number),
            self.period,
        )
        if onboard.estimator is not None:
            last = jnp.where(
                is_taken & ~is_fresh, jnp.floor(channel.stamp / self.period + 0.5), number
            )
            link = self._caught_up(onboard, link, packet, last + 1, number)
        link = onboard.receive(link, packet, is_fresh)
        yes, restarted = (
            jnp.array(True),
            jnp.where(restarts & channel.is_heard, stamp, channel.restarted),
        )
        taken = Channel(link, stamp, yes, yes, jnp.where(is_fresh, first, channel.first), restarted)
        return chosen(is_taken, taken, channel), is_taken

    def _caught_up(
        self, onboard: Onboard, link: Link, like: Packet, first: Scalar, end: Scalar
    ) -> Link:
        """After the packets from `first` and before `end`, which were lost."""

        def lose(carry: tuple[Scalar, Link]) -> tuple[Scalar, Link]:
            lost = dataclasses.replace(like, delivered=jnp.array(False), mode=self._mode(carry[0]))
            return carry[0] + 1, onboard.receive(carry[1], lost, jnp.array(False))

        turns = math.ceil(LINK_TIMEOUT / self.period) + 1
        return bounded_while(turns, lambda carry: carry[0] < end, lose, (first, link))[1]
