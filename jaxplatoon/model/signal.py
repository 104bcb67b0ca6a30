"""What leaders and attacks have in common: they are piecewise smooth functions of time."""

import math
from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.codegen.search import rank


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


def entry(table: PyTree, index: Int[Array, ""]) -> PyTree:
    """That row of each array. An index outside the table gives the nearest row."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        table,
    )


def passed(knots: Float[Array, " knot"], time: Float[Array, "*time"]) -> Int[Array, "*time"]:
    """How many of the sorted `knots` lie at or before `time`."""
    return jnp.vectorize(lambda each: rank(knots, each))(time)


def interval_of(knots: Float[Array, " knot"], time: Float[Array, ""]) -> Int[Array, ""]:
    return jnp.clip(passed(knots, time) - 1, 0, knots.shape[0] - 2)
