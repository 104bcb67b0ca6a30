"""Ellipsoids that hold the platoon's response to a bounded false command."""

import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from flint import fmpq

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.figures import Figures, written
from synthesis.certificates.checker.spacing import MOST_FOLLOWERS, gap_row
from synthesis.certificates.search import sdp
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.system import System


def _ellipsoid(
    system: System,
    pushes: np.ndarray,
    count: int,
    first: int,
    alphas: tuple[float, float],
    tries: int,
) -> dict[str, Any] | None:
    """Of `count` followers, made thin in the gaps from the one at distance `first` on."""
    jerks = pushes / np.array(system.design.spec.platoon.lags)
    scale, unit = jerks.max(), np.eye(3 * count)
    Q = sdp.symmetric(3 * count)
    alpha, inverse = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    constraints = [
        sdp.he(A @ Q) + alpha * Q + inverse * (jerk / scale) ** 2 * np.diag(unit[2]) << -1e-6 * unit
        for A, jerk in zip(system.closed_loop(count), jerks, strict=True)
    ]
    rows = np.concatenate(
        [as_floats(gap_row(distance, count, fmpq(0))) for distance in range(first, count)]
    )
    # The modes are stable, so these inequalities make Q positive by themselves.
    problem = cp.Problem(cp.Minimize(cp.trace(rows @ Q @ rows.T) + 1e-4 * cp.trace(Q)), constraints)

    def attempt(value: float) -> tuple[float, Any] | None:
        alpha.value, inverse.value = value, 1 / value
        if not sdp.solve(problem) or np.linalg.eigvalsh(found := np.asarray(Q.value))[0] <= 0:
            return None
        return float(np.sqrt(np.diag(rows @ found @ rows.T)).sum()), found * scale**2

    best = sdp.minimise(attempt, *alphas, tries=tries)
    return best and {"alpha": best[0], "Q": sdp.witness_matrix(best[1])}


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    spec, gains = system.design.spec, written(proved["estimation_bound"])["channel_gains"]
    fastest = sdp.CommonDecay(system.block(1)).fastest(steps=6)
    if not fastest or None in gains:
        yield unknown(
            "It needs one Lyapunov function for all modes, and none was found. Run `tune`."
        )
        return
    pushes = sdp.decimals(
        1.00001 * np.linalg.norm(np.array(spec.controller.gains) * gains, axis=1), 7
    )
    covered = min(spec.platoon.followers, MOST_FOLLOWERS)
    # The nearest links matter most and are cheap, so they get ellipsoids of their own.
    near = [(count, count - 1, (0.0, fastest), 5) for count in range(1, min(covered, 3) + 1)]
    far = [(covered, 3, (0.0, 1.1 * fastest / math.sqrt(covered)), 2)] * (covered > 3)
    ellipsoids = [_ellipsoid(system, np.array(pushes), *each) for each in near + far]
    yield proof({"pushes": pushes, "ellipsoids": list(filter(None, ellipsoids))})
