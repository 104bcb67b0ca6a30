"""`string_gain` against closed forms, dense sweeps and simulated runs, and under tampering."""

import jax
import numpy as np
import pytest
from flint import ctx

import jaxplatoon
import synthesis
from jaxplatoon.study.io.document import get_key, set_key
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker import balls, frozen_gain
from synthesis.certificates.checker.coverage import first_gain
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, rational
from synthesis.certificates.search import studied
from tests.certificates.designs import NO_OBSERVER, l2_ratios, replay, slow

S = 1j * np.geomspace(1e-3, 2e2, 6000)
ONE_MODE = {"switching": {}, "controller.gains": [], "platoon.followers": 2, "run.duration": 5.0}
PLOEG = ONE_MODE | {"controller.law": "ploeg", "platoon.lags": [0.1]}
PLOEG |= {"vehicles.actuator_delay": 0.2}
STUDIED = NO_OBSERVER | {
    "vehicles.actuator_delay": 0.1,
    "vehicles.lag_factors": [1.05],
    "radio.delay": 0.1,
    "platoon.followers": 1,
}


def claim_of(overrides):
    source = read_study("paper", NO_OBSERVER | {"platoon.followers": 1} | overrides)
    return synthesis.certify(source).claims["string_gain"]


def swept_gain(spec):
    """The laws' transfer functions as the literature writes them, on a dense grid."""
    control, radio, h = spec.controller, spec.active_radio, spec.platoon.headway
    drive = spec.powertrain_gain * np.exp(-spec.vehicles.actuator_delay * S)
    ages = radio.delay + np.linspace(0, 1 / radio.rate, 5) if radio else [0.0]
    drifts, factors = 1 + spec.lag_uncertainty * np.linspace(-1, 1, 5), spec.vehicles.lag_factors
    peak = 0.0
    for mode, lag in enumerate(spec.platoon.lags):
        own = (lag * factors[1] * drifts[:, None, None] * S + 1) * S**2
        ahead = (lag * factors[0] * drifts[:, None] * S + 1) * S**2
        for age in ages:
            if spec.is_baseline:
                feedback = drive * (control.kp + control.kd * S)
                heard = ahead * np.exp(-age * S) * (control.law == "ploeg")
                gain = (feedback + heard) / ((h * S + 1) * (own + feedback))
            else:
                k1, k2, k3 = control.gains[mode]
                heard = k1 * (1 + age * S + (age * S) ** 2 / 2) + k2 * (1 + age * S) * S + k3 * S**2
                feedback = drive * (k1 + (k2 + k1 * h) * S + k3 * S**2)
                gain = drive * heard / (own + feedback)
            peak = max(peak, abs(gain).max())
            if control.law != "ploeg":  # the first follower counts too
                gain = gain * (own + feedback) / (ahead + feedback)
                peak = max(peak, abs(gain).max())
    return peak


def encloses(design, gain):
    try:
        with ctx.workprec(balls.PRECISION):
            for link in frozen_gain.links(design):
                frozen_gain.require_gain(link, rational(float(gain)))
    except Rejected:
        return False
    return True


@pytest.mark.parametrize("seed", range(24))
def test_the_enclosures_agree_with_a_dense_sweep(seed):
    random = np.random.default_rng(seed)

    def drawn(low, high):
        return round(random.uniform(low, high), 3)

    keys = {
        "platoon.followers": 2,
        "platoon.lags": [drawn(0.1, 0.6)],
        "platoon.headway": drawn(0.5, 2.5),
        "switching": {},
        "controller.law": ["sum", "ploeg", "sum", "acc"][seed % 4],
        "controller.gains": [[drawn(0.1, 0.8), drawn(0.6, 1.4), drawn(0.1, 0.9)]],
        "controller.kp": drawn(0.1, 0.6),
        "vehicles.actuator_delay": drawn(0, 0.25) * (seed % 5 > 0),
        "vehicles.lag_factors": [drawn(0.7, 1.3), drawn(0.7, 1.3)],
        "vehicles.gain": drawn(0.8, 1.2),
        "uncertainty.lag": drawn(0, 0.3) * (seed % 2 == seed % 3),
        "radio": {"delay": drawn(0, 0.3), "enabled": seed % 7 > 0},
    }
    spec = read_study("paper", keys).spec
    peak, design = swept_gain(spec), Design(spec)
    assert studied.frozen_gain(spec) == pytest.approx(max(peak, 1), rel=1e-3)
    assert encloses(design, 1.002 * peak if peak > 1 else 1)
    assert peak <= 1 or not encloses(design, 1 + 0.999 * (peak - 1))


@pytest.mark.parametrize(
    ("overrides", "shortest"),
    [
        *(
            (PLOEG | {"radio": {"rate": 1e5, "delay": delay}}, headway)
            for delay, headway in ((0.02, 0.252), (0.05, 0.4), (0.1, 0.568), (0.3, 1.001))
        ),
        (PLOEG | {"controller.law": "acc"}, 3.162),
        ({}, 0.84187),
    ],
    ids=range(6),
)
def test_it_is_tight_at_the_published_headways(overrides, shortest):
    above, below = (claim_of(overrides | {"platoon.headway": k * shortest}) for k in (1.01, 0.99))
    assert (above.status, above.figures["frozen_gain"]) == ("proved", 1)
    assert below.status == "refuted"
    assert 1 < below.figures["amplification"] <= below.figures["frozen_gain"] < 1.01


@pytest.mark.parametrize("delay", [0.0, 0.01])
def test_round_numbers_that_leave_no_margin_at_zero_frequency_pass(delay):
    keys = ONE_MODE | {"platoon.lags": [0.2], "controller.gains": [[1.0, 0.5, 1.0]]}
    keys |= {"vehicles.actuator_delay": delay}
    assert claim_of(keys | {"platoon.headway": 1.0}).figures["frozen_gain"] == 1
    assert claim_of(keys | {"platoon.headway": 0.9999999}).status != "proved"


@pytest.mark.parametrize(
    "overrides",
    [
        STUDIED | {"vehicles.actuator_delay": 0.4, "radio.delay": 0.3},
        slow(PLOEG | {"radio.delay": 0.3, "vehicles.lag_factors": [1, 2], "platoon.headway": 1.2}),
    ],
    ids=["own radio", "constant age"],
)
def test_a_refutation_amplifies_in_its_replay(certify, tmp_path, overrides):
    certificate = certify(overrides)
    claim, run = certificate.claims["string_gain"], replay(certificate, "string_gain", tmp_path)
    late, omega = run.time > run.time[-1] / 2, claim.witness["frequency"]
    waves = np.column_stack([np.cos(omega * run.time), np.sin(omega * run.time)])[late]
    ahead, own = np.hypot(*np.linalg.lstsq(waves, run.deviation[late, -2:, 2])[0])
    assert 1 < own / ahead < claim.figures["frozen_gain"] + 1e-3
    if "faster radio" in claim.reason:
        assert own / ahead == pytest.approx(claim.figures["amplification"], abs=1e-3)


@pytest.mark.parametrize(
    "overrides",
    [
        {"switching.per_vehicle": True, "uncertainty.lag": 0.25},
        {"vehicles.actuator_delay": 0.28},
        {"vehicles.actuator_delay": 0.1, "switching.dwell": {"average": 1.0, "chatter": 5.0}},
        {"controller.mode_delay": 0.5, "vehicles.lag_factors": [0.8]},
    ],
    ids=range(4),
)
def test_the_published_design_has_a_switched_gain_of_exactly_one(certify, overrides):
    certificate = certify(NO_OBSERVER | overrides)
    assert certificate.claims["string_gain"].figures["switched_gain"] == 1
    assert certificate.not_covered == []


@pytest.mark.parametrize(
    ("change", "gain"),
    [
        ({"platoon.headway": 1.3}, 1.00001),
        ({"controller.gains.3.2": 1.05}, 1.0003),
        ({"controller.gains.3.2": 1.19}, 1.0053),
    ],
)
def test_gains_off_the_surface_get_their_number(change, gain):
    switched = studied.switched_gain(read_study("paper", change).spec)
    assert 1 < switched == pytest.approx(gain, abs=1e-4)


def test_gains_off_the_surface_pass_only_within_the_tolerance(certify):
    wide, narrow = (
        certify({"controller.gains.3.2": 1.05, "certify.string_tolerance": tolerance})
        for tolerance in (0.001, 0.0001)
    )
    assert wide.passes(strict=True)
    assert "string_stability" in narrow.failures
    assert "the frozen gain is 1, and the switched gain" in narrow.not_covered[0]


def test_ploegs_law_is_certified_and_says_what_it_leaves_out(certify):
    assert certify(PLOEG | {"vehicles.actuator_delay": 0.0}).passes(strict=True)
    (first,) = certify(PLOEG | {"platoon.headway": 0.3}).not_covered
    assert "first follower" in first
    (switching,) = certify({"controller.law": "ploeg"}).not_covered
    assert "switched gain has no proved bound" in switching


def test_a_very_short_delay_adds_little_to_a_gain_off_the_surface():
    keys = {"controller.gains.1.2": 1.19}
    none, short = (
        studied.switched_gain(read_study("paper", keys | {"vehicles.actuator_delay": delay}).spec)
        for delay in (0.0, 0.001)
    )
    assert 1 < short < none + 1e-3


@pytest.mark.parametrize(
    "leader",
    [
        {"kind": "sine", "omega": 0.25, "start": 1.0},
        slow({"kind": "brake", "start": 1.0, "rise": 0.5}),
        slow({"kind": "brake", "start": 1.0, "rise": 0.0}),
        slow({"kind": "trace", "time": [0.0, 4.0, 9.0, 15.0], "speed": [20.0, 23.0, 17.0, 20.0]}),
    ],
    ids=["sine", "smooth brake", "sudden brake", "trace"],
)
def test_ploegs_first_follower_is_covered_only_behind_a_leader_that_it_damps(certify, leader):
    keys = ONE_MODE | {"controller.law": "ploeg", "platoon.lags": [1.5], "platoon.headway": 0.5}
    keys |= {"leader": leader, "initial": {}, "run.duration": 35.0}
    certificate = certify(keys)
    ratio = l2_ratios(jaxplatoon.simulate(jaxplatoon.load("paper", keys)).trajectory)[0]
    assert certificate.certified
    assert certificate.passes(strict=True) == (ratio <= 1)
    spec = read_study("paper", keys).spec
    bound = first_gain(spec, certificate.proved["string_gain"], "frozen_gain")
    assert bound is None if leader["kind"] == "sine" else ratio <= bound


def test_ploegs_first_follower_must_be_stable_too(certify):
    keys = ONE_MODE | {"controller.law": "ploeg", "platoon.lags": [1.0], "platoon.headway": 30.0}
    document = certify(keys | {"vehicles.lag_factors": [4.0, 1.0]}).model_dump()
    boast = {"status": "proved", "reason": "", "witness": {"frozen": 1.0}}
    edited = synthesis.Certificate.model_validate(set_key(document, "claims.string_gain", boast))
    assert "not stable" in synthesis.verify(edited.sealed()).problems["string_gain"]


def test_a_lone_follower_under_ploegs_law_is_judged_behind_its_like():
    keys = PLOEG | {"platoon.followers": 1, "platoon.headway": 0.3, "radio.delay": 0.3}
    assert "behind a vehicle like itself" in claim_of(keys).reason


def worst_ratio(overrides, weight, rounds=6):
    """The L2 gain to follower 1 on the study's schedule, over smooth manoeuvres of the leader.

    The run is linear in the leader, so the worst mixture of some waves is an eigenvector.
    """
    time, omegas = np.linspace(0, 40, 801), np.linspace(0.1, 4, 4 * rounds)
    window = np.sin(np.pi * np.minimum(time / 32, 1)) ** 2
    signals = []
    for omega in omegas:
        for wave in (np.sin(omega * time), np.cos(omega * time)):
            speed = 20 + np.cumsum(window * wave) * 0.05
            leader = {"kind": "trace", "time": time.tolist(), "speed": speed.tolist()}
            run = {"duration": 40.0, "output_step": 0.05}
            study = jaxplatoon.load(
                "paper", overrides | {"leader": leader, "run": run, "initial": {}}
            )
            speeds = jax.device_get(jaxplatoon.simulate(study).trajectory.deviation)[:, :2, 1]
            acceleration = np.diff(speeds, axis=0) / 0.05
            signals.append(
                np.vstack([acceleration, weight**0.5 * np.diff(acceleration, axis=0) / 0.05])
            )
    ahead, own = np.transpose(signals)
    return np.linalg.norm(own @ np.linalg.pinv(ahead, 1e-4), 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_manoeuvre_beats_the_switched_gain(seed):
    random = np.random.default_rng(seed)
    gains = np.array(read_study("paper").spec.controller.gains) * random.uniform(0.85, 1.15, (3, 3))
    keys = STUDIED | {
        "controller.gains": gains.round(3).tolist(),
        "controller.mode_delay": [0.0, 0.2, 0.1][seed],
        "vehicles.actuator_delay": [0.3, 0.1, 0.2][seed],
        "vehicles.gain": [1.0, 1.1, 0.95][seed],
        "switching.dwell": [0.8, 1.0, {"average": 2.0, "chatter": 1.5}][seed],
        "certify.string_tolerance": 1.0,
    }
    figures = claim_of(keys).figures
    assert 0.97 < worst_ratio(keys, figures["jerk_weight"]) <= figures["sampled_gain"] < 2
    fast = keys | {"radio": {"rate": 50.0, "delay": 0.15}}
    assert 0.97 < worst_ratio(fast, 0.0) <= figures["switched_gain"] < 2


def test_no_follower_of_a_mixed_fleet_amplifies():
    keys = NO_OBSERVER | {"platoon.followers": 4, "switching.per_vehicle": True, "initial": {}}
    keys |= {"vehicles.lag_factors": [0.8, 1.1, 0.9], "vehicles.actuator_delay": 0.15}
    assert claim_of(keys).figures["switched_gain"] == 1
    for seed in range(5):
        speed = 20 + np.cumsum(np.random.default_rng(seed).normal(seed / 4, 1, 21))
        leader = {"kind": "trace", "time": np.arange(21) * 2.0, "speed": speed}
        study = jaxplatoon.load("paper", keys | {"leader": leader, "run.seed": seed})
        assert 0.8 < l2_ratios(jax.device_get(jaxplatoon.simulate(study).trajectory)).max() <= 1


@pytest.fixture(scope="module")
def issued():
    return synthesis.certify(read_study("paper", STUDIED)).model_dump()


def scaled(factor):
    def scale(value):
        if isinstance(value, list):
            return [scale(each) for each in value]
        return str(rational(value) * rational(factor))

    return scale


WITNESS = "claims.string_gain.witness"
REFUTATION = {"mode": 3, "follower": 1, "lag": 0.735, "age": 0.2, "frequency": 1.0}


@pytest.mark.parametrize(
    ("key", "change", "complaint"),
    [
        ("design.vehicles.actuator_delay", 0.5, "not shown to keep"),
        ("design.vehicles.actuator_delay", 0.11, "can rise"),
        ("design.vehicles.gain", 1.01, "can rise"),
        ("design.vehicles.lag_factors", [1.4], "can rise"),
        ("design.uncertainty", {"lag": 0.3}, "can rise"),
        ("design.controller.mode_delay", 1.0, "can rise"),
        ("design.controller.gains.1.2", 0.9901, "can rise"),
        ("design.radio.delay", 0.11, "can rise"),
        ("design.radio.rate", 9.0, "can rise"),
        ("design.switching.dwell", 1.9, "dwell is out of range"),
        ("design.switching.dwell", {"average": 9.0, "chatter": 2.0}, "dwell is out of range"),
        ("design.switching.cycle", [1, 3, 2], "can rise"),
        (f"{WITNESS}.frozen", 0.99, "not shown to keep"),
        (f"{WITNESS}.frozen", 1.5, "exceeds"),
        (f"{WITNESS}.switched.gain", 0.99, "out of range"),
        (f"{WITNESS}.switched.dwell", 0.2, "can rise"),
        (f"{WITNESS}.switched.dwell", 0, "P needs 1 entries"),
        (f"{WITNESS}.switched.storages", [], "out of range"),
        (f"{WITNESS}.switched.storages.1.P", scaled(1.000001), "can rise"),
        (f"{WITNESS}.switched.storages.1.P", scaled(-1), "not positive"),
        (f"{WITNESS}.switched.storages.1.multipliers.2", scaled(-1), "negative"),
        (f"{WITNESS}.switched.storages.1.multipliers.2", 0, "can rise"),
        (f"{WITNESS}.sampled.storages.1.multipliers.3", 0, "can rise"),
        (f"{WITNESS}.sampled.jerk_weight", 0.01, "can rise"),
        ("claims.string_gain.figures.min_dwell", 0.0, "min_dwell"),
        ("claims.string_gain.figures.max_age", 0.3, "max_age"),
        *(
            ("claims.string_gain", {"status": "refuted", "reason": "", "witness": false}, words)
            for false, words in (
                (REFUTATION, "not amplified"),
                (REFUTATION | {"age": 3.0}, "no packet has that age"),
                (REFUTATION | {"lag": 3.0}, "no such lag"),
                ({"mode": 3, "follower": 1, "lag": 0.735}, "is stable"),
            )
        ),
    ],
    ids=range(30),
)
def test_a_false_edit_is_caught_even_with_new_digests(issued, key, change, complaint):
    edited = set_key(issued, key, change(get_key(issued, key)) if callable(change) else change)
    problems = synthesis.verify(synthesis.Certificate.model_validate(edited).sealed()).problems
    assert complaint in problems["string_gain"]


@pytest.mark.parametrize("gain", [0.7, slow(1.3)])
def test_the_gain_behind_the_leader_is_that_of_a_run(gain):
    keys = PLOEG | {"platoon.headway": 0.3, "vehicles.gain": gain, "platoon.followers": 1}
    own, feedback = (0.1 * S + 1) * S**2, gain * (0.2 + 0.7 * S)
    swept = abs((feedback + own) / ((0.3 * S + 1) * (own * np.exp(0.2 * S) + feedback)))
    assert 1 < swept.max() <= claim_of(keys).figures["leader_gain"] < 1.005 * swept.max()
    leader = {"kind": "sine", "amplitude": 1.0, "omega": S[swept.argmax()].imag.item()}
    study = jaxplatoon.load("paper", keys | {"leader": leader, "run.duration": 80.0})
    motion = jaxplatoon.simulate(study).trajectory.deviation[..., 2]
    ahead, follower = abs(motion[len(motion) // 2 :]).max(axis=0)
    assert follower / ahead == pytest.approx(swept.max(), rel=1e-3)
