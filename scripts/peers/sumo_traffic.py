"""Unlike IDM drivers and a cut-in in SUMO, and the same scenario as a study."""

import tempfile
from pathlib import Path
from typing import Any

import libsumo
import numpy as np
from jaxtyping import Float

from scripts.peers.sumo import road_options

SPEED, DURATION, OUTPUT_STEP, LENGTH = 20.0, 40.0, 0.5, 4.5
CAR = {"accel": 1.0, "decel": 1.67, "tau": 1.2, "minGap": 2.0, "maxSpeed": 33.0, "length": LENGTH}
TRUCK = {"accel": 0.6, "decel": 1.2, "tau": 1.8, "minGap": 3.0, "maxSpeed": 25.0, "length": 12.0}
FOLLOWERS = CAR, TRUCK, CAR, CAR
CUT_IN = {"start": 5.0, "end": 25.0, "follower": 3, "gap": 16.0, "speed": 19.0}
LEADER = {"time": [0.0, 12.0, 16.0, 28.0, 34.0], "speed": [SPEED, SPEED, 18.5, 18.5, 22.0]}


def study_overrides(lag: float) -> dict[str, Any]:
    """For the preset `paper`. SUMO's drivers have no lag, so the two agree as it goes to zero."""

    def tables(driver: dict[str, float]) -> dict[str, Any]:
        rates = {"acceleration": driver["accel"], "deceleration": driver["decel"]}
        return {
            "platoon": {"headway": driver["tau"], "standstill_gap": driver["minGap"]},
            "controller": {"law": "idm", "set_speed": driver["maxSpeed"], **rates},
            "vehicles": {"length": driver["length"]},
        }

    whole = {"followers": len(FOLLOWERS), "lags": [lag], "cruise_speed": SPEED}
    return tables(CAR) | {
        **{f"platoon.{key}": value for key, value in whole.items()},
        "switching": {},
        "initial": {},
        "fleet": [{"followers": [2], **tables(TRUCK)}],
        "events": [{"kind": "cut_in", **CUT_IN}],
        "leader": {"kind": "trace", **LEADER},
        "run": {"duration": DURATION, "output_step": OUTPUT_STEP},
    }


def simulate_sumo(step: float) -> Float[np.ndarray, "time follower"]:
    """The followers' speeds. They start at the gaps of IDM's equilibrium."""
    places = [1000.0]
    for ahead, own in zip((CAR, *FOLLOWERS), FOLLOWERS, strict=False):
        gap = (own["minGap"] + own["tau"] * SPEED) / np.sqrt(1 - (SPEED / own["maxSpeed"]) ** 4)
        places.append(places[-1] - ahead["length"] - gap)
    names, speeds, cars = [str(k) for k in range(len(places))], [], libsumo.vehicle
    with tempfile.TemporaryDirectory() as folder:
        options = road_options(Path(folder), 3000.0, [], SPEED)
        Path(folder, "cars.rou.xml").write_text(_routes(places))
        libsumo.start(["sumo", *options, f"--step-length={step}", "--step-method.ballistic"])
        try:
            libsumo.simulationStep()  # puts the cars on the road, without moving them
            cars.setSpeedMode("0", 0)
            for k in range(round(DURATION / step) + 1):
                if k % round(OUTPUT_STEP / step) == 0:
                    speeds.append([cars.getSpeed(name) for name in names[1:]])
                if k == round(CUT_IN["start"] / step):
                    _cut_in()
                if k == round(CUT_IN["end"] / step):
                    cars.remove("intruder")
                cars.setSpeed("0", float(np.interp((k + 1) * step, *LEADER.values())))
                libsumo.simulationStep()
        finally:
            libsumo.close()
    return np.array(speeds)


def _cut_in() -> None:
    cars = libsumo.vehicle
    front = cars.getLanePosition(str(CUT_IN["follower"])) + CUT_IN["gap"] + LENGTH
    cars.add("intruder", "east", "0", departSpeed=str(CUT_IN["speed"]))
    cars.moveTo("intruder", "road_0", front)
    cars.setSpeedMode("intruder", 0)
    cars.setPreviousSpeed("intruder", CUT_IN["speed"])
    cars.setSpeed("intruder", CUT_IN["speed"])


def _routes(places: list[float]) -> str:
    lines = ['<routes><route id="east" edges="road"/>']
    for number, (place, driver) in enumerate(zip(places, (CAR, *FOLLOWERS), strict=True)):
        attributes = " ".join(f'{name}="{value}"' for name, value in driver.items())
        lines += [
            f'<vType id="{number}" carFollowModel="IDM" speedDev="0" {attributes}/>',
            f'<vehicle id="{number}" type="{number}" route="east" depart="0" '
            f'insertionChecks="none" departPos="{place}" departSpeed="{SPEED}"/>',
        ]
    return "\n".join([*lines, "</routes>"])
