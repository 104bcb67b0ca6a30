"""What leaders and attacks have in common: they are piecewise smooth functions of time."""

from abc import abstractmethod

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class AbstractSignal(eqx.Module):
    @abstractmethod
    def breakpoints(self) -> Float[Array, " breakpoint"]:
        """The times at which the signal is not smooth. No exact step may cross one."""

    def bandwidth(self) -> Float[Array, ""] | float:
        """How fast it varies between breakpoints, in rad/s. This limits the step."""
        return 0.0


def safe_inverse(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / value where that is positive, else 0, with a finite gradient."""
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1.0), 0.0)


def progress(elapsed: Float[Array, ""], rise: Float[Array, ""]) -> Float[Array, ""]:
    """From 0 to 1 in a straight line over `rise`, which may be zero."""
    return jnp.where(elapsed >= rise, 1.0, jnp.where(elapsed > 0, elapsed * safe_inverse(rise), 0))


def interval_of(knots: Float[Array, " knot"], time: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.clip(jnp.searchsorted(knots, time, side="right") - 1, 0, knots.shape[0] - 2)
