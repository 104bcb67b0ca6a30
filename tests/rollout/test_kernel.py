"""Seeded random studies: the native kernel against the same step under XLA, and against diffrax."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import load, simulate
from jaxplatoon.codegen import runtime
from jaxplatoon.rollout.integrators.diffrax_parts import CLASSICAL, FIFTH_ORDER
from jaxplatoon.rollout.integrators.selection import choose
from jaxplatoon.rollout.simulate import run_integrator
from tests.plugins.studies import parts

REPLAY = {"kind": "replay", "links": [[2, 1]], "start": 2.1193, "end": 2.5531, "delay": 0.1731}
OPTIONS = {
    "linear": ("paper", {}),
    "remembering": (
        "paper",
        {"vehicles.actuator_delay": 0.13, "attacks.2": REPLAY, "noise.enabled": True}
        | {"controller.law": "ploeg", "switching.per_vehicle": True, "run.generator": "counter"},
    ),
    "guarded": ("guarded", {"radio.burst": 3.0, "attacks.1.insider": True, "attacks.2": REPLAY}),
}


def random_batch(case, size=11):
    """Round numbers make ties, and a slow platoon behind a hard stop saturates and stands."""
    preset, options = OPTIONS[case]

    def member(seed):
        random = np.random.default_rng(seed)
        start, amplitude, headway = random.uniform([0.2, 1, 0.5], [2, 9, 1.2]).round(seed % 3 + 1)
        tables = {
            "platoon": {"followers": 3, "cruise_speed": 8.0, "headway": headway}
            | {"standstill_gap": 1.0, "lags": [0.4, 0.5, 0.7]},
            "leader": {"kind": "brake", "start": start, "speed_drop": 8.0, "deceleration": 7.0},
            "attacks": [{"kind": "sine", "amplitude": amplitude, "omega": 0.8, "start": 0.5}],
            "run": {"duration": 5.0, "output_step": 0.1, "seed": seed},
            "switching.dwell": {"average": 0.7},
            "observer.dwells": "random",
        }
        return load(preset, tables | options)

    return jaxplatoon.stack([member(seed) for seed in range(size)])


def results(batch):
    """The rollout, and a gradient in the design and the platoon. It is traced afresh each time."""
    choice = choose(batch, "auto")[0]

    def design_of(batch):
        return batch.study.controller, batch.study.observer, batch.study.platoon.lags

    def loss(design):
        rollout = run_integrator(
            choice, eqx.tree_at(design_of, batch, design, is_leaf=lambda x: x is None), True, False
        )
        metrics = rollout.metrics
        smooth = metrics.rms_tracking_error + metrics.rms_estimation_error
        extrema = metrics.peak_spacing_error + metrics.peak_acceleration - metrics.min_gap
        return (smooth + extrema).sum() + (rollout.trajectory.command**2).mean(), rollout

    return jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(design_of(batch)))


@pytest.mark.filterwarnings("error:A derivative runs under XLA")
@pytest.mark.parametrize("case", OPTIONS)
def test_every_output_and_gradient_is_that_of_xla(case, monkeypatch):
    batch = random_batch(case)
    ours = results(batch)
    monkeypatch.setattr(runtime, "unavailable", lambda: "a test says so")
    theirs = results(batch)
    assert (ours[1].backend, theirs[1].backend) == ("native", "xla") and ours[1].ok.all()
    assert "a test says so" in theirs[1].reason
    if case == "guarded":
        assert ours[1].metrics.alarms.any() and ours[1].metrics.intervention_share.any()
    for (path, one), other in zip(
        jax.tree.leaves_with_path(ours), jax.tree.leaves(theirs), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-8, err_msg=str(path))


@pytest.mark.parametrize("case", ["remembering", "guarded"])
def test_diffeqsolve_runs_packets_sensors_and_delays(case):
    batch = random_batch(case, 3)
    ours, theirs = (simulate(batch, method=m, trajectory=True) for m in ("auto", "adaptive"))
    assert ours.ok.all() and theirs.ok.all() and theirs.backend == "xla"
    np.testing.assert_allclose(ours.trajectory.gap, theirs.trajectory.gap, rtol=0, atol=0.01)
    np.testing.assert_allclose(ours.metrics.min_gap, theirs.metrics.min_gap, rtol=0, atol=1e-3)
    errors = (each.metrics.rms_tracking_error for each in (ours, theirs))
    np.testing.assert_allclose(*errors, rtol=1e-3)


@pytest.mark.filterwarnings("error:A derivative runs under XLA")
def test_a_whole_guarded_study_with_a_network_has_a_native_gradient():
    study = load("guarded", {"platoon.followers": 3, "run.duration": 16.0})
    study = dataclasses.replace(study, controller=parts.Network())

    def loss(study):
        rollout = simulate(study, trajectory=False)
        assert rollout.backend == "native"
        return rollout.metrics.rms_spacing_error

    def moved(change):
        return loss(eqx.tree_at(lambda s: s.platoon.lags, study, study.platoon.lags + change))

    with pytest.warns(UserWarning, match="gradient"):
        slope = eqx.filter_grad(loss)(study).platoon.lags.sum()
    assert slope == pytest.approx(float(moved(1e-6) - moved(-1e-6)) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(("solver", "order"), [(CLASSICAL, 4), (FIFTH_ORDER, 5)])
def test_each_tableau_has_its_order(solver, order):
    def error(steps):
        term, y = diffrax.ODETerm(lambda t, y, _: -2 * t * y**2), 0.8
        for start in 0.5 + 2 * np.arange(steps) / steps:
            y = solver.step(term, start, start + 2 / steps, y, None, None, False)[0]
        return abs(y - 1 / (1 + 2.5**2))

    assert np.log2(error(16) / error(32)) > order - 0.5
