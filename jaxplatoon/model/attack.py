"""False data that is added to packets: the paper's x^a and y^a.

An attack is a few source signals, and a weight from each source to each link.
"""

from abc import abstractmethod
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.signal import (
    AbstractSignal,
    entry,
    interval_of,
    progress,
    safe_inverse,
)

SHORT_RISE, RISE_PIECES = 0.77, 16
"""A rise shorter than this many seconds is cut into so many steps, since its false acceleration
is a spike. The threshold is no round number, so that users' values do not sit on it."""
Derivatives = tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]


class AbstractInjection(AbstractSignal):
    """False data that acts from `start` until `end`. Subclass it for an attack of your own.

    Attributes:
        weights: how much of each source reaches each link.
        insider: whether the sender's auxiliary system is driven by the false state too.
    """

    insider = False
    weights: eqx.AbstractVar[Float[Array, "source link"]]
    start: eqx.AbstractVar[Float[Array, ""]]
    end: eqx.AbstractVar[Float[Array, ""]]

    @abstractmethod
    def shape(self, elapsed: Float[Array, ""]) -> Float[Array, "source packet"]:
        """The sources, at this time since `start`."""

    @abstractmethod
    def corners(self) -> Float[Array, " corner"]:
        """Where `shape` is not smooth, in time since `start`."""

    def sources(self, time: Float[Array, ""]) -> Float[Array, "source packet"]:
        active = (time >= self.start) & (time < self.end)
        return jnp.where(active, self.shape(time - self.start), 0.0)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.concatenate([jnp.stack([self.start, self.end]), self.start + self.corners()])


class AbstractSmoothInjection(AbstractInjection):
    """It sets in over `rise`, through the onset s(t)."""

    rise: eqx.AbstractVar[Float[Array, ""]]
    onset: eqx.AbstractVar[Literal["quintic", "cubic"]]

    def envelope(self, elapsed: Float[Array, ""]) -> Derivatives:
        u = progress(elapsed, self.rise)
        rate = jnp.where(elapsed < self.rise, safe_inverse(self.rise), 0.0)
        if self.onset == "cubic":
            return u**2 * (3 - 2 * u), 6 * u * (1 - u) * rate, (6 - 12 * u) * rate**2
        bump = u * (1 - u)
        level = u**3 * (10 - 15 * u + 6 * u**2)
        return level, 30 * bump**2 * rate, 60 * bump * (1 - 2 * u) * rate**2

    def false_trajectory(
        self,
        elapsed: Float[Array, ""],
        wave: Derivatives,
        size: Float[Array, ""],
        auxiliary: Float[Array, " y"],
    ) -> Float[Array, "1 packet"]:
        """[q, dq/dt, d²q/dt²] for q = size * s * wave, so that the packet is self-consistent."""
        (s, ds, dds), (w, dw, ddw) = self.envelope(elapsed), wave
        motion = size * jnp.stack([s * w, ds * w + s * dw, dds * w + 2 * ds * dw + s * ddw])
        return jnp.concatenate([motion, auxiliary * (s * w)])[None]

    def corners(self) -> Float[Array, " corner"]:
        return self.rise[None]

    def knots(self) -> Float[Array, " knot"]:
        shares = np.arange(1, RISE_PIECES) / RISE_PIECES
        cuts = self.start + (self.rise < SHORT_RISE) * self.rise * shares
        return jnp.concatenate([self.breakpoints(), cuts])

    def shortest_feature(self) -> Float[Array, ""]:
        return jnp.where(self.rise > 0, self.rise, jnp.inf)

    def jump_times(self) -> tuple[str, ...]:
        return ("end",)

    def bandwidth(self) -> Float[Array, ""]:
        return self.onset_bandwidth()

    def onset_bandwidth(self) -> Float[Array, ""]:
        # `knots` cut the rise, so a very short one need not shorten every step of the run.
        return (self.rise > 0) * 4 / (self.rise + 0.5)


class SineAttack(AbstractSmoothInjection):
    weights: Float[Array, "1 link"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    rise: Float[Array, ""]
    amplitude: Float[Array, ""]
    omega: Float[Array, ""]
    auxiliary: Float[Array, " y"]
    onset: Literal["quintic", "cubic"] = eqx.field(static=True)
    insider: bool = eqx.field(static=True, default=False)

    def shape(self, elapsed: Float[Array, ""]) -> Float[Array, "1 packet"]:
        sine, cosine = jnp.sin(self.omega * elapsed), jnp.cos(self.omega * elapsed)
        wave = (sine, self.omega * cosine, -(self.omega**2) * sine)
        return self.false_trajectory(elapsed, wave, self.amplitude, self.auxiliary)

    def bandwidth(self) -> Float[Array, ""]:
        return abs(self.omega) + self.onset_bandwidth()


class RampAttack(AbstractSmoothInjection):
    weights: Float[Array, "1 link"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    rise: Float[Array, ""]
    slope: Float[Array, ""]
    auxiliary: Float[Array, " y"]
    onset: Literal["quintic", "cubic"] = eqx.field(static=True)
    insider: bool = eqx.field(static=True, default=False)

    def shape(self, elapsed: Float[Array, ""]) -> Float[Array, "1 packet"]:
        wave = (elapsed, jnp.ones_like(elapsed), jnp.zeros_like(elapsed))
        return self.false_trajectory(elapsed, wave, self.slope, self.auxiliary)


class ConstantAttack(AbstractSmoothInjection):
    weights: Float[Array, "1 link"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    rise: Float[Array, ""]
    state: Float[Array, "3"]
    auxiliary: Float[Array, " y"]
    onset: Literal["quintic", "cubic"] = eqx.field(static=True)
    insider: bool = eqx.field(static=True, default=False)

    def shape(self, elapsed: Float[Array, ""]) -> Float[Array, "1 packet"]:
        return self.envelope(elapsed)[0] * jnp.concatenate([self.state, self.auxiliary])[None]


class RecordedAttack(AbstractInjection):
    """Samples that are joined by straight lines, or held. The first and last ones extend."""

    weights: Float[Array, "source link"]
    start: Float[Array, ""]
    end: Float[Array, ""]
    time: Float[Array, " knot"]
    samples: Float[Array, "knot source packet"]
    held: bool = eqx.field(static=True, default=False)
    insider: bool = eqx.field(static=True, default=False)

    def shape(self, elapsed: Float[Array, ""]) -> Float[Array, "source packet"]:
        index = interval_of(self.time, elapsed)
        (start, first), (end, last) = (entry((self.time, self.samples), index + k) for k in (0, 1))
        share = (
            elapsed - start >= end - start if self.held else progress(elapsed - start, end - start)
        )
        return first + share * (last - first)

    def corners(self) -> Float[Array, " corner"]:
        return self.time

    def jump_times(self) -> tuple[str, ...]:
        return ("start", "end", "time") if self.held else ("end",)
