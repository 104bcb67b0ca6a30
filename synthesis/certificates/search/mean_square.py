"""The least mean-square gain at which the checker's Riccati recursion settles."""

import contextlib
import dataclasses
import math

import numpy as np
from flint import fmpq

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, rational
from synthesis.certificates.checker.jump_linear import drift
from synthesis.certificates.checker.mean_square import System
from synthesis.certificates.search import sdp

LARGEST_GAIN, HALVINGS = 4.0, 8
"""They find the gain to within 0.6%."""
LOSS_STEP = fmpq(1, 20)


def _multipliers(design: Design) -> list[float]:
    """The likeliest first. With it, the bound on the jerk is exact at the shortest lag."""
    share = float(drift(design))
    return [sdp.decimals(1 + x / share, 3) for x in (1, 0.65, 1.6)] if share else [2.0]


def _attempt(design: Design, gain: float, multipliers: list[float]) -> Witness | None:
    for multiplier in multipliers:
        with contextlib.suppress(Rejected, ZeroDivisionError, np.linalg.LinAlgError):
            if System.of(design, rational(gain), rational(multiplier)).settled() is not None:
                return {"gain": gain, "multiplier": multiplier}
    return None


def find(design: Design) -> Witness | None:
    """None if the link is beyond the proof's limits, or its gain above `LARGEST_GAIN`."""
    with balls.precision(), np.errstate(all="ignore"), contextlib.suppress(Rejected):
        multipliers = _multipliers(design)
        if found := _attempt(design, 1.0, multipliers):
            return found

        def attempt(logarithm: float) -> Witness | None:
            return _attempt(design, sdp.decimals(math.exp(logarithm), 4), multipliers[:1])

        least = sdp.bisect(attempt, math.log(LARGEST_GAIN), 0.0, HALVINGS)
        return least and least[1]
    return None


def bearable_loss(design: Design, witness: Witness) -> float | None:
    """The most independent loss, in steps of 5%, that keeps the witness's gain. It is no proof."""
    with balls.precision(), np.errstate(all="ignore"):
        system = System.of(design, rational(witness["gain"]), rational(witness["multiplier"]))

        def bears(steps: float) -> fmpq | None:
            loss = LOSS_STEP * int(steps)
            return None if dataclasses.replace(system, chances=[loss]).settled() is None else loss

        found = sdp.bisect(bears, 0, 16, 4)
    return found and float(found[1])
