"""The platoon papers' metrics against a dense trajectory, whatever the output step."""

import jax
import numpy as np
import pytest

from jaxplatoon import InputError, load, simulate

BRAKING = {"platoon.followers": 3, "run.duration": 12.0, "attacks": []}
BRAKING |= {"leader": {"kind": "brake", "start": 1.03, "speed_drop": 9.0, "deceleration": 5.0}}


def test_time_to_collision_jerk_and_spacing_are_those_of_the_motion():
    dense = simulate(load("paper", BRAKING | {"run.output_step": 5e-4}), method="direct").trajectory
    dense = jax.device_get(dense)
    speed, acceleration = dense.state[..., 1], dense.state[:, 1:, 2]
    closing = np.diff(speed, axis=1)
    ours = simulate(load("paper", BRAKING | {"run.output_step": 1.5}), method="direct").metrics
    assert float(ours.min_time_to_collision) == pytest.approx(
        1 / (closing / np.asarray(dense.gap)).max(), 1e-5
    )
    assert float(ours.peak_jerk) == pytest.approx(
        abs(np.diff(acceleration, axis=0)).max() / 5e-4, 2e-3
    )
    assert float(ours.peak_spacing_error) == pytest.approx(
        float(abs(dense.spacing_error).max()), 1e-4
    )


def test_a_platoon_that_only_cruises_has_no_time_to_collision_and_amplifies_nothing():
    cruising = {"leader": {"kind": "cruise"}, "initial": {}, "run.output_step": 1.5}
    metrics = simulate(load("paper", BRAKING | cruising), method="direct").metrics
    assert metrics.min_time_to_collision == np.inf and metrics.amplification == 0


def test_a_run_computes_only_the_metrics_that_it_is_asked_for():
    study = load("paper", BRAKING | {"run.output_step": 1.5})
    whole, part = (simulate(study, method="direct", metrics=x) for x in (None, ["min_gap"]))
    assert list(part.metrics.as_dict()) == ["min_gap", "collision_time", "collision_follower"]
    assert float(part.metrics.min_gap) == pytest.approx(float(whole.metrics.min_gap), 1e-12)
    assert "min_gap" in repr(part) and "peak_jerk" not in part._repr_html_() and part.plot()
    with pytest.raises(InputError, match="no 'gap'. Choose from final_tracking_error"):
        simulate(study, metrics="gap")
