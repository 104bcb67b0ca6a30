"""From the log of a car that shares no code with the model, to C that drives that very car."""

import numpy as np
import pytest

import jaxplatoon
import synthesis
from scripts.benchmarks.random_cars import Motion, random_drive

pytestmark = pytest.mark.slow
MARGIN, SPEED, PERIOD = 0.5, 20.0, 0.05
SETTINGS = {
    "platoon.followers": 1,
    "platoon.headway": 3.0,
    "platoon.cruise_speed": SPEED,
    "vehicles.max_acceleration": 2.0,
    "vehicles.reversing": False,
    "radio.rate": 10.0,
    "sensor": {"rate": 1 / PERIOD, "gap_error": 0.3, "speed_error": 0.2},
    "safety": {"margin": MARGIN, "braking_ahead": 9.0},
    "controller.set_speed": 30.0,
    "tune": {"steps": 3, "starts": 1, "scenarios": 2},
}


def least_gap(car, make, stop):
    """The sender claims to be a kilometre further on, and brakes at 9 m/s² from `stop`."""
    sender, follower, motion, gaps = make(), make(), Motion(car, SPEED), []
    for time in PERIOD * np.arange(round((stop + 12) / PERIOD)):
        slowing = np.clip(time - stop, 0, SPEED / 9)
        ahead = 65 + SPEED * (min(time, stop) + slowing) - 4.5 * slowing**2
        if (packet := sender.send(time, [ahead + 1000, SPEED, 0.0])) is not None:
            follower.receive(time, packet)
        gaps.append(ahead - motion.position)
        reading = gaps[-1] + 0.3, SPEED - 9 * slowing + 0.2
        own = motion.position, motion.speed, motion.acceleration
        motion.advance(follower.step(time, own, 1, reading).command, PERIOD)
    return min(gaps)


@pytest.mark.parametrize("seed", [200, 205])
def test_the_true_car_keeps_the_margin_behind_a_liars_hard_stop(seed, tmp_path, compiled):
    drive = random_drive(seed)
    synthesis.identify(drive.write(tmp_path / "drive.csv")).save(tmp_path / "study.toml")
    tuned = synthesis.tune(jaxplatoon.load(tmp_path / "study.toml", SETTINGS))
    code = synthesis.export(tuned.study)
    code.save(tmp_path / "code")
    assert "collision_freedom" in code.certificate.proved
    make = compiled(None, 1, tmp_path / "code")
    gaps = [least_gap(drive.car, make, stop) for stop in (15.0, 25.0, 40.0, 60.0)]
    print(f"Seed {seed}: the least gaps are {np.round(gaps, 2)} m")
    assert MARGIN <= min(gaps) < MARGIN + 2, "the lie must press on the margin"
