"""A storage for the switched gain: of exactly 1 if there is one, or else of the least gain."""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from flint import fmpq
from jaxtyping import Shaped

from synthesis.certificates.checker import loops, switched_gain
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, rational
from synthesis.certificates.checker.switched_gain import Inequalities, Storages, Weights
from synthesis.certificates.search import sdp
from synthesis.certificates.search.sdp import ENOUGH_MARGIN

MARGINS = (1e-6, 1e-4)
"""Tried in turn above a gain of 1. Each adds about its own size to the gain."""
SETTLING = fmpq(3)
"""Seconds after the gains have changed, by which a storage has reached that of the new mode."""
LARGEST_GAIN = 1e3
LARGEST_UNKNOWN = 1e3
"""With a very short delay the multipliers are nearly free, and the solver needs them bounded."""


def steady_state(inequalities: Inequalities) -> Shaped[np.ndarray, " xi"] | None:
    """The state under a steady unit acceleration, if it is the same for every gain row."""
    design, gain = inequalities.design, inequalities.gain
    if design.spec.is_baseline:
        errors = {1 / (gain * rational(design.spec.controller.kp))}
    else:
        errors = {(1 / gain - k2 * design.headway) / k1 for k1, k2, _ in design.gains}
    if len(errors) > 1:
        return None
    values = {"error": errors.pop(), "closing": design.headway, "command": 1 / gain}
    values |= dict.fromkeys(("a", "moment0", "ahead"), fmpq(1))
    return np.array([values.get(name, fmpq(0)) for name in inequalities.states])


class _Unknowns:
    """The storage as a linear function of x. x[0] is 1, and x[1] is the squared gain.

    A gain of 1 leaves no slack under a steady acceleration, and that fixes P `steady`. The row of
    P for the follower's acceleration then follows from the others.
    """

    def __init__(
        self, inequalities: Inequalities, steady: Shaped[np.ndarray, " xi"] | None
    ) -> None:
        self.inequalities, self.steady = inequalities, steady
        states, self.first = inequalities.states, 2 + inequalities.multipliers
        free = [k for k, name in enumerate(states) if steady is None or name != "a"]
        self.entries = [(i, j) for i in free for j in free if i <= j]
        self.shape = (inequalities.knots, len(inequalities.ages))
        self.count = self.first + math.prod(self.shape) * len(self.entries)

    def storage(self, x: Shaped[np.ndarray, "case unknown"]) -> tuple[Storages, Weights]:
        """P and the weights, as `Inequalities.forms` takes them."""
        size, signs = len(self.inequalities.states), np.array([1, -1] + [1] * (self.first - 2))
        P = np.zeros((*self.shape, len(x), size, size), x.dtype)
        values = np.moveaxis(x[:, self.first :].reshape(len(x), *self.shape, -1), 0, 2)
        for k, (i, j) in enumerate(self.entries):
            P[..., i, j] = P[..., j, i] = values[..., k]
        if self.steady is not None:
            self._complete(P, x, self.steady.astype(x.dtype))
        return P, x[:, : self.first] * signs.astype(x.dtype)

    def _complete(
        self, P: Storages, x: Shaped[np.ndarray, "case unknown"], steady: Shaped[np.ndarray, " xi"]
    ) -> None:
        inequalities, size = self.inequalities, len(steady)
        row, a = inequalities.row, inequalities.states.index("a")
        for index, age in enumerate(inequalities.ages):
            closing = (row("closing") - row("a") * age)[:size].astype(x.dtype)
            window = (row("moment0") * inequalities.delay)[:size].astype(x.dtype)
            wanted = x[:, :1] * closing - (x[:, 2:3] * window if inequalities.delay else 0)
            lacking = wanted - P[:, index] @ steady
            P[:, index, :, a, :] = P[:, index, :, :, a] = lacking
            P[:, index, :, a, a] = 2 * lacking[..., a] - lacking @ steady


def _solved(unknowns: _Unknowns, margin: float | None) -> list[float] | None:
    """x. With no `margin` the gain is 1, and the margin is made wide."""
    inequalities = unknowns.inequalities
    basis = unknowns.storage(np.eye(unknowns.count))
    x, slack = cp.Variable(unknowns.count), cp.Variable()
    positives, ahead = list(inequalities.floors(*basis)), inequalities.names.index("ahead")
    for form in inequalities.forms(*basis):
        # At a gain of 1, the steady state is in the null space by construction.
        positives.append(-(form if margin else np.delete(np.delete(form, ahead, 1), ahead, 2)))
    constraints = [x[0] == 1, x[1 : unknowns.first] >= slack]
    constraints += [slack == margin] if margin else [x[1] == 1, slack <= ENOUGH_MARGIN]
    constraints += sdp.definite(positives, x, slack)
    problem = cp.Problem(cp.Minimize(x[1] if margin else -slack), constraints)
    is_solved = sdp.solve(problem)
    if problem.status is None:  # the solver broke down
        boxed = [*constraints, cp.abs(x) <= LARGEST_UNKNOWN]
        is_solved = sdp.solve(cp.Problem(problem.objective, boxed))
    if not is_solved or np.asarray(slack.value) <= 0:
        return None
    return [1.0, *sdp.decimals(np.asarray(x.value)[1:])]


def least_gain(inequalities: Inequalities) -> tuple[float, Witness] | None:
    """The gain and its storage, which the checker has accepted."""
    steady = steady_state(inequalities)
    attempts = [(steady, None)] * (steady is not None) + [(None, margin) for margin in MARGINS]
    for fixed, margin in attempts:
        unknowns = _Unknowns(inequalities, fixed)
        if (x := _solved(unknowns, margin)) is None or x[1] > LARGEST_GAIN**2:
            if margin:
                return None
            continue
        gain = math.ceil(math.sqrt(max(x[1], 1)) * 1e5 + 0.01) / 1e5 if margin else 1.0
        P, weights = unknowns.storage(np.array([[rational(each) for each in x]]))
        storage = {"P": _written(P[:, :, 0]), "multipliers": _written(weights[0, 2:])}
        try:
            switched_gain.check_storage(inequalities, rational(gain), storage)
        except Rejected:
            continue
        return gain, storage
    return None


def _written(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return [_written(each) for each in array]
    return float(array) if rational(float(array)) == array else str(array)


def _plans(design: Design) -> Iterator[tuple[fmpq, int]]:
    """Dwells, and numbers of ranges of lag factors, from the cheapest and most general."""
    late = switched_gain.mismatch(design)
    dwell = min(switched_gain.least_dwell(design), late + SETTLING)
    count = len(switched_gain.factor_ranges(design, loops.MOST_RANGES // 2))
    yield from dict.fromkeys([(fmpq(0), 1), (fmpq(0), count)])
    if (
        dwell > late
        and 0 < len(switched_gain.transitions(design)) <= switched_gain.MOST_TRANSITIONS
    ):
        yield dwell, count


def find_switched(design: Design, jerk_weight: float | None = None) -> Witness | None:
    """The witness of the least gain found. The checker has accepted each of its storages."""
    weight, best = None if jerk_weight is None else rational(jerk_weight), None
    is_ploeg = design.spec.controller.law == "ploeg"
    for dwell, count in _plans(design):
        # A bound for any switching is worth more, unless a delay makes it needlessly loose.
        if best and (
            best["gain"] == 1 or is_ploeg or (dwell and not switched_gain.mismatch(design))
        ):
            break
        found = []
        for factors in switched_gain.factor_ranges(design, count)[::-1]:
            each = least_gain(Inequalities(design, factors, dwell, weight))
            if each is None or (best and each[0] >= best["gain"]):
                break
            found.insert(0, each)
        else:
            gain, storages = max(gain for gain, _ in found), [storage for _, storage in found]
            best = {"gain": gain, "dwell": _written(dwell), "storages": storages}
    return best and (best if weight is None else best | {"jerk_weight": jerk_weight})
