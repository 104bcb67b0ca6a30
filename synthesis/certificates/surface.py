"""The surface that controller gains must lie on, and decimal gains that lie on it exactly.

One storage function serves every mode only if (1 - k2 h) / k1, the spacing error under a steady
unit acceleration, is the same in each. From gains (k1, k2) on that surface, the others are

    k1 (1 - h u),  k2 + u (1 - h k2),

which are finite decimals whenever u is.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from jaxplatoon.errors import InputError

Gains = Sequence[Sequence[float]]


def _exact(number: float) -> Fraction:
    return Fraction(repr(float(number)))


def steady_errors(gains: Gains, headway: float) -> list[Fraction]:
    return [(1 - _exact(k2) * _exact(headway)) / _exact(k1) for k1, k2, _ in gains]


def is_on_surface(gains: Gains, headway: float) -> bool:
    return all(k1 for k1, _, _ in gains) and len(set(steady_errors(gains, headway))) == 1


def _slid(gains: Gains, headway: float, anchor: Sequence[float], digits: int) -> list[list[float]]:
    """Each mode's nearest gains on the anchor's line."""
    k1, k2, h = _exact(anchor[0]), _exact(anchor[1]), _exact(headway)
    along = (-h * k1, 1 - h * k2)
    moved = []
    for row in gains:
        offset = along[0] * (_exact(row[0]) - k1) + along[1] * (_exact(row[1]) - k2)
        u = round(offset / (along[0] ** 2 + along[1] ** 2), digits)
        moved.append([float(k1 + u * along[0]), float(k2 + u * along[1]), float(row[2])])
    return moved


def nearest_on_surface(gains: Gains, headway: float) -> list[list[float]]:
    """Nearby gains, with few digits, whose (1 - k2 h) / k1 is exactly the same in every mode.

    Gains that are on it already come back unchanged. Every k1 must be positive.

    Examples:
        >>> gains = synthesis.nearest_on_surface([[0.5, 1.0, 0.2], [0.8, 1.2, 0.3]], headway=1.2)
        >>> len({round((1 - k2 * 1.2) / k1, 12) for k1, k2, _ in gains})
        1
    """
    gains = [[float(k) for k in row] for row in gains]
    if not all(len(row) == 3 and row[0] > 0 and math.isfinite(sum(row)) for row in gains):
        raise InputError("gains: give a finite [k1, k2, k3] for each mode, with k1 positive.")
    if is_on_surface(gains, headway):
        return gains
    middle = [sum(column) / len(gains) for column in zip(*gains, strict=True)]
    anchors = [*gains, *([round(k, digits) for k in middle] for digits in (2, 3, 4))]
    # A headway of many digits leaves only u = 0, which the negative number of digits gives.
    candidates = [
        candidate
        for digits in (-9, 1, 2, 3, 4, 5)
        for anchor in anchors
        if anchor[0] and is_on_surface(candidate := _slid(gains, headway, anchor, digits), headway)
    ]
    flat = [k for row in gains for k in row]
    distances = [math.dist(flat, [k for row in each for k in row]) for each in candidates]
    return next(
        each for each, d in zip(candidates, distances, strict=True) if d <= 1.25 * min(distances)
    )
