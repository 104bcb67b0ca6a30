"""The proofs about held commands and lost packets, against eigenvalues, a trial and runs."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker import balls, mean_square
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected
from synthesis.certificates.checker.intervals import Intervals
from synthesis.certificates.checker.jump_linear import Schedule
from synthesis.certificates.checker.rules import RULES
from synthesis.certificates.search import mean_square as search

GUARDED = Path(__file__).parents[1] / "fixtures" / "format-3" / "guarded-certificate.json"
HELD = {"platoon.followers": 1, "switching.cycle": [1], "safety.margin": 0.5, "initial": {}}
HELD |= {"vehicles": {"max_braking": 8.0, "reversing": False}, "controller.defence": "none"}


def spectral_radius(lag, headway, gains, period, delay):
    """Of the loop's exact discretisation, with the commands in the delay as states."""
    generator = np.zeros((4, 4))
    generator[:3] = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -1 / lag, 1 / lag]]
    whole, part = int(delay // period), delay % period
    early, late = expm(generator * part), expm(generator * (period - part))
    command = np.zeros((whole + 2, whole + 4))
    command[0, :3] = -gains[0], -gains[1] - headway * gains[0], -gains[2]
    command[1:, 3:] = np.eye(whole + 1)
    moved = early[:3, :3] @ np.eye(3, whole + 4) + np.outer(early[:3, 3], command[-1])
    moved = late[:3, :3] @ moved + np.outer(late[:3, 3], command[-2])
    return abs(np.linalg.eigvals(np.vstack([moved, command[:-1]]))).max()


def test_sampled_stability_is_proved_exactly_where_the_eigenvalues_are_inside_the_circle():
    random, seen = np.random.default_rng(0), []
    while len(seen) < 40:
        lag, headway, delay = random.uniform([0.05, 0.5, 0], [0.6, 2, 0.3]).round(3).tolist()
        gains = random.uniform(0.1, [3, 4, 3]).round(2).tolist()
        rate = float(random.choice([5, 10, 20]))
        radius = spectral_radius(lag, headway, gains, 1 / rate, delay)
        if abs(radius - 1) < 0.003:
            continue
        changes = {"platoon.lags": [lag], "platoon.headway": headway, "sensor.rate": rate}
        changes |= {"controller.gains": [gains], "vehicles.actuator_delay": delay}
        design = Design(read_study("paper", HELD | changes).spec)
        try:
            RULES["sampled_stability"].decide(design, "proved", {}, {})
            seen.append((True, radius < 1))
        except Rejected:
            seen.append((False, radius < 1))
    assert set(seen) == {(True, True), (False, False)}


def test_a_loop_that_only_the_hold_makes_unstable_is_refuted():
    changes = {"platoon.lags": [0.1], "controller.gains": [[0.5, 1.0, 4.5]], "sensor.rate": 20.0}
    certificate = synthesis.certify(read_study("paper", HELD | changes))
    assert certificate.claims["sampled_stability"].status == "refuted"
    assert "frozen_stability" in certificate.proved and not certificate.passes()


def gain_of(changes):
    design = Design(read_study("guarded", changes).spec)
    with balls.precision():
        return float(mean_square.proved_gain(design, search.find(design)))


@pytest.mark.parametrize(
    ("radio", "trial"),
    [({"radio.loss": 0.6}, 1.0), ({"radio.burst": 3.0}, 1.06), ({"radio.burst": 5.0}, 1.71)],
)
def test_the_mean_square_gain_is_that_of_an_independent_riccati_recursion(radio, trial):
    assert gain_of(radio) == pytest.approx(trial, rel=0.02)


def test_a_gain_below_the_true_one_is_rejected():
    design = Design(read_study("guarded", {"radio.burst": 5.0}).spec)
    with balls.precision(), pytest.raises(Rejected):
        mean_square.proved_gain(design, {"gain": 1.6, "multiplier": 2.0})


@pytest.mark.parametrize("omega", [0.3, 1.0, 3.0])
def test_no_simulated_wave_grows_in_the_mean_under_heavy_loss(omega):
    changes = {"radio.loss": 0.5, "attacks": [], "monitor.enabled": False, "run.duration": 200.0}
    changes |= {"leader": {"kind": "sine", "amplitude": 0.2, "omega": omega}}
    changes |= {"platoon.followers": 2, "platoon.cruise_speed": 20.0, "run.output_step": 0.01}
    changes |= {"sensor.gap_error": 0.0, "sensor.speed_error": 0.0}
    runs = [jaxplatoon.load("guarded", changes | {"run.seed": seed}) for seed in range(4)]
    rollouts = jaxplatoon.simulate(jaxplatoon.stack(runs), trajectory=True)
    motion = np.asarray(rollouts.trajectory.acceleration)
    jerk = np.diff(motion, axis=1) / 0.01
    ahead, behind = (motion**2).sum(axis=(0, 1)) + (jerk**2).sum(axis=(0, 1))
    assert 0.05 * ahead < behind <= ahead


def test_an_auxiliary_state_that_diverges_in_packet_time_gets_no_mean_square_gain():
    """A cycle gives exp(-0.105) in continuous time, but exp(0.21) over 4 + 3 packets."""

    def design(dwell):
        modes = {"observer.modes.1.A": [3.0] * 3, "observer.modes.2.A": [-3.3] * 3}
        sets = {"observer.dwell_sets": [[dwell]] * 2, "observer.dwells": "random"}
        return Design(read_study("paper", modes | sets | {"radio.rate": 10.0}).spec)

    with balls.precision():
        assert Schedule(design(0.3)).periods()
        with pytest.raises(Rejected, match="auxiliary state may diverge"):
            Schedule(design(0.35)).periods()


def test_a_dwell_outside_its_set_gets_no_mean_square_gain():
    """A cycle of the sets gives exp(-0.09), but one of the dwells that run gives exp(0.21)."""
    modes = {"observer.modes.1.A": [3.0] * 3, "observer.modes.2.A": [-3.3] * 3}
    sets = {"observer.dwell_sets": [[0.3]] * 2, "observer.dwells": [0.4, 0.3]}
    design = Design(read_study("paper", modes | sets | {"radio.rate": 10.0}).spec)
    with balls.precision(), pytest.raises(Rejected, match="not in its admissible set"):
        Schedule(design).periods()


def test_with_no_radio_the_mean_square_gain_says_nothing_of_the_observer():
    changes = {"platoon.followers": 1, "platoon.lags": [0.3], "switching.cycle": [1], "initial": {}}
    changes |= {"controller.gains": [[0.47, 0.99, 0.44]], "controller.sampled": True}
    changes |= {f"observer.modes.{k}.Lz": [-9.0] * 3 for k in (1, 2)} | {"sensor.rate": 20.0}
    claims = synthesis.certify(read_study("paper", changes)).claims
    assert claims["observer_contraction"].status == "refuted"
    reason = claims["string_gain"].reason
    assert "mean square" in reason and "observer" not in reason


def test_bursts_that_outlast_the_links_timeout_get_no_mean_square_gain():
    design = Design(read_study("guarded", {"radio.burst": 50.0}).spec)
    with balls.precision(), pytest.raises(Rejected, match="outlast"):
        Schedule(design).periods()


def test_intervals_enclose_the_exact_product_and_refuse_a_singular_matrix():
    random = np.random.default_rng(1)
    left, right = random.normal(size=(2, 9, 9)) * 10.0 ** random.integers(-8, 8, (2, 9, 9))
    exact = np.vectorize(Fraction, otypes=[object])
    product = Intervals.exactly(left) @ Intervals.exactly(right)
    error = abs(exact(left) @ exact(right) - exact(product.mid))
    assert error.any() and (error <= exact(product.radius)).all()
    factor = random.integers(-9, 9, (6, 5)).astype(float)
    assert not Intervals.exactly(factor @ factor.T).is_positive()
    assert Intervals.exactly(factor @ factor.T + 1e-6 * np.eye(6)).is_positive()


def test_verify_is_right_in_several_threads():
    paths = [GUARDED.with_name("certificate.json")] * 5 + [GUARDED]
    with ThreadPoolExecutor(3) as pool:
        assert [each.problems for each in pool.map(synthesis.verify, paths)] == [{}] * 6
