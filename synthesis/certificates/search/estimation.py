"""Ellipsoids that hold the estimation error, and an attack that comes near their edge."""

import math
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from jaxtyping import Float

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.exact import Witness
from synthesis.certificates.checker.figures import Figures, written
from synthesis.certificates.search import sdp
from synthesis.certificates.search.attack import worst_attack
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.finding import Finding, proof
from synthesis.certificates.search.sdp import Square
from synthesis.certificates.search.system import System

Rows = Float[np.ndarray, "row n"]
PEAKS = (1.12, 1.2)
"""Bounds, over the error that an attack attains, that are tried if the ellipsoids give more."""


def _spread(rate: Square, source: Square, time: float) -> tuple[Square, Square]:
    """F and W, where an ellipsoid Q becomes F Q F^T + W after `time`."""
    size, doublings = len(rate), max(math.ceil(math.log2(abs(rate).sum() * time + 1)), 0)
    whole = expm(np.block([[rate, source], [0 * rate, -rate.T]]) * time / 2**doublings)
    F = whole[:size, :size]
    W = sdp.he(whole[:size, size:] @ F.T) / 2
    for _ in range(doublings):
        F, W = F @ F, W + F @ W @ F.T
    return F, W


class _Ellipsoids:
    """The thinnest ellipsoids of one channel. cvxpy compiles the problem once for all of them."""

    def __init__(self, system: System) -> None:
        channel = system.design.channels[0]
        D, self.pick = as_floats(channel.attack_rates), as_floats(channel.state_attack)
        self.source, self.dwell_sets, self.top = D @ D.T, system.dwell_sets, cp.Variable()
        self.Qs = [sdp.symmetric(len(D)) for _ in self.dwell_sets]
        self.maps: list[tuple[int, float, Rows, cp.Parameter, cp.Parameter]] = []
        unit = np.eye(len(D))
        constraints: list[cp.Constraint] = [Q >> 0 for Q in self.Qs]
        for place, dwells in enumerate(self.dwell_sets):
            following = self.Qs[(place + 1) % len(self.Qs)] - 1e-5 * self.top * unit
            constraints += [self._after(place, dwell, unit) << following for dwell in dwells]
            for time in np.linspace(0, max(dwells), 5):
                seen = self._after(place, time, self.pick)
                constraints.append(seen << self.top * np.eye(len(self.pick)))
        size = sum(cp.trace(Q) for Q in self.Qs)
        self.problem = cp.Problem(cp.Minimize(self.top + 1e-4 * size), constraints)

    def _after(self, place: int, time: float, rows: Rows) -> cp.Expression:
        """What `rows` see of a place's ellipsoid, `time` into it."""
        linear = cp.Parameter((len(rows) ** 2, rows.shape[1] ** 2))
        constant = cp.Parameter(len(rows) ** 2)
        self.maps.append((place, time, rows, linear, constant))
        moved = linear @ cp.vec(self.Qs[place], order="C") + constant
        return cp.reshape(moved, (len(rows), len(rows)), order="C")

    def __call__(
        self, rates: Float[np.ndarray, "place n n"], sources: list[Square]
    ) -> tuple[float, list[Square]] | None:
        """Within each place, dQ/dt = He(rate Q) + source."""
        for place, time, rows, linear, constant in self.maps:
            F, W = _spread(rates[place], sources[place], time)
            linear.value, constant.value = np.kron(rows @ F, rows @ F), (rows @ W @ rows.T).ravel()
        if not sdp.solve(self.problem):
            return None
        return float(np.asarray(self.top.value)), [np.asarray(Q.value) for Q in self.Qs]


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    contraction, search = written(proved["observer_contraction"]), _Ellipsoids(system)
    places = len(system.dwell_sets)

    def attempt(alpha: float) -> tuple[float, list[list[Square]]] | None:
        shift, sources = alpha / 2 * np.eye(len(search.source)), [search.source / alpha] * places
        found = [search(errors + shift, sources) for errors in system.errors]
        solved = [each for each in found if each]
        if len(solved) < len(found):
            return None
        # The worst channel sets the gain, but every channel counts in the bound in metres.
        squares = [square for square, _ in solved]
        return max(squares) + 0.1 * sum(squares), [Qs for _, Qs in solved]

    if not (best := sdp.minimise(attempt, 0.0, 2.2 * contraction["lambda_e"], tries=7)):
        return
    alpha, ellipsoids = best
    cycles = min(math.ceil(-9 / math.log(contraction["q"])), 300 // len(system.dwell_sets))
    attacks = [worst_attack(system, channel, Qs, cycles) for channel, Qs in enumerate(ellipsoids)]
    attained, attack = max(attacks, key=lambda found: found[0])
    witness = {"alpha": alpha, "Q": _written(ellipsoids), "attack": attack}
    edge = max(np.linalg.norm(search.pick @ Q @ search.pick.T, 2) for Qs in ellipsoids for Q in Qs)
    peaks = [sdp.decimals(x * attained, 4) for x in PEAKS if 1.02 * x * attained < math.sqrt(edge)]
    for noise in [*_covariances(system, search), {}]:
        yield from (proof(witness | noise | {"peak": peak}) for peak in peaks)
        yield proof(witness | noise)


def _written(ellipsoids: list[list[Square]]) -> list:
    return [[sdp.witness_matrix(each) for each in Qs] for Qs in ellipsoids]


def _covariances(system: System, search: _Ellipsoids) -> Iterator[Witness]:
    """Of the observer's state under white noise, if the study has noise."""
    if not system.design.spec.noise.enabled:
        return
    found = []
    for channel, errors in zip(system.design.channels, system.errors, strict=True):
        intakes = [as_floats(mode.intake) for mode in channel.places]
        found.append(search(errors, [each @ each.T for each in intakes]))
    if all(found):
        yield {"noise": _written([each[1] for each in found if each])}
