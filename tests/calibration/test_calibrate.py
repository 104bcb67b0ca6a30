"""Fits to made-up platoons, whose string gains have a closed form, and to a real one."""

import itertools
import json

import numpy as np
import pytest

import jaxplatoon
import synthesis
from synthesis.cli import run
from tests.calibration.platoons import FINE, Acc, Human, record, string_gain, write

# They share two compiled programs.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("calibration")]
AMPLIFYING, DAMPING = Acc(0.1, 0.25, 1.2), Acc(0.1, 0.6, 2.2, lag=0.4, delay=0.2)
CARS = [AMPLIFYING, Human(1.0, 2.0, 1.3), DAMPING]
COLUMNS = record(CARS, duration=150)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("calibrated")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(pytestconfig.cache.mkdir("jax")))
        assert run(["calibrate", str(write(folder / "a.csv", COLUMNS)), "--out", str(folder)]) == 0
    return folder


def fitted_alone(tmp_path, columns):
    return synthesis.calibrate(write(tmp_path / "a.csv", columns), law="ovrv").followers[0]


def test_the_laws_the_gains_and_the_verdicts_are_the_true_ones(folder):
    followers = json.loads((folder / "metrics.json").read_text())["followers"]
    assert [each["law"] for each in followers] == ["ovrv", "idm", "ovrv"]
    assert [each["verdict"] for each in followers] == ["unstable", "unstable", "stable"]
    for car, found in zip(CARS, followers, strict=True):
        gain = max(string_gain(car, found["mean_speed"]), 1)
        for name, truth in [("string_gain", gain), ("time_gap", car.time_gap)]:
            low, high = found[f"{name}_interval"]
            assert found[name] == pytest.approx(truth, rel=0.03) and low <= truth <= high
        assert found["held_out_error"]["speed"] < 0.03 and found["held_out_error"]["gap"] < 0.15
    assert "2 string unstable, 1 string stable" in (folder / "report.html").read_text("utf-8")


def test_the_study_replays_the_cars_and_takes_a_cacc_car_among_them(folder):
    study = jaxplatoon.load(folder / "study.toml", {"fleet.3": {"followers": [3]}})
    rollout = jaxplatoon.simulate(study)
    assert rollout.ok and study.having("safety").tolist() == [False, False, True]
    # The study starts in equilibrium, and the recording does not.
    speed, gap = rollout.trajectory.state[600:, :, 1], rollout.trajectory.gap[600:]
    for k in (1, 2):
        assert np.std(speed[:, k] - COLUMNS[f"speed_{k} (m/s)"][600:-1]) < 0.05
        assert np.sqrt(np.mean((gap[:, k - 1] - COLUMNS[f"gap_{k}"][600:-1]) ** 2)) < 0.25
    assert gap[:, 2].min() > 0


def test_a_slow_sine_does_not_clear_a_car_that_amplifies_fast_swings(tmp_path):
    car = Acc(0.1, 1.0, 1.5, lag=0.8, delay=0.5)
    assert string_gain(car, 18) > 2
    columns = record([car], leader=lambda time, _: 18 + 2 * np.sin(0.08 * time), duration=100)
    found = fitted_alone(tmp_path, columns)
    assert found.verdict == "undecided" and "too few frequencies" in found.reasons[0]


def test_a_fit_at_a_bound_is_undecided(tmp_path):
    found = fitted_alone(tmp_path, record([Acc(0.01, 0.3, 6.0)], duration=100))
    assert found.verdict == "undecided"
    assert "Its time gap is at a bound of the search, 5 s." in found.reasons


def test_a_setting_that_changes_midway_shows_in_the_held_out_error(tmp_path):
    steps = itertools.count()

    class Reset(Acc):
        def steady_gap(self, speed):
            return super().steady_gap(speed) + speed * (FINE * next(steps) > 90)

    found = fitted_alone(tmp_path, record([Reset(0.1, 0.25, 1.2)], duration=120))
    assert found.verdict == "undecided" and "predicts the gap badly" in " ".join(found.reasons)
    assert (found.fit.held_out_errors > found.fit.fitted_errors).all()


def test_a_cut_in_and_a_dropout_leave_the_gain_as_it_is(tmp_path):
    before, after = (record([AMPLIFYING], duration=70, seed=seed) for seed in (1, 2))
    columns = {key: np.append(before[key], after[key] + 70 * (key == "time")) for key in before}
    columns["gap_1"][300:340] = np.nan
    assert abs(columns["gap_1"][700] - columns["gap_1"][699]) > 3
    found = fitted_alone(tmp_path, columns)
    assert len(found.following.windows) == 3 and found.verdict == "unstable"
    assert found.string_gain.value == pytest.approx(string_gain(AMPLIFYING, 18), rel=0.03)


def test_the_front_of_the_openacc_platoon(shared):
    front = {"log.speed": ["Speed1", "Speed2", "Speed3"], "log.gap": ["IVS1", "IVS2"]}
    found = synthesis.calibrate(shared("data/openacc-zalazone-part16.csv"), front, law="ovrv")
    assert [each.name for each in found.fitted] == ["TESLA_MODEL3", "TESLA_MODELS"]
    assert len(found.study.groups) == 2
    for follower in found.followers:
        assert follower.string_gain.low <= follower.string_gain.value <= follower.string_gain.high
        assert follower.verdict != "stable"  # one manoeuvre cannot clear a car
    # The Model S lets its gap double after the braking, which no constant time gap explains.
    assert "predicts the gap badly" in " ".join(found.followers[1].reasons)
