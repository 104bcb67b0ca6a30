"""What an honest link does to packets: noise, and a radio's sampling, delay and loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.exponential import discretise_zoh
from jaxplatoon.model.observer import Mode, Observer


class Noise(eqx.Module):
    """Samples of unit variance, one a `period`, joined by straight lines and scaled."""

    deviations: Float[Array, " packet"]
    samples: Float[Array, "sample link packet"]
    period: float = eqx.field(static=True)

    def line_at(
        self, time: Float[Array, ""]
    ) -> tuple[Float[Array, "link packet"], Float[Array, "link packet"]]:
        """The noise at `time`, and its slope there."""
        index = jnp.clip(jnp.floor(time / self.period).astype(int), 0, self.samples.shape[0] - 2)
        before, after = self.deviations * jax.lax.dynamic_slice_in_dim(self.samples, index, 2)
        slope = (after - before) / self.period
        return before + (time - index * self.period) * slope, slope


class Radio(eqx.Module):
    """Packet k is stamped k * `period`, and arrives `delay` later if it is `delivered`."""

    delay: Float[Array, ""]
    delivered: Bool[Array, "packet link"]
    period: float = eqx.field(static=True)


def extrapolate(
    state: Float[Array, "... 3"], age: Float[Array, ""] | float
) -> Float[Array, "... 3"]:
    """Where a vehicle is `age` later, if it keeps its acceleration."""
    position, speed, acceleration = jnp.moveaxis(state, -1, 0)
    position += (speed + acceleration * age / 2) * age
    return jnp.stack([position, speed + acceleration * age, acceleration], axis=-1)


class SampledObserver(eqx.Module):
    """The auxiliary system and the observer in packet time.

    Sender and receiver both hold each sample, and the mode, until the next packet. An honest
    packet therefore leaves no innovation, however stale it is. The innovation enters through
    the integral of exp(A_e s) L over a period, which tends to the continuous observer.
    """

    transition: Float[Array, "mode chi chi"]
    drive: Float[Array, "mode chi 3"]
    gain: Float[Array, "mode chi y"]
    observer: Observer

    @staticmethod
    def of(observer: Observer, period: float) -> "SampledObserver":
        error, packet = observer.matrices()
        drift = jax.vmap(jax.jacfwd(observer.drift, 1), (0, None, None))(
            jnp.arange(observer.auxiliary.modes), jnp.zeros(observer.states), jnp.zeros(3)
        )
        transition, drive = discretise_zoh(drift, packet[..., :3], period)
        _, gain = discretise_zoh(error, packet[..., 3:], period)
        return SampledObserver(transition, drive, gain, observer)

    def advance_sender(
        self, mode: Mode, state: Float[Array, "... z"], sample: Float[Array, "... 3"]
    ) -> Float[Array, "... z"]:
        size = self.observer.auxiliary.states
        return state @ self.transition[mode, :size, :size].T + sample @ self.drive[mode, :size].T

    def advance(
        self,
        mode: Mode,
        state: Float[Array, "link chi"],
        packet: Float[Array, "link packet"],
        delivered: Bool[Array, " link"],
    ) -> Float[Array, "link chi"]:
        """One period on. For a lost packet, `packet` holds the receiver's prediction of it."""
        innovation = delivered[:, None] * self.observer.innovation(mode, state, packet)
        predicted = state @ self.transition[mode].T + packet[:, :3] @ self.drive[mode].T
        return predicted + innovation @ self.gain[mode].T

    def error_transitions(self) -> Float[Array, "mode chi chi"]:
        """What one delivered packet does to the estimation error."""
        size = self.observer.states
        silence = jnp.zeros((size, 3 + self.observer.auxiliary.outputs))
        return jax.vmap(
            lambda mode: self.advance(mode, jnp.eye(size), silence, jnp.ones(size, bool)).T
        )(jnp.arange(self.observer.auxiliary.modes))
