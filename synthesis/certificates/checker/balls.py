"""Ball arithmetic. A comparison of balls is true only if it holds for every point in them."""

import contextlib
import math
import threading
from collections.abc import Iterable, Iterator

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

from synthesis.certificates.checker.exact import Rejected, blocks, identity, require

PRECISION = 192
_TURN = threading.RLock()
MOST_GRID_POINTS = 20_000
"""Over all places of a channel's cycle."""


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """The library's precision is the whole process's, so threads take turns."""
    with _TURN, ctx.workprec(PRECISION):
        yield


def as_floats(matrix: arb_mat | fmpq_mat) -> np.ndarray:
    return np.array([float(x) for x in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def largest(values: Iterable[arb]) -> arb:
    """A ball whose upper end bounds them all."""
    uppers = [value.upper() for value in values]
    require(all(upper.is_finite() for upper in uppers), "a bound is not finite")
    return max(uppers)


def is_positive(symmetric: arb_mat) -> bool:
    """Whether every symmetric matrix in the ball is positive definite."""
    rows = symmetric.tolist()
    for k, row in enumerate(rows):
        if not row[k] > 0:
            return False
        for i in range(k + 1, len(rows)):
            factor = row[i] / row[k]
            rows[i][i:] = [x - factor * y for x, y in zip(rows[i][i:], row[i:], strict=True)]
    return True


def largest_eigenvalue(*symmetrics: arb_mat) -> arb:
    """An upper bound, over symmetric matrices of one size."""
    floats = np.array([as_floats(each) for each in symmetrics])
    require(bool(np.isfinite(floats).all()), "a matrix is too large to bound")
    guess, scale = float(np.linalg.eigvalsh(floats).max()), float(abs(floats).max()) + 1e-300
    unit = arb_mat(identity(symmetrics[0].nrows()))
    for slack in (1e-11, 1e-7, 1e-3):
        bound = arb(guess + slack * scale)
        shifted = unit * bound
        if all(is_positive(shifted - each) for each in symmetrics):
            return bound
    raise Rejected("an eigenvalue could not be bounded")


def smallest_eigenvalue(*positives: arb_mat) -> arb:
    """A positive lower bound."""
    require(all(map(is_positive, positives)), "a matrix is not positive definite")
    return 1 / largest_eigenvalue(*(each.inv() for each in positives))


def norm(*matrices: arb_mat) -> arb:
    """An upper bound on their spectral norms."""
    return largest_eigenvalue(*(each.transpose() * each for each in matrices)).sqrt()


def length(matrix: arb_mat) -> arb:
    """The Frobenius norm."""
    return sum((x * x for x in matrix.entries()), arb(0)).nonnegative_part().sqrt()


def part(matrix: arb_mat, rows: range, columns: range) -> arb_mat:
    return arb_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def _stiffness(rate: fmpq_mat, time: fmpq) -> float:
    size = sum((abs(x) for x in (rate * time).entries()), fmpq(0))
    require(size < 10**6, "the system is too stiff for its dwells")
    return float(size)


def flow(rate: fmpq_mat, time: fmpq) -> arb_mat:
    """exp(rate * time)."""
    _stiffness(rate, time)
    return arb_mat(rate * time).exp()


def held_flow(rate: fmpq_mat, inputs: fmpq_mat, time: fmpq) -> tuple[arb_mat, arb_mat]:
    """The transition, and the response to a constant input."""
    size, width = inputs.nrows(), inputs.ncols()
    whole = flow(blocks([[rate, inputs], [fmpq_mat(width, size), fmpq_mat(width, width)]]), time)
    states, held = range(size), range(size, size + width)
    return part(whole, states, states), part(whole, states, held)


def gramian_flow(rate: fmpq_mat, weight: fmpq_mat, time: fmpq) -> tuple[arb_mat, arb_mat]:
    """The transition F(time), and the integral of F^T weight F, by Van Loan's method."""
    size = rate.nrows()
    # That method cancels a growing exponential, so a long time is built up by doubling.
    doublings = max(math.ceil(math.log2(_stiffness(rate, time) + 1)) - 3, 0)
    generator = blocks([[-rate.transpose(), weight], [fmpq_mat(size, size), rate]])
    whole, first, second = flow(generator, time / 2**doublings), range(size), range(size, 2 * size)
    transition = part(whole, second, second)
    gramian = transition.transpose() * part(whole, first, second)
    for _ in range(doublings):
        gramian += transition.transpose() * gramian * transition
        transition *= transition
    return transition, gramian


def grid_points(wanted: arb, places: int) -> int:
    require(wanted * places < MOST_GRID_POINTS, "the observer is too stiff for its dwells")
    return math.floor(float(wanted)) + 1


def growth(transition: arb_mat, squarings: object) -> arb:
    """A lower bound on the spectral radius: |trace(M^k)| <= n radius^k, with k = 2^squarings."""
    if type(squarings) is not int or not 0 <= squarings <= 24:
        raise Rejected("`squarings` is out of range")
    for _ in range(squarings):
        transition *= transition
    ratio = abs(transition.trace()) / transition.nrows()
    require(ratio > 1, "the sequence is not shown to diverge")
    return (ratio.lower().log() / 2**squarings).exp()
