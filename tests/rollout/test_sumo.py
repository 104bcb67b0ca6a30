"""Ploeg's law against SUMO's Plexe model, whose error is of first order in its step."""

import numpy as np
import pytest

import jaxplatoon
from scripts.peers import sumo, sumo_traffic

STEPS = np.array([0.02, 0.01, 0.005])


@pytest.fixture(scope="module", params=["sine", "brake"])
def runs(request):
    """Our trajectory, and SUMO's speeds at each of its steps."""
    study = jaxplatoon.load("paper", sumo.study_overrides(request.param))
    ours = jaxplatoon.simulate(study).trajectory
    times, speeds = zip(*(sumo.simulate_sumo(request.param, step) for step in STEPS), strict=True)
    np.testing.assert_allclose(times[0], ours.time)
    return np.asarray(ours.state), np.array(speeds)


def test_speeds_agree_within_sumos_step_error(runs):
    ours, theirs = runs
    assert ours.shape[1] == 8 and np.ptp(ours[:, -1, 1]) > 0.5
    # A first-order method's error is about its change from a run at twice the step.
    step_error = abs(theirs[1:] - theirs[:-1]).max(axis=(1, 2))
    assert (abs(theirs[1:] - ours[..., 1]).max(axis=(1, 2)) < 1.1 * step_error).all()


def test_the_difference_shrinks_in_step_with_sumos_step(runs):
    ours, theirs = runs
    differences = abs(theirs - ours[..., 1]).max(axis=(1, 2))
    np.testing.assert_allclose(differences[:-1] / differences[1:], 2, rtol=0.05)


def test_sumo_extrapolated_to_no_step_is_within_a_millimetre_a_second(runs):
    ours, theirs = runs
    np.testing.assert_allclose(2 * theirs[2] - theirs[1], ours[..., 1], rtol=0, atol=1e-3)


def test_a_step_that_sumo_cannot_take_is_refused():
    with pytest.raises(ValueError, match="whole milliseconds"):
        sumo.simulate_sumo("sine", step=0.0025)


def test_unlike_human_drivers_meet_a_cut_in_as_sumos_do():
    """Both sides are extrapolated: SUMO to no step, and ours to no lag."""

    def ours(lag):
        study = jaxplatoon.load("paper", sumo_traffic.study_overrides(lag))
        return np.asarray(jaxplatoon.simulate(study).trajectory.state[:, 1:, 1])

    theirs = 2 * sumo_traffic.simulate_sumo(0.01) - sumo_traffic.simulate_sumo(0.02)
    assert np.ptp(theirs[:, 2]) > 3
    np.testing.assert_allclose(2 * ours(0.01) - ours(0.02), theirs, rtol=0, atol=5e-3)
