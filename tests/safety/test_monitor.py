"""Senders that lie, the sensor that sees it, and the monitor that falls back."""

import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import load, simulate

LIE = {"kind": "ramp", "links": [[3, 2]], "start": 5.0, "slope": 0.8, "insider": True}
FADE = {"kind": "rescale", "links": [[3, 2]], "start": 5.0, "factor": 0.4, "rise": 40.0}


def test_the_observer_cannot_see_a_false_state_with_its_matching_output():
    attack = {key: LIE[key] for key in ("links", "start", "insider")}
    attack |= {"kind": "recorded", "time": [0.0, 50.0], "columns": {"position": [0.0, 40.0]}}
    rollout = simulate(load("paper", {"attacks": [attack], "run.duration": 50.0}))
    assert abs(rollout.trajectory.estimated).max() < 1e-9
    # The follower closes at 0.8 m/s, and so trails the lie by h + k2 / k1.
    assert rollout.metrics.collision_time == pytest.approx(5 + 29 / 0.8 + 1.2 + 2, abs=0.05)


def test_nor_a_packet_that_is_scaled_as_a_whole():
    rollout = simulate(load("paper", {"attacks": [FADE], "run.duration": 50.0}), trajectory=False)
    assert 40 < rollout.metrics.collision_time < 42


def test_a_reading_is_late_held_and_within_its_bounds():
    sensor = {"rate": 5.0, "delay": 0.13, "gap_error": 0.3, "speed_error": 0.2}
    tables = {"sensor": sensor, "controller.law": "acc", "leader.kind": "sine"}
    tables |= {"platoon.followers": 2, "run": {"duration": 12.0, "output_step": 0.01}}
    run = jax.device_get(simulate(load("paper", tables)).trajectory)
    seen = np.arange(20, 1200) // 20 * 20 - 13
    errors = run.reading[20:-1] - np.stack([run.gap, run.state[:, :-1, 1]], axis=-1)[seen]
    assert (abs(errors).max(axis=(0, 1)) / [0.3, 0.2]).tolist() == pytest.approx(
        [0.97] * 2, abs=0.03
    )
    np.testing.assert_allclose(errors[0::20], errors[19::20], rtol=0, atol=1e-12)


def test_acc_keeps_the_gap_that_its_sensor_reads():
    tables = {"sensor": {"gap_error": 0.3, "speed_error": 0.2, "errors": "worst"}}
    tables |= {"controller.law": "acc", "platoon.followers": 2, "run.duration": 100.0}
    gaps = simulate(load("paper", tables)).trajectory.gap[-1]
    np.testing.assert_allclose(gaps, 29 - 0.3 - 0.2 * 0.7 / 0.2, atol=1e-3)


WATCHED = {"platoon.followers": 3, "safety.enabled": False, "platoon.cruise_speed": 20.0}
WATCHED |= {"run": {"duration": 70.0, "output_step": 0.1}}
IDLE = {"start": 1e3, "links": [[2, 1]]}
KINDS = {
    "insider": LIE,
    "step": {"kind": "step", "state": [20.0, 0.0, 0.0]},
    "freeze": {"kind": "freeze"},
    "replay": {"kind": "replay", "delay": 2.0},
    "overwrite": {"kind": "overwrite", "acceleration": 30.0},
}
CASES = [*KINDS, "outage", "honest"]


def watched(case, leader, **changes):
    window = {"start": 10.0, "end": 1e3 if case in ("insider", "step") else 20.0}
    attacks = [KINDS[kind] | IDLE | (window if kind == case else {}) for kind in KINDS]
    outages = [{"start": 10.0, "end": 20.0, "links": [[2, 1]]}] * (case == "outage")
    tables = {"attacks": attacks, "radio.outages": outages, "leader": leader}
    return load("guarded", WATCHED | tables | changes)


BRAKING = {"kind": "brake", "start": 10.0, "speed_drop": 10.0}
LEADERS = {"cruising": BRAKING | {"start": 1e3}, "braking": BRAKING}


@pytest.fixture(scope="module")
def runs():
    studies = {(case, k): watched(case, LEADERS[k]) for case in CASES for k in LEADERS}
    whole = jax.device_get(simulate(jaxplatoon.stack(list(studies.values())), trajectory=True))
    return {key: jax.tree.map(lambda x, k=k: x[k], whole) for k, key in enumerate(studies)}


@pytest.mark.parametrize("case", CASES[:-1])
def test_an_attack_raises_an_alarm_on_its_own_link_and_no_collision(runs, case):
    within = {"insider": 4.0, "outage": 1.3, "freeze": 1.0}.get(case, 0.4)
    run = runs[case, "cruising"]
    assert run.ok and run.metrics.min_gap > 24
    assert 10 < run.metrics.first_alarm_time <= 10 + within
    assert run.trajectory.alarm.any(axis=0).tolist() == [False, True, False]


@pytest.mark.parametrize("case", ["step", "freeze", "replay", "overwrite", "outage"])
def test_the_link_returns_once_it_is_consistent(runs, case):
    run = runs[case, "cruising"].trajectory
    assert not run.alarm[run.time > (25 if case == "step" else 45)].any()
    np.testing.assert_allclose(run.gap[-1], 29, atol=0.3)


def test_under_a_lasting_lie_the_follower_keeps_the_fallbacks_headway(runs):
    run = runs["insider", "cruising"].trajectory
    assert run.alarm[-1, 1] and run.gap[-1, 1] == pytest.approx(5 + 2.4 * 0.9 * 20, abs=0.3)


def test_stale_packets_are_no_worse_than_with_no_defence(runs):
    bare = {"monitor.enabled": False, "controller.defence": "none"}
    cases = [(case, leader) for case in ("freeze", "replay") for leader in LEADERS]
    batch = jaxplatoon.stack([watched(case, LEADERS[leader], **bare) for case, leader in cases])
    undefended = simulate(batch, trajectory=True).trajectory.gap.min(axis=1)
    for (case, leader), theirs in zip(cases, undefended, strict=True):
        ours = runs[case, leader].trajectory.gap.min(axis=0)
        assert ours[1] >= theirs[1] - 0.05
        # Falling back slows a follower, and at a lower speed the next one keeps a shorter gap.
        assert leader == "braking" or ours.min() >= theirs.min()


def test_honest_runs_with_loss_and_hard_braking_raise_no_alarm():
    honest = {"attacks": [], "platoon.followers": 3, "run.duration": 40.0, "noise.enabled": True}
    speeds = [30, 30, 0, 0, 15, 0.6, 15, 15]
    honest |= {
        "leader": {"kind": "trace", "time": [0, 5, 8.75, 15, 20, 21.8, 27, 40], "speed": speeds}
    }
    batch = jaxplatoon.stack([load("guarded", honest | {"run.seed": k}) for k in range(32)])
    metrics = simulate(batch).metrics
    assert not metrics.alarms.any() and metrics.min_gap.min() > 0.5
