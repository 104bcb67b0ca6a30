"""Collision freedom: the safety filter keeps a set invariant, and the platoon starts in it.

A follower is in the set if braking fully, once its queued commands have acted, keeps the margin
whatever its lag and the vehicle ahead then do. The conditions are few, and need no witness.
"""

import dataclasses
import itertools
from collections.abc import Iterator

from flint import arb, fmpq

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import options_on
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Witness, rational, require
from synthesis.certificates.checker.figures import Figures, at_least, at_most

ZERO = fmpq(0)
STAIRS = [(fmpq(1), fmpq(31, 100)), (fmpq(1, 2), fmpq(78, 100)), (fmpq(1, 5), fmpq(3, 2))]
"""Heights and widths of the staircase that stands for exp(-x) in the filter's braking plan."""


def stairs_cover_the_lag(stairs: list[tuple[fmpq, fmpq]]) -> bool:
    """Whether their integral is concave, and never below 1 - exp(-x).

    A line of slope m lies above that curve if its intercept is at least 1 - m + m ln m.
    """
    heights, place, area = [height for height, _ in stairs], ZERO, ZERO
    for height, width in stairs:
        touching = arb(0) if height == 1 else 1 - arb(height) + arb(height) * arb(height).log()
        if not (0 < height <= 1 and width > 0 and arb(area - height * place) >= touching):
            return False
        place, area = place + width, area + height * width
    return area >= 1 and heights == sorted(heights, reverse=True)


@dataclasses.dataclass(frozen=True)
class Pair:
    """A follower and the vehicle ahead of it.

    Attributes:
        lags: the follower's shortest and longest.
        braking, braking_ahead: the hardest that each of the two can decelerate.
    """

    lags: tuple[fmpq, fmpq]
    braking: fmpq
    braking_ahead: fmpq

    def gap_needed(
        self, speed: fmpq, acceleration: fmpq, speed_ahead: fmpq, coasting: fmpq, age: fmpq = ZERO
    ) -> fmpq:
        """The most that the gap can shrink by, if the follower coasts and then brakes fully.

        The gap and `speed_ahead` are those of `age` ago.
        """
        if speed <= self.braking * coasting:  # it may stop, which resets its acceleration to zero
            acceleration = max(acceleration, ZERO)
        shortest, longest = self.lags
        left = (
            max(1 - coasting / shortest, ZERO) if acceleration < 0 else 1 / (1 + coasting / longest)
        )
        excess = acceleration * left + self.braking
        pieces: list[tuple[fmpq, fmpq | None]] = [
            (max(acceleration, acceleration * left), coasting)
        ]
        pieces += [(height * excess - self.braking, width * longest) for height, width in STAIRS]

        def ahead(time: fmpq) -> fmpq:
            time = min(time, speed_ahead / self.braking_ahead)
            return (speed_ahead - self.braking_ahead * time / 2) * time

        time, distance = age, (speed + self.braking * age / 2) * age
        needed = distance - ahead(time)
        for level, duration in [*pieces, (-self.braking, None)]:
            stop = speed / -level if level < 0 else None
            moving = min(each for each in (duration, stop) if each is not None)
            instants = [moving]
            if -level > self.braking_ahead:  # it brakes harder, and may match speeds on the way
                closing = speed - speed_ahead + self.braking_ahead * time
                instants.append(min(max(closing / (-level - self.braking_ahead), ZERO), moving))
            for instant in instants:
                gone = distance + (speed + level * instant / 2) * instant
                needed = max(needed, gone - ahead(time + instant))
            distance += (speed + level * moving / 2) * moving
            time, speed = time + moving, speed + level * moving
        return needed


def _padded(values: list[float], count: int, default: int) -> list[fmpq]:
    return [rational(value) for value in (values + [default] * count)[:count]]


def pairs_of(spec: StudySpec) -> list[Pair]:
    assert spec.active_safety and spec.vehicles.max_braking
    limit, doubt = spec.vehicles.max_braking, rational(spec.lag_uncertainty)
    braking = rational(spec.powertrain_gain) * rational(limit)
    assumed = rational(spec.active_safety.braking_ahead or limit)
    lags = [rational(lag) for lag in spec.platoon.lags]
    shortest, longest = min(lags) * (1 - doubt), max(lags) * (1 + doubt)
    factors = _padded(spec.vehicles.lag_factors, spec.platoon.followers, 1)
    return [
        Pair(
            (shortest * factor, longest * factor), braking, max(assumed, braking) if k else assumed
        )
        for k, factor in enumerate(factors)
    ]


def leader_extremes(spec: StudySpec) -> tuple[fmpq, fmpq, fmpq]:
    """Its least speed, its greatest, and its hardest deceleration, for all time."""
    leader, speed = spec.leader, rational(spec.cruise_speed)
    match leader.kind:
        case "cruise":
            return speed, speed, ZERO
        case "sine":
            swing = abs(rational(leader.amplitude))
            return speed - swing, speed + swing, swing * rational(leader.omega)
        case "brake":
            drop, hardest = rational(leader.speed_drop), rational(leader.deceleration)
            released_early = drop / rational(leader.rise) if leader.rise else hardest
            return speed - drop, speed, min(hardest, released_early)
        case "trace":
            times, speeds = ([rational(x) for x in each] for each in (leader.time, leader.speed))
            steps = itertools.pairwise(zip(times, speeds, strict=True))
            slopes = ((early - late) / (end - start) for (start, early), (end, late) in steps)
            return min(speeds), max(speeds), max(ZERO, *slopes)


def _up(value: fmpq) -> str:
    return f"{float((value * 1000).ceil()) / 1000:g}"


def broken_conditions(design: Design) -> Iterator[str]:
    """Each condition of the proof that fails, with what to change."""
    spec, pairs = design.spec, pairs_of(design.spec)
    if not stairs_cover_the_lag(STAIRS):
        yield "The filter's braking plan does not bound the powertrain's lag."
    if spec.vehicles.reversing:
        yield "A vehicle could reverse into the one behind. Set vehicles.reversing = false."
    slowest, _, hardest = leader_extremes(spec)
    if slowest < 0:
        yield "The leader reverses, and no follower can back away. Keep its speed at 0 or more."
    if hardest > pairs[0].braking_ahead:
        yield (
            f"The leader brakes at {_up(hardest)} m/s², harder than the filter allows for. "
            f"Raise safety.braking_ahead to {_up(hardest)}, or soften the manoeuvre."
        )
    yield from _broken_starts(spec, pairs)


def _broken_starts(spec: StudySpec, pairs: list[Pair]) -> Iterator[str]:
    assert spec.active_safety
    cruise, initial, count = rational(spec.cruise_speed), spec.initial, len(pairs)
    cruise_gap = rational(spec.platoon.standstill_gap) + rational(spec.platoon.headway) * cruise
    positions = [ZERO, *_padded(initial.position, count, 0)]
    speeds = [cruise + each for each in [ZERO, *_padded(initial.speed, count, 0)]]
    accelerations = _padded(initial.acceleration, count, 0)
    delay, margin = rational(spec.vehicles.actuator_delay), rational(spec.active_safety.margin)
    for number, (pair, acceleration) in enumerate(zip(pairs, accelerations, strict=True), 1):
        if speeds[number] < 0:
            yield f"Follower {number} starts backwards. Raise initial.speed.{number}."
        elif acceleration < -pair.braking:
            yield (
                f"Follower {number} starts by braking harder than its limit. "
                f"Raise initial.acceleration.{number}."
            )
        else:
            gap = cruise_gap + positions[number - 1] - positions[number]
            ahead = max(speeds[number - 1], ZERO)
            needed = margin + pair.gap_needed(speeds[number], acceleration, ahead, delay)
            if gap < needed:
                yield (
                    f"Follower {number} starts outside the safe set: its gap is {float(gap):g} m, "
                    f"and braking at once needs {_up(needed)} m. Lengthen platoon.headway or "
                    "platoon.standstill_gap, or start it further back or slower in [initial]."
                )


def idle_headway(spec: StudySpec) -> fmpq | None:
    """The least at which cruising at the leader's top speed passes the filter's test.

    The readings are taken to err the other way from the worst case: short, and slow. A sensor
    that misses readings has no such headway.
    """
    sensor, safety, speed = spec.active_sensor, spec.active_safety, leader_extremes(spec)[1]
    assert sensor and safety
    if speed == 0 or "missed_readings" in options_on(spec):
        return None
    coasting = rational(spec.vehicles.actuator_delay) + 1 / rational(sensor.rate)
    ahead = max(speed - 2 * rational(sensor.speed_error), ZERO)
    shrinking = max(
        pair.gap_needed(speed, ZERO, ahead, coasting, rational(sensor.delay))
        for pair in set(pairs_of(spec))
    )
    gap = rational(safety.margin) + 2 * rational(sensor.gap_error) + shrinking
    return max((gap - rational(spec.platoon.standstill_gap)) / speed, ZERO)


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    assert design.spec.active_safety
    require(not witness, "it needs no witness")
    broken = next(broken_conditions(design), None)
    require(broken is None, str(broken))
    headway = idle_headway(design.spec)
    return {
        "margin": at_least(rational(design.spec.active_safety.margin)),
        "min_headway": None if headway is None else at_most(headway),
    }
