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
        numbers = values.astype(jnp.result_type(values, float))
        numbers, ones = jax.lax.optimization_barrier((numbers, jnp.ones_like(numbers)))
        return (numbers / jax.lax.stop_gradient(ones)).astype(values.dtype)

    return jax.tree.map(divided, tree)


def total(terms: Iterable[Array]) -> Array:
    """Unlike a matrix product or a reduction, a short sum fuses with its neighbours."""
    return functools.reduce(operator.add, terms)
