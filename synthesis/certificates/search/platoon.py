"""Lyapunov functions for Theorem 2 that make its radius small, or a schedule that diverges."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float

from synthesis.certificates.checker.exact import matrix
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.frozen import unstable_blocks
from synthesis.certificates.checker.platoon import MOST_DENSE_FOLLOWERS, block_coupling
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.frozen import divergence_replay
from synthesis.certificates.search.system import System

Blocks = list[list[Float[np.ndarray, "3 3"]]]
Signal = list[tuple[int, float]]
"""Modes, from 0, and their dwells."""
MOST_KINDS = 100
"""Of follower. Each kind takes searches of its own."""
MOST_JUMPS = 300
"""Ordered pairs of modes, over all kinds, that the search for separate P's takes on."""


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
        constraints: list[cp.Constraint] = [P >> unit for P in self.Ps]
        for P, A in zip(self.Ps, rates, strict=True):
            constraints.append(sdp.he(P @ A) + self.decay * P << -1e-4 * unit)
        for first, second in itertools.permutations(self.Ps, 2):
            constraints.append(self.jump * second - first >> 1e-4 * unit)
        self.problem = cp.Problem(cp.Minimize(sum(map(cp.trace, self.Ps))), constraints)

    def __call__(self, decay: float, jump: float) -> list[Float[np.ndarray, "3 3"]] | None:
        self.decay.value, self.jump.value = decay, jump
        return [np.asarray(P.value) for P in self.Ps] if sdp.solve(self.problem) else None


def _least_dwell(
    system: System, rates: list[Float[np.ndarray, "mode 3 3"]], limit: float
) -> dict[str, Any] | None:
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


def _signals(system: System) -> Iterator[Signal]:
    """The study's own cycle; then one mode, or two in turn, at no faster a rate."""
    design = system.design
    if design.powertrain_cycle:
        yield [(mode, float(dwell)) for mode, dwell in design.powertrain_cycle]
    yield from ([(mode, 1.0)] for mode in design.modes)
    if rate := float(design.switching_rate[0]):
        dwells = [sdp.decimals(each / rate, 6) for each in 1.00001 * np.geomspace(1, 8, 8)]
        for pair in itertools.combinations(design.modes, 2):
            for both in itertools.product(dwells, repeat=2):
                yield list(zip(pair, both, strict=True))


def _divergences(system: System) -> Iterator[Finding]:
    for signal, follower in itertools.product(_signals(system), system.design.distinct_followers):
        steps = [expm(system.block(follower)[mode] * dwell) for mode, dwell in signal]
        transition = np.nan_to_num(functools.reduce(lambda done, step: step @ done, steps))
        radius = min(float(abs(np.linalg.eigvals(transition)).max()), 1e300)
        if radius < 1.001:
            continue
        cycle, dwells = [mode + 1 for mode, _ in signal], [dwell for _, dwell in signal]
        remedy = (
            "Run `tune`" if unstable_blocks(system.design) else "Switch less often, or run `tune`"
        )
        squarings = sdp.squarings_to_show(radius)
        push = divergence_replay(follower, math.log(radius) / sum(dwells))
        yield Finding(
            "refuted",
            f"Repeating the modes {cycle} for {dwells} s makes the error of follower {follower} "
            f"grow, in the long run by at least $growth_per_cycle times each time round. {remedy}.",
            {"follower": follower, "cycle": cycle, "dwells": dwells, "squarings": squarings},
            {"switching.cycle": cycle, "switching.dwell": dwells, **push},
        )


def _common_proofs(
    system: System, common: list[sdp.CommonDecay], fastest: float
) -> Iterator[Finding]:
    design = system.design
    if len(design.followers) <= MOST_DENSE_FOLLOWERS and (witness := _dense(system, fastest)):
        yield proof(witness)
    decay = sdp.decimals(0.7 * fastest, 4)
    weights = [[P] * len(design.modes) for search in common if (P := search(decay)) is not None]
    if len(weights) == len(common):
        yield proof(_triangular(system, weights, decay, 1.0, share=0.2))


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    design, can_prove = system.design, "estimation_bound" in proved
    if len(design.distinct_followers) > MOST_KINDS:
        yield unknown(
            f"The search covers {MOST_KINDS} kinds of follower, and this graph has "
            f"{len(design.distinct_followers)}. Give more followers the same number of links."
        )
        return
    rates = [system.block(follower) for follower in design.distinct_followers]
    common = [sdp.CommonDecay(each) for each in rates]
    if fastest := min(search.fastest(steps=6) or 0.0 for search in common):
        yield from _common_proofs(system, common, fastest) if can_prove else ()
        return
    yield from itertools.islice(_divergences(system), 3)
    if unstable_blocks(design):
        yield unknown("It needs each mode to be stable. Mend frozen_stability first.")
        return
    limit = min(search.limit for search in common)
    affordable = len(rates) * math.perm(len(design.modes), 2) <= MOST_JUMPS
    if can_prove and limit > 0 and affordable and (witness := _least_dwell(system, rates, limit)):
        yield proof(witness)
        least = math.log(witness["mu_c"]) / witness["lambda_c"]
        if least * float(design.switching_rate[0]) >= 1:
            yield unknown(
                "No Lyapunov function was found that the modes share, and separate ones need an "
                f"average dwell of about {least:.4g} s, which is longer than the study's. No "
                "schedule was shown to diverge. Switch less often, or run `tune`."
            )
