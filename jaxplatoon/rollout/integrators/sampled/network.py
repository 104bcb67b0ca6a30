"""What is under way in a sampled run: packets on the radio, and readings in the sensor."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model import loop, onboard
from jaxplatoon.model.channel import SampledObserver, extrapolate
from jaxplatoon.model.forgery import Messages
from jaxplatoon.model.loop import Delayed, Exchange, Held, Inputs, LoopState
from jaxplatoon.model.onboard import Track
from jaxplatoon.model.sensor import Reading, scene_of
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.sampled.delay_line import Ring, slots_for


def count(time: Float[Array, "*step"], period: float) -> Int[Array, "*step"]:
    """The number of the last multiple of `period` up to `time`."""
    return jnp.floor(time / period).astype(int)


class Network(eqx.Module):
    """The observer runs in packet time, so a delay only decides when a track may be read.

    Attributes:
        tracks: by the packet's number.
        sent: the honest messages, if a replay needs them.
        frozen: for each forgery that freezes, the last honest message up to its start.
        last: the newest packet's exchange.
    """

    tracks: Ring[Track]
    sent: Ring[Messages] | None
    frozen: tuple[Messages | None, ...]
    last: Exchange

    @staticmethod
    def start(study: Study, sent: Messages) -> "Network":
        """The platoon is already formed, so each follower knows how its neighbours were moving."""
        assert study.radio is not None
        period = study.radio.period
        slots = slots_for(study.run.lookback, period)

        def earlier(age: Float[Array, ""]) -> Track:
            return Track(Track(sent, jnp.zeros(())).aged(age).message, jnp.zeros(len(sent)))

        recalls = [forgery.recalls for forgery in study.forgeries]
        return Network(
            Ring(jax.vmap(earlier)((jnp.arange(slots) - slots) * period)),
            Ring(jnp.broadcast_to(sent, (slots, *sent.shape))) if "delay" in recalls else None,
            tuple(sent if each == "start" else None for each in recalls),
            Exchange(sent, sent, jnp.zeros_like(sent[:, : study.packet_size])),
        )

    def after_packet(
        self,
        study: Study,
        sampled: SampledObserver | None,
        number: Int[Array, ""],
        inputs: Inputs,
        state: LoopState,
        slack: float,
    ) -> tuple["Network", LoopState]:
        """`inputs` are those of `slack` after the packet's stamp."""
        assert study.radio is not None
        period, live = study.radio.period, loop.sent_messages(study, inputs, state)
        frozen, recalled = [], []
        for forgery, time, held in zip(study.forgeries, inputs.clocks, self.frozen, strict=True):
            if held is not None:
                # The message is placed in the frame of the freeze's start.
                early = forgery.start - time
                fresh = live.at[:, 0].add(-study.platoon.cruise_speed * (early + slack))
                held = jnp.where(early > -2 * slack, fresh, held)
            frozen.append(held)
            if forgery.recalls == "delay":
                recalled.append(self._replayed(number, getattr(forgery, "delay") / period))  # noqa: B009
            else:
                recalled.append(None if held is None else Delayed(held))
        passed = loop.exchange(study, inputs, state, Held(recalled=tuple(recalled)))
        predicted, delivered = self.tracks[number - 1].aged(period), study.radio.delivered[number]
        state, track = onboard.receive(
            study, sampled, inputs, state, predicted, passed.received, delivered
        )
        sent = self.sent and self.sent.with_value(number, live)
        return Network(self.tracks.with_value(number, track), sent, tuple(frozen), passed), state

    def _replayed(self, number: Int[Array, ""], packets: Float[Array, ""]) -> Delayed:
        """The message of so many packets ago, on the straight line between two."""
        assert self.sent is not None
        whole = jnp.floor(packets).astype(int)
        older = packets - whole
        newer = jnp.where(whole > 0, 1 - older, 0.0)
        past = older * self.sent[number - whole - 1] + newer * self.sent[number - whole]
        return Delayed(past, 1 - older - newer)

    def track(self, study: Study, number: Int[Array, ""], time: Float[Array, ""]) -> Track:
        """As of that packet, carried forward to `time`."""
        assert study.radio is not None
        return self.tracks[number].aged(time - number * study.radio.period)


def first_scenes(study: Study, inputs: Inputs, state: LoopState) -> Ring[Reading]:
    """Those from before the run, when every vehicle is taken to have kept its first speed."""
    assert study.sensor is not None
    period, steady = study.sensor.period, jnp.array([1.0, 1.0, 0.0])
    ahead, own = loop.vehicles_ahead(study, inputs, state) * steady, state.followers * steady

    def scene(time: Float[Array, ""]) -> Reading:
        return scene_of(study.platoon, extrapolate(ahead, time), extrapolate(own, time))

    times = period * jnp.arange(slots_for(study.run.lookback, period)) - study.sensor.delay
    return Ring(jax.vmap(scene)(times))
