"""A fitted powertrain as a study for `tune`."""

import math
from collections.abc import Mapping
from typing import Any

from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source, validate
from synthesis.identification.powertrain import Powertrain
from synthesis.identification.saturation import SIDES

LEAST_HEADWAY = 1.2
"""In seconds: the paper's."""
UNCERTAINTY_RANGE = (0.05, 0.9)
"""One drive does not show how load and heat move a lag; and a study needs a share below 1."""
LEAST_DWELL = 0.5
"""In seconds. A command that hovers about zero changes sign faster than a powertrain switches."""


def given_limits(changes: Mapping[str, Any]) -> dict[str, float]:
    """The limits on the command among `changes`. A mistyped key is refused here, before the fit."""
    known = {key: value for key, value in changes.items() if key.startswith("vehicles.")}
    stand_in = Source(validate({"platoon": {"lags": [1.0], "headway": LEAST_HEADWAY}}))
    vehicles = stand_in.changed(known).spec.vehicles
    return {key: limit for key in SIDES if (limit := getattr(vehicles, key)) is not None}


def lag_share(powertrain: Powertrain) -> float:
    """The least share about the lags that holds all their intervals.

    A study has one delay. Where lag and delay trade off, fixing the delay leaves each lag only
    the doubt of their sum.
    """
    doubts = powertrain.lags if powertrain.separable else powertrain.response_times
    return max(doubt.spread / lag.value for doubt, lag in zip(doubts, powertrain.lags, strict=True))


def fitted_study(
    powertrain: Powertrain, limits: Mapping[str, float], changes: Mapping[str, Any], name: str
) -> Source:
    # Twice the response time is the headway at which even a plain ACC can be string stable.
    headway = math.ceil(20 * max(time.value for time in powertrain.response_times)) / 10
    share = min(max(lag_share(powertrain), UNCERTAINTY_RANGE[0]), UNCERTAINTY_RANGE[1])
    document: Document = {
        "platoon": {
            "lags": [round(lag.value, 3) for lag in powertrain.lags],
            "headway": max(headway, LEAST_HEADWAY),
        },
        "vehicles": {
            "actuator_delay": round(powertrain.delay.value, 3),
            "gain": round(powertrain.gain.value, 3),
            **{key: round(limit, 2) for key, limit in limits.items()},
        },
        "uncertainty": {"lag": math.ceil(round(100 * share, 9)) / 100},
    }
    if powertrain.modes[1:]:
        document["switching"] = {"dwell": round(max(powertrain.dwell, LEAST_DWELL), 1)}
    return Source(validate(document), name).changed(changes)
