"""Random numbers that are a function of a key and a counter, so that a step can draw its own.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in JAX.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

Key = UInt32[Array, "2"]
Words = UInt32[Array, "*shape"]
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Key, first: Words, second: Words) -> tuple[Words, Words]:
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = first + keys[0], second + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            first += second
            second = (second << bits | second >> 32 - bits) ^ first
        first, second = first + keys[turn % 3], second + (keys[(turn + 1) % 3] + np.uint32(turn))
    return first, second


def uniforms(key: Key, number: Int[Array, ""], *shape: int) -> list[Float[Array, "*shape"]]:
    """Two independent arrays on (0, 1). An entry does not depend on how many rows there are."""
    places = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    words = threefry(key, places, jnp.asarray(number).astype(np.uint32))
    return [(each.astype(float) + 0.5) * 2.0**-32 for each in words]


def normals(
    key: Key, number: Int[Array, ""], rows: int, columns: int
) -> Float[Array, "row column"]:
    """By Box and Muller's transform."""
    size, turn = uniforms(key, number, rows, -(-columns // 2))
    radius, angle = jnp.sqrt(-2 * jnp.log(size)), 2 * math.pi * turn
    return jnp.hstack([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:, :columns]
