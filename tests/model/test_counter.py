"""Draws within the step: against JAX's generator, and against the statistics that are asked for."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxplatoon
import synthesis
from jaxplatoon.model import counter

KEY = np.array([0x13198A2E, 0x03707344], np.uint32)
COUNTER = {"run.generator": "counter", "attacks": [], "platoon.followers": 3}


def test_the_bits_are_threefrys():
    words = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    expected = threefry_2x32(KEY, words.ravel()).reshape(2, -1)
    np.testing.assert_array_equal(jax.jit(counter.threefry)(KEY, *words), expected)


def test_the_normals_are_normal_and_independent():
    drawn = jax.jit(jax.vmap(lambda k: counter.normals(KEY, k, 4, 5)))(np.arange(5000))
    drawn = np.reshape(drawn, (5000, -1))
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    with_the_last = np.corrcoef(np.hstack([drawn[1:], drawn[:-1]]).T)
    assert abs(with_the_last - np.eye(40)).max() < 4.5 / np.sqrt(5000)


def test_losses_come_at_their_rate_in_bursts_of_their_length_and_in_outages():
    outage = {"start": 1.0, "end": 2.0, "links": [[2, 1]]}
    radio = {"loss": 0.2, "burst": 4.0, "outages": [outage]}
    radio = jaxplatoon.load("real-world", COUNTER | {"radio": radio}).radio
    run = jax.lax.scan(lambda *given: radio.delivers(*given), np.zeros(3, bool), np.arange(40_000))
    lost = ~np.asarray(run[1])
    assert lost[10:20, 1].all() and not lost[10:20, [0, 2]].all()
    assert lost.mean() == pytest.approx(0.2, rel=0.04)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(4.0, rel=0.04)


def test_noise_has_the_effect_that_the_table_has():
    noisy = COUNTER | {"noise.enabled": True, "initial": {}, "run.duration": 60.0}

    def error(generator):
        study = jaxplatoon.load("paper", noisy | {"run.generator": generator})
        return synthesis.sweep(study, 48).metrics["rms_estimation_error"]

    ours, theirs = error("counter"), error("numpy")
    assert np.unique(ours).size == 48 and ours.mean() == pytest.approx(theirs.mean(), rel=0.03)


def test_readings_err_evenly_within_their_bounds_and_no_table_is_held():
    study = jaxplatoon.load("guarded", COUNTER | {"noise.enabled": True})
    errors = jax.vmap(study.sensor.draws)(np.arange(3000))[0]
    errors = study.sensor.sighting(jaxplatoon.Reading(0.0, 0.0), errors, None, False).reading
    for values, bound in zip(errors, (0.3, 0.2), strict=True):
        assert stats.kstest(np.ravel(values), "uniform", (-bound, 2 * bound)).pvalue > 0.01
    tables = jax.tree.leaves((study.sensor, study.radio, study.noise))
    assert sum(leaf.size for leaf in tables) < 50
