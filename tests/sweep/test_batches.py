"""Batches hold exactly what building each sample would give. Nothing here runs a rollout."""

import jax
import numpy as np
import pytest

from jaxplatoon import InputError, stack
from synthesis.sweeps import groups, samples
from synthesis.sweeps.budget import RESERVED, chunk_size
from synthesis.sweeps.groups import group_samples
from synthesis.sweeps.recipe import Recipe
from synthesis.sweeps.samples import Samples
from tests.sweep.studies import WAVES, small


def between(low, high):
    return {"uniform": [low, high]}


DESIGN = {
    "platoon.lags.2": between(0.3, 0.8),
    "controller.gains.3.1": {"normal": [0.5, 0.02]},
    "observer.modes.2.Lx.1": between(-2.5, -2.0),
    "initial.speed.2": {"choice": [-1, 0, 1]},
    "initial.position.7": between(0.0, 1.0),
}
RADIO = {"radio.loss": between(0.0, 0.3), "radio.delay": between(0.0, 0.8)}
RANDOM = {"noise.enabled": True, "switching.dwell": {"average": 1.0}, "observer.dwells": "random"}
JITTER = {"attacks": [{"kind": "random", "state": [1.0, 0.0, 0.0]}]}
SIZES = {"platoon.predecessors": {"grid": [2, 3]}, "platoon.followers": {"grid": [2, 4]}}

# What varies, other changes, the number of groups, and whether the shortcut serves them all.
CASES = {
    "waves": (WAVES, {}, 1, True),
    "design": (DESIGN, {}, 1, True),
    "radio": (RADIO, {}, 1, True),
    "seeds": (WAVES, RANDOM, 1, True),
    "rare loss": ({}, {"radio.loss": 0.0005}, 1, True),
    "growth": ({"attacks.1.link_growth": between(0.0, 0.1)}, {}, 1, False),
    "dwell": ({"switching.dwell": between(0.3, 3.0)}, {}, 1, False),
    "random attack": ({"attacks.1.state.1": between(0.5, 2.0)}, JITTER, 1, False),
    "a delay of zero": ({"vehicles.actuator_delay": {"grid": [0.0, 0.1, 0.2]}}, {}, 2, True),
    "rates": ({"radio.rate": {"choice": [5, 10]}}, {}, 2, True),
    "graphs": (SIZES, {}, 3, True),
    "a stiff few": ({"platoon.lags.1": {"choice": [0.3, 0.4, 0.003]}}, {}, 2, True),
}


@pytest.mark.parametrize(("vary", "changes", "count", "quick"), CASES.values(), ids=CASES)
def test_a_batch_equals_its_samples_rebuilt(vary, changes, count, quick):
    drawn = Samples.of(small(vary, changes), 30)
    found = group_samples(drawn)
    assert len(found) == count
    assert sorted(np.concatenate([group.indices for group in found])) == list(range(drawn.count))
    for group in found:
        recipe = Recipe.of(drawn, group)
        assert (recipe.slots is not None) == quick
        batch = recipe.batch(group.indices)
        for row, index in enumerate(group.indices):
            both = stack([batch.member(row), drawn.study(index)])
            assert not any(both.varied)
            assert both.study.run == batch.study.run


@pytest.mark.parametrize("case", ["design", "seeds", "dwell"])
def test_every_chunk_of_a_group_compiles_to_one_program(case):
    drawn = Samples.of(small(*CASES[case][:2]), 12)
    (group,) = group_samples(drawn)
    recipe = Recipe.of(drawn, group)
    batches = [recipe.batch(np.array(pair)) for pair in ([0, 0], [3, 4], [11, 7])]
    shapes = {(jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in batches}
    assert len(shapes) == 1


def test_the_number_of_builds_does_not_grow_with_the_samples(monkeypatch):
    builds, build = [], samples.build
    monkeypatch.setattr(samples, "build", lambda source: builds.append(1) or build(source))
    drawn = Samples.of(small(WAVES), 20_000)
    (group,) = group_samples(drawn)
    assert Recipe.of(drawn, group).batch(group.indices).size == 20_000
    assert len(builds) < 50


def test_a_structure_for_every_sample_is_refused(monkeypatch):
    monkeypatch.setattr(groups, "MOST_STRUCTURES", 5)
    with pytest.raises(InputError, match="radio.rate changes the size.*`choice` or `grid`"):
        group_samples(Samples.of(small({"radio.rate": between(5.0, 20.0)}), 1000))


def test_chunks_fit_the_budget():
    drawn = Samples.of(small({}, {"noise.enabled": True, "noise.period": 0.001}), 5000)
    recipe = Recipe.of(drawn, group_samples(drawn)[0])
    tight, roomy = (chunk_size(recipe, "direct", 5000, memory, None) for memory in (1e9, 2e9))
    assert 3 * tight < roomy < (2e9 - RESERVED) / (3 * recipe.template.noise.samples.nbytes)
    assert chunk_size(recipe, "direct", 5000, 2e9, 7) <= 7
    with pytest.raises(InputError, match="Raise it with --memory"):
        chunk_size(recipe, "direct", 5000, 1e8, None)
