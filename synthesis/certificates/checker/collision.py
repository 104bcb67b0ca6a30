"""Collision freedom: the safety filter keeps a set invariant, and the platoon starts in it.

A follower is in the set if braking fully, once its queued commands have acted, keeps the margin
whatever its lag and the vehicle ahead then do. The conditions are few, and need no witness.
"""

import dataclasses
import itertools
from collections.abc import Iterator

from flint import arb, fmpq

from jaxplatoon.constants import GRAVITY
from jaxplatoon.study.schema.allowance import allowance, braking_ahead, speed_ceiling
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
        braking, hardest: the deceleration that its full braking is sure to give, and may give.
        braking_ahead: the hardest that its filter allows the vehicle ahead.
        push: the most that a disturbance adds to its acceleration.
        delay: its actuator's longest.
        ceiling: the speed up to which `push` and `hardest` hold, or None if they hold at any.
    """

    lags: tuple[fmpq, fmpq]
    braking: fmpq
    hardest: fmpq
    braking_ahead: fmpq
    push: fmpq
    delay: fmpq
    margin: fmpq
    ceiling: fmpq | None

    def peak_speed(self, speed: fmpq, acceleration: fmpq) -> fmpq:
        """If it coasts for the delay, and then brakes fully: that takes a lag to undo at most."""
        return speed + max(acceleration, self.push) * (self.delay + self.lags[1])

    def gap_needed(
        self,
        speed: fmpq,
        acceleration: fmpq,
        speed_ahead: fmpq,
        coasting: fmpq,
        age: fmpq = ZERO,
        pull: fmpq = ZERO,
        period: fmpq | None = None,
    ) -> fmpq:
        """The most that the gap can shrink by, if the follower coasts and then brakes fully.

        The gap and `speed_ahead` are those of `age` ago. As it coasts, its powertrain gives `pull`.
        With a `period`, the coasting is cut into the same pieces as in the filter's plan.
        """
        may_stop = speed <= self.hardest * coasting  # which resets its acceleration to zero
        acceleration = max(acceleration, ZERO if may_stop else -self.braking)
        (shortest, longest), target = self.lags, pull + self.push
        whole = int((coasting / period).floor()) if period else 0
        pieces: list[tuple[fmpq, fmpq | None]] = []
        for span in [coasting - whole * (period or ZERO), *[period or ZERO] * whole]:
            rises = acceleration < target
            left = max(1 - span / shortest, ZERO) if rises else 1 / (1 + span / longest)
            reached = target + (acceleration - target) * left
            pieces.append((max(acceleration, reached), span))
            acceleration = reached
        excess = acceleration + self.braking
        pieces += [(height * excess - self.braking, width * longest) for height, width in STAIRS]

        def ahead(time: fmpq) -> fmpq:
            time = min(time, speed_ahead / self.braking_ahead)
            return (speed_ahead - self.braking_ahead * time / 2) * time

        time, distance = age, (speed + self.hardest * age / 2) * age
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


def _pair(spec: StudySpec, whole: StudySpec, factor: fmpq, is_first: bool) -> Pair:
    assert spec.active_safety and spec.vehicles.max_braking
    nominal = rational(spec.powertrain_gain) * rational(spec.vehicles.max_braking)
    share, lag_share = rational(spec.gain_uncertainty), rational(spec.lag_uncertainty)
    (push, drag), assumed = map(rational, allowance(spec)), rational(braking_ahead(spec, whole))
    lags, hardest = (
        [rational(lag) * factor for lag in spec.platoon.lags],
        nominal * (1 + share) + drag,
    )
    return Pair(
        (min(lags) * (1 - lag_share), max(lags) * (1 + lag_share)),
        nominal * (1 - share) - push,
        hardest,
        assumed if is_first else max(assumed, hardest),
        push,
        rational(spec.vehicles.actuator_delay) + rational(spec.delay_uncertainty),
        rational(spec.active_safety.margin),
        None if (ceiling := speed_ceiling(spec)) is None else rational(ceiling),
    )


def _studies(spec: StudySpec) -> list[StudySpec]:
    """Each follower's."""
    homes = {k: number for number, group in enumerate(spec.fleet or [], 1) for k in group.followers}
    variants = spec.variants
    return [variants[homes.get(k, 0)] for k in range(1, spec.platoon.followers + 1)]


def pairs_of(spec: StudySpec) -> list[Pair]:
    factors, known = _padded(spec.vehicles.lag_factors, spec.platoon.followers, 1), {}
    studies = _studies(spec)
    keys = [
        (id(own), factor, k == 0)
        for k, (own, factor) in enumerate(zip(studies, factors, strict=True))
    ]
    for own, key in zip(studies, keys, strict=True):
        if key not in known:
            known[key] = _pair(own, spec, *key[1:])
    return [known[key] for key in keys]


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


def _range(low: fmpq, high: fmpq) -> str:
    """Rounded inwards, so that it promises no more than is proved."""
    ends = (f"{each.written():g}" for each in (at_most(low), at_least(high)))
    return "{1}".format(*ends) if low == high else "{} to {}".format(*ends)


def _down(value: fmpq) -> str:
    return f"{at_least(value).written():g}"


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
    for number, (ahead, pair) in enumerate(itertools.pairwise(pairs), 2):
        if ahead.hardest > pair.braking_ahead:
            yield (
                f"Follower {number - 1} may brake at {_up(ahead.hardest)} m/s², harder than "
                f"follower {number} allows for. Raise its safety.braking_ahead."
            )
    for number, own in enumerate(_studies(spec)[1:], 2):
        ahead, ceiling = pairs[number - 2].ceiling, pairs[number - 1].ceiling
        if own.vehicles.slipstream and ceiling and (ahead is None or ahead > ceiling):
            yield (
                f"Follower {number - 1} may be faster than the slipstream of follower {number} "
                "allows for. Give both a drag area and the same set speed."
            )
    if any(pair.braking <= 0 for pair in pairs):
        yield "The disturbance can outweigh the brakes. Lower it, or raise vehicles.max_braking."
        return
    if any(x.has_road_load for x in spec.variants) and max(x.hardest for x in pairs) > 2 * rational(
        GRAVITY
    ):
        yield "The bound on the road load is for braking of up to 2 g. Lower vehicles.max_braking."
    yield from _broken_starts(spec, pairs)


def _broken_starts(spec: StudySpec, pairs: list[Pair]) -> Iterator[str]:
    """A human driver, or a follower that hears nothing, starts further back than is taken here."""
    cruise, initial, count = rational(spec.cruise_speed), spec.initial, len(pairs)
    gaps = [
        rational(x.platoon.standstill_gap) + rational(x.platoon.headway) * cruise
        for x in _studies(spec)
    ]
    positions = [ZERO, *_padded(initial.position, count, 0)]
    speeds = [cruise + each for each in [ZERO, *_padded(initial.speed, count, 0)]]
    accelerations = _padded(initial.acceleration, count, 0)
    for number, (pair, acceleration) in enumerate(zip(pairs, accelerations, strict=True), 1):
        if speeds[number] < 0:
            yield f"Follower {number} starts backwards. Raise initial.speed.{number}."
        elif acceleration < -pair.hardest:
            yield (
                f"Follower {number} starts by braking harder than its limit. "
                f"Raise initial.acceleration.{number}."
            )
        elif pair.ceiling and pair.peak_speed(speeds[number], acceleration) > pair.ceiling:
            yield (
                f"Follower {number} may pass its speed ceiling of {pair.ceiling} m/s before its "
                f"brakes act. Lower initial.acceleration.{number}, or the disturbance."
            )
        else:
            gap = gaps[number - 1] + positions[number - 1] - positions[number]
            ahead = max(speeds[number - 1], ZERO)
            needed = pair.margin + pair.gap_needed(speeds[number], acceleration, ahead, pair.delay)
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
    sensor, speed = spec.active_sensor, leader_extremes(spec)[1]
    if speed == 0 or not (sensor and _reads_alike(spec)):
        return None
    period, ahead = 1 / rational(sensor.rate), max(speed - 2 * rational(sensor.speed_error), ZERO)
    age = rational(sensor.delay)

    def step(pair: Pair) -> fmpq | None:
        """With no push the acceleration stays zero. Very many pieces would take long."""
        return period if pair.push and pair.delay <= 100 * period else None

    gap = 2 * rational(sensor.gap_error) + max(
        pair.margin
        + pair.gap_needed(speed, ZERO, ahead, pair.delay + period, age, period=step(pair))
        for pair in set(pairs_of(spec))
    )
    return max((gap - rational(spec.platoon.standstill_gap)) / speed, ZERO)


def _reads_alike(spec: StudySpec) -> bool:
    return not (spec.fleet or "missed_readings" in options_on(spec))


def cut_in_gap(spec: StudySpec) -> fmpq | None:
    """The least that is safe at the leader's top speed, and so at any lower one.

    The follower may be at full throttle until it has seen the vehicle, and its brakes have acted.
    """
    sensor, speed, limit = (
        spec.active_sensor,
        leader_extremes(spec)[1],
        spec.vehicles.max_acceleration,
    )
    if not (sensor and limit and _reads_alike(spec)):
        return None
    pull = rational(spec.powertrain_gain) * (1 + rational(spec.gain_uncertainty)) * rational(limit)
    unseen = 1 / rational(sensor.rate) + rational(sensor.delay)
    first = max([ZERO, *map(rational, spec.initial.acceleration)])
    return max(
        pair.margin
        + pair.gap_needed(
            speed, max(pull + pair.push, first), speed, unseen + pair.delay, pull=pull
        )
        for pair in set(pairs_of(spec))
    )


def premises(spec: StudySpec) -> list[str]:
    """What the proof takes of the world, from the very numbers that it checks."""
    pairs, points = pairs_of(spec), ["The initial gaps are the study's."]
    groups: dict[str, list[int]] = {}
    for number, (own, pair) in enumerate(zip(_studies(spec), pairs, strict=True), 1):
        groups.setdefault(_own_premises(own, pair), []).append(number)
    for words, numbers in groups.items():
        listed = ", ".join(map(str, numbers[:12])) + " and others like them" * (len(numbers) > 12)
        points.append(
            f"{'Every follower' if len(groups) == 1 else f'Each of followers {listed}'} {words}."
        )
    allowed = [pair.braking_ahead for pair in pairs]
    points.append(f"The leader brakes no harder than {_down(allowed[0])} m/s².")
    if (gap := cut_in_gap(spec)) is None:
        points.append("No vehicle cuts in.")
    else:
        points.append(
            f"A vehicle that cuts in is at least {_up(gap)} m ahead, is no slower than the "
            f"follower, and brakes no harder than {_down(min(allowed))} m/s². The follower is then "
            f"no faster than {_down(leader_extremes(spec)[1])} m/s."
        )
        if spec.vehicles.slipstream and pairs[0].ceiling:
            points[-1] += f" The vehicle that cuts in stays below {pairs[0].ceiling} m/s."
    if any(each.has_road_load for each in spec.variants):
        points.append("The road and the loads are the study's.")
    return [*points, "Each follower knows its own speed and acceleration, and nothing reverses."]


def _own_premises(spec: StudySpec, pair: Pair) -> str:
    sensor = spec.active_sensor
    assert sensor is not None
    gain, share = rational(spec.powertrain_gain), rational(spec.gain_uncertainty)
    least_delay = max(pair.delay - 2 * rational(spec.delay_uncertainty), ZERO)
    reach = f"everything within {sensor.range:g} m" if sensor.range else "at any distance"
    ceiling = f" Its filter keeps it below {pair.ceiling} m/s." if pair.ceiling else ""
    return (
        f"has brakes that reach {_up(pair.braking + pair.push)} m/s², and never slows by more than "
        f"{_down(pair.hardest)} m/s². Its gain is "
        f"{_range(gain * (1 - share), gain * (1 + share))}, "
        f"its lag is {_range(*pair.lags)} s, and its delay is constant at "
        f"{_range(least_delay, pair.delay)} s. The uncancelled push of slopes and loads, plus its "
        f"lag times the rate at which their push grows, is at most {_down(pair.push)} m/s²."
        f"{ceiling} Its sensor sees {reach}, at {sensor.rate:g} Hz and {sensor.delay:g} s late, "
        f"to within {sensor.gap_error:g} m and {sensor.speed_error:g} m/s"
    )


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    require(not witness, "it needs no witness")
    broken = next(broken_conditions(design), None)
    require(broken is None, str(broken))
    pairs, headway, gap = pairs_of(design.spec), idle_headway(design.spec), cut_in_gap(design.spec)
    figures: Figures = {
        "margin": at_least(min(pair.margin for pair in pairs)),
        "min_headway": None if headway is None else at_most(headway),
    }
    if design.version < 3:
        return figures
    required = at_most(max(pair.braking + pair.push for pair in pairs))
    return figures | {
        "required_braking": required,
        "cut_in_gap": None if gap is None else at_most(gap),
    }
