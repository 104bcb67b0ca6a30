"""The tuner's frozen string test, against a formula written out here and the exact checker."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.study.schema.tuning import BudgetSpec
from synthesis.tuning.budgets import default_aims, limits_of
from synthesis.tuning.controllers import GainPoint
from synthesis.tuning.frequency_response import FrozenLink
from synthesis.tuning.headway import find_shortest_headway
from synthesis.tuning.parameters import ControllerParameters
from synthesis.tuning.problem import gain_space, starting_gains
from synthesis.tuning.settings import require_headway_search

ODD = {"vehicles.gain": 0.8, "uncertainty.lag": 0.1}
constraint = eqx.filter_jit(FrozenLink.constraint)


def peak_gain(gains, headway, lags, gain=1.0, delay=0.2, ages=(0.1, 0.15, 0.2)):
    """Of one mode. Infinite if it is unstable, by a Padé approximant of the delay."""
    (k1, k2, k3), s, peak = gains, 1j * np.geomspace(1e-3, 50, 4000), 0.0
    feedback = gain * np.array([k3, k2 + k1 * headway, k1])
    for lag, age in itertools.product(lags, ages):
        pade = np.array([delay**3 / 120, delay**2 / 10, delay / 2, 1])
        loop = np.polyadd(
            np.polymul([lag, 1, 0, 0], pade), np.polymul(feedback, pade * [-1, 1, -1, 1])
        )
        if np.roots(loop).real.max() >= 0:
            return np.inf
        heard = k1 * (1 + age * s + (age * s) ** 2 / 2) + k2 * s * (1 + age * s) + k3 * s**2
        own = lag * s**3 + s**2 + np.exp(-delay * s) * np.polyval(feedback, s)
        peak = max(peak, abs(gain * heard / own).max())
    return peak


def test_the_constraint_holds_exactly_where_no_follower_amplifies():
    space, random = gain_space(read_study("trucks", ODD)), np.random.default_rng(0)
    outcomes = []
    for _ in range(60):
        gains = np.exp(random.normal(np.log([0.4, 1.3, 1.5]), 0.9, (2, 3)))
        headway = np.array(random.uniform(0.8, 2.0))
        law = eqx.tree_at(lambda law: law.gains, space.given, gains)
        values = constraint(space.link, law, headway)
        for row, lag, value in zip(gains, (0.5, 0.8), values, strict=True):
            peak = peak_gain(row, headway, lag * np.linspace(0.72, 1.54, 5), gain=0.8)
            if abs(value) > 2e-3:
                assert (value < 0) == (peak <= 1 + 1e-9)
            assert (value == 10) == np.isinf(peak)
            outcomes.append("unstable" if np.isinf(peak) else value < 0)
    assert all(outcomes.count(each) >= 5 for each in ("unstable", True, False))


def test_the_published_gains_pass_down_to_the_published_headway():
    space = gain_space(read_study("paper"))
    assert space.is_ideal
    above, below = (constraint(space.link, space.given, np.array(h)) for h in (0.8420, 0.8417))
    assert above.max() < 0 < below.max()


def test_the_constraints_gradient_matches_differences():
    space, gains = gain_space(read_study("trucks", ODD)), np.array([[0.4, 1, 0.7], [0.3, 1, 2.5]])

    def total(gains):
        law = eqx.tree_at(lambda law: law.gains, space.given, gains)
        return constraint(space.link, law, np.array(0.9)).sum()

    gradient = jax.grad(total)(gains)
    # The weight at low frequency multiplies rounding by a million: differences err by 1e-5.
    for step in 1e-5 * np.eye(6).reshape(6, 2, 3):
        difference = float(total(gains + step) - total(gains - step)) / 2e-5
        assert float(np.sum(gradient * step)) / 1e-5 == pytest.approx(difference, abs=2e-5)


def test_gains_that_end_up_amplifying_move_back_towards_the_start():
    space = gain_space(read_study("trucks"))

    def point(gains):
        return GainPoint(ControllerParameters.near(np.array(gains), 0.9), np.zeros(3), np.zeros(3))

    def peak(point):
        rows = zip(space.exported(point).gains, (0.5, 0.8), strict=True)
        return max(peak_gain(row, 0.9, lag * np.array([0.8, 1.0, 1.4])) for row, lag in rows)

    start, end = point([[0.4, 0.969, 0.728], [0.442, 0.954, 1.334]]), point([[0.4, 0.9, 0.5]] * 2)
    inside = point([[0.37219, 1.07354, 0.91498], [0.35865, 1.07491, 1.35904]])
    assert peak(space.retreated(end, start)) <= 1 + 1e-9 < peak(end)
    assert eqx.tree_equal(space.exported(space.retreated(inside, start)), space.exported(inside))
    assert space.retreated(start, end) is start


@pytest.mark.slow
def test_gains_for_a_weak_powertrain_with_drifting_lags_are_certified():
    source = read_study("trucks", ODD | {"platoon.headway": 1.3, "controller.defence": "none"})
    space = gain_space(source)
    gains = space.exported(starting_gains(source.spec, space).point).gains
    assert (gains[0, :2] == gains[1, :2]).all()
    certificate = synthesis.certify(source.changed({"controller.gains": gains}))
    assert certificate.failures == ["platoon_stability"]  # which needs an observer
    assert certificate.claims["string_gain"].figures["frozen_gain"] == 1


@pytest.mark.slow
def test_the_trucks_shortest_headway():
    found = find_shortest_headway(read_study("trucks"))
    assert 0.6 < found.headway <= 0.78
    for row, lag in zip(found.gains, (0.5, 0.8), strict=True):
        assert peak_gain(row, found.headway, lag * np.array([0.8, 1.0, 1.4])) <= 1 + 1e-9


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"platoon.predecessors": 2}, "platoon.predecessors"),
        ({"tune.free": ["observer"]}, "tune.free"),
    ],
)
def test_refuses_a_headway_search_that_has_no_meaning(overrides, words):
    with pytest.raises(jaxplatoon.InputError, match=words):
        require_headway_search(read_study("paper", overrides).spec)


def test_a_budget_that_is_set_is_a_limit_and_one_that_is_not_is_an_aim():
    reference = {"command": 2.0, "ramp_acceleration": 0.004, "shortest_headway": 0.8}
    assert limits_of(BudgetSpec(), reference) == {
        "command": 2.2,
        "ramp_acceleration": np.inf,
        "shortest_headway": np.inf,
    }
    assert default_aims(BudgetSpec(), reference).keys() == reference.keys() - {"command"}
    budget = BudgetSpec(attack_acceleration=1.5, headway=2.0, max_headway=0.9)
    assert limits_of(budget, reference) == {
        "command": 2.2,
        "ramp_acceleration": 0.006,
        "shortest_headway": 0.9,
    }
    assert default_aims(budget, reference) == {}
