"""Ellipsoids that hold the platoon's response to an attack on its first link."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from flint import fmpq
from jaxtyping import Float

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.exact import Witness
from synthesis.certificates.checker.figures import Figures, written
from synthesis.certificates.checker.spacing import MOST_FOLLOWERS, gap_row
from synthesis.certificates.search import sdp
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.long_chain import find_storages
from synthesis.certificates.search.shaping import find_noise_gains, find_shapings, tightened
from synthesis.certificates.search.system import System


@dataclasses.dataclass(frozen=True)
class _Drive:
    """As the checker's `Drive`, with the part of the witness that establishes it."""

    witness: Witness
    rates: Float[np.ndarray, "mode 1+filter filter"]
    inlets: Float[np.ndarray, "mode 1+filter input"]
    alpha: float = math.inf


def _drives(system: System, gains: list[float]) -> Iterator[_Drive]:
    spec = system.design.spec
    controller, lags = np.array(spec.controller.gains), np.array(spec.platoon.lags)
    pushes = sdp.decimals(1.00001 * np.linalg.norm(controller * gains, axis=1), 7)
    yield _Drive({"pushes": pushes}, np.zeros((len(lags), 1, 0)), (pushes / lags)[:, None, None])
    yield from (_filtered(system, shaping) for shaping in find_shapings(system, gains))


def _filtered(system: System, shaping: Witness) -> _Drive:
    jerks, unit = system.heard[:, :1], np.broadcast_to(np.eye(3), (len(system.heard), 3, 3))
    slow, fast = shaping["slow"], shaping["fast"]
    rates = np.hstack([(slow - fast) * jerks, -fast * unit])
    inlets = np.hstack([jerks, unit]) * shaping["gains"]
    return _Drive({"filter": shaping}, rates, inlets, shaping["alpha"])


def _ellipsoid(
    system: System, drive: _Drive, count: int, first: int, fastest: float, tries: int
) -> tuple[float, Witness] | None:
    """Of `count` followers, made thin in the gaps from the one at distance `first` on."""
    extra = drive.rates.shape[-1]
    scale, unit = abs(drive.inlets).max(), np.eye(3 * count + extra)
    driven = unit[:, [2, *range(3 * count, len(unit))]]
    rates = np.pad(system.closed_loop(count), ((0, 0), (0, extra), (0, extra)))
    rates += driven @ drive.rates @ driven[:, 1:].T
    Q = sdp.symmetric(len(unit))
    alpha, inverse = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    constraints = [
        sdp.he(A @ Q) + alpha * Q + inverse * (B @ B.T) << -1e-6 * unit
        for A, B in zip(rates, driven @ drive.inlets / scale, strict=True)
    ]
    rows = np.concatenate(
        [as_floats(gap_row(distance, len(unit), fmpq(0))) for distance in range(first, count)]
    )
    # The modes are stable, so these inequalities make Q positive by themselves.
    problem = cp.Problem(cp.Minimize(cp.trace(rows @ Q @ rows.T) + 1e-4 * cp.trace(Q)), constraints)

    def attempt(value: float) -> tuple[float, Any] | None:
        alpha.value, inverse.value = value, 1 / value
        if not sdp.solve(problem) or np.linalg.eigvalsh(found := np.asarray(Q.value))[0] <= 0:
            return None
        cost = scale * float(np.sqrt(np.diag(rows @ found @ rows.T)).sum())
        return cost, (cost, {"alpha": value, "Q": sdp.witness_matrix(found * scale**2)})

    # The filter's own alpha is small already, so any less would only loosen the bound.
    if drive.alpha < fastest and (found := attempt(drive.alpha)):
        return found[1]
    best = sdp.minimise(attempt, 0.0, min(fastest, drive.alpha), tries=tries)
    return best and best[1]


def _ranked(
    system: System, gains: list[float], fastest: float
) -> list[tuple[float, Witness, _Drive]]:
    """Each drive after the first follower's bound and ellipsoid, from the least bound."""

    def tried(drive: _Drive) -> list[tuple[float, Witness, _Drive]]:
        first = _ellipsoid(system, drive, 1, 0, fastest, 5)
        return [(*first, drive)] if first else []

    cost = operator.itemgetter(0)
    trials = sorted((each for drive in _drives(system, gains) for each in tried(drive)), key=cost)
    shapings = (drive.witness["filter"] for *_, drive in trials if "filter" in drive.witness)
    if (best := next(shapings, None)) and (shaping := tightened(system, best)):
        trials += tried(_filtered(system, shaping))
    return sorted(trials, key=cost)


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    spec, gains = system.design.spec, written(proved["estimation_bound"])["channel_gains"]
    fastest = sdp.CommonDecay(system.block(1)).fastest(steps=6)
    if not fastest or None in gains:
        yield unknown(
            "It needs one Lyapunov function for all modes, and none was found. Run `tune`."
        )
        return
    covered = min(spec.platoon.followers, MOST_FOLLOWERS)
    # The nearest links matter most and are cheap, so they get ellipsoids of their own.
    near = [(count, count - 1, fastest, 5) for count in range(2, min(covered, 3) + 1)]
    far = [(covered, 3, 1.1 * fastest / math.sqrt(covered), 2)] * (covered > 3)
    for _, first, drive in _ranked(system, gains, fastest):
        others = filter(None, (_ellipsoid(system, drive, *each) for each in near + far))
        witness = drive.witness | {"ellipsoids": [first, *(found for _, found in others)]}
        if covered < spec.platoon.followers:
            limit = min(fastest, drive.alpha)
            witness["distant"] = find_storages(system.design, drive.rates, drive.inlets, limit)
        if spec.noise.enabled and (noise := find_noise_gains(system, drive.witness.get("filter"))):
            yield proof(witness | {"noise": noise})
        yield proof(witness)
