from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import jaxplatoon
from jaxplatoon.study.io.reader import read_study
from synthesis import scenarios
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.optimiser import initial_state
from synthesis.tuning.parameters import ControllerParameters, exported_gains
from synthesis.tuning.settings import free_parts
from synthesis.tuning.training.batch import training_set
from synthesis.tuning.training.members import Role

FIXTURE = Path(__file__).parents[1] / "fixtures/format-1/checkpoint.npz"


@pytest.mark.parametrize("headway", [1.2, 0.6, 0.7, 0.84187, 5 / 6])
def test_exported_gains_lie_exactly_on_the_surface(headway):
    random = np.random.default_rng(1)
    for _ in range(10):
        parameters = ControllerParameters(
            random.normal(-0.7, 0.3, 3), random.random(3), random.normal(0, 0.4)
        )
        gains = np.asarray(parameters.gains(headway))
        exported = exported_gains(gains, headway)
        exact = [[Fraction(repr(k)) for k in row] for row in exported]
        assert len({(1 - k2 * Fraction(repr(headway))) / k1 for k1, k2, _ in exact}) == 1
        if headway != 5 / 6:  # with sixteen digits, only equal gains are exact
            np.testing.assert_allclose(exported, gains, atol=2e-4)


def test_the_channel_model_matches_the_observers_exponentials():
    study = jaxplatoon.load("paper")
    dwells = Dwells.of(study.source.spec, np.random.default_rng(0), sampled=False)
    observer = jax.tree.map(jax.numpy.asarray, study.observer)
    wholes = ChannelModel.of(observer, dwells).whole
    errors = np.asarray(observer.matrices()[0])
    for whole, states in zip(wholes, observer.channels, strict=True):
        for kind, (mode, length) in enumerate(zip(dwells.mode, dwells.length, strict=True)):
            expected = expm(errors[mode] * length)[np.ix_(states, states)]
            np.testing.assert_allclose(whole[kind, :3, :3], expected, atol=1e-10)


def test_trains_on_the_studys_own_trace_and_on_its_varied_attacks():
    leader = {"kind": "trace", "time": [0.0, 50.0, 60.0, 100.0], "speed": [10.0, 10.0, 33.0, 33.0]}
    training = training_set(
        read_study("paper", {"leader": leader, "run.duration": 100.0}), np.random.default_rng(0)
    )
    speeds = training.batch.study.leader.speed[training.roles[Role.MANOEUVRE]]
    assert any(np.allclose(speed[[0, 100, 200, -1]], [10, 10, 33, 33]) for speed in speeds)

    varied = {"vary.attacks.1.amplitude": {"uniform": [500.0, 600.0]}}
    training = training_set(read_study("low-frequency", varied), np.random.default_rng(0))
    peaks = abs(training.batch.study.attacks[0].samples[..., 0]).max(axis=(2, 3))
    assert len(set(peaks[peaks > 400])) == 6


def test_a_long_platoon_is_cut_with_its_attacks():
    source = read_study(
        "single-link", {"platoon.followers": 200, "attacks.1.links": [[4, 3], [90, 89]]}
    )
    spec = scenarios.shortened(source).spec
    assert spec.platoon.followers == 10 and spec.attacks[0].links == [[4, 3]]


@pytest.mark.parametrize(
    ("overrides", "key"),
    [
        ({"controller.defence": "none"}, "controller.defence"),
        ({"platoon.headway": 0.0}, "platoon.headway"),
        ({"controller.gains": [], "tune.free": ["observer"]}, "tune.free"),
        ({"observer": {"cycle": [1]}}, "observer.cycle"),
    ],
)
def test_refuses_what_cannot_be_tuned(overrides, key):
    with pytest.raises(jaxplatoon.InputError, match=key):
        free_parts(read_study("paper", overrides).spec)


def test_a_format_1_checkpoint_opens_whole():
    store = Checkpoint(FIXTURE, read_study("paper").spec)
    arrays = store.read()
    state, losses = store.restore(arrays, initial_state(np.zeros_like(arrays["point"])))
    assert len(losses) == 120
    assert len(jax.tree.leaves(state)) == len(arrays) - 3
    np.testing.assert_array_equal(state.best, arrays["best"])


def test_refuses_a_checkpoint_that_is_foreign_or_damaged(tmp_path):
    with pytest.raises(jaxplatoon.InputError, match="another study"):
        Checkpoint(FIXTURE, read_study("ramp").spec).read()
    (tmp_path / "cut.npz").write_bytes(FIXTURE.read_bytes()[:500])
    with pytest.raises(jaxplatoon.InputError, match="not a checkpoint"):
        Checkpoint(tmp_path / "cut.npz", read_study("paper").spec).read()
