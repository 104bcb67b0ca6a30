"""Balls of doubles, for thousands of small matrices at once.

It is midpoint-radius arithmetic (Rump, Acta Numerica 19, 2010). A sum of n products that is rounded
to nearest, in any order, errs by at most n u / (1 - n u) times the sum of their moduli.
"""

import dataclasses

import numpy as np
from flint import arb_mat
from jaxtyping import Float

Matrices = Float[np.ndarray, "*batch m n"]
UNIT = 2.0**-52
"""Twice the unit roundoff."""


def _outwards(radius: Matrices) -> Matrices:
    """Past the rounding of the radius's own few thousand operations, and past any underflow."""
    return radius * (1 + 1e-11) + 1e-280


@dataclasses.dataclass(frozen=True)
class Intervals:
    mid: Matrices
    radius: Matrices

    @staticmethod
    def exactly(values: Matrices) -> "Intervals":
        return Intervals(values, np.zeros_like(values))

    @staticmethod
    def around(balls: arb_mat) -> "Intervals":
        entries, shape = balls.entries(), (balls.nrows(), balls.ncols())
        mid = [float(each) for each in entries]
        radius = [float(abs(each - x).upper()) for each, x in zip(entries, mid, strict=True)]
        return Intervals(np.reshape(mid, shape), _outwards(np.reshape(radius, shape)))

    @staticmethod
    def stacked(entries: "list[Intervals]") -> "Intervals":
        return Intervals(np.stack([x.mid for x in entries]), np.stack([x.radius for x in entries]))

    def __getitem__(self, index: object) -> "Intervals":
        return Intervals(self.mid[index], self.radius[index])  # pyright: ignore

    def reshaped(self, shape: tuple[int, ...]) -> "Intervals":
        return Intervals(self.mid.reshape(shape), self.radius.reshape(shape))

    def padded(self, rows: tuple[int, int], columns: tuple[int, int]) -> "Intervals":
        widths = [(0, 0)] * (self.mid.ndim - 2) + [rows, columns]
        return Intervals(np.pad(self.mid, widths), np.pad(self.radius, widths))

    @property
    def T(self) -> "Intervals":
        return Intervals(self.mid.swapaxes(-1, -2), self.radius.swapaxes(-1, -2))

    def __add__(self, other: "Intervals") -> "Intervals":
        mid = self.mid + other.mid
        return Intervals(mid, _outwards(self.radius + other.radius + UNIT * abs(mid)))

    def __sub__(self, other: "Intervals") -> "Intervals":
        return self + Intervals(-other.mid, other.radius)

    def __mul__(self, other: "Intervals") -> "Intervals":
        spread = self.radius * (abs(other.mid) + other.radius) + abs(self.mid) * other.radius
        mid = self.mid * other.mid
        return Intervals(mid, _outwards(spread + UNIT * abs(mid)))

    def __matmul__(self, other: "Intervals") -> "Intervals":
        size, rounding = abs(other.mid), self.mid.shape[-1] * UNIT
        radius = abs(self.mid) @ (other.radius + rounding * size)
        radius = radius + self.radius @ (size + other.radius)
        return Intervals(self.mid @ other.mid, _outwards(radius))

    def is_positive(self) -> bool:
        """Whether every symmetric matrix in each ball is positive definite.

        It is if M - shift I lies within `shift` of some L L^T, in the norm of row sums.
        """
        size, largest = self.mid.shape[-1], abs(self.mid).max(axis=(-1, -2))
        shift = 2 * self.radius.sum(axis=-1).max(axis=-1) + 4 * size**2 * UNIT * largest
        shifted = self - Intervals.exactly(shift[..., None, None] * np.eye(size))
        try:
            factor = Intervals.exactly(np.linalg.cholesky(shifted.mid))
        except np.linalg.LinAlgError:
            return False
        rest = shifted - factor @ factor.T
        return bool(
            (_outwards((abs(rest.mid) + rest.radius).sum(axis=-1)) < shift[..., None]).all()
        )
