"""What an honest link does to packets: noise, and a radio's sampling, delay and loss."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.exponential import discretise_zoh
from jaxplatoon.model.fusion import total
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.vehicle import Each, Motion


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


def extrapolated(motion: Motion, age: Float[Array, "*batch"] | float) -> list[Each]:
    """Where a vehicle is `age` later, if it keeps its acceleration."""
    position, speed, acceleration = motion
    position += (speed + acceleration * age / 2) * age
    return [position, speed + acceleration * age, acceleration]


def extrapolate(
    state: Float[Array, "... 3"], age: Float[Array, ""] | float
) -> Float[Array, "... 3"]:
    return jnp.stack(extrapolated(jnp.moveaxis(state, -1, 0), age), axis=-1)


class Block(eqx.Module):
    """A matrix, or its diagonal, that acts on the first axis of an array."""

    entries: Float[Array, "..."]
    is_diagonal: bool = eqx.field(static=True)

    def __matmul__(self, vectors: Float[Array, "column link *batch"]) -> Array:
        if self.is_diagonal:
            return self.entries[:, None] * vectors
        return total(self.entries[:, k, None] * each for k, each in enumerate(vectors))


class Blocks(eqx.Module):
    """The parts of a `SampledObserver` that are neither zero nor the identity.

    From one packet to the next z' = `transition` z + `drive` x, and y = `output` z. The innovation
    enters the estimates of z, y^a and x^a through the three `gains`.
    """

    transition: Block
    drive: Block
    output: Block
    gains: tuple[Block, Block, Block]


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

    def blocks(self) -> Blocks:
        """Each has a leading axis for the mode."""
        auxiliary, is_diagonal = self.observer.auxiliary, len(self.observer.channels) > 1
        size, modes = auxiliary.states, jnp.arange(auxiliary.modes)
        output = jax.vmap(lambda mode: auxiliary.output(mode, jnp.eye(size)).T)(modes)
        gains = jnp.split(self.gain, [size, size + auxiliary.outputs], axis=1)
        transition, drive, output, *gains = (
            Block(jnp.diagonal(each, axis1=1, axis2=2) if is_diagonal else each, is_diagonal)
            for each in (self.transition[:, :size, :size], self.drive[:, :size], output, *gains)
        )
        return Blocks(transition, drive, output, (gains[0], gains[1], gains[2]))

    def error_transitions(self) -> Float[Array, "mode chi chi"]:
        """What one delivered packet does to the estimation error."""
        observer, size = self.observer, self.observer.states
        silence = jnp.zeros((size, 3 + observer.auxiliary.outputs))
        innovations = jax.vmap(lambda mode: observer.innovation(mode, jnp.eye(size), silence).T)(
            jnp.arange(observer.auxiliary.modes)
        )
        return self.transition + self.gain @ innovations
