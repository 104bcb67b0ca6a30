"""Maxima and minima whose gradients survive rounding, and that take the first at a tie.

JAX differentiates a maximum by testing which entry equals it. XLA may compute an entry twice, with
different rounding, and then none does: the gradient is zero or NaN. These compare instead.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree


def larger(first: Float[Array, "..."] | float, second: Float[Array, "..."] | float) -> Array:
    return jnp.where(first < second, second, first)


def smaller(first: Float[Array, "..."] | float, second: Float[Array, "..."] | float) -> Array:
    return jnp.where(second < first, second, first)


def chosen(condition: Bool[ArrayLike, "..."], first: PyTree, second: PyTree) -> PyTree:
    """`jnp.where` for two pytrees. The condition's axes are the leading ones of each array."""

    def where(x: Array, y: Array) -> Array:
        spare = max(jnp.ndim(x), jnp.ndim(y), jnp.ndim(condition)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * spare), x, y)

    return jax.tree.map(where, first, second)


def largest(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    return _extreme(values, axis, True)


def smallest(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    return _extreme(values, axis, False)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extreme(values: Float[Array, "..."], axis: int, is_top: bool) -> Float[Array, "..."]:
    return values.max(axis) if is_top else values.min(axis)


@_extreme.defjvp
def _extreme_jvp(
    axis: int, is_top: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    place = (jnp.argmax if is_top else jnp.argmin)(values, axis, keepdims=True)
    is_chosen = jax.lax.broadcasted_iota(int, values.shape, axis) == place
    return _extreme(values, axis, is_top), jnp.where(is_chosen, change, 0.0).sum(axis)
