"""Seeded properties of the whole ODE, in which nothing makes them hold by construction."""

import jax
import numpy as np
import pytest

import jaxplatoon

SEEDS = range(4)


def run(seed, size, leader_speeds):
    """A constant attack in a random direction, behind a leader that changes speed every 5 s."""
    random = np.random.default_rng(seed)
    state, auxiliary = (size * random.standard_normal((2, 3))).tolist()
    attack = {"kind": "constant", "start": 1.0, "state": state, "auxiliary": auxiliary}
    leader = {"kind": "trace", "time": list(range(0, 61, 5)), "speed": leader_speeds}
    overrides = {"platoon.followers": 2, "attacks": [attack], "leader": leader}
    overrides |= {"observer.dwells": "random", "switching.dwell": {"average": 2.0, "chatter": 2}}
    overrides |= {"run": {"seed": seed, "output_step": 0.1, "tolerance": 1e-11}}
    rollout = jaxplatoon.simulate(jaxplatoon.load("paper", overrides), method="adaptive")
    assert rollout.ok
    return jax.device_get(rollout.trajectory)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_settled_error_does_not_depend_on_the_size_of_a_constant_attack(seed):
    small, large = (run(seed, size, [20.0] * 13) for size in (1.0, 100.0))
    assert abs(large.attack - large.estimate).max() > 10
    for trajectory in (small, large):
        assert abs(trajectory.attack - trajectory.estimate)[-20:].max() < 1e-4
    np.testing.assert_allclose(large.gap[-1], small.gap[-1], rtol=0, atol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_estimate_does_not_depend_on_the_leader(seed):
    speeds = np.random.default_rng(seed).uniform(5, 30, 13).tolist()
    cruising, driving = run(seed, 5.0, [20.0] * 13), run(seed, 5.0, speeds)
    assert abs(driving.state - cruising.state).max() > 10
    np.testing.assert_allclose(driving.estimated, cruising.estimated, rtol=0, atol=1e-6)
