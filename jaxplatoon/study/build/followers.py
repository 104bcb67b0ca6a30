"""The followers' vehicles and software, and the groups that differ, from their tables."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.limits import LARGEST
from jaxplatoon.model.controller import AbstractController, LinkFeedback, Ploeg
from jaxplatoon.model.drivers import CommercialAcc, IntelligentDriver
from jaxplatoon.model.monitor import Monitor, Watchdog
from jaxplatoon.model.road import LoadedLag
from jaxplatoon.model.safety import SafetyFilter
from jaxplatoon.model.sensor import RangeSensor
from jaxplatoon.model.study import Group
from jaxplatoon.model.vehicle import Limits, Platoon, Uncertainty
from jaxplatoon.study.build import draws
from jaxplatoon.study.build.parts import build_part
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.allowance import allowance, braking_ahead, speed_ceiling
from jaxplatoon.study.schema.parts import group_parts
from jaxplatoon.study.schema.plant import LOAD_KEYS
from jaxplatoon.study.schema.tables import StudySpec

FALSE_OUTAGE_CHANCE = 1e-10
"""That honest losses make a packet the first of a run that the monitor takes for an outage."""
LONGEST_TIMEOUT = 2.0
"""In s. After so long with no packet the link is out, however often that happens."""
USUAL_DRIVER = 0.73, 1.67
"""In m/s²: the acceleration and the comfortable deceleration of IDM."""
_PLATOON_FIELDS = {
    "platoon": {name: name for name in ("lags", "headway", "standstill_gap")},
    "vehicles": {
        name: name for name in ("length", "actuator_delay", "gain", "max_speed", "max_jerk")
    }
    | {"max_acceleration": "limits", "max_braking": "limits"},
    "controller": {"set_speed": "set_speed"},
    "uncertainty": {"lag": "lag_uncertainty"},
}
"""By table and key, the field of `Platoon` that a group's key changes."""


def unless_zero(value: float) -> Float[Array, ""] | None:
    return leaf(value) if value else None


def per_follower(spec: StudySpec, values: list[float], default: float) -> list[float]:
    return (values + [default] * spec.platoon.followers)[: spec.platoon.followers]


def build_platoon(spec: StudySpec) -> Platoon:
    vehicles = spec.vehicles
    bounds = (vehicles.max_acceleration, vehicles.max_braking)
    return Platoon(
        lags=leaf(spec.platoon.lags),
        headway=leaf(spec.platoon.headway),
        standstill_gap=leaf(spec.platoon.standstill_gap),
        cruise_speed=leaf(spec.cruise_speed),
        length=leaf(vehicles.length),
        lag_factors=leaf(per_follower(spec, vehicles.lag_factors, 1.0)),
        limits=Limits(*(leaf(bound or LARGEST) for bound in bounds)) if any(bounds) else None,
        actuator_delay=unless_zero(vehicles.actuator_delay),
        gain=leaf(spec.powertrain_gain),
        max_speed=unless_zero(vehicles.max_speed or 0.0),
        lag_uncertainty=leaf(spec.lag_uncertainty),
        reversing=vehicles.reversing,
        set_speed=unless_zero(spec.controller.set_speed or 0.0),
        max_jerk=unless_zero(vehicles.max_jerk or 0.0),
        uncertainty=_uncertainty(spec),
    )


def _uncertainty(spec: StudySpec) -> Uncertainty | None:
    gain, delay, bounds = spec.gain_uncertainty, spec.delay_uncertainty, allowance(spec)
    earlier = min(delay, spec.vehicles.actuator_delay)
    numbers = gain, earlier, delay, *bounds
    ceiling = leaf(speed_ceiling(spec) or LARGEST)
    return Uncertainty(*map(leaf, numbers), speed_ceiling=ceiling) if any(numbers) else None


def build_vehicle(spec: StudySpec) -> LoadedLag | None:
    if not spec.has_road_load:
        return None
    table = spec.vehicles
    return LoadedLag(
        mass=unless_zero(table.mass or 0.0),
        drag_area=leaf(table.drag_area or 0.0),
        rolling_resistance=leaf(table.rolling_resistance or 0.0),
        max_power=unless_zero(table.max_power or 0.0),
        load_compensation=leaf(1.0 if table.load_compensation is None else table.load_compensation),
        slipstream=table.slipstream,
    )


def build_controller(spec: StudySpec) -> AbstractController:
    table = spec.controller
    if table.law == "ploeg" or table.law == "acc":
        return Ploeg(leaf(table.kp), leaf(table.kd), cooperative=table.law == "ploeg")
    if table.law == "ovrv":
        return CommercialAcc(leaf(table.kp), leaf(table.kd))
    if table.law == "idm":
        given = zip((table.acceleration, table.deceleration), USUAL_DRIVER, strict=True)
        return IntelligentDriver(*(leaf(own or usual) for own, usual in given))
    gains = table.gains or np.full((len(spec.platoon.lags), 3), np.nan)
    law = "mean" if table.law == "mean" else "sum"
    return LinkFeedback(leaf(gains), law, trim=table.defence == "msr")


def build_sensor(spec: StudySpec) -> RangeSensor | None:
    if (sensor := spec.any_sensor) is None:
        return None
    numbers = sensor.delay, sensor.gap_error, sensor.speed_error, draws.sensor_errors(spec)
    delay, gap_error, speed_error, errors = map(leaf, numbers)
    is_drawn = spec.draws_in_step and sensor.errors == "random"
    key = leaf(draws.counter_key(spec, draws.Stream.SENSOR), np.uint32) if is_drawn else None
    drops = any(x.active_sensor and x.active_sensor.dropout is not None for x in spec.variants)
    luck = leaf(draws.counter_key(spec, draws.Stream.DROPOUT), np.uint32) if drops else None
    reach, dropout = (x if x is None else leaf(x) for x in (sensor.range, sensor.dropout))
    period = 1 / sensor.rate
    return RangeSensor(
        delay,
        gap_error,
        speed_error,
        errors,
        period,
        key,
        reach,
        dropout,
        luck,
        sensor.cut_ins is not False,
    )


def build_safety(spec: StudySpec, whole: StudySpec) -> SafetyFilter | None:
    """By default it allows the vehicle ahead the hardest braking of any group in the `whole`."""
    if (safety := spec.active_safety) is None:
        return None
    return SafetyFilter(leaf(safety.margin), leaf(braking_ahead(spec, whole)))


def build_monitor(spec: StudySpec) -> Monitor | Watchdog | None:
    """It waits out any run of losses that an honest radio is likely to give."""
    if not spec.runs_monitor:
        return None
    kind = Watchdog if spec.checks_stamps_only else Monitor
    if (radio := spec.active_radio) is None:
        return kind(leaf(LONGEST_TIMEOUT))
    again = 1 - 1 / radio.burst if radio.burst and radio.loss else radio.loss
    losses = 1.0 if again == 0 else math.inf
    if 0 < again < 1:
        losses = math.ceil(math.log(FALSE_OUTAGE_CHANCE) / math.log(again) - 1e-9)
    interval = max(1 / radio.rate, 1.0 * (radio.message == "cam"))  # at rest, one CAM a second
    timeout = min(losses * interval, max(LONGEST_TIMEOUT, interval)) + 1.25 * interval
    return kind(leaf(timeout + 2 * (radio.clock_error or 0.0)))


def build_groups(source: Source) -> tuple[Group, ...]:
    """The last one holds the other followers, if they lack a part that the groups share."""
    spec, (plain, *variants) = source.spec, source.spec.variants
    groups = [_group(source, number, alike) for number, alike in enumerate(variants, 1)]
    named = {follower for group in groups for follower in group.followers}
    rest = [k for k in range(1, spec.platoon.followers + 1) if k not in named]
    lacking = _lacking(plain, spec) if groups else []
    is_needed = rest and {"sensor", "observer"} & {*lacking}
    return (*groups, Group(rest, without=lacking)) if is_needed else tuple(groups)


def _lacking(alike: StudySpec, spec: StudySpec) -> list[str]:
    """The parts that the study has, and these followers have not."""
    plain = spec.variants[0]
    lacks = {
        "sensor": spec.any_sensor and not alike.active_sensor,
        "observer": spec.runs_estimator and not alike.runs_estimator,
        "monitor": plain.runs_monitor and not alike.runs_monitor,
        "fallback": plain.fallback and not alike.runs_monitor,
        "safety": plain.active_safety and not alike.active_safety,
    }
    return [name for name, is_lacking in lacks.items() if is_lacking]


def _group(source: Source, number: int, alike: StudySpec) -> Group:
    """What it does not name stays the study's, and so follows tuning and `vary`."""
    spec, platoon = source.spec, build_platoon(alike)
    table, sensor = (spec.fleet or [])[number - 1], build_sensor(alike)
    fields = [
        field
        for name, keys in _PLATOON_FIELDS.items()
        for key, field in keys.items()
        if key in table.changes(name)
    ]
    bounds = table.uncertainty, table.vehicles, table.platoon, table.safety
    if any(bounds) or "set_speed" in table.changes("controller"):  # it sets the speed ceiling
        fields.append("uncertainty")
    parts: dict[str, Any] = {}
    if table.changes("controller").keys() - {"set_speed"}:
        parts["controller"] = build_controller(alike)
    if table.changes("vehicles").keys() & {*LOAD_KEYS} and not alike.vehicles.model:
        parts["vehicle"] = build_vehicle(alike)
    if table.monitor and not (alike.monitor and alike.monitor.model):
        parts["monitor"] = build_monitor(alike)
    if table.safety and not (alike.safety and alike.safety.model):
        parts["safety"] = build_safety(alike, spec)
    if alike.has_own_law:
        parts.pop("controller", None)
    parts |= {part.field: build_part(part, source) for part in group_parts(spec, number)}
    keys = ("gap_error", "speed_error", "range", "dropout")
    # With no sensor of the study's own, the shared one is another group's.
    keys = [key for key in keys if key in table.changes("sensor") or not spec.active_sensor]
    return Group(
        table.followers,
        platoon={field: getattr(platoon, field) for field in fields},
        sensor={key: getattr(sensor, key) for key in keys} if sensor else {},
        without=_lacking(alike, spec),
        connected=table.connected,
        **parts,
    )
