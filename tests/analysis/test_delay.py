import math

import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker import frozen
from synthesis.certificates.checker.design import Design
from synthesis.certificates.search.response import Delays, least_headway, passes, transfers


def one_mode(lag, gains=(0.5, 1.0, 0.5), **keys):
    overrides = {"platoon.lags": [lag], "controller.gains": [list(gains)], "switching": {}}
    return read_study("paper", overrides | keys)


def test_ploegs_least_headways_are_the_published_ones():
    spec = one_mode(0.1).spec
    assert least_headway(spec, "ploeg", Delays(0.15)) == pytest.approx(0.6725, abs=5e-5)
    assert least_headway(spec, "ploeg", Delays(0.15, 0.2)) == pytest.approx(0.699, abs=5e-4)


def test_acc_needs_the_root_of_two_over_kp_whatever_the_link_does():
    spec = one_mode(0.1).spec
    for delays in (Delays(), Delays(0.4, period=0.1)):
        assert least_headway(spec, "acc", delays) == pytest.approx(math.sqrt(2 / 0.2), rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_with_no_delay_the_sweep_agrees_with_the_exact_test(seed):
    random = np.random.default_rng(seed)
    gains = random.uniform([0.1, -0.5, -0.7], [2, 2, 1.5]).round(3).tolist()
    spec = one_mode(round(random.uniform(0.1, 1.5), 3), gains).spec
    exact = frozen.least_headway(Design(spec))
    expected = math.inf if exact is None or exact > 100 else float(exact)
    assert least_headway(spec, "paper", Delays()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("law", ["paper", "ploeg", "acc"])
def test_the_least_headway_passes_and_a_shorter_one_does_not(law):
    source, delays = read_study("paper"), Delays(0.3, 0.05, 0.1)
    least = least_headway(source.spec, law, delays)
    for factor in (0.99, 1.01):
        spec = source.changed({"platoon.headway": factor * least}).spec
        assert passes(spec, law, delays) == (factor > 1)


def test_a_loop_that_its_actuator_delay_makes_unstable_has_no_headway():
    spec = one_mode(0.1).spec
    # Where the open loop's gain is 1, its phase margin gives the longest delay that it bears.
    squares = np.roots([0.1**2, 1, -(0.7**2), -(0.2**2)])
    omega = math.sqrt(squares.real.max())
    margin = (math.atan2(0.7 * omega, 0.2) - math.atan(0.1 * omega)) / omega
    assert transfers(spec, "ploeg", Delays(0, 0.98 * margin))[0].is_stable(1.0)
    assert least_headway(spec, "ploeg", Delays(0, 1.02 * margin)) == math.inf


def test_a_simulated_follower_swings_as_the_sweep_says():
    omega = 1.3
    keys = {"platoon.followers": 1, "initial": {}, "radio.delay": 0.4, "run.duration": 50.0}
    keys |= {"vehicles.actuator_delay": 0.1, "leader": {"kind": "sine", "omega": omega}}
    source = one_mode(0.5, **keys)
    run = jaxplatoon.simulate(build(source)).trajectory
    time, speed = np.asarray(run.time), np.asarray(run.deviation)[..., 1]
    waves = np.column_stack([np.cos(omega * time), np.sin(omega * time), np.ones_like(time)])
    leader, follower = np.hypot(*np.linalg.lstsq(waves[time > 35], speed[time > 35])[0][:2])

    def gain(delays):
        return transfers(source.spec, "paper", delays, np.array([omega]))[0].gain(1.2)[0]

    assert follower / leader == pytest.approx(gain(Delays.of(source.spec)), rel=5e-4)
    assert follower / leader != pytest.approx(gain(Delays(0.4, 0.1)), rel=5e-3)
