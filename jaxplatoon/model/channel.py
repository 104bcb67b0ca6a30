"""What an honest link does to packets: noise, and a radio's sampling, delay and loss.

Random numbers are either drawn beforehand into a table, or by the step itself from a key.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model.counter import Key, normals, uniforms
from jaxplatoon.model.message import Drift
from jaxplatoon.model.signal import entry
from jaxplatoon.model.vehicle import Motion

Packets = Float[Array, "link packet"]
TICK_SLACK = 1e-4
"""In periods. A time so far short of a tick is that tick, rounded."""


def ticks_until(time: Float[Array, ""], period: float) -> Int[Array, ""]:
    """The number of the last multiple of `period` up to `time`."""
    return jnp.floor(time * (1 / period)).astype(int)


def packet_number(time: Float[Array, "*shape"], period: float) -> Float[Array, "*shape"]:
    """Of the last packet that is stamped by that time. It is a float, to hold a Unix clock's."""
    return jnp.floor(time / period + TICK_SLACK)


def packet_number_before(time: Float[Array, "*shape"], period: float) -> Float[Array, "*shape"]:
    return -packet_number(-time, period) - 1


class Noise(eqx.Module):
    """Samples of unit variance, one a `period`, joined by straight lines and scaled."""

    deviations: Float[Array, " packet"]
    samples: Float[Array, "sample link packet"]
    period: float = eqx.field(static=True)

    def start(self, links: int) -> PyTree:
        return None

    def around(self, state: PyTree, number: Int[Array, ""]) -> tuple[PyTree, Packets, Packets]:
        """The state, that sample and the next. Each call may ask for at most one sample more."""
        before, after = jax.lax.dynamic_slice_in_dim(self.samples, number, 2)
        return state, before, after

    def line_at(
        self, time: Float[Array, ""], state: PyTree = None
    ) -> tuple[PyTree, Packets, Packets]:
        """The state, the noise at `time`, and its slope there."""
        number = jnp.maximum(ticks_until(time, self.period), 0)
        state, before, after = self.around(state, number)
        slope = (after - before) * (self.deviations / self.period)
        return state, self.deviations * before + (time - number * self.period) * slope, slope


class CounterNoise(Noise):
    """The same first-order autoregression, with no table. `memory` is its lag-one correlation."""

    key: Key
    memory: Float[Array, ""]

    def _following(self, sample: Packets, number: Int[Array, ""]) -> Packets:
        fresh = normals(self.key, number, *sample.shape)
        return self.memory * sample + jnp.sqrt(1 - self.memory**2) * fresh

    def start(self, links: int) -> tuple[Int[Array, ""], Packets, Packets]:
        first = normals(self.key, jnp.array(0), links, self.deviations.size)
        return jnp.array(-1), first, first

    def around(self, state: PyTree, number: Int[Array, ""]) -> tuple[PyTree, Packets, Packets]:
        last, before, after = state
        following = self._following(after, number + 1)
        before, after = (
            jnp.where(number > last, after, before),
            jnp.where(number > last, following, after),
        )
        return (jnp.maximum(number, last), before, after), before, after


class Losses(eqx.Module):
    """Gilbert's two-state chain, drawn as it goes, and outages.

    Attributes:
        chances: that a packet is lost: the first, one after a delivery, and one after a loss.
        outages: when each starts and ends.
        jammed: the links that each reaches.
    """

    key: Key
    chances: Float[Array, "3"]
    outages: Float[Array, "outage 2"]
    jammed: Bool[Array, "outage link"]


class Radio(eqx.Module):
    """Packet k is stamped k * `period`, and arrives `delay` later unless it is lost.

    It has either the table `delivered` or `losses`. `message` names a standard one.
    """

    delay: Float[Array, ""]
    delivered: Bool[Array, "packet link"] | None
    period: float = eqx.field(static=True)
    losses: Losses | None = None
    drift: Drift | None = None
    message: str | None = eqx.field(static=True, default=None)

    def may_lose(self) -> bool:
        if self.losses is None:
            return not np.all(self.delivered)
        return bool(self.losses.chances[0] > 0 or np.any(self.losses.jammed))

    def with_room(self, outages: int) -> "Radio":
        """With idle outages up to that number, so that it stacks with radios that have more."""
        if (losses := self.losses) is None or len(losses.outages) == outages:
            return self
        spare = (0, outages - len(losses.outages)), (0, 0)
        padded = (np.pad(each, spare) for each in (losses.outages, losses.jammed))
        return dataclasses.replace(self, losses=Losses(losses.key, losses.chances, *padded))  # pyright: ignore

    def delivers(
        self, was_lost: Bool[Array, " link"], number: Int[Array, ""]
    ) -> tuple[Bool[Array, " link"], Bool[Array, " link"]]:
        """The state of the chain of losses after that packet, and where the packet arrives."""
        if (losses := self.losses) is None:
            return was_lost, entry(self.delivered, number)
        first, after_delivery, after_loss = losses.chances
        chance = jnp.where(number == 0, first, jnp.where(was_lost, after_loss, after_delivery))
        is_lost = uniforms(losses.key, number, was_lost.size)[0] < chance
        stamp = number * self.period + 1e-9
        during = (stamp >= losses.outages[:, :1]) & (stamp < losses.outages[:, 1:])
        return is_lost, ~(is_lost | (during & losses.jammed).any(axis=0))


def extrapolated(motion: Motion, age: Float[Array, "*batch"] | float) -> list[Array]:
    """Where a vehicle is `age` later, if it keeps its acceleration."""
    position, speed, acceleration = motion
    position += (speed + acceleration * (age / 2)) * age
    return [position, speed + acceleration * age, acceleration]


def extrapolate(
    state: Float[Array, "... 3"], age: Float[Array, ""] | float
) -> Float[Array, "... 3"]:
    return jnp.stack(extrapolated(jnp.moveaxis(state, -1, 0), age), axis=-1)
