"""Ordinary studies on which a careless integrator gives a wrong number with the status `ok`."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon import Status, load, simulate

RUNS = Path(__file__).parents[1] / "fixtures" / "runs"
EXTREMA = ("min_gap", "peak_tracking_error", "peak_acceleration")


@pytest.mark.parametrize("method", ["stepped", "adaptive", "direct", "tabulated"])
def test_a_rise_far_shorter_than_a_step_is_resolved(method):
    rollout = simulate(load(RUNS / "short-rise.toml", {"vehicles.reversing": True}), method=method)
    assert rollout.ok and rollout.metrics.min_gap == pytest.approx(16.76, abs=0.005)


def test_a_rise_that_floating_point_cannot_resolve_says_so():
    study = load(RUNS / "short-rise.toml", {"vehicles.reversing": True, "attacks.1.rise": 1e-9})
    assert simulate(study, method="direct").status == Status.UNRESOLVED


def test_two_switches_within_one_step_are_both_made():
    rollout = simulate(load(RUNS / "short-dwells.toml"), trajectory=False)
    assert rollout.ok and rollout.method == "stepped"
    assert rollout.metrics.min_gap == pytest.approx(27.23, abs=0.005)
    assert rollout.metrics.rms_estimation_error == pytest.approx(1.354, abs=0.0005)


@pytest.mark.parametrize("method", ["stepped", "adaptive", "direct", "tabulated"])
def test_the_run_covers_its_whole_duration(method):
    rollout = simulate(load(RUNS / "dropped-tail.toml"), method=method)
    assert rollout.ok and rollout.trajectory.time.tolist() == [0, 6, 10]
    assert rollout.metrics.collision_time == pytest.approx(7.9, abs=0.02)


@pytest.mark.parametrize("method", ["stepped", "direct", "tabulated"])
def test_extrema_and_the_collision_do_not_depend_on_the_output_step(method):
    coarse = simulate(load(RUNS / "between-samples.toml"), method=method)
    fine = jax.device_get(densely_sampled())
    assert coarse.trajectory.gap.min() > 0, "the output samples alone miss the contact"
    touching = fine.time[(fine.gap[:, 0] <= 0).argmax()]
    assert touching - 1e-3 <= coarse.metrics.collision_time <= touching
    assert touching == pytest.approx(1.72, abs=0.02)
    sampled = fine.gap.min(), fine.tracking_error.max(), abs(fine.acceleration).max()
    ours = [float(getattr(coarse.metrics, name)) for name in EXTREMA]
    assert ours == pytest.approx([float(each) for each in sampled], rel=1e-4, abs=1e-5)


def densely_sampled():
    study = load(RUNS / "between-samples.toml", {"run.output_step": 1e-3})
    return simulate(study, method="tabulated").trajectory


class Wrapped(jaxplatoon.AbstractController):
    law: jaxplatoon.AbstractController

    def __call__(self, view):
        return self.law(view)


class Cubic(jaxplatoon.AbstractController):
    """Stable, and soft until the attack drives it far from rest."""

    sign: jax.Array

    def __call__(self, view):
        position, speed, acceleration = (view.heard - view.own).T
        command = self.sign * (0.5 * position + 2 * speed) + 30 * acceleration**3 * (self.sign > 0)
        return command, jnp.zeros_like(view.memory)


SHORT = {"platoon.followers": 2, "run.duration": 3.0, "controller.defence": "none"}


def test_a_users_stiff_law_gets_steps_that_suit_it():
    study = load("paper", SHORT)
    stiff = load(study, {"controller.gains": 100 * study.controller.gains})
    wrapped = dataclasses.replace(study, controller=Wrapped(stiff.controller))
    ours, expected = simulate(wrapped), simulate(stiff)
    assert ours.ok and stiff.is_linear and not wrapped.is_linear
    np.testing.assert_allclose(ours.trajectory.gap, expected.trajectory.gap, rtol=0, atol=1e-4)
    assert eqx.filter_jit(simulate)(wrapped).status == Status.UNRESOLVED


def test_a_blow_up_of_the_method_is_not_called_divergence():
    attack = {"kind": "step", "start": 0.5, "state": [0.0, 0.0, 3.0]}
    study = load("paper", SHORT | {"attacks": [attack], "run.duration": 8.0})

    def status(sign):
        return simulate(dataclasses.replace(study, controller=Cubic(np.asarray(sign)))).status

    assert (status(1.0), status(-1.0)) == (Status.UNRESOLVED, Status.DIVERGED)


def test_a_step_that_is_too_long_to_be_stable_is_shortened():
    study = load("paper", SHORT | {"run": {"duration": 30.0, "step": 3.0, "output_step": 3.0}})
    ours, expected = (simulate(study, method=each) for each in ("stepped", "tabulated"))
    assert ours.ok
    np.testing.assert_allclose(ours.trajectory.gap, expected.trajectory.gap, rtol=0, atol=1e-3)
