"""What arrives on an attacked link, against the sender's own motion in road coordinates."""

import jax
import numpy as np
import pytest

import jaxplatoon

START, END, REPLAY = 3.0, 6.0, 1.5
STEP, BOUND = [2.0, -0.5, 0.25], [1.0, 0.5, 0.2]
# Each has a link of its own, in this order, and the last link is honest.
ATTACKS = {
    "step": {"state": STEP, "end": 30.0},
    "random": {"state": BOUND, "period": 0.2},
    "freeze": {},
    "replay": {"delay": REPLAY},
    "scale": {"factor": -2.0},
}


@pytest.fixture(scope="module", params=[False, True], ids=["continuous", "radio"])
def trajectory(request):
    attacks = [
        {"kind": kind, "links": [[link + 1, link]], "start": START, "end": END} | keys
        for link, (kind, keys) in enumerate(ATTACKS.items())
    ]
    overrides = {"platoon.followers": 6, "attacks": attacks, "radio.enabled": request.param}
    overrides |= {"leader.kind": "sine", "run.output_step": 0.1, "run.duration": 30.0}
    rollout = jaxplatoon.simulate(jaxplatoon.load("paper", overrides))
    assert rollout.ok
    return jax.device_get(rollout.trajectory)


def link_of(trajectory, kind):
    """The sender's states, what was received, and the samples within the window."""
    link = list(ATTACKS).index(kind)
    sent = trajectory.state[:, link]
    window = np.flatnonzero((trajectory.time >= START) & (trajectory.time < END))
    return sent, sent + trajectory.attack[:, link], window


def assert_close(ours, expected):
    np.testing.assert_allclose(ours, np.broadcast_to(expected, ours.shape), rtol=0, atol=1e-6)


def test_attacks_keep_to_their_windows_and_links(trajectory):
    assert not trajectory.injected[trajectory.time < START].any()
    assert not trajectory.injected[trajectory.time >= END, 1:].any()
    assert not trajectory.injected[:, -1].any()
    assert_close(trajectory.estimated[:, -1], 0.0)


def test_a_step_arrives_whole_and_is_then_estimated(trajectory):
    sent, received, window = link_of(trajectory, "step")
    assert_close((received - sent)[window], STEP)
    np.testing.assert_allclose(trajectory.estimate[-2, 0], STEP, atol=1e-3)


def test_a_random_offset_is_bounded_and_held_for_its_period(trajectory):
    sent, received, window = link_of(trajectory, "random")
    offsets = (received - sent)[window] / BOUND
    assert_close(offsets[::2], offsets[1::2])
    assert np.unique(offsets[::2].round(6)).size == offsets[::2].size
    assert -1 <= offsets.min() < -0.5 and 0.5 < offsets.max() <= 1


def test_a_frozen_packet_stands_still_on_the_road(trajectory):
    sent, received, window = link_of(trajectory, "freeze")
    assert_close(received[window], sent[window[0]])


def test_a_replayed_packet_is_the_senders_earlier_state(trajectory):
    sent, received, window = link_of(trajectory, "replay")
    assert_close(received[window], sent[window - round(REPLAY / 0.1)])


def test_scaling_changes_the_acceleration_alone(trajectory):
    sent, received, window = link_of(trajectory, "scale")
    assert abs(sent[window, 2]).max() > 0.1
    assert_close(received[window], sent[window] * [1, 1, -2])


@pytest.mark.parametrize("kind", ATTACKS)
def test_the_observer_reacts_to_each_attack_and_recovers(trajectory, kind):
    link = list(ATTACKS).index(kind)
    assert abs(trajectory.estimate[:, link]).max() > 0.01
    miss = np.linalg.norm(trajectory.attack - trajectory.estimate, axis=-1)[:-1, link]
    assert miss[-1] < 1e-3 * miss.max()
