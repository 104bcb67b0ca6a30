"""The disturbance that a safety filter allows for: the study's, road load and the power limit.

With the road load r and its compensation c, the vehicle obeys tau da/dt = K u + w - a, where
w = -(1 - c) r - tau dr/dt. A limit on power only lowers w, and no further than to -r - tau dr/dt.
"""

import itertools
import math
from typing import NamedTuple

from jaxplatoon.constants import AIR_DENSITY, GRAVITY
from jaxplatoon.study.schema.tables import StudySpec

SPEED_ROOM, SET_SPEED_ROOM = 1.25, 1.1
"""The speed ceiling over the highest speed of the leader or at the start, and over a set speed."""
SLIPSTREAM_SLOPE = 0.033
"""In 1/m: the most that a truck's drag ratio changes by with the gap, from 1 m up."""


class Allowance(NamedTuple):
    """In m/s²: the most that w pushes the vehicle on, and holds it back."""

    push: float
    drag: float


def speed_ceiling(spec: StudySpec) -> float | None:
    """The speed up to which the allowance holds, and so the filter keeps below. None if any."""
    if not (spec.vehicles.drag_area or (spec.road and len(set(spec.road.grades)) > 1)):
        return None
    leader, start = spec.leader, spec.cruise_speed + max([0.0, *spec.initial.speed])
    swing = abs(leader.amplitude) if leader.kind == "sine" else 0.0
    fastest = max(leader.speed) if leader.kind == "trace" else spec.cruise_speed + swing
    asked = max(spec.controller.set_speed or 0.0, spec.vehicles.max_speed or 0.0)
    return float(math.ceil(max(SPEED_ROOM * max(fastest, start, 8.0), SET_SPEED_ROOM * asked)))


def allowance(spec: StudySpec) -> Allowance:
    """Of one group's study. It is rounded up to 1 mm/s², past the checker's exact bound."""
    given = (spec.uncertainty and spec.uncertainty.disturbance) or 0.0
    if not spec.has_road_load:
        return Allowance(given, given)
    vehicles, speed = spec.vehicles, speed_ceiling(spec) or 0.0
    grades, places = (spec.road.grades, spec.road.position or []) if spec.road else ([0.0], [])
    slopes = (
        abs(b - a) / (y - x)
        for (x, a), (y, b) in itertools.pairwise(zip(places, grades, strict=False))
    )
    rolling, share = vehicles.rolling_resistance or 0.0, 1 - _or(vehicles.load_compensation, 1.0)
    drag = AIR_DENSITY / 2 * (vehicles.drag_area or 0.0) / (vehicles.mass or 1.0)
    most = drag * speed**2 + GRAVITY * (rolling + max(*grades, 0.0))
    lag = max(spec.platoon.lags) * (1 + spec.lag_uncertainty) * max([1.0, *vehicles.lag_factors])
    rate = 2 * drag * speed * 2 * GRAVITY + GRAVITY * (1 + rolling) * max([0.0, *slopes]) * speed
    if vehicles.slipstream:
        margin = spec.active_safety.margin if spec.active_safety else 1.0
        rate += drag * speed**3 * SLIPSTREAM_SLOPE * max(1.0, 1 / margin)
    braking = spec.powertrain_gain * (vehicles.max_braking or 0.0)
    held_back = max(share * most, most - braking if vehicles.max_power else 0.0)
    bounds = share * GRAVITY * max(-min(grades), 0.0), held_back
    return Allowance(*(math.ceil(1e3 * (given + x + lag * rate) + 1e-3) / 1e3 for x in bounds))


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def braking_ahead(spec: StudySpec, whole: StudySpec) -> float:
    """What one group's filter allows for. By default, the hardest of the leader and any group.

    The leader brakes at the study's limit. A vehicle with no limit brakes at up to 1 g.
    """
    if spec.active_safety and spec.active_safety.braking_ahead:
        return spec.active_safety.braking_ahead

    def hardest(alike: StudySpec) -> float:
        nominal = alike.powertrain_gain * (alike.vehicles.max_braking or GRAVITY)
        return (
            math.ceil(1e6 * (nominal * (1 + alike.gain_uncertainty) + allowance(alike).drag) - 1e-7)
            / 1e6
        )

    groups = map(hardest, whole.variants) if whole.fleet else []
    return max([whole.vehicles.max_braking or GRAVITY, *groups])
