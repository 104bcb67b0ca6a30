"""Collision freedom on a car that is known only roughly, and the premises that are printed."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxplatoon import load, simulate, stack
from jaxplatoon.study.io.reader import read_study
from scripts.benchmarks import hostile
from synthesis.certificates.checker import collision
from tests.safety.test_filter import MARGIN, Throttle, is_proved, random_study

ROLLING = {
    "platoon": {"followers": 1, "lags": [0.8], "headway": 2.0, "cruise_speed": 8.0},
    "switching.cycle": [1],
    "vehicles": {"max_braking": 3.0, "max_acceleration": 2.0, "reversing": False},
    "road": {"position": [250.0, 650.0], "grade": [0.1, -0.1]},
    "controller": {"law": "sum", "defence": "none", "gains": [[1.0, 1.0, 0.0]]},
    "leader": {"kind": "brake", "start": 75.0, "deceleration": 3.0, "speed_drop": 8.0, "rise": 0.0},
    "attacks": [{"kind": "step", "state": [-1000.0, 0.0, 0.0], "start": 1.0, "end": 78.0}],
    "sensor.rate": 20.0,
    "safety.margin": MARGIN,
    "initial": {},
    "run": {"duration": 180.0, "output_step": 0.1},
}


@pytest.mark.parametrize("seed", [1, 2])
def test_hostile_commands_keep_the_margin_within_the_uncertainty_and_no_further(seed):
    assert MARGIN <= hostile.least_gaps(seed, 200).min() < MARGIN + 0.3
    assert hostile.least_gaps(seed, 200, understated=0.85).min() < 0


@pytest.mark.parametrize(
    ("uncertainty", "trial"),
    [
        ({}, 0.80),
        ({"disturbance": 0.5}, 1.01),
        ({"gain": 0.05}, 1.03),
        ({"delay": 0.05}, 0.85),
        ({"disturbance": 0.5, "gain": 0.05, "delay": 0.05}, 1.30),
    ],
)
def test_the_filter_wastes_little(uncertainty, trial):
    """The time gaps are those of an independent calculation, at 36 m/s."""
    spec = read_study("guarded", {"uncertainty": uncertainty}).spec
    assert float(collision.idle_headway(spec)) == pytest.approx(trial, rel=0.1)


def test_a_liar_cannot_drive_a_follower_past_the_speed_that_bounds_its_road_load():
    """Held back for 77 s, it would catch up at 37 m/s, and hit the leader on the way downhill."""
    study = load("paper", ROLLING)
    rollout = simulate(study)
    assert is_proved(study) and rollout.metrics.min_gap >= MARGIN
    assert 9.9 < rollout.trajectory.state[:, 1, 1].max() <= 10


def test_a_car_that_is_engaged_above_that_speed_slows_gently():
    study = load("paper", ROLLING | {"attacks": [], "initial.position": [-400.0]})
    fast = dataclasses.replace(study, initial=study.initial + np.array([0.0, 8.0, 0.0]))
    run = simulate(fast).trajectory
    assert -1.5 < run.acceleration[:200].min() < -0.9 and run.state[200, 1, 1] <= 10


def test_a_crest_is_safe_once_the_disturbance_holds_the_rate_of_its_push():
    """From 5% up to 5% down in 20 m. The slope alone pushes by 0.49 m/s², which is too little."""
    changes = ROLLING | {
        "platoon": {"followers": 1, "lags": [0.8], "headway": 2.5, "cruise_speed": 30.0},
        "vehicles": {"max_braking": 6.0, "max_acceleration": 2.0, "reversing": False},
        "leader": ROLLING["leader"] | {"start": 40.0, "deceleration": 6.0, "speed_drop": 30.0},
        "attacks": [{"kind": "step", "state": [1000.0, 0.0, 0.0], "start": 1.0}],
        "safety.braking_ahead": 6.0,
        "run": {"duration": 55.0, "output_step": 0.1},
    }
    del changes["road"]
    roads = ({"position": [x, x + 20.0], "grade": [0.05, -0.05]} for x in range(1130, 1230, 10))
    worlds = [load("paper", changes | {"road": x, "vehicles.load_compensation": 0}) for x in roads]

    def least_gap(disturbance):
        told = load("paper", changes | {"uncertainty.disturbance": disturbance})
        assert is_proved(told)
        runs = [dataclasses.replace(x, platoon=told.platoon, safety=told.safety) for x in worlds]
        return simulate(stack(runs), trajectory=False).metrics.min_gap.min()

    assert least_gap(0.5) < 0 and least_gap(0.5 + 0.8 * 9.81 * (0.1 / 20) * 32) >= MARGIN


@pytest.mark.parametrize(
    "group",
    [
        {"controller": {"set_speed": 19.0}},
        {"controller": {"law": "ovrv", "set_speed": 45.0}},
        {"vehicles": {"max_speed": 50.0}},
        {"vehicles": {"drag_area": 2.0}},
        {"platoon": {"lags": [0.3]}},
        {"uncertainty": {"lag": 0.2}},
    ],
)
def test_a_group_s_filter_runs_on_the_bounds_that_are_checked(group):
    changes = {"vehicles.mass": 1500.0, "vehicles.drag_area": 0.7, "controller.set_speed": 30.0}
    study = load("paper", ROLLING | changes | {"fleet": [{"followers": [1]} | group]})
    (pair,), runs = collision.pairs_of(study.source.spec), study.by_group()[0][1].platoon
    running = runs.uncertainty.speed_ceiling, runs.uncertainty.push, runs.braking_range()[1]
    assert running == pytest.approx([float(x) for x in (pair.ceiling, pair.push, pair.hardest)])


def test_single_precision_keeps_the_margin():
    throttle = Throttle(np.asarray(100.0), np.asarray(0.0))
    with jax.enable_x64(False):
        studies = [dataclasses.replace(random_study(k), controller=throttle) for k in range(24)]
        gaps = simulate(stack(studies), trajectory=False).metrics.min_gap
    assert gaps.dtype == np.float32 and MARGIN <= gaps.min() < MARGIN + 0.1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"vehicles.gain": 1.2}, "brakes that reach 9.6 m/s²"),
        ({}, "delay is constant at 0.1 s"),
        ({"uncertainty.delay": 0.15}, "delay is constant at 0 to 0.25 s"),
        ({"uncertainty.gain": 0.05}, "never slows by more than 8.4 m/s². Its gain is 0.95 to 1.05"),
        ({"uncertainty.disturbance": 0.12345678}, "their push grows, is at most 0.123456 m/s²"),
        ({"safety.braking_ahead": 3.0}, "follower, and brakes no harder than 3 m/s²"),
        ({"sensor.dropout": 0.1}, "No vehicle cuts in."),
        ({"sensor.range": 150.0}, "everything within 150 m, at 20 Hz and 0.05 s late"),
    ],
)
def test_the_premises_are_those_that_are_checked(changes, words):
    assert words in " ".join(collision.premises(read_study("guarded", changes).spec))
