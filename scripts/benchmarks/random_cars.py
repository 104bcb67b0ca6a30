"""Seeded random cars with unequal brakes, on hills, and the noisy logs of their drives.

They share no code with `identify`. They also have what its model lacks: hills that lie along the
road and not in time, gusts, gains that drift with heat, tyres that bound the force after the lag,
and a speed sensor that is coarse and whose noise is correlated.
"""

import collections
import dataclasses
import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

GRAVITY, STEP = 9.81, 0.005
DURATION = 240.0
HEAT_PERIOD = 300.0

Log = dict[str, Float[np.ndarray, " row"]]
"""Columns by their headings."""


@dataclasses.dataclass(frozen=True)
class Actuator:
    gain: float
    lag: float
    delay: float


@dataclasses.dataclass(frozen=True)
class Car:
    """In SI units. Forces and power are for each kilogram.

    Attributes:
        one_lag: whether drive and brakes act through one state, as by an inner loop.
        heat: the share by which both gains swing about their values.
        grip: the most force that the tyres give.
        pressure: the most that the brakes can ask of them, as a multiple of that.
        drag, rolling: the road load on the level is drag v² + rolling.
        felt: the share of the load that no inner loop cancels.
        hills: the amplitude, wavenumber and phase of each wave of the grade along the road.
        gusts: likewise of the wind's force in time.
    """

    drive: Actuator
    brakes: Actuator
    one_lag: bool
    heat: float
    grip: float
    pressure: float
    power: float
    drag: float
    rolling: float
    felt: float
    hills: tuple[tuple[float, ...], ...]
    gusts: tuple[tuple[float, ...], ...]

    def grade(self, position: float) -> float:
        return sum(size * math.sin(k * position + phase) for size, k, phase in self.hills)

    def load(self, time: float, position: float, speed: float) -> float:
        """The deceleration that shows under no command."""
        slope = GRAVITY * math.sin(math.atan(self.grade(position)))
        wind = sum(size * math.sin(omega * time + phase) for size, omega, phase in self.gusts)
        return self.felt * (self.drag * speed**2 + self.rolling + slope) + wind


class Motion:
    """A car on its road. `advance` holds a command for a whole number of `STEP`s."""

    def __init__(self, car: Car, speed: float, position: float = 0.0) -> None:
        self.car, self.speed, self.position = car, speed, position
        self.time = self.acceleration = self._push = self._drag = 0.0
        self._queues = [
            collections.deque([0.0] * round(each.delay / STEP)) for each in (car.drive, car.brakes)
        ]

    def advance(self, command: float, duration: float) -> None:
        car, (pedal, valve) = self.car, self._queues
        warmth = 1 + car.heat * math.sin(2 * math.pi * self.time / HEAT_PERIOD)
        load = car.load(self.time + duration / 2, self.position, self.speed)
        quick, slow = (-math.expm1(-STEP / each.lag) for each in (car.drive, car.brakes))
        for _ in range(round(duration / STEP)):
            pedal.append(max(command, 0.0) * car.drive.gain * warmth)
            valve.append(
                max(min(command, 0.0) * car.brakes.gain * warmth, -car.pressure * car.grip)
            )
            push, drag = min(pedal.popleft(), car.power / max(self.speed, 1.0)), valve.popleft()
            before = self._push + self._drag
            if car.one_lag:
                self._push += (slow if drag < 0 else quick) * (push + drag - self._push)
            else:
                self._push += quick * (push - self._push)
                self._drag += slow * (drag - self._drag)
            self.acceleration = max((before + self._push + self._drag) / 2, -car.grip) - load
            if self.speed + STEP * self.acceleration < 0:
                self.acceleration = -self.speed / STEP
            self.position += STEP * (self.speed + STEP * self.acceleration / 2)
            self.speed += STEP * self.acceleration
        self.time += duration


@dataclasses.dataclass(frozen=True)
class Drive:
    """A car and its log, with the true time, speed and load at each row where the command acts."""

    car: Car
    log: Log
    time: Float[np.ndarray, " acting"]
    speed: Float[np.ndarray, " acting"]
    load: Float[np.ndarray, " acting"]

    def write(self, path: Path) -> Path:
        rows = np.column_stack(list(self.log.values()))
        np.savetxt(path, rows, "%.4f", ",", header=",".join(self.log), comments="")
        return path


def random_drive(seed: int) -> Drive:
    """The true car of that seed, and the log of its test drive."""
    random = np.random.default_rng(seed)
    return _test_drive(_random_car(random), random)


def _random_car(random: np.random.Generator) -> Car:
    def actuator(gains: tuple[float, float], lags: tuple[float, float], delay: float) -> Actuator:
        whole = STEP * round(random.uniform(0.02, delay) / STEP)
        return Actuator(random.uniform(*gains), random.uniform(*lags), whole)

    def waves(total: float, lengths: tuple[float, float]) -> tuple[tuple[float, ...], ...]:
        sizes = total * random.dirichlet(np.ones(3))
        numbers = 2 * np.pi / np.exp(random.uniform(*map(math.log, lengths), size=3))
        return tuple(map(tuple, np.array([sizes, numbers, random.uniform(0, 7, 3)]).T.tolist()))

    return Car(
        drive=actuator((0.85, 1.15), (0.15, 0.8), 0.3),
        brakes=actuator((0.6, 1.25), (0.1, 0.6), 0.5),
        one_lag=bool(random.random() < 0.5),
        heat=random.uniform(0, 0.015),
        grip=random.uniform(5.0, 8.5),
        pressure=float(random.choice([1.0, random.uniform(1, 1.5)])),
        power=random.uniform(30, 100),
        drag=random.uniform(1.5e-4, 4e-4),
        rolling=random.uniform(0.06, 0.14),
        felt=float(random.choice([1.0, random.uniform(0.2, 1)])),
        hills=waves(random.uniform(0.01, 0.07), (300, 3000)),
        gusts=waves(random.uniform(0, 0.05), (8, 60)),
    )


def _test_drive(car: Car, random: np.random.Generator) -> Drive:
    """Steps about a speed that a slow loop holds, so that the command follows the hills.

    Half of the drives have three emergency stops, and in a quarter a driver takes over twice.
    """
    period = float(random.choice([0.02, 0.05, 0.1]))
    has_stops, has_driver = random.random(2) < (0.5, 0.25)
    size, motion = random.uniform(0.7, 1.5), Motion(car, 22.0)
    rows, level, change = [], 0.0, 0.0
    for time in (period * np.arange(round(DURATION / period))).tolist():
        if time >= change:
            level, change = size * random.uniform(-1, 1), time + random.uniform(1.5, 5)
        command = min(level + 0.15 * (23 + 6 * math.sin(time / 25) - motion.speed), 2.0)
        if has_stops and 60 <= time % 80 < 62.5 and motion.speed > 9:
            command = -14.0
        acts = not (has_driver and 30 <= time % 120 < 42)
        load = car.load(time, motion.position, motion.speed)
        rows.append((time, command, acts, motion.speed, motion.acceleration, motion.position, load))
        motion.advance(command if acts else math.sin(time), period)
    time, command, acts, speed, acceleration, position, load = np.array(rows).T
    white = random.normal(0, random.uniform(0.005, 0.03), (2, time.size))
    noise = white[0] + np.convolve(white[1], np.full(5, 0.2), "same")
    log = {
        "time (s)": time + random.uniform(-1e-3, 1e-3, time.size),
        "accel_cmd (m/s2)": command,
        "speed (km/h)": (3.6 * (speed + noise) / 0.05).round() * 0.05,
    }
    log |= {"cruise_active": acts} if has_driver else {}
    grade = np.array([car.grade(x) for x in position.tolist()])
    error = random.normal(0, 1e-3, time.size) + random.uniform(-3e-3, 3e-3)
    pitch = np.degrees(np.arctan(grade) + error) + random.uniform(0.1, 0.4) * acceleration
    log |= ({}, {}, {"grade (%)": 100 * (grade + error)}, {"pitch (deg)": pitch})[
        random.integers(4)
    ]
    return Drive(car, log, time[acts > 0], speed[acts > 0], load[acts > 0])
