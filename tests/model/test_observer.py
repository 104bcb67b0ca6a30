import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import cont2discrete

import jaxplatoon
from jaxplatoon.model.observer import SampledObserver
from tests.rollout.irregular import irregular_tables
from tests.rollout.physical import augmented


@pytest.fixture(scope="module")
def full():
    """An observer of full matrices, and the paper's matrices for each of its modes."""
    tables = irregular_tables()
    return jaxplatoon.load("paper", tables).observer, list(
        map(augmented, tables["observer"]["modes"])
    )


def test_matrices_are_the_papers(full):
    observer, modes = full
    errors, intakes = jax.jit(lambda each: each.matrices())(observer)
    for error, intake, (*_, A, B, C, L) in zip(errors, intakes, modes, strict=True):
        np.testing.assert_allclose(error, A - L @ C, atol=1e-14)
        np.testing.assert_allclose(intake, np.hstack([B, L]), atol=1e-14)


def test_the_published_monodromies_have_the_published_radii():
    errors, _ = jax.jit(lambda each: each.matrices())(jaxplatoon.load().observer)
    first, second = np.asarray(errors)
    radii = [
        abs(np.linalg.eigvals(expm(second * later) @ expm(first * earlier))).max()
        for earlier, later in itertools.product([0.3, 0.35, 0.4], repeat=2)
    ]
    assert (min(radii), max(radii)) == pytest.approx((0.5328, 0.7882), abs=1e-4)


def test_the_sampled_observer_holds_each_packet_for_a_period(full):
    (observer, modes), period = full, 0.1

    @jax.jit
    def sample(observer):
        sampled = SampledObserver.of(observer, period)
        return sampled.transition, sampled.drive, sampled.error_transitions()

    for transition, drive, error, (*_, A, B, C, L) in zip(*sample(observer), modes, strict=True):
        held = cont2discrete((A, B, C, 0), period)
        gain = cont2discrete((A - L @ C, L, C, 0), period)[1]
        np.testing.assert_allclose(transition, held[0], atol=1e-12)
        np.testing.assert_allclose(drive, held[1], atol=1e-12)
        np.testing.assert_allclose(error, held[0] - gain @ C, atol=1e-12)


def test_the_explicit_construction_has_the_stated_poles_and_dc_gains():
    rates, gains = [1.0, 2.5, 0.5], [0.5, 2.0, 2.0]
    auxiliary = jaxplatoon.explicit_auxiliary(rates, gains)
    assert (auxiliary.modes, auxiliary.states, auxiliary.outputs) == (3, 3, 3)
    identity, zero = np.eye(3), np.zeros((3, 3))
    for mode, (rate, gain) in enumerate(zip(rates, gains, strict=True)):
        A, B = auxiliary.rate(mode, identity, zero).T, auxiliary.rate(mode, zero, identity).T
        C = auxiliary.output(mode, identity).T
        np.testing.assert_allclose(A, -rate * identity)
        np.testing.assert_allclose(np.asarray(C) @ np.linalg.solve(A, B), -gain * identity)


def test_the_explicit_construction_takes_whole_numbers():
    auxiliary = jaxplatoon.explicit_auxiliary([1, 2], [1, 3])
    assert all(leaf.dtype == float for leaf in jax.tree.leaves(auxiliary))


@pytest.mark.parametrize(
    ("rates", "gains", "message"),
    [
        ([1.0], [1.0, 2.0], "for each auxiliary mode"),
        ([1.0, 2.0], [1.0, 1.0], "dc_gains"),
        ([1.0, 2.0], [1.0, np.nan], "dc_gains"),
        ([1.0, 0.0], [1.0, 2.0], "decay_rates"),
        ([1.0, np.inf], [1.0, 2.0], "decay_rates"),
    ],
)
def test_the_explicit_construction_refuses_what_breaks_its_conditions(rates, gains, message):
    with pytest.raises(jaxplatoon.InputError, match=message):
        jaxplatoon.explicit_auxiliary(rates, gains)
