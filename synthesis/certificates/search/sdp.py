"""Small tools around cvxpy."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

Found = TypeVar("Found")
Square = Float[np.ndarray, "n n"]
ENOUGH_MARGIN = 1e-3
"""The widest margin may need a huge P, on which the solver stalls."""


def solve(problem: cp.Problem) -> bool:
    """Whether Clarabel has a point to offer. Its word counts for no more than that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1)
        except (cp.SolverError, ValueError):
            return False
        except BaseException as error:
            # Clarabel panics on some ill-scaled problems, with a class that cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def symmetric(size: int) -> cp.Variable:
    return cp.Variable((size, size), symmetric=True)


def he(square: Any) -> Any:
    return square + square.T


def definite(
    bases: list[Float[np.ndarray, "unknown n n"]], x: cp.Variable, margin: cp.Expression
) -> list[cp.Constraint]:
    """That each matrix, a linear function of `x`, is at least `margin` times the identity."""
    constraints: list[cp.Constraint] = []
    for basis in bases:
        size = basis.shape[-1]
        # One sparse product for each matrix keeps cvxpy's compilation short.
        linear = csr_array(np.where(abs(basis) < 1e-11, 0.0, basis).reshape(len(basis), -1).T)
        constraints.append(cp.reshape(linear @ x, (size, size), "C") >> margin * np.eye(size))
    return constraints


def decimals(array: Any, digits: int = 12) -> Any:
    """Numbers of a few significant digits, as nested lists."""
    if np.ndim(array) == 0:
        return float(f"{float(array):.{digits}g}")
    return [decimals(each, digits) for each in array]


def witness_matrix(value: Float[np.ndarray, "n n"] | None) -> list[list[float]]:
    assert value is not None
    # Entries that are mere noise would only lengthen the fractions of the exact check.
    return decimals(np.where(abs(value) < 1e-20 * abs(value).max(), 0.0, he(value) / 2))


def bisect(
    attempt: Callable[[float], Found | None], good: float, bad: float, steps: int
) -> tuple[float, Found] | None:
    """The value nearest to `bad` at which `attempt` finds something, starting from `good`."""
    found = attempt(good)
    if found is None:
        return None
    for _ in range(steps):
        middle = (good + bad) / 2
        if (better := attempt(middle)) is None:
            bad = middle
        else:
            good, found = middle, better
    return good, found


def minimise(
    attempt: Callable[[float], tuple[float, Found] | None], low: float, high: float, tries: int
) -> tuple[float, Found] | None:
    """A golden-section search for the least cost. A failed attempt is taken to lie too high."""
    results: dict[float, tuple[float, Found] | None] = {}

    def cost(point: float) -> float:
        point = decimals(point, 4)
        if point not in results:
            results[point] = attempt(point)
        return found[0] if (found := results[point]) else math.inf

    ratio = (math.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    for count in range(tries + 8):
        if count >= tries - 1 and any(results.values()):
            break
        if cost(left) <= cost(right):
            high, right, left = right, left, right - ratio * (right - low)
        else:
            low, left, right = left, right, left + ratio * (high - left)
    point = min(results, key=cost)
    return (point, found[1]) if (found := results[point]) else None


class CommonDecay:
    """Finds one well-conditioned P with He(P A) <= -decay P for every A given."""

    def __init__(self, rates: Float[np.ndarray, "mode n n"]) -> None:
        unit = np.eye(rates.shape[-1])
        self.P, self.decay, top = symmetric(len(unit)), cp.Parameter(nonneg=True), cp.Variable()
        constraints = [he(self.P @ A) + self.decay * self.P << -1e-5 * unit for A in rates]
        bounds = [self.P >> unit, self.P << top * unit, top <= 1e5]
        self.problem = cp.Problem(cp.Minimize(top), constraints + bounds)
        self.limit = -2 * float(np.linalg.eigvals(rates).real.max())

    def __call__(self, decay: float) -> Float[np.ndarray, "n n"] | None:
        self.decay.value = decay
        return np.asarray(self.P.value) if solve(self.problem) else None

    def fastest(self, steps: int = 9) -> float | None:
        found = bisect(self, self.limit / 1000, self.limit, steps) if self.limit > 0 else None
        return found[0] if found else None


def squarings_to_show(radius: float) -> int:
    """Enough for the trace of a power to come near the spectral radius."""
    return min(max(math.ceil(math.log2(3000 / math.log(radius))), 0), 14)
