import jax
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon.study.build.modules import build

RATE = 0.5
SHORT = {"platoon.followers": 3, "run.duration": 15.0, "run.output_step": 0.1}


@pytest.fixture(scope="module", params=["gap", "estimation"])
def worst(request):
    return synthesis.worst_attack(jaxplatoon.load("paper", SHORT), RATE, request.param)


def test_starts_from_zero_and_keeps_to_the_rate(worst):
    attack = build(worst.source).attacks[0]
    rates = np.linalg.norm(np.diff(attack.samples, axis=0), axis=-1) / np.diff(attack.time)[:, None]
    assert not attack.samples[0].any()
    assert 0.999 * RATE < rates.max() <= RATE


def test_does_more_harm_than_a_thousand_random_attacks(worst):
    study, random = build(worst.source), np.random.default_rng(0)
    knots, links, packet = study.attacks[0].samples.shape
    # From attacks that turn at every knot to ones that never do, with links alike or apart.
    draws = random.normal(size=(1000, knots - 1, links, packet))
    draws[::2] = draws[::2, :, :1]
    holds = random.choice([1, 4, 8, 20, 50, 150], 1000)[:, None]
    rates = draws[np.arange(1000)[:, None], np.arange(knots - 1) // holds]
    rates *= RATE / np.linalg.norm(rates, axis=-1, keepdims=True)
    samples = np.pad(0.1 * rates.cumsum(axis=1), ((0, 0), (1, 0), (0, 0), (0, 0)))
    batch = jaxplatoon.vary(study, lambda s: s.attacks[0].samples, samples)
    runs = jax.device_get(jaxplatoon.simulate(batch, trajectory=True).trajectory)
    if worst.aim == "gap":
        assert worst.figures["min_gap"] < runs.gap.min()
    else:
        reached = np.linalg.norm(runs.attack - runs.estimate, axis=-1).max()
        assert worst.figures["estimation_error"] > reached


@pytest.mark.parametrize("rate", [0.0, -1.0, float("nan")])
def test_refuses_a_rate_that_is_not_positive(rate):
    with pytest.raises(jaxplatoon.InputError, match="rate"):
        synthesis.worst_attack("paper", rate)
