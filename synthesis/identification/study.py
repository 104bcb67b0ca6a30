"""A fitted powertrain as a study for `tune`, whose `[uncertainty]` holds the true vehicle."""

import math
from collections.abc import Mapping
from typing import Any

from jaxplatoon.constants import AIR_DENSITY
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source, validate
from jaxplatoon.study.schema.plant import VehiclesSpec
from synthesis.identification.coverage import Coverage, Range
from synthesis.identification.powertrain import Powertrain

LEAST_HEADWAY = 1.2
"""In seconds: the paper's."""
LEAST_LAG_SHARE, GAIN_DRIFT = 0.05, 0.01
"""One drive does not show how load and heat move a lag or a gain."""
LARGEST_SHARE = 0.9
"""A study needs a share below 1."""
LEAST_DWELL = 0.5
"""In seconds. A command that hovers about zero changes sign faster than a powertrain switches."""
ASSUMED_MASS = 1500.0
"""In kg. A log gives only ratios to the mass, and the motion depends on nothing else."""


def given_vehicle(changes: Mapping[str, Any]) -> VehiclesSpec:
    """The `vehicles.` keys among `changes`. A mistyped one is refused here, before the fit."""
    known = {key: value for key, value in changes.items() if key.partition(".")[0] == "vehicles"}
    stand_in = Source(validate({"platoon": {"lags": [1.0], "headway": LEAST_HEADWAY}}))
    return stand_in.changed(known).spec.vehicles


def limits(coverage: Coverage, given: VehiclesSpec) -> dict[str, float]:
    """On the command, by their keys. A given one takes the place of the log's."""
    found = {key: math.floor(100 * limit) / 100 for key, limit in coverage.limits.items()}
    keys = ("max_acceleration", "max_braking")
    return found | {key: limit for key in keys if (limit := getattr(given, key)) is not None}


def ramp_delay(coverage: Coverage, given: VehiclesSpec) -> float:
    """The delay that costs as much speed as the jerk limit does on the way to full braking.

    A study's jerk limit binds the law and not the safety filter, while the vehicle's binds both.
    """
    if coverage.jerk is None:
        return 0.0
    known, (lowest, highest) = limits(coverage, given), coverage.commands
    swing = known.get("max_acceleration", highest) + known.get("max_braking", -lowest)
    return swing / (2 * coverage.jerk)


def fitted_study(
    powertrain: Powertrain, coverage: Coverage, changes: Mapping[str, Any], name: str
) -> Source:
    given = given_vehicle(changes)
    # Twice the response time is the headway at which even a plain ACC can be string stable.
    headway = math.ceil(20 * max(time.value for time in powertrain.response_times)) / 10
    # Where a share cannot span a lag's range it spans the slow end, on which a stop depends.
    lags = [
        max(round(lag.value, 3), _round_up(high / (1 + LARGEST_SHARE), 3))
        for lag, (_, high) in zip(powertrain.lags, coverage.lags, strict=True)
    ]
    gain = given.gain or round((powertrain.gain.value + powertrain.braking_gain.value) / 2, 3)
    delay = round((powertrain.delay.value + powertrain.braking_delay.value) / 2, 3)
    delay = given.actuator_delay if "vehicles.actuator_delay" in changes else delay
    shortest, longest = coverage.delay[0], coverage.delay[1] + ramp_delay(coverage, given)
    weakest, strongest = coverage.gain
    document: Document = {
        "platoon": {"lags": lags, "headway": max(headway, LEAST_HEADWAY)},
        "vehicles": {"actuator_delay": delay, "gain": gain}
        | limits(coverage, given)
        | _load_and_power(coverage, given, changes),
        "uncertainty": {
            "lag": max(LEAST_LAG_SHARE, *map(_share, lags, coverage.lags)),
            "gain": _share(gain, (weakest * (1 - GAIN_DRIFT), strongest * (1 + GAIN_DRIFT))),
            "delay": min(_round_up(max(longest - delay, delay - shortest), 3), 10.0),
            "disturbance": _round_up(coverage.disturbance, 2),
        },
    }
    if coverage.jerk is not None:
        document["vehicles"]["max_jerk"] = round(coverage.jerk, 2)
    if powertrain.modes[1:]:
        document["switching"] = {"dwell": round(max(powertrain.dwell, LEAST_DWELL), 1)}
    return Source(validate(document), name).changed(changes)


def _load_and_power(
    coverage: Coverage, given: VehiclesSpec, changes: Mapping[str, Any]
) -> Document:
    load, mass, keys = coverage.road_load, given.mass or ASSUMED_MASS, {}
    if load.drag:
        keys["drag_area"] = round(2 * mass * load.drag / AIR_DENSITY / load.felt_share, 3)
        keys["rolling_resistance"] = round(load.rolling / load.felt_share, 4)
    if coverage.power is not None:
        keys["max_power"] = round(mass * coverage.power, 1)
    if keys:
        keys["mass"] = mass
    # On a level road with no load, this key would change nothing but what the proofs cover.
    if keys or any(key.partition(".")[0] == "road" for key in changes):
        keys["load_compensation"] = round(1 - load.felt_share, 2)
    return keys


def _share(nominal: float, span: Range) -> float:
    return min(_round_up(max(span[1] / nominal - 1, 1 - span[0] / nominal), 2), LARGEST_SHARE)


def _round_up(value: float, digits: int) -> float:
    return math.ceil(round(value * 10**digits, 9)) / 10**digits
