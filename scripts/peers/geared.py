"""Cars with SUMO's geared engine model, on a straight road, under commands from outside.

The model has a gearbox, a power curve, an engine lag that follows its speed, drag, rolling
resistance, and brakes that are limited by grip. SUMO adds the resistance to each command, so that
it shows only at the limits.
"""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import libsumo
import numpy as np
from jaxtyping import Float

from scripts.peers.sumo import road_options

STEP, LENGTH, ROAD = 0.01, 4.5, 20_000.0
DRY = 0.75
"""The tyres' coefficient of friction."""
GEAR_RATIOS = (3.6, 2.1, 1.4, 1.0, 0.8)


class Cars:
    """The leader comes first."""

    def __init__(self, count: int) -> None:
        self.names = [str(car) for car in range(count)]

    @property
    def motion(self) -> Float[np.ndarray, "car 3"]:
        vehicle = libsumo.vehicle
        readers = vehicle.getLanePosition, vehicle.getSpeed, vehicle.getAcceleration
        return np.array([[read(name) for read in readers] for name in self.names])

    @property
    def gears(self) -> list[int]:
        data = (libsumo.vehicle.getParameter(name, "carFollowModel.cced") for name in self.names)
        return [int(each.split(":")[0]) for each in data]

    def drive(self, commands: Sequence[float], duration: float) -> None:
        for name, command in zip(self.names, commands, strict=True):
            libsumo.vehicle.setParameter(name, "carFollowModel.ccfa", f"1:{command:.9f}")
        for _ in range(round(duration / STEP)):
            libsumo.simulationStep()


@contextlib.contextmanager
def on_the_road(grips: Sequence[float], speed: float, gap: float = 0.0) -> Iterator[Cars]:
    """A car for each coefficient of friction."""
    cars = Cars(len(grips))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        starts = [(len(grips) - car) * (gap + LENGTH) for car in range(len(grips))]
        options = road_options(folder, ROAD, starts, speed, length=LENGTH)
        libsumo.start(["sumo", *options, f"--step-length={STEP}", "--collision.action=none"])
        try:
            libsumo.simulationStep()  # puts the cars on the road, without moving them
            for car, grip in zip(cars.names, grips, strict=True):
                (file := folder / f"engine{car}.xml").write_text(_engine(grip))
                libsumo.vehicle.setSpeedMode(car, 0)
                for key, value in {"ccac": 1, "ccem": 1, "ccvf": file, "ccvm": "hatch"}.items():
                    libsumo.vehicle.setParameter(car, f"carFollowModel.{key}", str(value))
            cars.drive([0.0] * len(grips), STEP)  # before a step, asking for the gear crashes SUMO
            yield cars
        finally:
            libsumo.close()


def write_log(path: Path, seed: int = 0) -> None:
    """A test drive of 240 s at 50 Hz, with 0.02 m/s of noise on the speed.

    The command steps about a slow climb through the gears. Each minute ends by asking for more
    braking than the tyres give.
    """
    random, period, command = np.random.default_rng(seed), 0.02, 0.0
    lines = ["time (s),accel_cmd (m/s2),speed (m/s),gear"]
    with on_the_road([DRY], 8.0) as cars:
        for row in range(12_000):
            time, speed = row * period, cars.motion[0, 1]
            if time % 60 > 56 and speed > 7:
                command = -10.0
            elif row % 75 == 0 or command < -3:
                shortfall = 8 + 0.38 * (time % 60) - speed
                command = np.clip(0.3 * shortfall + random.uniform(-1.2, 1.6), -2, 1.4)
            noisy = speed + random.normal(0, 0.02)
            lines.append(f"{time:.2f},{command:.3f},{noisy:.3f},{cars.gears[0]}")
            cars.drive([command], period)
    path.write_text("\n".join(lines) + "\n")


def _engine(grip: float) -> str:
    """A made-up hatchback of 1,350 kg and 160 hp."""
    gears = "".join(f'<gear n="{n}" ratio="{ratio}"/>' for n, ratio in enumerate(GEAR_RATIOS, 1))
    return f"""<vehicles><vehicle id="hatch" description="">
  <gears>{gears}<differential ratio="4.1"/></gears>
  <mass mass="1350" massFactor="1.08"/>
  <wheels diameter="0.63" friction="{grip}" cr1="0.012" cr2="5e-7"/>
  <drag cAir="0.31" section="2.2"/>
  <engine type="poly" efficiency="0.88" cylinders="4" minRpm="1000" maxRpm="6200" tauEx="0.15">
    <power x0="-12" x1="0.048" x2="-3.2e-6"/>
  </engine>
  <shifting rpm="4200" deltaRpm="200"/>
  <brakes tau="0.3"/>
</vehicle></vehicles>"""
