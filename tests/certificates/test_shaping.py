"""The bound in metres for a tuned observer, which rests on the filtered residual."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import ctx, fmpq
from scipy.linalg import expm

import synthesis
from jaxplatoon.study.io.document import get_key, set_key
from jaxplatoon.study.io.reader import validate
from synthesis.certificates.checker import balls
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, matrix
from synthesis.certificates.checker.shaping import _Riccati
from synthesis.certificates.search.system import System
from tests.certificates.designs import full_matrix_modes

STEP, STEPS = 0.025, 1000


@pytest.fixture
def tuned(stored_path):
    return json.loads(stored_path.with_name("tuned-certificate.json").read_text())


def held(rate, inlet):
    whole = np.pad(np.hstack([rate, inlet]), ((0, inlet.shape[1]), (0, 0)))
    return np.split(expm(whole * STEP)[: len(rate)], [len(rate)], axis=1)


def worst_gap_loss(design, dwells):
    """Of the last follower, improving the attack and the powertrain's switching in turn."""
    system, count = System.of(Design(validate(design))), design["platoon"]["followers"]
    steps = [held(rate, np.eye(3 * count)[:, 2::3]) for rate in system.closed_loop(count)]
    flows, pushes = map(np.array, zip(*steps, strict=True))
    steps = [[held(rate, np.eye(3)[:, 1:]) for rate in channel] for channel in system.errors]
    errors, inlets = (jnp.array([[each[k] for each in row] for row in steps]) for k in (0, 1))
    places = np.resize(np.repeat([0, 1], np.round(np.divide(dwells, STEP)).astype(int)), STEPS)

    def step(state, given):
        (followers, before), (rates, mode, place) = state, given
        after = jnp.einsum("cij,lcj->lci", errors[:, place], before)
        after += jnp.einsum("cij,lcj->lci", inlets[:, place], rates)
        jerks = system.heard[:, 0] @ (before + after)[..., 2].T / 2
        return (mode @ (flows @ followers + jnp.einsum("pil,pl->pi", pushes, jerks)), after), None

    @jax.jit
    def loss(rates, modes):
        start = jnp.zeros(3 * count), jnp.zeros((count, 3, 3))
        followers = jax.lax.scan(step, start, (rates, modes, places))[0][0]
        return followers[-3] - followers[-6]

    slopes, random = jax.jit(jax.grad(loss, (0, 1))), np.random.default_rng(0)
    rates, modes, losses = np.zeros((STEPS, count, 3, 2)), np.eye(3)[2 * places], []
    for _ in range(40):
        slope = np.asarray(slopes(rates, modes)[0])
        rates = slope / np.maximum(np.linalg.norm(slope, axis=(2, 3), keepdims=True), 1e-150)
        losses.append(float(loss(rates, modes)))
        changed = random.random(STEPS) < 0.25
        modes[changed] = np.eye(3)[np.argmax(slopes(rates, modes)[1], axis=1)][changed]
    return max(losses)


def test_the_bound_holds_the_worst_attack_and_switching_and_is_within_five_times(tuned):
    assert synthesis.verify(synthesis.Certificate.model_validate(tuned))
    found = worst_gap_loss(tuned["design"], [0.4, 0.3])
    assert found <= tuned["claims"]["spacing_bound"]["figures"]["gap_loss"][-1] <= 5 * found


def test_mixing_the_observers_states_leaves_a_filtered_bound_that_holds(tuned, certify):
    design = set_key(tuned["design"], "platoon.followers", 2)
    mixed = set_key(design, "observer.modes", full_matrix_modes(design["observer"]["modes"]))
    claim = certify(mixed).claims["spacing_bound"]
    found = worst_gap_loss(design, [0.4, 0.3])
    assert len(claim.witness["filter"]["gains"]) == 1
    assert found <= claim.figures["gap_loss"][-1] <= 6 * found


@pytest.mark.parametrize(
    ("key", "factor", "complaint"),
    [
        ("filter.gains.2", 0.9, "more energy"),
        ("filter.gains.1", 0.05, "stay finite"),
        ("filter.gains.3", 1.2, "not invariant"),
        ("filter.alpha", 1.5, "more energy"),
        ("filter.alpha", 0.99, "alpha is too large"),
        ("filter.slow", 0.8, "more energy"),
        ("filter.fast", -1, "not positive"),
        ("filter.Q.1.2", 0.9, "more energy"),
        ("ellipsoids.4.Q", 0.9, "not invariant"),
    ],
)
def test_a_false_filter_is_caught_even_with_new_digests(tuned, key, factor, complaint):
    key = f"claims.spacing_bound.witness.{key}"
    edited = set_key(tuned, key, np.multiply(get_key(tuned, key), factor).tolist())
    problems = synthesis.verify(synthesis.Certificate.model_validate(edited).sealed()).problems
    assert list(problems) == ["spacing_bound"]
    assert complaint in problems["spacing_bound"]


def test_a_riccati_solution_that_comes_back_from_infinity_is_rejected():
    """dq/dt = 1 + q^2 from 1 is tan(t + pi / 4), which is finite again after its pole at 0.785."""
    one = matrix([[1]])
    with ctx.workprec(balls.PRECISION):
        riccati = _Riccati(one * 0, one, one)
        riccati.require_finite(one, fmpq(78, 100), 1000)
        for time in (fmpq(1, 2), fmpq(3)):
            reached = float(riccati.after(one, time)[0, 0])
            assert reached == pytest.approx(np.tan(float(time) + np.pi / 4))
        with pytest.raises(Rejected):
            riccati.require_finite(one, fmpq(3), 1000)
