"""The packets of a sampled run: those under way, and what the receivers make of them."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model import loop, onboard
from jaxplatoon.model.channel import Blocks
from jaxplatoon.model.fusion import unstacked
from jaxplatoon.model.loop import Delayed, Exchange, Held, Inputs, LoopState
from jaxplatoon.model.onboard import Estimates, Packet, Track
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.batching import behind_leader, widened
from jaxplatoon.rollout.integrators.sampled.delay_line import Ring
from jaxplatoon.rollout.integrators.sampled.slots import Slots
from jaxplatoon.rollout.totals import squared_norm

Messages = Float[Array, "link message batch"]


def track_of(study: Study, offsets: Float[Array, "link 3 #batch"], messages: Messages) -> Track:
    """Of messages that have just come. `offsets` are the senders' places in the moving frame."""
    state, words = messages[:, :3] - offsets, messages[:, study.packet_size :]
    words = None if study.controller.is_linear else words.swapaxes(0, 1)
    return Track(state.swapaxes(0, 1), words, jnp.zeros_like(state[:, 0]))


class Network(eqx.Module):
    """As of the newest packet. Its `senders` and `insiders` stand for those of `LoopState`.

    Attributes:
        frozen: for each forgery that freezes, the last honest message up to its start.
        last: the packet's exchange.
        missed: the squared norm of its false state less the estimate.
    """

    track: Track
    estimates: Estimates | None
    senders: Float[Array, "z sender batch"]
    insiders: Float[Array, "z link batch"]
    frozen: tuple[Messages | None, ...]
    last: Exchange
    missed: Float[Array, "link batch"]

    def estimated(self) -> Float[Array, "link packet batch"]:
        if self.estimates is None:
            return jnp.zeros_like(self.last.injected)
        return jnp.concatenate([self.estimates.state, self.estimates.auxiliary]).swapaxes(0, 1)


class Air(eqx.Module):
    """The observer runs in packet time, so a delay only decides when a track may be read.

    Attributes:
        tracks: by the packet's number.
        sent: the honest messages, if a replay needs them.
    """

    tracks: Ring[Track]
    sent: Ring[Messages] | None

    def with_packet(self, number: Int[Array, " #batch"], network: Network) -> "Air":
        sent = self.sent and self.sent.with_value(number, network.last.sent)
        return Air(self.tracks.with_value(number, network.track), sent)

    def track(self, number: Int[Array, " #batch"]) -> Track:
        """As of that packet. Its state is a list."""
        track = self.tracks[number]
        return dataclasses.replace(track, state=unstacked(track.state))

    def replayed(self, number: Int[Array, " #batch"], packets: Float[Array, " #batch"]) -> Delayed:
        """The message of so many packets ago, on the straight line between two."""
        assert self.sent is not None
        whole = jnp.floor(packets).astype(int)
        older = packets - whole
        newer = jnp.where(whole > 0, 1 - older, 0.0)
        past = older * self.sent[number - whole - 1] + newer * self.sent[number - whole]
        return Delayed(past, 1 - older - newer)


@dataclasses.dataclass(frozen=True)
class Radios:
    """`study` has the batch as its last axis. Inputs are read `slack` after a packet's stamp."""

    batch: Batch
    study: Study
    period: float
    slack: float

    def start(
        self, state: LoopState, sent: Messages, first: Track, slots: Slots
    ) -> tuple[Network, Air]:
        """The platoon is already formed, so each follower knows how its neighbours were moving."""
        study = self.study

        def earlier(age: Float[Array, ""]) -> Track:
            return dataclasses.replace(first.aged(age), silence=first.silence)

        tracks = jax.vmap(earlier)(jnp.arange(-slots.tracks, 0) * self.period)
        recalls, estimates = [forgery.recalls for forgery in study.forgeries], None
        if study.observer:
            size = self.batch.layout().observer.auxiliary.states  # pyright: ignore
            estimates = Estimates(
                *jnp.split(state.observers.swapaxes(0, 1), [size, state.observers.shape[1] - 3])
            )
        network = Network(
            earlier(jnp.array(-self.period)),
            estimates,
            state.senders.swapaxes(0, 1),
            state.insiders.swapaxes(0, 1),
            tuple(sent if each == "start" else None for each in recalls),
            Exchange(sent, sent, jnp.zeros_like(sent[:, : study.packet_size])),
            first.silence,
        )
        past = Ring.filled(sent, slots.packets) if "delay" in recalls else None
        return widened((network, Air(Ring(tracks), past)), self.batch.size)

    def after_packet(
        self,
        network: Network,
        air: Air,
        number: Int[Array, " #batch"],
        inputs: Inputs,
        state: LoopState,
        own: list[Float[Array, "follower batch"]],
        blocks: Blocks | None,
        delivered: Bool[Array, "link #batch"],
    ) -> Network:
        study, senders, insiders = self.study, network.senders, network.insiders
        state = dataclasses.replace(
            state, senders=senders.swapaxes(0, 1), insiders=insiders.swapaxes(0, 1)
        )
        frozen, held = self._recalled(network, air, number, inputs, state)
        passed = self.batch.map(loop.exchange, inputs, state, held)
        # Unless it is made from the state, the false data may be the same for the whole batch.
        injected = passed.injected if study.forgeries or study.has_insider else inputs.attack
        ahead = behind_leader(inputs.leader[:3], jnp.stack(own))
        words = passed.received[:, study.packet_size :].swapaxes(0, 1)
        packet = Packet(
            jax.vmap(study.graph.from_senders)(ahead),
            (injected + inputs.noise).swapaxes(0, 1),
            None if network.track.words is None else words,
            delivered,
        )
        predicted = network.track.aged(self.period)
        estimates, track = onboard.receive(blocks, network.estimates, predicted, packet)
        if blocks:
            offsets = self.batch.map(lambda each: each.platoon.frame_offsets()[:-1].T)
            senders = blocks.transition @ senders + blocks.drive @ (ahead + offsets)
        if blocks and study.has_insider:
            insiders = blocks.transition @ insiders + blocks.drive @ inputs.lie.swapaxes(0, 1)
        missed = [injected[:, k] - (estimates.state[k] if estimates else 0.0) for k in range(3)]
        return Network(track, estimates, senders, insiders, frozen, passed, squared_norm(missed))

    def _recalled(
        self,
        network: Network,
        air: Air,
        number: Int[Array, " #batch"],
        inputs: Inputs,
        state: LoopState,
    ) -> tuple[tuple[Messages | None, ...], Held]:
        """The message that each freeze keeps, and the old one that each forgery reuses."""
        study, frozen, recalled = self.study, [], []
        for forgery, time, held in zip(study.forgeries, inputs.clocks, network.frozen, strict=True):
            if held is not None:
                # The message is placed in the frame of the freeze's start.
                early, live = (
                    forgery.start - time,
                    self.batch.map(loop.sent_messages, inputs, state),
                )
                fresh = live.at[:, 0].add(-study.platoon.cruise_speed * (early + self.slack))
                held = jnp.where(early > -2 * self.slack, fresh, held)
            frozen.append(held)
            if forgery.recalls == "delay":
                recalled.append(air.replayed(number, getattr(forgery, "delay") / self.period))  # noqa: B009
            else:
                recalled.append(None if held is None else Delayed(held))
        return tuple(frozen), Held(recalled=tuple(recalled))
