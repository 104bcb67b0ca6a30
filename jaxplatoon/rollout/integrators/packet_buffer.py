"""A radio's packets in a run: when they are sent, and those that are still under way."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import ticks_until
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Delayed, Held, Inputs, LoopState
from jaxplatoon.model.network import Network, after_packet, earlier_track, initial_network
from jaxplatoon.model.onboard import Onboard, Track
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.delay_line import Ring
from jaxplatoon.rollout.integrators.slots import Slots


class PacketBuffer(eqx.Module):
    """The packet buffer.

    Attributes:
        number: of the newest packet.
        tracks: as of each earlier one.
        sent: the honest messages, if a replay needs them.
        frozen: for each forgery that freezes, the last honest message up to its start.
    """

    number: Int[Array, ""]
    network: Network
    tracks: Ring[Track]
    sent: Ring[Messages] | None
    frozen: tuple[Messages | None, ...]
    period: float = eqx.field(static=True)

    @staticmethod
    def start(
        study: Study, software: Onboard, state: LoopState, sent: Messages, slots: Slots
    ) -> "PacketBuffer":
        assert study.radio is not None
        period, recalls = study.radio.period, [each.recalls for each in study.forgeries]
        times = jnp.arange(-slots.tracks, 0) * period
        return PacketBuffer(
            jnp.array(-1),
            initial_network(study, software, state, sent),
            Ring(jax.vmap(lambda time: earlier_track(study, sent, time))(times)),
            Ring.filled(sent, slots.packets) if "delay" in recalls else None,
            tuple(sent if each == "start" else None for each in recalls),
            period,
        )

    def at(
        self,
        study: Study,
        software: Onboard,
        time: Array,
        slack: float,
        inputs: Inputs,
        state: LoopState,
    ) -> "PacketBuffer":
        """After any packet that is due by then. `inputs` are read `slack` after its stamp."""
        number = ticks_until(time, self.period)
        replays = [
            self._replayed(number, getattr(each, "delay")) if each.recalls == "delay" else None  # noqa: B009
            for each in study.forgeries
        ]

        def sent() -> tuple[Network, tuple[Messages | None, ...]]:
            frozen = list(self.frozen)
            for k, (forgery, clock) in enumerate(zip(study.forgeries, inputs.clocks, strict=True)):
                if (held := frozen[k]) is not None:
                    # The message is placed in the frame of the freeze's start.
                    early = forgery.start - clock
                    live = loop.sent_messages(study, inputs, self.network.with_auxiliaries(state))
                    live = live.at[:, 0].add(-study.platoon.cruise_speed * (early + slack))
                    frozen[k] = jnp.where(early > -2 * slack, live, held)
            recalled = (
                x if y is None else Delayed(y) for x, y in zip(replays, frozen, strict=True)
            )
            given = number, inputs, state, Held(recalled=tuple(recalled))
            return after_packet(study, software, self.network, *given), tuple(frozen)

        network, frozen = jax.lax.cond(
            number > self.number, sent, lambda: (self.network, self.frozen)
        )
        return dataclasses.replace(self, number=number, network=network, frozen=frozen)

    def _replayed(self, number: Int[Array, ""], delay: Float[Array, ""]) -> Delayed:
        """The message of that long ago, on the straight line between two."""
        assert self.sent is not None
        whole = jnp.floor(delay / self.period).astype(int)
        older = delay / self.period - whole
        newer = jnp.where(whole > 0, 1 - older, 0.0)
        past = older * self.sent[number - whole - 1] + newer * self.sent[number - whole]
        return Delayed(past, 1 - older - newer)

    def arrived(self, time: Float[Array, ""]) -> tuple[Track, Float[Array, ""]]:
        """The tracks as of the last packet that was stamped by `time`, and that stamp."""
        number = ticks_until(time, self.period)
        return self.tracks.read(number, self.number, self.network.links.track), number * self.period

    def filed(self) -> "PacketBuffer":
        """As a step ends."""
        return dataclasses.replace(
            self,
            tracks=self.tracks.with_value(self.number, self.network.links.track),
            sent=self.sent and self.sent.with_value(self.number, self.network.last.sent),
        )
