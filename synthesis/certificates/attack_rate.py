"""How fast a study's attacks change, to hold against a proved safe rate. Nothing loads JAX."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from jaxplatoon.study.schema.scenario import AttackSpec
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import active_attacks

_ONSETS = {"quintic": Polynomial([0, 0, 0, 10, -15, 6]), "cubic": Polynomial([0, 0, 3, -2])}
_POINTS = 2001


def attack_rate(spec: StudySpec) -> float:
    """D: the sum of their greatest rates, on the worst link. Jumps and forgeries are left out."""
    rates = dict.fromkeys(spec.links, 0.0)
    for attack in active_attacks(spec).values():
        rate = _rate(attack, min(attack.end or math.inf, spec.duration) - attack.start)
        for link in rates if attack.links == "all" else map(tuple, attack.links):
            rates[link] += rate * abs(1 + getattr(attack, "link_growth", 0.0) * (link[0] - 1))  # pyright: ignore
    return max(rates.values())


def _rate(attack: AttackSpec, lasts: float) -> float:
    if attack.kind == "recorded":
        slopes = np.diff(list(attack.columns.values())) / np.diff(attack.time)
        return float(np.linalg.norm(slopes, axis=0).max(initial=0.0))
    if attack.kind != "sine" and attack.kind != "ramp" and attack.kind != "constant":
        return 0.0
    omega, rise = abs(getattr(attack, "omega", 0.0)), min(attack.rise, lasts)
    later = min(lasts, rise + 2 * math.pi / omega) if omega else lasts
    time = np.append(np.linspace(0, rise, _POINTS), np.linspace(rise, later, _POINTS))
    is_rising, span = time < attack.rise, attack.rise or 1.0
    envelope = [
        np.where(is_rising, _ONSETS[attack.onset].deriv(k)(time / span) / span**k, k == 0)
        for k in range(4)
    ]
    if attack.kind == "sine":
        wave = [omega**k * np.sin(omega * time + k * math.pi / 2) for k in range(4)]
    else:
        wave = [time, 1.0, 0.0, 0.0] if attack.kind == "ramp" else [1.0, 0.0, 0.0, 0.0]
    first, second, third = (
        sum(math.comb(n, k) * envelope[k] * wave[n - k] for k in range(n + 1)) for n in (1, 2, 3)
    )
    if attack.kind == "constant":
        motion = [size * first for size in attack.state]
    else:
        size = attack.amplitude if attack.kind == "sine" else attack.slope
        motion = [size * first, size * second, size * third]
    rates = [*motion, *(size * first for size in attack.auxiliary or [])]
    return float(np.linalg.norm(np.array(rates), axis=0).max())
