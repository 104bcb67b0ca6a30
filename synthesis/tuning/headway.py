"""The shortest time headway at which some gains of the paper's law are certified as studied."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxplatoon.study.io.reader import Source
from synthesis.certificates.certify import certify
from synthesis.tuning.problem import gain_space, starting_gains

STEPS_PER_SECOND = 100
"""Headways are whole hundredths of a second, so that gains on the surface stay short decimals."""
SHORTEST, LONGEST = 0.05, 10.0
"""Where the search stops, in s."""
RAISES = (0.0, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0)
"""Shares by which the cheap model's answer is raised, in turn, until the certificate agrees."""


@dataclasses.dataclass(frozen=True)
class ShortestHeadway:
    """`gains` are certified at `headway`. The search is local, so a shorter one may exist."""

    headway: float
    gains: list[list[float]]


def find_shortest_headway(source: Source, above: float = 0.0) -> ShortestHeadway | None:
    """Bisects on the search that `tune` starts with, so `tune` finds these same gains there.

    It returns None if no headway past `above`, and up to `LONGEST`, can be certified.
    """
    space = gain_space(source)
    found: dict[int, list[list[float]] | None] = {}

    def gains_at(count: int) -> list[list[float]] | None:
        if count not in found:
            here = space.at_headway(count / STEPS_PER_SECOND)
            search = starting_gains(source.spec, here)
            gains = here.exported(search.point).gains if search.is_feasible else None
            found[count] = None if gains is None else np.asarray(gains).tolist()
        return found[count]

    failing = max(int(above * STEPS_PER_SECOND + 1e-9), round(SHORTEST * STEPS_PER_SECOND) - 1)
    guess = round(source.spec.platoon.headway * STEPS_PER_SECOND)
    least = _least_passing(lambda count: gains_at(count) is not None, failing, guess)
    if least is None:
        return None
    for count in dict.fromkeys(round(least * (1 + share)) for share in RAISES):
        headway, gains = count / STEPS_PER_SECOND, gains_at(count)
        # The observer does not depend on the headway, so the claims that need it can wait.
        keys = {"platoon.headway": headway, "controller.gains": gains, "controller.defence": "none"}
        if gains and {*certify(source.changed(keys)).failures} <= {"platoon_stability"}:
            return ShortestHeadway(headway, gains)
    return None


def _least_passing(passes: Callable[[int], bool], failing: int, guess: int) -> int | None:
    longest = round(LONGEST * STEPS_PER_SECOND)
    passing = min(max(guess, failing + failing // 2), longest)
    while passing <= failing or not passes(passing):
        if passing >= longest:
            return None
        failing, passing = passing, min(2 * passing, longest)
    while passing - failing > 1:
        middle = (failing + passing) // 2
        failing, passing = (failing, middle) if passes(middle) else (middle, passing)
    return passing
