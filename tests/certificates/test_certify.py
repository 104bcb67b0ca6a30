"""What `certify` proves, refutes and declines. Every refutation is replayed."""

import json
import time

import equinox as eqx
import numpy as np
import pytest

import jaxplatoon
import synthesis
from jaxplatoon import InputError
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.rules import rules_of
from synthesis.certificates.surface import is_on_surface
from tests.certificates.designs import (
    NO_OBSERVER,
    STRING_CLAIMS,
    growth,
    l2_ratios,
    published_modes,
    replay,
    with_status,
)

RULES = rules_of(1)
SAMPLED = "sampled_observer_contraction"


def test_the_published_design_is_certified_with_tight_bounds(certify):
    certificate = certify({"platoon.followers": 7})
    assert certificate.verdict == "Certified"
    assert with_status(certificate, "proved") == set(RULES) - {SAMPLED}
    figures = {key: x for claim in certificate.claims.values() for key, x in claim.figures.items()}
    assert 0.7939 <= figures["q"] <= 0.796
    assert figures["lambda_e"] == pytest.approx(-np.log(figures["q"]) / 0.8, rel=1e-5)
    assert figures["c_e"] == pytest.approx(figures["M_e"] / figures["lambda_e"], rel=1e-4)
    assert 6.47 <= figures["attained"] <= figures["gain"] <= 2 * figures["attained"]
    assert 1.1696 <= figures["gamma_r"] <= 1.175
    assert 1.0 <= figures["alpha_0"] <= 1.06
    assert figures["min_headway"] == pytest.approx(0.84187, abs=1e-5)
    assert figures["lambda_c"] >= 0.25
    assert (figures["mu_c"], figures["min_average_dwell"]) == (1, 0)
    assert figures["safe_rate"] == pytest.approx(29 / figures["gap_loss"][6], rel=1e-4)


def test_gains_that_leave_almost_no_steady_error_are_proved_string_stable(certify):
    gains = [[0.4179223792, 1.110108748, 0.28178], [0.81766, 1.10915, 0.99816]]
    platoon = {"platoon.lags": [0.25, 0.9], "platoon.headway": 0.9, "switching.cycle": [1, 2]}
    certificate = certify(platoon | {"controller.gains": gains, "controller.defence": "none"})
    assert "string_stability" in with_status(certificate, "proved")


def test_a_thousand_followers_give_no_overflow(certify):
    certificate = certify({"platoon.followers": 1000})
    assert certificate.certified
    platoon, spacing = (certificate.claims[name] for name in ("platoon_stability", "spacing_bound"))
    assert platoon.figures["radius"] is None
    assert platoon.figures["log10_radius"] > 308
    assert "too large to be of use" in platoon.reason
    gaps = spacing.figures["gap_loss"]
    assert spacing.figures["safe_rate"] == pytest.approx(29 / gaps[999], rel=1e-4)
    assert gaps[999] < 12 * gaps[99]

    # The largest number that the checker holds must not pass for the radius.
    stated = platoon.model_copy(update={"figures": platoon.figures | {"radius": 1e16}})
    claims = certificate.claims | {"platoon_stability": stated}
    edited = certificate.model_copy(update={"claims": claims}).sealed()
    assert "radius" in synthesis.verify(edited).problems["platoon_stability"]


def test_stable_cycles_that_diverge_when_mixed(certify, shared, tmp_path):
    certificate = certify({}, shared("studies/unstable-mix.toml"))
    claim = certificate.claims["observer_contraction"]
    assert with_status(certificate, "refuted") == {"observer_contraction"}
    assert "Each cycle alone is stable" in claim.reason
    assert claim.figures["growth_per_cycle"] == pytest.approx(1.062, abs=1e-3)
    assert certificate.claims["platoon_stability"].status == "unknown"
    run = replay(certificate, "observer_contraction", tmp_path)
    assert growth(run.attack - run.estimate) > 1000


def test_a_near_miss_names_the_equality_and_gains_that_meet_it(certify, shared):
    claim = certify(NO_OBSERVER, shared("studies/near-miss.toml")).claims["string_stability"]
    assert claim.status == "unknown"
    assert "(1 - k2 h) / k1" in claim.reason
    gains = json.loads(claim.reason[claim.reason.index("[[") : claim.reason.index("]]") + 2])
    missed = read_study(shared("studies/near-miss.toml")).spec.controller.gains
    np.testing.assert_allclose(gains, missed, atol=2e-4)
    mended = certify(NO_OBSERVER | {"controller.gains": gains})
    assert mended.claims["string_stability"].status == "proved"


def test_a_wider_miss_amplifies_in_its_replay(certify, tmp_path):
    certificate = certify(NO_OBSERVER | {"controller.gains.1.2": 1.19})
    assert certificate.claims["frozen_string_stability"].status == "proved"
    assert with_status(certificate, "refuted") == {"string_stability"}
    ratio = l2_ratios(replay(certificate, "string_stability", tmp_path))[0]
    assert ratio > 1.001
    stated = certificate.claims["string_stability"].figures["amplification"]
    assert ratio == pytest.approx(stated, abs=1e-3)


def test_modes_that_need_a_dwell_time(certify, shared):
    certificate = certify({"platoon.followers": 2}, shared("studies/needs-dwell-time.toml"))
    claim = certificate.claims["platoon_stability"]
    assert claim.status == "proved"
    assert claim.figures["mu_c"] > 1
    assert 0.5 < claim.figures["min_average_dwell"] <= 15.85

    design = certificate.design | {"switching": certificate.design["switching"] | {"dwell": 0.5}}
    hurried = certificate.model_copy(update={"design": design}).sealed()
    assert "switches faster" in synthesis.verify(hurried).problems["platoon_stability"]


def test_those_modes_diverge_with_a_short_dwell(certify, shared, tmp_path):
    certificate = certify({"switching.dwell": 0.5}, shared("studies/needs-dwell-time.toml"))
    claim = certificate.claims["platoon_stability"]
    assert claim.status == "refuted"
    assert claim.figures["growth_per_cycle"] == pytest.approx(1.118, abs=1e-3)
    assert growth(replay(certificate, "platoon_stability", tmp_path).deviation) > 1000

    design = certificate.design | {"switching": certificate.design["switching"] | {"dwell": 20.0}}
    slowed = certificate.model_copy(update={"design": design}).sealed()
    assert "switches faster" in synthesis.verify(slowed).problems["platoon_stability"]


def test_a_short_headway_amplifies_the_stated_frequency(certify, tmp_path):
    certificate = certify(NO_OBSERVER | {"platoon.headway": 0.8})
    assert with_status(certificate, "refuted") == {"frozen_string_stability", "string_stability"}
    claim = certificate.claims["frozen_string_stability"]
    assert "0.84186" in claim.reason
    run = replay(certificate, "frozen_string_stability", tmp_path)
    leader, follower = abs(run.deviation[len(run.time) // 2 :, :, 2]).max(axis=0)
    assert follower > leader
    assert follower / leader == pytest.approx(claim.figures["amplification"], abs=1e-4)


def test_an_unstable_mode_diverges_in_its_replay(certify, tmp_path):
    certificate = certify(NO_OBSERVER | {"controller.gains.2": [3.0, -3.0, 0.0]})
    assert certificate.claims["frozen_stability"].witness == {"mode": 2, "follower": 1}
    assert growth(replay(certificate, "frozen_stability", tmp_path).deviation) > 1000


def test_equal_dc_gains_hide_an_attack(certify, tmp_path):
    first, _ = published_modes()
    faster = first | {name: [2 * x for x in first[name]] for name in "AB"}
    certificate = certify({"observer.modes": [first, faster]})
    claim = certificate.claims["observability"]
    assert claim.status == "refuted"
    assert "rank condition" in claim.reason
    assert not certificate.certified
    run = replay(certificate, "observability", tmp_path)
    assert abs(run.injected - run.estimated)[-1].max() > 0.1


@pytest.mark.parametrize("law", ["sum", "mean"])
def test_with_three_predecessors_the_string_claims_do_not_apply(certify, law):
    graph = {"platoon.followers": 4, "platoon.predecessors": 3}
    certificate = certify(graph | {"controller.law": law})
    assert with_status(certificate, "not_applicable") == STRING_CLAIMS | {SAMPLED}
    assert certificate.certified


@pytest.mark.parametrize(
    ("overrides", "proved"),
    [
        (NO_OBSERVER, {"frozen_stability", "frozen_string_stability", "string_stability"}),
        (
            {"observer.dwells": [0.4, 0.5]},
            {"frozen_stability", "frozen_string_stability", "string_stability"},
        ),
        ({"controller.defence": "msr"}, set()),
        ({"controller.law": "ploeg"}, set()),
        ({"controller.law": "acc"}, set()),
    ],
)
def test_no_claim_is_made_where_no_theorem_applies(certify, overrides, proved):
    certificate = certify(overrides)
    assert with_status(certificate, "proved") == proved
    assert with_status(certificate, "not_applicable") == set(RULES) - proved
    is_baseline = "controller.law" in overrides  # string_gain decides those
    assert ("platoon_stability" in certificate.failures) != is_baseline
    assert is_baseline or certificate.failures == ["platoon_stability"]


def test_a_radio_adds_the_sampled_observer_and_limits_the_verdict(certify):
    certificate = certify({"radio": {"rate": 10.0, "delay": 0.1}, "vehicles.max_braking": 8.0})
    assert with_status(certificate, "proved") == set(RULES)
    assert certificate.verdict == "Proved in part"
    assert certificate.not_covered == ["limits on acceleration or braking"]

    hushed = certificate.model_copy(update={"not_covered": []}).sealed()
    assert "not_covered" in synthesis.verify(hushed).problems["platoon_stability"]
    design = certificate.design | {"radio": certificate.design["radio"] | {"rate": 1.0}}
    slowed = certificate.model_copy(update={"design": design}).sealed()
    assert set(synthesis.verify(slowed).problems) == {SAMPLED, "string_gain"}


@pytest.mark.parametrize(
    ("overrides", "limit"),
    [
        ({"observer.dwell_sets": [[0.4 - k / 1000 for k in range(32)]] * 2}, "1,000 combinations"),
        ({"observer.dwell_sets.1": [0.4 - k / 1000 for k in range(200)]}, "100 dwells"),
        ({"platoon.lags": [0.5] * 17, "controller.gains": [[0.5, 1.0, 0.5]] * 17}, "16 modes"),
    ],
)
def test_a_design_past_a_limit_is_refused_at_once(overrides, limit):
    source, certify = read_study("paper", overrides), synthesis.certify
    start = time.thread_time()
    with pytest.raises(InputError, match=limit):
        certify(source)
    assert time.thread_time() - start < 0.5


@pytest.mark.parametrize(
    "overrides",
    [
        {"observer.modes.1.Ly.1": -3000.0},
        {"observer.dwell_sets": [[500.0], [1e6]], "observer.dwells": "random"},
    ],
)
def test_an_observer_that_overflows_still_gets_a_valid_certificate(certify, overrides):
    assert "observer_contraction" in certify(overrides).failures


def test_an_edited_study_is_certified_as_edited():
    study = jaxplatoon.load("paper", NO_OBSERVER | {"platoon.followers": 1})
    edited = eqx.tree_at(lambda each: each.platoon.headway, study, np.asarray(0.8))
    edited = eqx.tree_at(lambda each: each.controller.gains, edited, study.controller.gains[::-1])
    certificate = synthesis.certify(edited)
    assert certificate.design["platoon"]["headway"] == 0.8
    assert certificate.design["controller"]["gains"][0] == [0.53, 1.01, 0.70]
    assert certificate.claims["frozen_string_stability"].status == "refuted"


@pytest.mark.parametrize("seed", range(10))
def test_the_nearest_gains_lie_on_the_surface_and_are_near(seed):
    random = np.random.default_rng(seed)
    headway, steady = round(random.uniform(0.6, 2.0), 2), random.uniform(-1.0, 0.5)
    k1, k3 = random.uniform(0.3, 1.0, (2, 3))
    gains = np.stack([k1, (1 - steady * k1) / headway, k3], axis=1)
    gains += random.normal(0, 1e-3, gains.shape)
    assert not is_on_surface(gains.tolist(), headway)
    nearest = synthesis.nearest_on_surface(gains.tolist(), headway)
    assert is_on_surface(nearest, headway)
    np.testing.assert_allclose(nearest, gains, atol=0.01)
    assert synthesis.nearest_on_surface(nearest, headway) == nearest


def test_the_published_gains_are_their_own_nearest():
    gains = read_study("paper").spec.controller.gains
    assert synthesis.nearest_on_surface(gains, 1.2) == gains
    assert not is_on_surface(gains, 1.21)
