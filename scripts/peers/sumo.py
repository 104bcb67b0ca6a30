"""Eight cars under Ploeg's law in SUMO's Plexe model (`CC`), and the same scenario as a study.

times, speeds = simulate_sumo("brake", step=0.01)
rollout = jaxplatoon.simulate(jaxplatoon.load("paper", study_overrides("brake")))
"""

import tempfile
from pathlib import Path
from typing import Any, Literal

import libsumo
import numpy as np
from jaxtyping import Float

Manoeuvre = Literal["sine", "brake"]

CARS = 8
LAG, HEADWAY, KP, KD = 0.5, 0.5, 0.2, 0.7
LENGTH, CRUISE_SPEED = 4.0, 25.0
STANDSTILL_GAP = 2.0  # fixed inside Plexe
DURATION, OUTPUT_STEP = 60.0, 0.1
SINE = {"amplitude": 1.0, "omega": 2 * np.pi * 0.2, "start": 0.0}
BRAKE = {"start": 5.0, "deceleration": 4.0, "speed_drop": 16.0, "rise": 1.0}
PLEXE_ACC, PLEXE_PLOEG = "1", "4"


def study_overrides(manoeuvre: Manoeuvre, duration: float = DURATION) -> dict[str, Any]:
    """What turns the preset `paper` into the scenario of `simulate_sumo`."""
    return {
        "platoon": {
            "followers": CARS - 1,
            "lags": [LAG],
            "headway": HEADWAY,
            "standstill_gap": STANDSTILL_GAP,
            "cruise_speed": CRUISE_SPEED,
        },
        "vehicles": {"length": LENGTH},
        "switching": {"cycle": [1], "dwell": duration},
        "controller": {"law": "ploeg", "defence": "none", "kp": KP, "kd": KD},
        "initial": {},
        "leader": {"kind": manoeuvre, **(SINE if manoeuvre == "sine" else BRAKE)},
        "run": {"duration": duration, "output_step": OUTPUT_STEP},
    }


def simulate_sumo(
    manoeuvre: Manoeuvre, step: float = 0.01, duration: float = DURATION
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "time car"]]:
    """The output times, and each car's speed, with the leader first.

    `step` is a whole number of milliseconds that divides `OUTPUT_STEP`.
    """
    per_output, samples = round(OUTPUT_STEP / step), int(duration / OUTPUT_STEP + 1e-9) + 1
    if not np.allclose([per_output * step, round(step, 3)], [OUTPUT_STEP, step], atol=0):
        raise ValueError(f"step: give whole milliseconds that divide {OUTPUT_STEP} s, not {step}.")
    middles = (np.arange((samples - 1) * per_output) + 0.5) * step
    acceleration, jerk = _leader_motion(manoeuvre, middles)
    commands = (acceleration + LAG * jerk).reshape(-1, per_output)
    cars = [str(car) for car in range(CARS)]
    with tempfile.TemporaryDirectory() as folder:
        libsumo.start(["sumo", *_input_files(Path(folder), duration), "--step-length", str(step)])
        try:
            _form_platoon(cars, float(_leader_motion(manoeuvre, np.zeros(1))[0][0]))
            speeds = [[libsumo.vehicle.getSpeed(car) for car in cars]]
            for until_output in commands.tolist():
                for command in until_output:
                    libsumo.vehicle.setParameter(cars[0], "carFollowModel.ccfa", f"1:{command}")
                    libsumo.simulationStep()
                speeds.append([libsumo.vehicle.getSpeed(car) for car in cars])
        finally:
            libsumo.close()
    return np.arange(samples) * OUTPUT_STEP, np.array(speeds)


def _leader_motion(
    manoeuvre: Manoeuvre, time: Float[np.ndarray, " time"]
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    """Acceleration and jerk. SUMO's leader has a lag too, which its command must undo."""
    if manoeuvre == "sine":
        peak, omega = SINE["amplitude"] * SINE["omega"], SINE["omega"]
        return peak * np.cos(omega * time), -peak * omega * np.sin(omega * time)
    corners = np.array([0.0, BRAKE["speed_drop"] / BRAKE["deceleration"]]) + BRAKE["start"]
    pedal = (time[:, None] - corners) / BRAKE["rise"]
    signs = BRAKE["deceleration"] * np.array([-1.0, 1.0])
    return pedal.clip(0, 1) @ signs, ((pedal > 0) & (pedal < 1)) @ signs / BRAKE["rise"]


def _form_platoon(cars: list[str], leader_acceleration: float) -> None:
    libsumo.simulationStep()  # puts the cars on the road, without moving them
    for car in cars:
        libsumo.vehicle.setSpeedMode(car, 0)
    leader = cars[0]
    libsumo.vehicle.setParameter(leader, "carFollowModel.ccac", PLEXE_ACC)
    libsumo.vehicle.setPreviousSpeed(leader, CRUISE_SPEED, leader_acceleration)
    for ahead, car in zip(cars, cars[1:], strict=False):
        libsumo.vehicle.setParameter(car, "carFollowModel.ccac", PLEXE_PLOEG)
        libsumo.vehicle.setParameter(car, "carFollowModel.ccaf", f"1:{leader}:{ahead}")


def _input_files(folder: Path, duration: float) -> list[str]:
    spacing = LENGTH + STANDSTILL_GAP + HEADWAY * CRUISE_SPEED
    end = CARS * spacing + 2 * CRUISE_SPEED * (duration + 10)
    starts = [(CARS - car) * spacing for car in range(CARS)]
    law = {"tauEngine": LAG, "ploegH": HEADWAY, "ploegKp": KP, "ploegKd": KD}
    return road_options(folder, end, starts, CRUISE_SPEED, length=LENGTH, **law)


def road_options(
    folder: Path, end: float, starts: list[float], speed: float, **car: float
) -> list[str]:
    """Writes a straight road and its cars, and returns the options that name them.

    `car` holds attributes of their vehicle type.
    """
    network, routes = folder / "road.net.xml", folder / "cars.rou.xml"
    network.write_text(f"""<net version="1.20">
  <edge id="road" from="west" to="east">
    <lane id="road_0" index="0" speed="100" length="{end}" shape="0,0 {end},0"/>
  </edge>
  <junction id="west" type="dead_end" x="0" y="0" incLanes="" intLanes=""/>
  <junction id="east" type="dead_end" x="{end}" y="0" incLanes="road_0" intLanes=""/>
</net>""")
    vehicles = "\n".join(
        f'<vehicle id="{number}" type="car" route="east" depart="0" insertionChecks="none" '
        f'departPos="{start}" departSpeed="{speed}"/>'
        for number, start in enumerate(starts)
    )
    attributes = " ".join(f'{name}="{value}"' for name, value in car.items())
    routes.write_text(f"""<routes>
  <vType id="car" carFollowModel="CC" lanesCount="1" minGap="0" accel="20" decel="20"
    emergencyDecel="20" maxSpeed="100" speedDev="0" sigma="0" {attributes}/>
  <route id="east" edges="road"/>
  {vehicles}
</routes>""")
    options = {"net-file": network, "route-files": routes, "xml-validation": "never"}
    return [f"--{name}={value}" for name, value in options.items()] + ["--no-step-log"]
