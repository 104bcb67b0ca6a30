"""Each follower's feedback loop as studied: with its actuator delay, its gain and its lags."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable

from flint import fmpq

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import rational

Range = tuple[fmpq, fmpq]
MOST_RANGES = 6
"""Of lags, in one mode. With more, the nearest are joined, which only widens a claim."""


@dataclasses.dataclass(frozen=True)
class Loop:
    """lag s^3 + s^2 + exp(-delay s) (c0 + c1 s + c2 s^2), for every lag in `lags`."""

    lags: Range
    delay: fmpq
    feedback: tuple[fmpq, fmpq, fmpq]


def lag_factors(design: Design) -> list[fmpq]:
    """Of each follower."""
    count = design.spec.platoon.followers
    given = [rational(factor) for factor in design.spec.vehicles.lag_factors[:count]]
    return given + [fmpq(1)] * (count - len(given))


def lag_range(design: Design, mode: int, factor: fmpq) -> Range:
    nominal, share = design.lags[mode] * factor, rational(design.spec.lag_uncertainty)
    return nominal * (1 - share), nominal * (1 + share)


def joined(ranges: Iterable[Range], most: int = MOST_RANGES) -> list[Range]:
    """At most `most` ranges that hold them all."""
    apart: list[Range] = []
    for low, high in sorted(set(ranges)):
        if apart and low <= apart[-1][1]:
            apart[-1] = (apart[-1][0], max(high, apart[-1][1]))
        else:
            apart.append((low, high))
    widest = sorted(range(1, len(apart)), key=lambda k: apart[k - 1][1] / apart[k][0])
    starts = [0, *sorted(widest[: most - 1])]
    ends = [*starts[1:], len(apart)]
    return [(apart[i][0], apart[j - 1][1]) for i, j in zip(starts, ends, strict=True)]


def loop_of(design: Design, mode: int, follower: int, lags: Range) -> Loop:
    """Modes and followers count from 0."""
    spec, gain = design.spec, rational(design.spec.powertrain_gain)
    if spec.is_baseline:
        # The headway only adds a stable filter, outside the loop.
        c0, c1, c2 = rational(spec.controller.kp), rational(spec.controller.kd), fmpq(0)
    else:
        graph = design.followers[follower]
        c0, c1, c2 = (k * graph.total_weight for k in design.gains[mode])
        c1 += design.gains[mode][0] * design.headway * graph.hops
    return Loop(lags, rational(spec.vehicles.actuator_delay), (gain * c0, gain * c1, gain * c2))


def kinds_of_follower(design: Design) -> list[dict[fmpq, int]]:
    """Followers that share their feedback: the first of them (from 0) with each lag factor."""
    kinds: dict[object, dict[fmpq, int]] = defaultdict(dict)
    for index, (factor, graph) in enumerate(
        zip(lag_factors(design), design.followers, strict=True)
    ):
        kind = None if design.spec.is_baseline else (graph.total_weight, graph.hops)
        kinds[kind].setdefault(factor, index)
    return list(kinds.values())


def loops(design: Design, mode: int) -> list[Loop]:
    """Between them, they hold every follower's loop in this mode."""
    return [
        loop_of(design, mode, min(kind.values()), lags)
        for kind in kinds_of_follower(design)
        for lags in joined(lag_range(design, mode, factor) for factor in kind)
    ]
