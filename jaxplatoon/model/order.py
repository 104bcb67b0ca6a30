"""Maxima and minima whose gradients survive rounding.

JAX differentiates a maximum by testing which entry equals it. XLA may compute an entry twice, with
different rounding, and then none does: the gradient comes out as zero or NaN. These compare the
entries instead, and at a tie take the first.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def larger(first: Float[Array, "..."] | float, second: Float[Array, "..."] | float) -> Array:
    return jnp.where(first < second, second, first)


def smaller(first: Float[Array, "..."] | float, second: Float[Array, "..."] | float) -> Array:
    return jnp.where(second < first, second, first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    return values.max(axis)


@largest.defjvp
def _largest_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    places = jax.lax.broadcasted_iota(int, values.shape, axis)
    is_largest = places == values.argmax(axis, keepdims=True)
    return values.max(axis), jnp.where(is_largest, change, 0.0).sum(axis)


def smallest(values: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    return -largest(-values, axis)
