"""The bounds for long chains, for tuned observers and for noise, against independent runs."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import jaxplatoon
import synthesis
from jaxplatoon.study.io.document import get_key, set_key
from jaxplatoon.study.io.reader import Source, validate
from jaxplatoon.study.io.writer import study_text
from synthesis.certificates.checker.design import Design
from synthesis.certificates.search.system import System
from synthesis.report.certify.bounds import Bounds
from tests.certificates.test_shaping import worst_gap_loss

FOLLOWERS, STEP = 20, 0.05
NOISE = {"enabled": True, "state": [0.02, 0.01, 0.005], "period": 0.02, "correlation_time": 0.05}


@pytest.fixture(scope="module")
def issued(stored_path):
    """A tuned design, on a long and noisy chain."""
    design = json.loads(stored_path.with_name("tuned-certificate.json").read_text())["design"]
    design = set_key(design, "platoon.followers", FOLLOWERS) | {"noise": NOISE}
    return synthesis.certify(Source(validate(design)))


def worst_losses(design, headway, modes):
    """Of each follower, for given powertrain `modes`: the L1 norm of the adjoint's response.

    Every link sees the same schedules, so one attacked link gives the share of every distance.
    """
    system, size = System(Design(validate(design))), 3 * FOLLOWERS
    rates = np.zeros((2, 3, size + 9, size + 9))
    rates[..., :size, :size] = system.closed_loop(FOLLOWERS)
    rates[..., 2, size + 2 :: 3] = system.heard[:, 0]
    for channel, errors in enumerate(system.errors):
        own = slice(size + 3 * channel, size + 3 * channel + 3)
        rates[..., own, own] = errors[:, None]
    inlets = np.eye(size + 9)[:, [size + k for k in range(9) if k % 3]]
    flows, pushes = expm(rates * STEP), expm(rates * STEP / 2) @ inlets * STEP
    rows = np.kron(np.eye(FOLLOWERS, k=-1), [1, 0, 0]) - np.kron(np.eye(FOLLOWERS), [1, headway, 0])
    rows, shares = np.pad(rows, ((0, 0), (0, 9))), np.zeros(FOLLOWERS)
    for place, mode in zip(np.resize(np.repeat([0, 1], [8, 6]), len(modes)), modes, strict=True):
        shares += np.linalg.norm(rows @ pushes[place, mode], axis=1)
        rows = rows @ flows[place, mode]
    return np.cumsum(shares)


@pytest.mark.parametrize("seed", range(4))
def test_no_attack_on_a_long_chain_beats_the_bound(issued, seed):
    pattern = np.random.default_rng(seed).integers(3, size=7 * (1 + seed))
    modes, figures = np.resize(np.repeat(pattern, 2), 1400), issued.proved["spacing_bound"]
    for name, headway in (("gap_loss", 0.0), ("spacing_error", 1.2)):
        used = worst_losses(issued.design, headway, modes) / figures[name]
        assert 0.03 < used.min() <= used.max() <= 1


def test_the_bound_of_a_long_chain_grows_no_faster_than_its_length(issued):
    gaps = np.array(issued.proved["spacing_bound"]["gap_loss"])
    assert len(gaps) == FOLLOWERS
    assert (np.diff(gaps) > 0).all()
    assert gaps[-1] < 2 * FOLLOWERS / 8 * gaps[7]
    assert (Bounds.of(issued, front=8).gap_loss, Bounds.of(issued).gap_loss) == (gaps[7], gaps[-1])


def test_the_estimation_bound_is_near_the_attack_and_holds_on_random_dwells(issued):
    figures = issued.proved["estimation_bound"]
    assert figures["attained"] <= figures["gain"] <= 1.15 * figures["attained"]
    errors, random = System(Design(validate(issued.design))).errors, np.random.default_rng(0)
    flows, pushes = expm(errors * 0.01), expm(errors * 0.005)[..., 1:] * 0.01
    reached = []
    for start in range(100):
        # Long and short dwells in turn come nearest, so most draws keep to them.
        dwells = np.resize([40, 30] if start % 4 < 2 else [30, 40], 40)
        dwells = np.where(random.random(40) < 0.2, random.choice([30, 35, 40], 40), dwells)
        rows, total = np.tile([0, 0, 1.0], (3, 1, 1)), np.zeros(3)
        for place in np.repeat((start + np.arange(40)) % 2, dwells)[random.integers(30) :][:800]:
            total += np.linalg.norm(rows @ pushes[:, place], axis=(1, 2))
            rows = rows @ flows[:, place]
        reached.append(total.max())
    assert 0.9 * figures["attained"] < max(reached) <= figures["gain"]


def test_the_gap_bound_is_within_three_times_the_worst_attack_and_switching(issued):
    found = worst_gap_loss(set_key(issued.design, "platoon.followers", 7), [0.4, 0.3])
    assert found <= issued.proved["spacing_bound"]["gap_loss"][6] <= 3 * found


@pytest.mark.parametrize("is_tuned", [True, False])
def test_a_noisy_run_keeps_within_the_rms_bounds(issued, certify, tmp_path, is_tuned):
    issued = issued if is_tuned else certify({"noise": NOISE, "platoon.followers": 2})
    keys = issued.design | {"run": {"duration": 100.0, "output_step": 0.1}, "initial": {}}
    (tmp_path / "noisy.toml").write_text(study_text(keys))
    run = jaxplatoon.simulate(jaxplatoon.load(tmp_path / "noisy.toml")).trajectory
    estimate = np.sqrt(np.mean(np.square(run.estimate[..., -3:]), axis=(0, 1)))
    used = estimate / issued.proved["estimation_bound"]["noise_rms"]
    assert 0.25 < used.min() <= used.max() <= 1
    gap = np.sqrt(np.mean(np.square(run.gap - run.cruise_gap), axis=0)).max()
    assert 0.05 < gap / issued.proved["spacing_bound"]["noise_gap_rms"] <= 1


def test_verify_restates_the_noise_for_another_study(issued, tmp_path):
    path = tmp_path / "louder.toml"
    path.write_text(study_text(set_key(issued.design, "noise.state", [0.2, 0.1, 0.05])))
    louder, quiet = synthesis.verify(issued, path).certificate.proved, issued.proved
    assert louder["spacing_bound"]["noise_gap_rms"] == pytest.approx(
        10 * quiet["spacing_bound"]["noise_gap_rms"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("claim", "key", "factor", "complaint"),
    [
        ("estimation_bound", "witness.peak", 0.89, "keep to the peak"),
        ("estimation_bound", "witness.peak", 1e-3, "out of range"),
        ("estimation_bound", "witness.noise.2", 0.9, "out of the next ellipsoid"),
        ("estimation_bound", "figures.noise_rms", 0.9, "noise_rms"),
        ("spacing_bound", "witness.noise.gains", 0.8, "more energy"),
        ("spacing_bound", "witness.noise.gains", -1, "not positive"),
        ("spacing_bound", "figures.noise_gap_rms", 0.9, "noise_gap_rms"),
        ("spacing_bound", "witness.distant.1.alpha", 1.3, "can rise"),
        ("spacing_bound", "witness.distant.1.rho", 0.97, "can rise"),
        ("spacing_bound", "witness.distant.1.rho", 0.5, "out of range"),
        ("spacing_bound", "witness.distant.1.P.1", 1.2, "can rise"),
        ("spacing_bound", "witness.distant.1.P.9", -1, "not positive"),
        ("spacing_bound", "witness.distant.1.T.4", 0.9, "can rise"),
        ("spacing_bound", "witness.distant.1.T.8", 1.2, "can rise"),
    ],
)
def test_a_false_edit_is_caught_even_with_new_digests(issued, claim, key, factor, complaint):
    document, key = issued.model_dump(), f"claims.{claim}.{key}"
    edited = set_key(document, key, np.multiply(get_key(document, key), factor).tolist())
    problems = synthesis.verify(synthesis.Certificate.model_validate(edited).sealed()).problems
    assert complaint in problems[claim]
