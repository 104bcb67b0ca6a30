"""The string gain of a study in floating point, for tuners and reports. It proves nothing."""

import dataclasses
import itertools
import math
from collections.abc import Collection

import numpy as np
from flint import fmpq

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker import frozen_gain as exact
from synthesis.certificates.checker import loops
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.string_gain import is_time_invariant
from synthesis.certificates.search import response
from synthesis.certificates.search.linear_law import Law, LinearLaw, law_of
from synthesis.certificates.search.response import FREQUENCIES, Frequencies, Transfer
from synthesis.certificates.search.storage import find_switched

MOST_FOLLOWERS = 12
"""Unequal ones whose responses are swept."""


@dataclasses.dataclass(frozen=True)
class Case:
    """A follower (from 0) in a frozen mode, with constant lags and a constant age of packets."""

    mode: int
    follower: int
    lag: fmpq
    lag_ahead: fmpq
    age: fmpq


def _spread(low: fmpq, high: fmpq, points: int) -> list[fmpq]:
    return sorted({low + (high - low) * fmpq(k, points - 1) for k in range(points)})


def _followers(design: Design, law: Law) -> list[tuple[int, fmpq, fmpq]]:
    """One of each kind, with the lag factor ahead and its own. Of many, the extremes are kept."""
    factors, first = loops.lag_factors(design), {}
    pairs = exact.neighbours(design) if law == "ploeg" else zip(factors, factors, strict=True)
    for index, pair in enumerate(pairs, int(law == "ploeg" and len(factors) > 1)):
        first.setdefault(pair, index)
    ordered = sorted(first, key=lambda pair: (pair[0] / pair[1], pair[1]))
    kept = [*ordered[:: math.ceil(len(ordered) / MOST_FOLLOWERS)], ordered[-1]]
    kept.append(max(first, key=lambda pair: pair[1]))
    return [(first[pair], *pair) for pair in dict.fromkeys(kept)]


class Responses:
    """The frozen responses of a law on a study's vehicles, at `points` along each range."""

    def __init__(self, spec: StudySpec, law: Law, points: int = 2) -> None:
        self.spec, self.law, self.linear = spec, law, LinearLaw.of(spec, law)
        controller = spec.controller.model_copy(update={"law": "sum" if law == "paper" else law})
        design, self.cases = Design(spec.model_copy(update={"controller": controller})), []
        ages = _spread(*exact.ages(design), points)
        for mode, (follower, front, own) in itertools.product(
            design.modes, _followers(design, law)
        ):
            modes = exact.modes_ahead(design, mode)
            ahead = [lag for each in modes for lag in loops.lag_range(design, each, front)]
            ahead = sorted({min(ahead), max(ahead)}) if law == "ploeg" else ahead[:1]
            lags = _spread(*loops.lag_range(design, mode, own), points)
            self.cases += [Case(mode, follower, *x) for x in itertools.product(lags, ahead, ages)]

    def transfer(self, case: Case, frequencies: Frequencies, ages: list[float]) -> Transfer:
        delay, lags = self.spec.vehicles.actuator_delay, (float(case.lag), float(case.lag_ahead))
        return response.transfer(self.linear, case.mode, delay, ages, frequencies, lags)

    def __call__(self, frequencies: Frequencies, ages: Collection[float] = ()) -> list[Transfer]:
        """One for each case or, with other `ages`, for each of those in place of the study's."""
        if not ages:
            return [self.transfer(case, frequencies, [float(case.age)]) for case in self.cases]
        cases = [case for case in self.cases if case.age == self.cases[0].age]
        return [self.transfer(case, frequencies, [age]) for case in cases for age in ages]

    def peak(self) -> tuple[float, Case, float]:
        """The greatest gain, with its case and its frequency. Stability is not looked at."""
        headway = self.spec.platoon.headway
        index, around = response.near_peak(self(FREQUENCIES), headway)
        case = self.cases[index]
        gains = np.nan_to_num(self.transfer(case, around, [float(case.age)]).gain(headway))
        return float(gains.max()), case, float(around[gains.argmax()])


def frozen_gain(spec: StudySpec) -> float:
    """The greatest over modes, lags, packet ages and frequencies. Infinite if any is unstable."""
    responses = Responses(spec, law_of(spec), points=3)
    if not all(each.is_stable(spec.platoon.headway) for each in responses(FREQUENCIES)):
        return math.inf
    return max(responses.peak()[0], 1.0)


def shortest_headway(spec: StudySpec, law: Law | None = None) -> float:
    """The shortest at which the study's gains, or another `law`, have a frozen gain of 1."""
    return response.shortest_for(Responses(spec, law or law_of(spec), points=3))


def switched_gain(spec: StudySpec) -> float:
    """The bound under switching that `certify` would prove. Infinite if there is none."""
    design, frozen = Design(spec), frozen_gain(spec)
    if is_time_invariant(design) or math.isinf(frozen):
        return frozen
    witness = None if spec.controller.law == "ploeg" else find_switched(design)
    return witness["gain"] if witness else math.inf
