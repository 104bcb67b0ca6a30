"""The fitted followers as the groups of a study, behind the recorded leader."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxplatoon.study.io.document import Document, set_key
from jaxplatoon.study.io.reader import Source, read_study
from synthesis.calibration.follower import Follower
from synthesis.calibration.laws import LAWS, TOP_SPEED
from synthesis.calibration.recording import RecordedPlatoon

BASE = "highway"
"""Its tuned CACC car is what a follower becomes once its group is emptied."""
_AS_FITTED = {
    "connected": False,
    "vehicles": {"gain": 1.0, "max_acceleration": 10.0, "max_jerk": 100.0},
    "controller": {"set_speed": TOP_SPEED},
    "sensor": {"enabled": False},
    "safety": {"enabled": False},
}
"""The fit knows no limit and no guard. A group cannot drop a limit, so it widens it."""


def fleet_study(
    platoon: RecordedPlatoon, followers: Sequence[Follower], changes: Mapping[str, Any]
) -> Source:
    """`followers` all have a fit."""
    is_known = np.isfinite(platoon.speed[0])
    time = np.round(platoon.time[is_known] - platoon.time[is_known][0], 6)
    speed = np.round(platoon.speed[0, is_known].clip(0), 3)
    groups = [_group(place, each, speed[0]) for place, each in enumerate(followers, 1)]
    cacc = read_study(BASE).spec.controller
    keys = {
        "attacks": [],
        "platoon.followers": len(groups),
        "controller.set_speed": max(cacc.set_speed or 0.0, np.ceil(1.2 * speed.max())),
        "fleet": groups,
        "leader": {"kind": "trace", "time": time, "speed": speed},
        "run.duration": time[-1],
    }
    return read_study(BASE, keys).changed(changes)


def check_changes(platoon_size: int, changes: Mapping[str, Any]) -> None:
    """Refuses a mistyped key before the fit, and not after it."""
    groups = [{"followers": [place], **_AS_FITTED} for place in range(1, platoon_size + 1)]
    stand_in = {"attacks": [], "platoon.followers": platoon_size, "fleet": groups}
    read_study(BASE, stand_in).changed(changes)


def _group(place: int, follower: Follower, first_speed: float) -> Document:
    assert follower.fit is not None
    law = follower.fit.law
    group = set_key({"followers": [place], **_AS_FITTED}, "controller.law", law)
    for name, parameter in LAWS[law].items():
        value = float(f"{follower.parameters[name].value:.4g}")
        if name == "set_speed":  # a study starts in equilibrium, which IDM lacks at its set speed
            value = max(value, round(1.01 * float(first_speed), 2))
        group = set_key(group, parameter.key, [value] if name == "lag" else value)
    return group
