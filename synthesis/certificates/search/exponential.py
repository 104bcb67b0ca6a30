"""Exponentials of small matrices. SciPy's wakes BLAS threads, which costs far more than this."""

import math

import numpy as np
from jaxtyping import Float

TERMS = 14


def expm(squares: Float[np.ndarray, "*batch n n"]) -> Float[np.ndarray, "*batch n n"]:
    """By Taylor's series of a matrix whose norm is at most a half, and squaring."""
    squarings = max(math.frexp(abs(squares).sum(axis=-1).max())[1] + 1, 0)
    scaled, unit = squares / 2.0**squarings, np.eye(squares.shape[-1])
    result = unit
    for order in range(TERMS, 0, -1):
        result = unit + scaled @ result / order
    for _ in range(squarings):
        result = result @ result
    return result
