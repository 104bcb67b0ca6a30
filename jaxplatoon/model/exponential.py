"""Matrix exponentials made of products alone.

`jax.scipy.linalg.expm` branches on the norm and solves a linear system. Under `vmap` and `grad`
that compiles and runs slowly, so here the caller says how far to scale down.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

TAYLOR_ORDER = 12
"""Enough for double precision while the scaled matrix has a norm below 1/2."""


def exponential(matrix: Float[Array, "... n n"], squarings: int = 8) -> Float[Array, "... n n"]:
    """exp(matrix), for norms up to about 2^squarings."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    scaled = matrix / 2**squarings
    orders = jnp.arange(float(TAYLOR_ORDER), 0.0, -1.0)
    series = jax.lax.scan(
        lambda rest, order: (identity + scaled @ rest / order, None), identity, orders
    )[0]
    return jax.lax.fori_loop(0, squarings, lambda _, power: power @ power, series)


def discretise_zoh(
    A: Float[Array, "... n n"], B: Float[Array, "... n u"], dt: float
) -> tuple[Float[Array, "... n n"], Float[Array, "... n u"]]:
    """Zero-order-hold discretisation; returns (A_d, B_d), the top of exp([A, B; 0, 0] dt)."""
    size, width = B.shape[-2:]
    top = jnp.concatenate([A, B], axis=-1)
    padding = [(0, 0)] * (top.ndim - 2) + [(0, width), (0, 0)]
    step = exponential(jnp.pad(top, padding) * dt)
    return step[..., :size, :size], step[..., :size, size:]
