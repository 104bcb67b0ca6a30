"""What leaders and attacks have in common: they are piecewise smooth functions of time."""

import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class AbstractSignal(eqx.Module):
    @abstractmethod
    def breakpoints(self) -> Float[Array, " breakpoint"]:
        """The times at which the signal is not smooth. No exact step may cross one."""

    def knots(self) -> Float[Array, " knot"]:
        """Where steps must end: the breakpoints, and any cuts that a sharp feature needs."""
        return self.breakpoints()

    def shortest_feature(self) -> Float[Array, ""] | float:
        """The length of its sharpest spike, in s. Floating point must be able to resolve it."""
        return math.inf

    def jump_times(self) -> tuple[str, ...] | None:
        """The fields that only say when it jumps. None stands for all that move a breakpoint."""
        return None

    def bandwidth(self) -> Float[Array, ""] | float:
        """How fast it varies between breakpoints, in rad/s. This limits the step."""
        return 0.0


def safe_inverse(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / value where that is positive, else 0, with a finite gradient."""
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1.0), 0.0)


def progress(elapsed: Float[Array, ""], rise: Float[Array, ""]) -> Float[Array, ""]:
    """From 0 to 1 in a straight line over `rise`, which may be zero."""
    return jnp.where(elapsed >= rise, 1.0, jnp.where(elapsed > 0, elapsed * safe_inverse(rise), 0))


@jax.custom_jvp
def sine_and_cosine(angle: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """By series, to rounding. On a CPU, `jnp.sin` keeps a whole loop from being vectorised."""
    turns = angle / (2 * math.pi)
    quarter = (turns - jnp.round(turns)) * (math.pi / 2)
    sine = cosine = 0.0
    for k in reversed(range(9)):
        sine = sine * quarter**2 + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * quarter**2 + (-1) ** k / math.factorial(2 * k)

    def doubled(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return 2 * pair[0] * pair[1], 1 - 2 * pair[0] ** 2

    # A loop's results are stored. Else XLA would sum the series for each component that uses it.
    return jax.lax.fori_loop(0, 2, doubled, (quarter * sine, cosine))


@sine_and_cosine.defjvp
def _turned(
    angle: tuple[Array], change: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, cosine = sine_and_cosine(*angle)
    return (sine, cosine), (cosine * change[0], -sine * change[0])


def interval_of(knots: Float[Array, " knot"], time: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.clip(jnp.searchsorted(knots, time, side="right") - 1, 0, knots.shape[0] - 2)
