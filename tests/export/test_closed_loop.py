"""The compiled `highway` meets the standards suite and the attack catalogue, on a plant in C.

The simulator gives only what the follower cannot change: the traffic ahead, and the false data.
"""

import ctypes
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.load import source_of
from synthesis.attacks.assess import _batch
from synthesis.attacks.trials import defences, trials
from synthesis.standards.suite import standards

PERIOD = 0.05


@pytest.fixture(scope="module")
def source():
    return source_of(jaxplatoon.load("highway", {"platoon.followers": 1}))


@pytest.fixture(scope="module")
def drive(source, exported_study, written, strict_compiler):
    folder, spec = written(exported_study(build(source))), source.spec
    shutil.copy(Path(__file__).with_name("plant.c"), folder)
    strict_compiler(folder, "-shared", "-fPIC", "plant.c", "platoon.c", "-lm", "-o", "plant.so")
    library = ctypes.CDLL(str(folder / "plant.so"))

    def drive(run, lag, *, set_speed=0.0, dropout=0.0, outages=(), restart=-1.0):
        """Gap, speed, acceleration, alarm, on_sensor and fault, each with a row for a step."""
        random, time, state = np.random.default_rng(0), np.asarray(run.time), np.asarray(run.state)
        errors = random.uniform(-1, 1, (2, time.size)) * [[0.3], [0.2]]
        is_missed = (random.random(time.size) < dropout) & (time > 0) & (abs(time - restart) > 0.01)
        ahead = state[:, 1, 0] + run.gap[:, 0], state[:, 1, 1] - run.closing_speed[:, 0]
        is_sent = random.random(time.size) > spec.radio.loss
        for start, end in outages:
            is_sent &= (time < start) | (time >= end)
        packets = np.column_stack([is_sent, state[:, 0], run.injected[:, 0]])
        scenes = np.column_stack([*ahead, *errors, is_missed, abs(time - restart) < 0.01, packets])
        vehicle = lag, spec.vehicles.actuator_delay, spec.vehicles.gain
        setup = np.array([*state[0, 1, :2], *vehicle, spec.sensor.delay, 200.0, set_speed])
        records, scenes = np.zeros((time.size, 6)), np.ascontiguousarray(scenes)
        pointers = [each.ctypes.data_as(ctypes.c_void_p) for each in (setup, scenes, records)]
        library.drive(pointers[0], ctypes.c_long(time.size), *pointers[1:])
        return records.T

    return drive


def mean_fall(values, seconds):
    steps = round(seconds / PERIOD)
    return (values[:-steps] - values[steps:]) / seconds


def test_the_standards_suite(source, drive):
    suite = standards(source)
    for scenario in suite.scenarios:
        restart = next((x["start"] for x in scenario.events if x["kind"] == "restart"), -1.0)
        gap, speed, acceleration, alarm, on_sensor, fault = drive(
            suite.trajectory(scenario.title),
            0.11,
            set_speed=scenario.set_speed,
            dropout=scenario.dropout or 0.0,
            outages=[scenario.outage] if scenario.outage else [],
            restart=restart,
        )
        assert gap.min() > 0 and not fault.any(), scenario.title
        if "deceleration" in scenario.requirements:  # ISO 15622's limits above 20 m/s
            assert acceleration.max() <= 2 and mean_fall(speed, 2).max() <= 3.5, scenario.title
            limit = np.interp(speed[:-20], [5, 20], [5, 2.5])
            assert (mean_fall(acceleration, 1) <= limit).all(), scenario.title
            assert speed.max() < scenario.set_speed + 0.05, scenario.title
            assert alarm.any() == bool(scenario.outage), scenario.title
        assert not ("cooperates again" in scenario.requirements and on_sensor[-1]), scenario.title
    assert len(suite.scenarios) > 50


def test_the_attack_catalogue(source, drive):
    (bed,) = defences(source, ["guarded"], None)[-1:]
    planned = trials(bed.spec)
    runs = jax.device_get(jaxplatoon.simulate(_batch(bed, planned), trajectory=True).trajectory)
    gaps, alarms = [], []
    for number, trial in enumerate(planned):
        outages = trial.settings(bed.spec).get("radio.outages", [])
        run = jax.tree.map(lambda leaf, number=number: leaf[number], runs)
        gap, _, _, alarm, *_ = drive(run, 0.13, outages=[(x["start"], x["end"]) for x in outages])
        gaps.append(gap.min()), alarms.append(alarm.any())
    print(f"\n{len(gaps)} runs; least gap {min(gaps):.2f} m; {sum(alarms)} raise the alarm")
    assert min(gaps) >= 0.5 and not any(alarms[:2]) and sum(alarms) > len(planned) / 2
