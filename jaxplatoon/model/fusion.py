"""Forms of arithmetic that steer which operations XLA fuses into one loop."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


def stored(tree: PyTree) -> PyTree:
    """The same values, each computed once in a loop of its own, if two or more loops read it.

    XLA repeats cheap work inside every loop that reads its result, so each stage of a step would
    redo all the earlier ones; and a loop that also looks up a row is not vectorised. XLA never
    repeats a division. The barrier hides from it that this one is by 1, and LLVM then drops it.
    """

    def divided(values: Array) -> Array:
        numbers = values.astype(float) if values.dtype == bool else values
        numbers, ones = jax.lax.optimization_barrier((numbers, jnp.ones_like(numbers)))
        return jax.lax.div(numbers, jax.lax.stop_gradient(ones)).astype(values.dtype)

    return jax.tree.map(divided, tree)


def flat(values: Array, leading: int = 0) -> Array:
    """With one axis after the `leading` ones, for an array that is only copied.

    LLVM unrolls a copy along a short last axis into single numbers, and vectorises a flat one.
    """
    return values.reshape(*values.shape[:leading], -1)


def unstacked(values: Array) -> list[Array]:
    """Its rows, in a form whose gradient is a plain copy.

    That of a slice is a padding, which keeps the loop that it is fused into from vectorising. XLA
    fuses any join too, except one along the last of two or more axes.
    """
    rows = jnp.split(values.reshape(1, -1), len(values), axis=1)
    return [row.reshape(values.shape[1:]) for row in rows]


def total(terms: Iterable[Array]) -> Array:
    """Unlike a matrix product or a reduction, a short sum fuses with its neighbours."""
    return functools.reduce(operator.add, terms)
