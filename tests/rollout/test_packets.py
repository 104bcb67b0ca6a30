"""The long steps between packets, through saturation and stops, against independent answers."""

import functools

import jax
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon import load, simulate
from scripts.peers.numba_packets import METRICS, Shared, numba_sweep

SEEDS = range(6)
STOP_AND_GO = {"time": [0, 2, 7, 10, 13, 17, 20, 23, 40], "speed": [0, 0, 14, 14, 0, 0, 8, 0, 0]}
HARD = {"leader": {"kind": "trace", **STOP_AND_GO}, "run.duration": 36.0, "platoon.followers": 3}
HARD |= {"vehicles.max_acceleration": 2.0, "vehicles.max_braking": 5.0, "attacks.1.slope": 1.0}


def batch_of(preset, changes=None, seeds=SEEDS):
    return jaxplatoon.stack([load(preset, HARD | (changes or {}) | {"run.seed": k}) for k in seeds])


@functools.cache
def run_of(preset):
    return jax.device_get(simulate(batch_of(preset), trajectory=True))


def test_the_drive_saturates_and_stops():
    run = run_of("real-world").trajectory
    assert run.command.max() == 2.0 and (run.state[:, 100:, 1:, 1] == 0).any(axis=(1, 2)).sum() > 3
    assert np.count_nonzero(run_of("guarded").metrics.intervention_share) > 3


@pytest.mark.parametrize("preset", ["real-world", "guarded"])
def test_agrees_with_a_hand_written_loop_at_a_fiftieth_of_the_step(preset):
    study, ours = load(preset, HARD), run_of(preset).metrics.as_dict()
    theirs = numba_sweep(Shared.of(study), study.source.spec, SEEDS, 50)
    np.testing.assert_allclose(ours["min_gap"], theirs[:, 0], rtol=0, atol=1e-3)
    for name, values in zip(METRICS[1:], theirs.T[1:], strict=True):
        # The loop takes its peaks at the output samples.
        tolerance = 1e-3 if name.startswith("rms") else 1e-2
        np.testing.assert_allclose(ours[name], values, rtol=tolerance, err_msg=name)


def test_a_member_does_not_depend_on_the_others():
    """Stops are located, and the filter plans, only in steps where some member needs it."""
    whole, alone = run_of("guarded"), simulate(load("guarded", HARD | {"run.seed": 4}))
    for batched, single in zip(jax.tree.leaves(whole), jax.tree.leaves(alone), strict=True):
        np.testing.assert_allclose(batched[4], single, rtol=1e-8, atol=1e-8)


def test_a_long_platoons_samples_do_not_depend_on_the_chunk():
    study = load("real-world", HARD | {"platoon.followers": 40})
    whole, chunked = (synthesis.sweep(study, 70, chunk=each) for each in (70, 6))
    assert whole.ok.all() and np.unique(whole.metrics["min_gap"]).size > 1
    for name in METRICS:
        np.testing.assert_allclose(chunked.metrics[name], whole.metrics[name], rtol=1e-8)


def test_awkward_delays_agree_with_short_steps():
    random = np.random.default_rng(0)
    delays = random.uniform(0.0, 0.2, len(SEEDS))
    coarse, fine = (
        simulate(jaxplatoon.vary(batch_of("real-world", each), lambda s: s.radio.delay, delays))
        for each in ({}, {"run.step": 0.002})
    )
    assert coarse.ok.all() and fine.ok.all()
    np.testing.assert_allclose(coarse.metrics.min_gap, fine.metrics.min_gap, rtol=0, atol=1e-3)
    for name in ("rms_tracking_error", "rms_estimation_error", "rms_spacing_error"):
        np.testing.assert_allclose(*(getattr(x.metrics, name) for x in (coarse, fine)), rtol=1e-3)
