"""Storage functions for Theorem 3, or a leader and a schedule that amplify."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from flint import fmpq
from jaxtyping import Float
from scipy.sparse.linalg import aslinearoperator, eigsh

from synthesis.certificates.checker.exact import rational
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.frozen import unstable_blocks
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.frozen import amplified_frequency
from synthesis.certificates.search.sdp import ENOUGH_MARGIN
from synthesis.certificates.search.system import System
from synthesis.certificates.surface import is_on_surface, nearest_on_surface, steady_errors

OUTPUT = np.diag([0.0, 0.0, 1.0])
STEP, STEPS = 0.5, 240
"""A counterexample's leader holds each acceleration this long, this many times."""


def _storage(system: System) -> list[list[str]] | None:
    """P_a with P_a [c, h, 1] = [0, 1, 0] exactly, which the LMI's zero eigenvalue demands."""
    design = system.design
    h = design.headway
    c = (1 - design.gains[0][1] * h) / design.gains[0][0]
    P, margin = sdp.symmetric(3), cp.Variable()
    constraints = [sdp.he(P @ A) + OUTPUT << -margin * np.eye(3) for A in system.link()[0]]
    constraints += [P @ np.array([float(c), float(h), 1]) == [0, 1, 0], P >> margin * np.eye(3)]
    # Near c = 0, where `tune` ends, the widest margin needs a huge P, and the solver stalls.
    constraints.append(margin <= ENOUGH_MARGIN)
    if not sdp.solve(cp.Problem(cp.Maximize(margin), constraints)) or np.asarray(margin.value) <= 0:
        return None
    rounded = sdp.witness_matrix(np.asarray(P.value))
    first, cross, second = map(rational, (rounded[0][0], rounded[0][1], rounded[1][1]))
    upper, lower = -c * first - h * cross, 1 - c * cross - h * second
    rows: list[list[fmpq]] = [
        [first, cross, upper],
        [cross, second, lower],
        [upper, lower, -c * upper - h * lower],
    ]
    return [[str(x) for x in row] for row in rows]


def _worst_leader(
    flows: Float[np.ndarray, "mode 4 3 4"], modes: list[int]
) -> tuple[float, Float[np.ndarray, " step"]]:
    """The greatest L2 ratio on this schedule, and the input that reaches it."""
    weights = np.polynomial.legendre.leggauss(3)[1] / 2
    state, rows = np.zeros((4, len(modes))), []
    for index, mode in enumerate(modes):
        state[3] = np.arange(len(modes)) == index
        rows.append(np.sqrt(weights)[:, None] * (flows[mode, :3, 2] @ state))
        state[:3] = np.clip(flows[mode, 3] @ state, -1e50, 1e50)
    response = aslinearoperator(np.concatenate(rows))
    # SciPy's default tolerance is the integer 0, so pyright infers the wrong type for it.
    tolerance: Any = 1e-7
    values, vectors = eigsh(response.T @ response, k=1, v0=np.ones(len(modes)), tol=tolerance)
    return math.sqrt(values[0]), vectors[:, 0]


def _amplifying_run(system: System) -> Finding | None:
    design, (rates, ahead) = system.design, system.link()
    times = STEP * np.append((np.polynomial.legendre.leggauss(3)[0] + 1) / 2, 1)
    held = np.pad(np.concatenate([rates, ahead], axis=2), ((0, 0), (0, 1), (0, 0)))
    flows = expm(held[:, None] * times[:, None, None])[:, :, :3]
    pairs = list(itertools.combinations(design.modes, 2))[:10] or [(0, 0)]
    cycles = [
        [first] * a + [second] * b
        for first, second in pairs
        for a, b in ((1, 1), (2, 2), (4, 4), (8, 8), (2, 8), (8, 2))
    ]
    ratio, inputs, cycle = max(
        ((*_worst_leader(flows, np.resize(cycle, STEPS).tolist()), cycle) for cycle in cycles),
        key=lambda found: found[0],
    )
    if ratio < 1.0005:  # any less could not be told from 1 in a replay's samples
        return None
    inputs = np.round(inputs * 10 / abs(STEP * np.cumsum(inputs)).max(), 6)
    speed = np.round(20 + STEP * np.cumsum([0, *inputs]), 7)
    turns = [(mode + 1, STEP * len(list(run))) for mode, run in itertools.groupby(cycle)]
    modes, dwells = [mode for mode, _ in turns], [dwell for _, dwell in turns]
    return Finding(
        "refuted",
        f"With the modes {modes} repeating for {dwells} s, a leader's manoeuvre comes out "
        f"$amplification times as strong in the first follower, in L2. {_cause(system)}",
        {
            "step": STEP,
            "modes": (np.resize(cycle, STEPS) + 1).tolist(),
            "accelerations": inputs.tolist(),
        },
        {
            "switching.cycle": modes,
            "switching.dwell": dwells,
            "leader": {
                "kind": "trace",
                "time": (STEP * np.arange(STEPS + 1)).tolist(),
                "speed": speed.tolist(),
            },
        },
    )


def _cause(system: System) -> str:
    gains, headway = system.design.spec.controller.gains, system.design.spec.platoon.headway
    if unstable_blocks(system.design):
        return "It needs each mode to be stable. Mend frozen_stability first."
    if is_on_surface(gains, headway):
        return (
            "No storage function was found that the modes share. Raise the headway, or run `tune`."
        )
    values = ", ".join(f"{float(each):.10g}" for each in steady_errors(gains, headway))
    return (
        "One storage function needs (1 - k2 h) / k1 to be exactly the same in every mode, and here "
        f"it is {values}. "
        f"The nearest gains that meet this equality are {nearest_on_surface(gains, headway)}."
    )


def find_nominal(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    spec = system.design.spec
    if sine := amplified_frequency(system):
        yield sine
    on_surface = is_on_surface(spec.controller.gains, spec.platoon.headway)
    if "frozen_string_stability" in proved and on_surface:
        common = sdp.CommonDecay(system.link()[0])
        storage, fastest = _storage(system), common.fastest()
        decay = sdp.decimals(0.995 * (fastest or 0), 4)
        if storage and decay and (P := common(decay)) is not None:
            yield proof({"P_a": storage, "P_0": sdp.witness_matrix(P), "alpha_0": decay})
    if run := _amplifying_run(system):
        yield run
    yield unknown(
        f"{_cause(system)} No manoeuvre of {STEP * STEPS:.0f} s was shown to amplify measurably."
    )


def find_residual(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    P, squared, unit = sdp.symmetric(3), cp.Variable(), np.eye(3)
    inequalities: list[Any] = [
        cp.bmat([[sdp.he(P @ A) + OUTPUT, P @ B], [B.T @ P, -squared * unit]]) << -1e-5 * np.eye(6)
        for A, B in zip(system.link()[0], system.feedback(), strict=True)
    ]
    if sdp.solve(cp.Problem(cp.Minimize(squared), [*inequalities, P >> 1e-6 * unit])):
        gain = sdp.decimals(1.0001 * math.sqrt(np.asarray(squared.value)), 5)
        yield proof({"P_r": sdp.witness_matrix(np.asarray(P.value)), "gamma_r": gain})
