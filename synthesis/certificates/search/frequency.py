"""The tests with delay need no solver. Their failures come with a follower, a mode and a lag."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import fmpq
from numpy.polynomial import Polynomial

from synthesis.certificates.checker import frequency, loops
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search.finding import Finding, proof
from synthesis.certificates.search.frozen import divergence_replay
from synthesis.certificates.search.system import System

PADE_ORDER = 8


def frozen_replay(design: Design, mode: int, lags: dict[int, fmpq]) -> dict[str, Any]:
    """The platoon as studied, held in one mode, with these followers (from 0) at these lags."""
    spec, factors = design.spec, loops.lag_factors(design)
    factors += [fmpq(1)] * (max(lags) + 1 - len(factors))
    for follower, lag in lags.items():
        factors[follower] = lag / design.lags[mode]
    vehicles = {
        "actuator_delay": spec.vehicles.actuator_delay,
        "gain": spec.powertrain_gain,
        "lag_factors": [min(max(float(factor), 0.01), 100.0) for factor in factors],
    }
    return {"vehicles": vehicles, "switching.cycle": [mode + 1], "switching.dwell": 10.0}


def _growth_rate(loop: loops.Loop) -> float:
    """Of the fastest pole, with Pade's approximation of the delay. It only sizes the replay."""
    n, delay = PADE_ORDER, float(loop.delay)
    weights = np.array([math.comb(n, k) / math.perm(2 * n, k) * delay**k for k in range(n + 1)])
    late, early = Polynomial(weights * (-1) ** np.arange(n + 1)), Polynomial(weights)
    plant, feedback = [0, 0, 1, float(loop.lags[0])], [float(c) for c in loop.feedback]
    return float((early * Polynomial(plant) + late * Polynomial(feedback)).roots().real.max())


def settling_time(design: Design, mode: int, lag: fmpq) -> float:
    """In which the first follower's slowest motion falls to a ten-thousandth, roughly."""
    return -9 / min(_growth_rate(loops.loop_of(design, mode, 0, (lag, lag))), -1e-3)


def candidates(design: Design) -> Iterator[tuple[int, int, fmpq]]:
    """Modes, followers and lags. The extremes of each kind of follower come first."""
    for mode in design.modes:
        for kind in loops.kinds_of_follower(design):
            ordered = sorted(kind)
            for factor in dict.fromkeys([ordered[-1], *ordered[:: len(ordered) // 8 + 1]]):
                low, high = loops.lag_range(design, mode, factor)
                for lag in dict.fromkeys([high, low, (low + high) / 2]):
                    yield mode, kind[factor], lag


def instability(design: Design) -> Finding | None:
    for mode, follower, lag in candidates(design):
        loop = loops.loop_of(design, mode, follower, (lag, lag))
        with contextlib.suppress(Rejected):
            if frequency.is_stable(loop):
                continue
            return Finding(
                "refuted",
                f"With its delays, follower {follower + 1} is unstable in mode {mode + 1}, with "
                "a lag "
                f"of {float(lag):g} s and an actuator delay of {float(loop.delay):g} s. Change the "
                "gains, shorten the delay, or run `tune`.",
                {"mode": mode + 1, "follower": follower + 1, "lag": str(lag)},
                frozen_replay(design, mode, {follower: lag})
                | divergence_replay(follower + 1, _growth_rate(loop)),
            )
    return None


def find_stability(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    yield proof()
    if finding := instability(system.design):
        yield finding
