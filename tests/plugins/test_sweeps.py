"""Sweeps, comparisons and assessments of a user's own parts."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
import synthesis
from synthesis.attacks.trials import defences
from tests.plugins.studies import SOFT, load, parts

GRID = {"vary.controller.parameters.scale": {"grid": [0.5, 1.0, 2.0]}}
OWN = {"controller.law": "parts:Network", "controller.defence": "none"}


def test_a_sweep_of_parts_from_python_gives_each_samples_own_run():
    law, attack = parts.Soft(repeats=2), parts.Pulse(jnp.ones((1, 2)))
    study = dataclasses.replace(load(), controller=law, observer=None, attacks=(attack,))
    result = synthesis.sweep(jaxplatoon.load(study, GRID))
    for scale, gap in zip([0.5, 1.0, 2.0], result.metrics["min_gap"], strict=True):
        alone = dataclasses.replace(study, controller=parts.Soft(scale=jnp.array(scale), repeats=2))
        assert gap == pytest.approx(float(jaxplatoon.simulate(alone).metrics.min_gap), abs=1e-4)
    assert np.diff(np.sort(result.metrics["min_gap"])).min() > 0.01


def test_the_usual_defences_are_those_that_a_study_with_its_own_law_can_run():
    source = load(SOFT | {"controller.gains": []}, "guarded").source
    specs = {each.name: each.spec for each in defences(source, [], source.with_design)}
    assert list(specs) == ["own design", "none", "ploeg", "acc", "observer", "guarded"]
    assert specs["none"].has_own_law and specs["none"].active_sensor
    assert not specs["none"].active_safety and not specs["ploeg"].has_own_law
