"""Lyapunov functions for Theorem 2 that make its radius small, or a schedule that diverges."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from synthesis.certificates.checker.exact import matrix
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.platoon import MOST_DENSE_FOLLOWERS, block_coupling
from synthesis.certificates.search import sdp
from synthesis.certificates.search.finding import Finding, shown, unknown
from synthesis.certificates.search.frozen import divergence_replay
from synthesis.certificates.search.system import System

Blocks = list[list[Float[np.ndarray, "3 3"]]]


def _dense(system: System, fastest: float) -> dict[str, Any] | None:
    """The squared radius goes as kappa_c / (m_c lambda_c^2), so that is what is made small."""
    count = len(system.design.followers)
    P, decay, intake = sdp.symmetric(3 * count), cp.Parameter(nonneg=True), cp.Variable()
    unit, reach = np.eye(3 * count), np.max(np.sum(system.heard[:, 0] ** 2, axis=-1))
    constraints = [sdp.he(P @ A) + decay * P << -1e-4 * unit for A in system.closed_loop(count)]
    constraints += [P >> unit, reach * P[2::3, 2::3] << intake * np.eye(count)]
    problem = cp.Problem(cp.Minimize(intake), constraints)

    def attempt(value: float) -> tuple[float, Any] | None:
        decay.value = value
        return (float(np.asarray(intake.value)) / value**2, P.value) if sdp.solve(problem) else None

    best = sdp.minimise(attempt, 0.0, 0.6 * fastest, tries=4)
    return best and {"lambda_c": best[0], "P": sdp.witness_matrix(best[1])}


def _triangular(
    system: System, weights: Blocks, block_decay: float, jump: float, share: float
) -> dict[str, Any]:
    """`share` of the blocks' decay is kept; the rest pays for their coupling."""
    blocks = [[sdp.witness_matrix(P) for P in kind] for kind in weights]
    coupling, _ = block_coupling(system.design, [[matrix(P) for P in kind] for kind in blocks])
    decay = sdp.decimals(share * block_decay, 5)
    room = (block_decay - decay) / (2 * math.sqrt(float(coupling)))
    theta = sdp.decimals(0.999 * room / (1 + room), 4)
    return {
        "lambda_c": decay,
        "block_decay": block_decay,
        "mu_c": jump,
        "theta": theta,
        "blocks": blocks,
    }


class _ModeDependent:
    """A P for each mode of one block, at a given decay and jump."""

    def __init__(self, rates: Float[np.ndarray, "mode 3 3"]) -> None:
        self.decay, self.jump = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self.Ps, unit = [sdp.symmetric(3) for _ in rates], np.eye(3)
        constraints = [P >> unit for P in self.Ps]
        for P, A in zip(self.Ps, rates, strict=True):
            constraints.append(sdp.he(P @ A) + self.decay * P << -1e-4 * unit)
        for first, second in itertools.permutations(self.Ps, 2):
            constraints.append(self.jump * second - first >> 1e-4 * unit)
        self.problem = cp.Problem(cp.Minimize(sum(map(cp.trace, self.Ps))), constraints)

    def __call__(self, decay: float, jump: float) -> list[Float[np.ndarray, "3 3"]] | None:
        self.decay.value, self.jump.value = decay, jump
        return [np.asarray(P.value) for P in self.Ps] if sdp.solve(self.problem) else None


def _least_dwell(system: System, rates: list[np.ndarray], limit: float) -> dict[str, Any] | None:
    searches = [_ModeDependent(each) for each in rates]

    def attempt(decay: float) -> tuple[float, tuple[float, Blocks]] | None:
        def at(log_jump: float) -> tuple[float, Blocks] | None:
            jump = sdp.decimals(math.exp(log_jump), 6)
            weights = [each for search in searches if (each := search(decay, jump))]
            return (jump, weights) if len(weights) == len(searches) else None

        found = sdp.bisect(at, 8.0, 0.0, 13)
        return found and (found[0] / decay, found[1])

    best = sdp.minimise(attempt, 0.0, limit, tries=9)
    return best and _triangular(system, best[1][1], best[0], best[1][0], share=0.99)


def _explain(figures: dict[str, Any]) -> str:
    switching = "however it switches"
    if figures["mu_c"] > 1:
        switching = f"if the average dwell exceeds {shown(figures['min_average_dwell'], 's')}, as the study's does"
    radius = f"stays within {shown(figures['radius'])} D of equilibrium"
    if figures["log10_radius"] > 6:
        radius = f"stays bounded, though the theorem's radius (about 10^{figures['log10_radius']:.0f} D) is too large to be of use"
    return f"The platoon is stable {switching}. Under attacks of rate D, its state {radius}."


def _divergence(system: System) -> Finding | None:
    """The study's own cycle if that diverges; else one mode, or two in turn, at no faster a rate."""
    design = system.design
    own = [[(mode, float(dwell)) for mode, dwell in design.powertrain_cycle or []]]
    signals = [[(mode, 1.0)] for mode in design.modes]
    if rate := float(design.switching_rate[0]):
        dwells = [sdp.decimals(each / rate, 6) for each in 1.00001 * np.geomspace(1, 8, 8)]
        signals += [
            list(zip(pair, both, strict=True))
            for pair in itertools.combinations(design.modes, 2)
            for both in itertools.product(dwells, repeat=2)
        ]
    for signal, follower in itertools.product(
        filter(None, own + signals), design.distinct_followers
    ):
        steps = [expm(system.block(follower)[mode] * dwell) for mode, dwell in signal]
        transition = np.nan_to_num(functools.reduce(lambda done, step: step @ done, steps))
        if (radius := float(abs(np.linalg.eigvals(transition)).max())) > 1 + 1e-3:
            cycle, dwells = [mode + 1 for mode, _ in signal], [dwell for _, dwell in signal]
            mend = "Run `tune`" if len(cycle) == 1 else "Switch less often, or run `tune`"
            return Finding(
                "refuted",
                lambda f, c=cycle, d=dwells, n=follower, m=mend: (
                    f"Repeating the modes {c} for {d} s multiplies the error of follower {n} by {shown(f['growth_per_cycle'])} each time round. {m}."
                ),
                {
                    "follower": follower,
                    "cycle": cycle,
                    "dwells": dwells,
                    "squarings": sdp.squarings_to_show(radius),
                },
                {
                    "switching.cycle": cycle,
                    "switching.dwell": dwells,
                    **divergence_replay(follower, math.log(radius) / sum(dwells)),
                },
            )
    return None


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    design = system.design
    rates = [system.block(follower) for follower in design.distinct_followers]
    common = [sdp.CommonDecay(each) for each in rates]
    fastest = min(search.fastest(steps=6) or 0.0 for search in common)
    if fastest and "estimation_bound" in proved:
        if len(design.followers) <= MOST_DENSE_FOLLOWERS and (witness := _dense(system, fastest)):
            yield Finding("proved", _explain, witness)
        decay = sdp.decimals(0.7 * fastest, 4)
        weights = [[P] * len(design.modes) for search in common if (P := search(decay)) is not None]
        if len(weights) == len(common):
            yield Finding("proved", _explain, _triangular(system, weights, decay, 1.0, share=0.2))
    if not fastest and (divergence := _divergence(system)):
        yield divergence
    limit = min(search.limit for search in common)
    if not fastest and limit > 0 and (witness := _least_dwell(system, rates, limit)):
        yield Finding("proved", _explain, witness)
        least = 2 * math.log(witness["mu_c"]) / witness["lambda_c"]
        if least * float(design.switching_rate[0]) >= 1:
            yield unknown(
                f"The modes share no Lyapunov function, and separate ones need an average dwell of about {least:.4g} s, "
                "which is longer than the study's. No schedule was shown to diverge. Switch less often, or run `tune`."
            )
