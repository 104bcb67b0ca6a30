"""The checker against independent arithmetic, and proved bounds against simulated runs."""

import jax
import numpy as np
import pytest
from flint import arb_mat, ctx, fmpq
from scipy.integrate import quad_vec
from scipy.linalg import expm

import jaxplatoon
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker import balls, frozen
from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.estimation import PIECES_PER_DWELL
from synthesis.certificates.checker.exact import is_hurwitz, is_semidefinite, matrix
from synthesis.certificates.search import exponential
from synthesis.certificates.search.system import System
from tests.certificates.designs import (
    NO_OBSERVER,
    full_matrix_modes,
    growth,
    l2_ratios,
    published_modes,
    replay,
    with_status,
)

GRAPH = {"platoon.followers": 4, "platoon.links": [[1, 0], [2, 0], [3, 1], [3, 2], [4, 0], [4, 3]]}
COLUMNS = ["auxiliary1", "auxiliary2", "auxiliary3", "position", "speed", "acceleration"]


@pytest.mark.parametrize(
    "overrides",
    [GRAPH, GRAPH | {"controller.law": "mean", "observer.modes": full_matrix_modes()}],
    ids=["sum", "mean"],
)
def test_the_checkers_matrices_are_the_models(overrides):
    design = Design(read_study("paper", overrides).spec)
    system = System.of(design)
    for mode in design.modes:
        np.testing.assert_allclose(
            as_floats(design.closed_loop(mode, 4)), system.closed_loop(4)[mode], atol=1e-12
        )
        for ours, theirs in zip(design.link(mode), system.link(), strict=True):
            np.testing.assert_allclose(as_floats(ours), theirs[mode], atol=1e-12)
    errors = [[as_floats(mode.error) for mode in channel.places] for channel in design.channels]
    np.testing.assert_allclose(errors, system.errors, atol=1e-12)


def test_the_exact_tests_agree_with_eigenvalues():
    random, verdicts = np.random.default_rng(0), set()
    for size in random.integers(1, 7, 200):
        square = random.integers(-5, 6, (size, size)) - random.integers(8) * np.eye(size, dtype=int)
        abscissa = np.linalg.eigvals(square).real.max()
        if abs(abscissa) > 1e-4:
            assert is_hurwitz(matrix(square.tolist())) == (abscissa < 0)
        # Of low rank, so that zero pivots are common.
        root = random.integers(-2, 3, (size, random.integers(1, size + 2)))
        symmetric = root @ root.T - np.diag(random.random(size) < 0.1)
        least, exact = np.linalg.eigvalsh(symmetric)[0], matrix(symmetric.tolist())
        assert is_semidefinite(exact) == (least > -1e-10)
        assert is_semidefinite(exact, strictly=True) == (least > 1e-10)
        assert balls.is_positive(arb_mat(exact)) == (least > 1e-10)
        verdicts.add((abscissa < 0, np.sign(round(least, 9))))
    assert len(verdicts) == 6


def test_the_enclosed_gramian_is_the_integral():
    rate, weight = np.random.default_rng(1).integers(-4, 4, (3, 3)), np.diag([1, 0, 2])
    with ctx.workprec(balls.PRECISION):
        step, gramian = balls.gramian_flow(matrix(rate.tolist()), matrix(weight.tolist()), fmpq(2))
    integral, _ = quad_vec(lambda s: expm(rate.T * s) @ weight @ expm(rate * s), 0, 2)
    np.testing.assert_allclose(as_floats(step), expm(2 * rate), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(as_floats(gramian), integral, rtol=1e-7)


def test_the_searches_exponential_agrees_with_scipy():
    squares = np.random.default_rng(4).normal(0, 3, (5, 2, 4, 4))
    np.testing.assert_allclose(exponential.expm(squares), expm(squares), rtol=1e-9, atol=1e-11)


def test_the_frozen_tests_agree_with_eigenvalues_and_a_sweep():
    random, paper, verdicts = np.random.default_rng(2), read_study("paper"), set()
    omegas = np.geomspace(1e-3, 1e2, 2000)
    for _ in range(150):
        gains = random.uniform([-0.1, -0.3, -0.7], [2, 2, 1.5], (3, 3)).round(3).tolist()
        headway = round(random.uniform(0, 3), 2)
        changes = {"controller.gains": gains, "platoon.headway": headway}
        design = Design(paper.changed(changes | {"platoon.predecessors": 2}).spec)
        for mode in design.modes:
            poles = np.linalg.eigvals(as_floats(design.closed_loop(mode, 2)))
            unstable = any(number == mode + 1 for number, _ in frozen.unstable_blocks(design))
            assert unstable == (poles.real.max() >= 0)
            rate, ahead = map(as_floats, design.link(mode))
            response = np.linalg.solve(1j * omegas[:, None, None] * np.eye(3) - rate, ahead)
            stable, peak = np.linalg.eigvals(rate).real.max() < 0, abs(response[:, 2, 0]).max()
            assert frozen.passes(design, mode, design.headway) == (stable and peak <= 1 + 1e-12)
            verdicts.add((stable, stable and peak <= 1))
        if least := frozen.least_headway(design):
            for factor, expected in ((fmpq(9999, 10000), False), (1, True), (3, True)):
                passing = [frozen.passes(design, mode, least * factor) for mode in design.modes]
                assert all(passing) == expected
    assert len(verdicts) == 3


def random_design(seed):
    """Diagonal, full-matrix and three-mode observers in turn, with gains on the surface."""
    random = np.random.default_rng(seed)
    modes, cycle = (full_matrix_modes() if seed % 3 == 1 else published_modes()), [1, 2]
    if seed % 3 == 2:
        modes, cycle = [*modes, modes[0]], [1, 2, 3, 2]
    modes = [
        {name: (x * random.uniform(0.96, 1.04, np.shape(x))).round(3).tolist() for name, x in each}
        for each in map(dict.items, modes)
    ]
    headway = float(random.choice([1.25, 1.6, 2.0]))
    k1, k3 = np.sort(random.uniform(0.4, 0.7, (2, 3))).round(2)
    gains = np.stack([k1, (1 + round(random.uniform(0.3, 0.6), 1) * k1) / headway, k3], axis=1)
    return {
        "platoon.followers": 2,
        "platoon.headway": headway,
        "platoon.lags": np.sort(random.uniform(0.3, 0.7, 3)).round(2).tolist(),
        "controller.gains": gains.round(8).tolist(),
        "observer.modes": modes,
        "observer.cycle": cycle,
        "observer.dwell_sets": [random.uniform(0.3, 0.4, 2).round(2).tolist() for _ in cycle],
        "observer.dwells": "random",
        "switching.dwell": {"average": 1.0, "chatter": 3.0},
        "initial": {},
    }


def recorded(time, rates):
    """The attack that starts from zero and has these rates, in the order of COLUMNS."""
    values = np.vstack([np.zeros(6), np.cumsum(rates * np.diff(time)[:, None], axis=0)])
    columns = dict(zip(COLUMNS, values.T.tolist(), strict=True))
    return [{"kind": "recorded", "time": time.tolist(), "columns": columns}]


def run(overrides):
    rollout = jaxplatoon.simulate(jaxplatoon.load("paper", overrides))
    assert rollout.ok
    return jax.device_get(rollout.trajectory)


@pytest.mark.parametrize("seed", range(3))
def test_no_run_breaks_a_proved_bound(certify, seed):
    design, random = random_design(seed), np.random.default_rng(seed)
    certificate = certify(design)
    assert certificate.certified, certificate
    figures = {key: x for claim in certificate.claims.values() for key, x in claim.figures.items()}
    assert figures["gain"] <= 2 * figures["attained"]
    time, used = np.arange(0.0, 61.0, 5.0), []
    for draw in range(8):
        # Rates that persist for seconds come nearest to the bounds.
        rates = random.standard_normal((12, 6)) ** 3
        rates = rates[np.arange(12) // (1 + 2 * draw)]
        rates /= np.linalg.norm(rates, axis=1, keepdims=True)
        scenario = {"run": {"duration": 60.0, "output_step": 0.05, "seed": draw}}
        attacked = run(design | scenario | {"attacks": recorded(time, rates)})
        error = attacked.attack - attacked.estimate
        shares = [
            np.linalg.norm(error, axis=-1) / figures["gain"],
            np.linalg.norm(error / figures["channel_gains"], axis=-1),
            np.linalg.norm(attacked.deviation, axis=(1, 2)) / figures["radius"],
            abs(attacked.spacing_error) / figures["spacing_error"],
            abs(attacked.gap - attacked.cruise_gap) / figures["gap_loss"],
            np.linalg.norm(attacked.acceleration[:, 0])
            / (figures["gamma_r"] * np.linalg.norm(error[:, 0])),
        ]
        used.append([np.max(share) for share in shares])
    assert np.max(used) <= 1
    assert np.max(used, axis=0).min() > 0.02, "some bound was never put to the test"

    for draw in range(4):
        leader = {"kind": "trace", "time": time.tolist()}
        leader["speed"] = (20 + np.cumsum(random.normal(draw / 4, 1, 13))).tolist()
        scenario = {"run": {"duration": 60.0, "output_step": 0.05, "seed": draw}, "leader": leader}
        assert 0.5 < l2_ratios(run(design | NO_OBSERVER | scenario)).max() <= 1


def test_a_real_attack_reaches_the_attained_error(stored):
    claim = stored["claims"]["estimation_bound"]
    attack = claim["witness"]["attack"]
    channel, dwells = attack["channel"] - 1, attack["dwells"]
    places = System.of(Design(read_study("paper").spec)).errors[channel]
    count = PIECES_PER_DWELL * (len(dwells) - 1) + attack["pieces"]
    lengths = np.repeat(dwells, PIECES_PER_DWELL)[:count] / PIECES_PER_DWELL
    rates, sensitivity = np.zeros((count, 6)), np.array([0, 0, 1.0])
    for piece in reversed(range(count)):
        held = np.zeros((5, 5))
        held[:3] = np.hstack([places[piece // PIECES_PER_DWELL % 2], np.eye(3)[:, 1:]])
        sensitivity, push = np.split(sensitivity @ expm(held * lengths[piece])[:3], [3])
        rates[piece, channel::3] = push / np.linalg.norm(push)
    time = np.append(0, np.cumsum(lengths))
    trajectory = run(
        {
            "platoon.followers": 1,
            "attacks": recorded(time, rates),
            "observer.dwells": dwells + [0.4] * (len(dwells) % 2),
            "run": {"duration": time[-1].item(), "output_step": time[-1].item() / 100},
        }
    )
    reached = np.linalg.norm(trajectory.attack - trajectory.estimate, axis=-1)[-1, 0]
    assert reached == pytest.approx(claim["figures"]["attained"], rel=1e-4)


def test_lemma_one_and_the_gramian_hold_on_random_windows(stored):
    claims, random = stored["claims"], np.random.default_rng(3)
    figures = claims["observer_contraction"]["figures"] | claims["observability"]["figures"]
    for channel in Design(read_study("paper").spec).channels:
        for _ in range(20):
            places = np.repeat(np.arange(12) % 2, random.integers(30, 41, 12) // 5 * 5)
            errors = [expm(as_floats(mode.error) / 100) for mode in channel.places]
            drifts = [expm(as_floats(mode.drift) / 100) for mode in channel.places]
            outputs = [as_floats(mode.output) for mode in channel.places]
            error, state, gramian = np.eye(3), np.eye(3), np.zeros((3, 3))
            for step, place in enumerate(places[random.integers(80) :][:160], 1):
                gramian += (outputs[place] @ state).T @ (outputs[place] @ state) / 100
                error, state = errors[place] @ error, drifts[place] @ state
                if step % 10 == 0:
                    bound = figures["M_e"] * np.exp(-figures["lambda_e"] * step / 100)
                    assert np.linalg.norm(error, 2) <= bound
            assert np.linalg.eigvalsh(gramian)[0] >= figures["beta_o"]


@pytest.mark.parametrize("seed", range(3))
def test_random_refutations_replay(certify, tmp_path, seed):
    random = np.random.default_rng(seed)
    modes = published_modes()
    modes[seed % 2]["Lx"][seed] *= -round(random.uniform(1, 2), 2)
    gains = random.uniform([0.3, 0.1, 0.0], [0.6, 0.4, 0.3], (3, 3)).round(2).tolist()
    changes = {"observer.modes": modes, "controller.gains": gains, "platoon.headway": 0.9}
    certificate = certify(changes)
    refuted = {"observer_contraction", "frozen_string_stability", "string_stability"}
    assert with_status(certificate, "refuted") == refuted
    assert set(certificate.counterexamples()) == refuted | {"string_gain"}
    diverging = replay(certificate, "observer_contraction", tmp_path)
    assert growth(diverging.attack - diverging.estimate) > 1000
    assert l2_ratios(replay(certificate, "string_stability", tmp_path))[0] > 1
