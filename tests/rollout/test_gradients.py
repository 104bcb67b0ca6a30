"""Gradients against central differences, along a random direction in each group of numbers."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxplatoon
from tests.rollout.irregular import irregular_tables

DESIGN = {
    "controller gains": lambda study: study.controller.gains,
    "Lz": lambda study: study.observer.Lz,
    "Ly": lambda study: study.observer.Ly,
    "Lx": lambda study: study.observer.Lx,
    "A": lambda study: study.observer.auxiliary.A,
    "B": lambda study: study.observer.auxiliary.B,
    "C": lambda study: study.observer.auxiliary.C,
    "lags": lambda study: study.platoon.lags,
    "headway": lambda study: study.platoon.headway,
    "initial state": lambda study: study.initial,
    "amplitude": lambda study: study.attacks[0].amplitude,
    "omega": lambda study: study.attacks[0].omega,
    "auxiliary attack": lambda study: study.attacks[0].auxiliary,
    "slope": lambda study: study.attacks[1].slope,
}
TIMING = {
    "start": lambda study: study.attacks[0].start,
    "rise": lambda study: study.attacks[0].rise,
}
JUMPS = {
    "end": lambda study: study.attacks[0].end,
    "start of a cubic onset": lambda study: study.attacks[1].start,
    "rise of a cubic onset": lambda study: study.attacks[1].rise,
}
GROUPS = {"tabulated": DESIGN, "direct": DESIGN | TIMING | JUMPS, "adaptive": DESIGN | TIMING}


@functools.cache
def differentiated(method):
    """The groups' numbers, a function from them to a loss and its gradient, and that gradient."""
    tables, groups = irregular_tables(run={"tolerance": 1e-10, "duration": 6.0}), GROUPS[method]
    tables |= {"attacks": tables["attacks"][:2], "leader": {"kind": "cruise"}}
    study = jaxplatoon.load("paper", tables | {"attacks.2.auxiliary": [0.0] * 4})

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(numbers):
        edited = eqx.tree_at(
            lambda study: [where(study) for where in groups.values()],
            study,
            [numbers[name] for name in groups],
        )
        metrics = jaxplatoon.simulate(edited, trajectory=False, method=method).metrics
        errors = metrics.rms_tracking_error + metrics.rms_estimation_error
        return errors + metrics.peak_tracking_error + metrics.final_tracking_error - metrics.min_gap

    numbers = {name: where(study) for name, where in groups.items()}
    return numbers, loss, loss(numbers)[1]


@pytest.mark.parametrize(
    ("method", "name"), [(method, name) for method in GROUPS for name in GROUPS[method]]
)
def test_gradient_agrees_with_central_differences(method, name):
    numbers, loss, gradient = differentiated(method)
    direction, step = np.random.default_rng(1).standard_normal(numbers[name].shape), 1e-4
    above, below = (
        loss(numbers | {name: np.asarray(numbers[name] + sign * step * direction)})[0]
        for sign in (1, -1)
    )
    slope = float(np.sum(gradient[name] * direction))
    assert abs(slope) > 1e-4
    assert slope == pytest.approx(float(above - below) / (2 * step), rel=1e-4)


@pytest.mark.parametrize("method", GROUPS)
def test_gradient_is_finite_at_zero_error(method):
    numbers, loss, _ = differentiated(method)
    silent = ("initial state", "amplitude", "auxiliary attack", "slope")
    _, gradient = loss(numbers | {name: np.zeros_like(numbers[name]) for name in silent})
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
