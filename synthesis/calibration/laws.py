"""The simulator's car-following laws, and the range in which each parameter is searched."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import without_source
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source, validate
from synthesis.calibration.following import WINDOW, Following
from synthesis.calibration.recording import STEP

Values = Float[np.ndarray, " parameter"]


class Parameter(NamedTuple):
    """`key` is its key in a study. `usual` is its scale, and where the search starts."""

    key: str
    title: str
    unit: str
    low: float
    usual: float
    high: float


TOP_SPEED = 70.0
_COMMON = {
    "time_gap": Parameter("platoon.headway", "time gap", "s", 0.1, 1.5, 5.0),
    "standstill_gap": Parameter("platoon.standstill_gap", "standstill gap", "m", 0.0, 5.0, 40.0),
    "lag": Parameter("platoon.lags", "lag", "s", 0.08, 0.5, 4.0),
    "delay": Parameter("vehicles.actuator_delay", "delay", "s", 0.01, 0.4, 2.5),
}
LAWS = {
    "ovrv": _COMMON
    | {
        "kp": Parameter("controller.kp", "kp", "1/s²", 0.003, 0.08, 2.0),
        "kd": Parameter("controller.kd", "kd", "1/s", 0.0, 0.4, 3.0),
    },
    "idm": _COMMON
    | {
        "acceleration": Parameter("controller.acceleration", "acceleration", "m/s²", 0.1, 1.0, 6.0),
        "deceleration": Parameter(
            "controller.deceleration", "deceleration", "m/s²", 0.1, 2.0, 10.0
        ),
        "set_speed": Parameter("controller.set_speed", "set speed", "m/s", 1.0, 33.0, TOP_SPEED),
    },
}
_LAG_AT_LOAD = 0.18
"""In s. It gives steps of 0.1 s, which leave room for the shortest lag of the search."""


@dataclasses.dataclass(frozen=True)
class Search:
    """The bounds on a law's parameters for one follower, and the points to start from."""

    law: str
    low: Values
    usual: Values
    high: Values
    starts: list[Values]

    @staticmethod
    def of(law: str, following: Following) -> "Search":
        table, (speed, gap) = LAWS[law], following.measured.T
        low, usual, high = (
            {name: getattr(each, field) for name, each in table.items()}
            for field in ("low", "usual", "high")
        )
        if "set_speed" in table:  # at or past it, IDM has no steady gap
            low["set_speed"] = min(1.01 * float(np.quantile(speed, 0.99)), TOP_SPEED - 1)
            usual["set_speed"] = max(usual["set_speed"], 1.3 * low["set_speed"])
        brisk = usual | {"time_gap": 0.8 * np.median(gap / speed), "standstill_gap": gap.mean() / 5}
        sluggish = brisk | {"lag": 1.0, "delay": 1.0, "kp": 0.03, "kd": 0.2, "acceleration": 0.5}
        least, scale, most, *starts = (
            np.array([each[name] for name in table]) for each in (low, usual, high, brisk, sluggish)
        )
        inside = [each.clip(least + 0.01 * scale, most - 0.01 * scale) for each in starts]
        return Search(law, least, scale, most, inside)


@functools.cache
def _template(law: str) -> Study:
    time = np.round(STEP * np.arange(WINDOW), 9).tolist()
    document = {
        "platoon": {"followers": 1, "lags": [_LAG_AT_LOAD], "headway": 1.0},
        "switching": {"dwell": 2 * time[-1]},
        "vehicles": {"actuator_delay": _COMMON["delay"].high},
        "controller": {"law": law} | ({"set_speed": TOP_SPEED} if law == "idm" else {}),
        "leader": {"kind": "trace", "time": time, "speed": [20.0] * WINDOW},
        "run": {"output_step": STEP, "step": STEP / 2},
    }
    return without_source(build(Source(validate(document))))


def one_follower(
    law: str, values: Values | Float[Array, " parameter"], speed: float | Float[Array, ""]
) -> Study:
    """A study of one window, in which a follower with these parameters cruises at `speed`."""
    study, named = _template(law), dict(zip(LAWS[law], jnp.asarray(values), strict=True))
    platoon = dataclasses.replace(
        study.platoon,
        headway=named.pop("time_gap"),
        standstill_gap=named.pop("standstill_gap"),
        lags=named.pop("lag")[None],
        actuator_delay=named.pop("delay"),
        set_speed=named.pop("set_speed", None),
        cruise_speed=jnp.asarray(speed, float),
    )
    controller = dataclasses.replace(study.controller, **named)
    return eqx.tree_at(lambda s: (s.platoon, s.controller), study, (platoon, controller))
