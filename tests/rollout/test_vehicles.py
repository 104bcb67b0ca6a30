"""Limits, stopping and collisions against closed forms, and every option at once."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxplatoon

LAG, BRAKING, DELAY, SPEED, LENGTH = 0.4, 3.0, 0.13, 10.0, 4.5


def braking(time):
    """Distance and speed under full braking that is commanded from time 0."""
    since = np.maximum(time - DELAY, 0)
    shed = since - LAG * (1 - np.exp(-since / LAG))
    return SPEED * time - BRAKING * (since**2 / 2 - LAG * shed), SPEED - BRAKING * shed


STOP = brentq(lambda time: braking(time)[1], 0, 10)


def emergency_stop(second_gap):
    """A false position makes the first follower brake fully, and the second keep its speed."""
    attack = {"kind": "step", "links": [[1, 0]], "state": [-1e3, 0.0, 0.0]}
    onward = {"kind": "step", "links": [[2, 1]], "state": [1e3, 0.0, 0.0]}
    platoon = {"followers": 2, "lags": [LAG], "headway": 1.0, "cruise_speed": SPEED}
    vehicles = {"max_braking": BRAKING, "max_acceleration": 1e-9, "reversing": False}
    overrides = {
        "platoon": platoon | {"standstill_gap": second_gap - SPEED},
        "vehicles": vehicles | {"actuator_delay": DELAY, "length": LENGTH},
        "controller": {"defence": "none", "gains": [[0.5, 1.0, 0.5]]},
        "attacks": [attack, onward],
    }
    overrides |= {"switching": {}, "initial": {}, "run": {"duration": 8.0, "output_step": 0.01}}
    return jax.device_get(jaxplatoon.simulate(jaxplatoon.load("paper", overrides)))


def test_full_braking_follows_the_closed_form_and_ends_at_rest():
    trajectory = emergency_stop(100.0).trajectory
    position, speed, acceleration = trajectory.state[:, 1].T
    distance, expected_speed = braking(np.minimum(trajectory.time, STOP))
    np.testing.assert_allclose(trajectory.command[:, 0], -BRAKING)
    np.testing.assert_allclose(position - position[0], distance, rtol=0, atol=1e-4)
    np.testing.assert_allclose(speed, expected_speed, rtol=0, atol=1e-4)
    assert speed.min() == 0 and not acceleration[trajectory.time > STOP + 0.02].any()


def test_gaps_are_from_bumper_to_bumper():
    rollout = emergency_stop(100.0)
    spacing = -np.diff(rollout.trajectory.state[..., 0])
    np.testing.assert_allclose(rollout.trajectory.gap, spacing - LENGTH)
    np.testing.assert_allclose(rollout.trajectory.gap[0], 100.0)
    assert rollout.metrics.min_gap == pytest.approx(100 + braking(STOP)[0] - SPEED * 8, abs=1e-4)
    assert (rollout.metrics.collision_time, rollout.metrics.collision_follower) == (np.inf, 0)


def test_a_collision_has_its_time_and_pair():
    rollout = emergency_stop(12.0)
    contact = brentq(lambda time: 12 + braking(time)[0] - SPEED * time, 0, STOP)
    assert rollout.metrics.collision_time == pytest.approx(contact, abs=1e-6)
    assert rollout.metrics.collision_follower == 2
    assert "vehicle 2 hits vehicle 1" in repr(rollout)


EVERY_OPTION = {
    "platoon.followers": 3,
    "vehicles": {
        "length": 4.0,
        "max_acceleration": 1.0,
        "max_braking": 5.0,
        "reversing": False,
        "actuator_delay": 0.07,
        "lag_factors": [1.0, 1.2, 0.9],
    },
    "switching.per_vehicle": True,
    "controller.mode_delay": 0.3,
    "radio": {"delay": 0.13, "loss": 0.2, "burst": 2.0, "outages": [{"start": 3.0, "end": 4.0}]},
    "noise.enabled": True,
    "leader": {"kind": "brake", "start": 1.0, "deceleration": 4.0, "speed_drop": 8.0},
    "platoon.cruise_speed": 8.0,
    "attacks": [
        {"kind": "random", "state": [0.5, 0.2, 0.1]},
        {"kind": "freeze", "links": [[1, 0]], "start": 1.0, "end": 1.5},
        {"kind": "replay", "links": [[2, 1]], "start": 2.0, "end": 3.0, "delay": 0.24},
        {"kind": "scale", "links": [[3, 2]], "start": 1.0},
    ],
    "run": {"duration": 8.0, "output_step": 0.1},
}


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def loss(design, batch):
    edited = eqx.tree_at(lambda b: (b.study.controller, b.study.observer), batch, design)
    rollouts = jaxplatoon.simulate(edited, trajectory=True)
    metrics = rollouts.metrics
    return (metrics.rms_tracking_error + metrics.rms_estimation_error).sum(), rollouts


@pytest.fixture(scope="module")
def studies():
    changes = [
        {},
        {"run.seed": 1, "radio.delay": 0.04, "vehicles.actuator_delay": 0.11},
        {"run.seed": 2, "vehicles.max_braking": 4.0, "attacks.3.delay": 0.1},
    ]
    return [jaxplatoon.load("paper", EVERY_OPTION | change) for change in changes]


def test_with_every_option_a_batch_equals_single_runs(studies):
    design = studies[0].controller, studies[0].observer
    (_, batch), _ = loss(design, jaxplatoon.stack(studies))
    assert batch.ok.all()
    assert batch.trajectory.command.max() == 1.0 and batch.trajectory.state[:, :, 1:, 1].min() == 0
    for index, study in enumerate(studies):
        single = jaxplatoon.simulate(study)
        for whole, one in zip(jax.tree.leaves(batch), jax.tree.leaves(single), strict=True):
            np.testing.assert_allclose(whole[index], one, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("leaf", range(7), ids=["gains", "A", "B", "C", "Lz", "Ly", "Lx"])
def test_with_every_option_gradients_agree_with_central_differences(studies, leaf):
    batch, design = jaxplatoon.stack(studies), (studies[0].controller, studies[0].observer)
    numbers, step = jax.tree.leaves(design)[leaf], 1e-7
    direction = np.random.default_rng(leaf).standard_normal(numbers.shape)

    def moved(distance):
        new = numbers + distance * direction
        return loss(eqx.tree_at(lambda each: jax.tree.leaves(each)[leaf], design, new), batch)

    slope = float(np.sum(jax.tree.leaves(moved(0.0)[1])[leaf] * direction))
    assert abs(slope) > 1e-3
    rise = float(moved(step)[0][0] - moved(-step)[0][0])
    assert slope == pytest.approx(rise / (2 * step), rel=1e-4)


def test_a_delay_beyond_what_the_run_remembers_is_marked_unresolved(studies):
    late = eqx.tree_at(lambda study: study.radio.delay, studies[0], np.asarray(1.0))
    assert jaxplatoon.simulate(late).status == jaxplatoon.Status.UNRESOLVED
