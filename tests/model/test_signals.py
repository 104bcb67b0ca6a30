"""Leaders, attacks and schedules as functions of time."""

import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.model.schedule import NEVER, Schedule

TIMES = np.linspace(0.013, 12, 200)
LEADERS = {
    "sine": {"kind": "sine", "amplitude": 2.0, "omega": 0.7, "start": 1.0},
    "brake": {"kind": "brake", "start": 1.0, "speed_drop": 9.0, "rise": 0.8},
    "sudden brake": {"kind": "brake", "start": 1.0, "speed_drop": 9.0, "rise": 0.0},
    "brake released early": {"kind": "brake", "start": 1.0, "speed_drop": 9.0, "rise": 4.0},
    "trace": {"kind": "trace", "time": [0, 1.5, 4, 9], "speed": [12, 15, 14, 3]},
}


@jax.jit
def motion_and_rate(leader, times):
    return jax.jvp(jax.vmap(leader.motion), (times,), (np.ones(TIMES.size),))


@pytest.mark.parametrize("name", LEADERS)
def test_a_leaders_motion_is_a_chain_of_derivatives_from_rest(name):
    leader = jaxplatoon.load("paper", {"leader": LEADERS[name]}).leader
    motion, rate = map(np.asarray, motion_and_rate(leader, TIMES))
    np.testing.assert_allclose(rate[:, :3], motion[:, 1:], atol=1e-12)
    corners = np.resize([0.0, *leader.breakpoints()], TIMES.size)
    before, after = (np.asarray(motion_and_rate(leader, corners + d)[0]) for d in (-1e-9, 1e-9))
    np.testing.assert_allclose(before[:, :2], after[:, :2], atol=1e-7)
    np.testing.assert_allclose(after[0, :2], 0, atol=1e-7)
    if name != "sine":
        assert motion[-1, 1:] == pytest.approx([-9, 0, 0])


@pytest.mark.parametrize("preset", ["low-frequency", "ramp"])
@pytest.mark.parametrize("onset", ["quintic", "cubic"])
def test_a_false_trajectory_is_consistent_with_itself(preset, onset):
    (attack,) = jaxplatoon.load(preset, {"attacks.1.onset": onset}).attacks
    both = jax.jit(lambda times: jax.jvp(jax.vmap(attack.sources), (times,), (1 + 0 * times,)))
    packet, rate = map(np.asarray, both(2 * TIMES))
    assert not packet[2 * TIMES < 8].any() and packet[-1, 0, 0] > 1
    np.testing.assert_allclose(rate[..., :2], packet[..., 1:3], atol=1e-12)


def test_a_schedule_is_right_continuous():
    schedule = Schedule(np.array([1.0, 2.5, NEVER]), np.array([2, 0, 1, 1]))
    assert schedule.mode_at(np.array([0.0, 0.9, 1.0, 2.2, 7.0])).tolist() == [2, 2, 0, 0, 1]
