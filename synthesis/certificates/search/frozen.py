"""The frozen tests need no solver; their failures come with a mode and a frequency."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from synthesis.certificates.checker import frozen
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search.finding import Finding, proof
from synthesis.certificates.search.sdp import decimals
from synthesis.certificates.search.system import System


def divergence_replay(follower: int, growth_rate: float) -> dict[str, Any]:
    """A push on one follower, and time enough for it to grow out of all bounds."""
    duration = min(math.ceil(16 / max(growth_rate, 1e-9)) + 5, 3000)
    return {"initial.position": [0.0] * (follower - 1) + [1.0], "run.duration": float(duration)}


def _instability(system: System) -> Finding | None:
    if not (unstable := frozen.unstable_blocks(system.design)):
        return None
    mode, follower = unstable[0]
    pole = max(np.linalg.eigvals(system.block(follower)[mode - 1]), key=lambda each: each.real)
    pushes_back = system.design.gains[mode - 1][0] > 0
    remedy = "Raise k2 or k3, or lower k1" if pushes_back else "Make k1 positive"
    return Finding(
        "refuted",
        f"Follower {follower} is not stable in mode {mode}: it has a pole at {complex(pole):.3g}. "
        f"{remedy} in that mode, or run `tune`.",
        {"mode": mode, "follower": follower},
        {
            "switching.cycle": [mode],
            "switching.dwell": 10.0,
            **divergence_replay(follower, pole.real),
        },
    )


def find_stability(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    yield _instability(system) or proof()


def amplified_frequency(system: System) -> Finding | None:
    """The mode and frequency of greatest gain, if all modes are stable and that gain exceeds 1."""
    design, (rates, ahead), peaks = system.design, system.link(), []
    failing = [mode for mode in design.modes if not frozen.passes(design, mode, design.headway)]
    if not failing or frozen.unstable_blocks(design):
        return None
    for mode in failing:
        # The amplified band lies between the roots of Lemma 3's parabola, however narrow it is.
        roots = np.roots([float(x) for x in frozen.attenuation(design, mode, design.headway)[::-1]])
        low, high = np.maximum(np.sort(roots.real), 0)
        omegas = np.sqrt(np.linspace(low, high, 200)[1:-1])
        resolvents = 1j * omegas[:, None, None] * np.eye(3) - rates[mode]
        gains = abs(np.linalg.solve(resolvents, ahead[mode])[:, 2, 0])
        best = int(gains.argmax()) if gains.max() > 1 + 1e-12 else len(omegas) // 2
        peaks.append((gains[best], mode + 1, decimals(omegas[best], 9)))
    _, mode, omega = max(peaks)
    least = frozen.least_headway(design)
    remedy = "Raise k3" if least is None else f"Raise the headway to {float(least)} s"
    return Finding(
        "refuted",
        f"In mode {mode}, each vehicle multiplies a wave of {omega:.4g} rad/s by $amplification. "
        f"{remedy}, or run `tune`.",
        {"mode": mode, "frequency": omega},
        {
            "switching.cycle": [mode],
            "switching.dwell": 10.0,
            "leader": {"kind": "sine", "amplitude": 1.0, "omega": omega},
            "run.duration": float(min(math.ceil(60 + 20 * math.pi / max(omega, 1e-3)), 3000)),
        },
    )


def find_string(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    yield _instability(system) or amplified_frequency(system) or proof()
