"""A verdict is about the study as it stands, or says what it leaves out."""

import typing
from pathlib import Path

import numpy as np
import pydantic
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxplatoon
import synthesis
from jaxplatoon.study.io.document import set_key
from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.schema.scenario import ForgerySpec
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import (
    SETTINGS,
    active_attacks,
    options_on,
    uncovered_scenario,
)
from synthesis.certificates.checker import frequency
from synthesis.certificates.checker.coverage import holds_as_it_stands, left_out, superseded
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import rational
from synthesis.certificates.checker.figures import written
from synthesis.certificates.checker.loops import Loop, joined
from synthesis.certificates.checker.rules import RULES
from synthesis.certificates.search.contraction import find_auxiliary
from synthesis.certificates.search.system import System
from tests.certificates.designs import (
    NO_OBSERVER,
    full_matrix_modes,
    growth,
    published_modes,
    replay,
    slow,
)

STUDIES = Path(__file__).parents[1] / "fixtures" / "verdicts"
ONE = {"platoon.followers": 1}
SMOOTH = {"kind": "ramp", "slope": 0.1, "start": 1.0}
STEP = {"kind": "step", "state": [0.0, 30.0, 0.0]}


@pytest.fixture(scope="module")
def plain():
    return synthesis.certify(read_study("paper", ONE))


def saved(overrides, folder):
    path = folder / "study.toml"
    path.write_text(study_text(as_document(read_study("paper", overrides).spec)))
    return path


def problems_after(certificate, key, value):
    document = set_key(certificate.model_dump(), key, value)
    return synthesis.verify(synthesis.Certificate.model_validate(document).sealed()).problems


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in tables_in(part)]


def schema_tables(table=StudySpec, path=()):
    yield path, table
    for name, field in table.model_fields.items():
        if name not in (*SETTINGS, "vary", "fleet"):  # no claim covers any of a fleet
            for inner in tables_in(field.annotation):
                yield from schema_tables(inner, (*path, name))


@pytest.mark.parametrize(("path", "table"), list(schema_tables()), ids=str)
def test_a_key_added_to_any_table_is_not_covered(plain, path, table):
    spec = read_study("paper", {"radio.enabled": False}).spec
    later = pydantic.create_model("Later", __base__=table, novel=(float | None, None))

    def planted(node, rest, value):
        if not rest:
            fields = dict.fromkeys(table.model_fields) | dict(node if type(node) is table else {})
            return later.model_construct(**fields, novel=value)
        old = getattr(node, rest[0])
        if isinstance(old, list) or rest[0] == "events":
            return node.model_copy(update={rest[0]: [planted(None, rest[1:], value)]})
        return node.model_copy(update={rest[0]: planted(old, rest[1:], value)})

    key = ".".join([*path, "novel"])
    assert key in options_on(planted(spec, path, 1.0))
    assert key not in options_on(planted(spec, path, None))
    if not path:
        assert left_out(planted(spec, path, 1.0), plain.proved) == ["the key novel"]


def test_a_table_added_later_is_not_covered_even_when_empty():
    empty = pydantic.create_model("Empty", enabled=(bool, True))
    later = pydantic.create_model("Later", __base__=StudySpec, weather=(empty | None, None))
    assert "weather" in options_on(later(**dict(read_study("paper").spec), weather=empty()))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"attacks": [STEP]}, "attack 1 (step), which is already on"),
        ({"attacks": [SMOOTH, STEP | {"start": 2.0}]}, "attack 2 (step), which jumps"),
        ({"attacks": [SMOOTH | {"start": 0.0, "rise": 0.0}]}, "already on"),
        (
            {"attacks": [{"kind": "recorded", "time": [0.0, 1.0], "columns": {"speed": [9, 9]}}]},
            "already on",
        ),
        ({"attacks": [SMOOTH | {"end": 9.0}]}, "stops at once"),
        ({"attacks": [SMOOTH | {"insider": True}]}, "auxiliary system too"),
        ({"attacks": [{"kind": "freeze", "start": 5.0}]}, "freeze"),
        ({"attacks": [{"kind": "overwrite", "speed": 0.0}]}, "attack 1 (overwrite)"),
        ({"attacks": [{"kind": "rescale", "factor": 0.4}]}, "attack 1 (rescale)"),
        ({"attacks": [{"kind": "impersonate"}]}, "attack 1 (impersonate)"),
        ({"noise.enabled": True}, "noise"),
        ({"vary": {"platoon.lags.3": {"uniform": [0.5, 5.0]}}}, "platoon.lags.3"),
    ],
    ids=range(12),
)
def test_verify_works_out_what_a_study_adds(plain, stored_path, tmp_path, overrides, words):
    for certificate, size in ((plain, ONE), (stored_path, {})):
        checked = synthesis.verify(certificate, saved(size | overrides, tmp_path)).certificate
        assert words in "; ".join(checked.not_covered)
        assert checked.verdict != "Certified"
        assert checked.passes() and not checked.passes(strict=True)


@pytest.mark.parametrize("table", tables_in(ForgerySpec))
def test_no_forgery_is_covered(plain, table):
    (kind,) = typing.get_args(table.model_fields["kind"].annotation)
    forged = [table.model_construct(kind=kind, delay=1.0, factor=0.5)]
    spec = read_study("paper").spec.model_copy(update={"attacks": forged})
    assert f"attack 1 ({kind})" in "; ".join(left_out(spec, plain.proved))


SENSOR = {"sensor": {"gap_error": 0.3}}
LIMITS = {"vehicles": {"max_acceleration": 3.0, "max_braking": 8.0, "reversing": False}}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"vehicles.max_speed": 30.0}, "a limit on speed"),
        (SENSOR | {"controller.law": "acc"}, "sampled sensor"),
        (SENSOR | {"controller.law": "ploeg"}, "sampled sensor"),
        (SENSOR | {"radio.rate": 10.0, "monitor.enabled": True}, "monitor"),
        (SENSOR | LIMITS | {"safety.enabled": True}, "safety filter"),
        ({"radio.loss": 0.1}, "packet loss"),
    ],
    ids=range(6),
)
def test_a_string_gain_of_one_does_not_cover_what_is_not_linear(plain, overrides, words):
    assert plain.proved["string_gain"]["switched_gain"] == 1
    assert words in "; ".join(left_out(read_study("paper", ONE | overrides).spec, plain.proved))


def test_what_changes_no_vehicles_motion_is_covered(plain, tmp_path):
    (tmp_path / "trace.csv").write_text("car,speed\na,20\nb,9\na,21\nb,9\na,20\n")
    trace = {"kind": "trace", "file": str(tmp_path / "trace.csv"), "unit": "m/s"}
    keys = ONE | SENSOR | {"leader": trace | {"where": {"car": "a"}, "step": 1.0}}
    assert left_out(read_study("paper", keys).spec, plain.proved) == []


def test_smooth_attacks_and_seeds_are_covered(plain, tmp_path):
    scenario = {"attacks": [SMOOTH, STEP | {"start": 99.0}], "vary": {"run.seed": {"grid": [1]}}}
    path = saved(ONE | scenario, tmp_path)
    assert list(active_attacks(read_study(path).spec)) == [1]
    assert uncovered_scenario(read_study(path).spec) == []
    assert synthesis.verify(plain, path).certificate.passes(strict=True)


def test_a_certificate_cannot_hush_its_own_study(certify):
    certificate = certify({"attacks": [STEP], "noise.enabled": True})
    assert certificate.verdict == "Proved in part"
    for kept in ([], certificate.not_covered[:1], certificate.not_covered[1:]):
        assert "omits" in problems_after(certificate, "not_covered", kept)["platoon_stability"]


@pytest.mark.parametrize("table", ["uncertainty.lag", "certify.string_tolerance", "sensor.delay"])
def test_the_new_tables_are_part_of_the_design(plain, tmp_path, table):
    problems = synthesis.verify(plain, saved(ONE | {table: 0.1}, tmp_path)).problems
    assert table.split(".")[0] in problems["design"]


def test_a_later_claim_is_required_from_its_own_format(plain, stored):
    claims = {name: plain.claims[name] for name in stored["claims"]}
    problems = synthesis.verify(plain.model_copy(update={"claims": claims})).problems
    assert problems["auxiliary_stability"] == "it is missing"
    assert "stray" in problems_after(plain, "format", 1)["platoon_stability"]


def test_an_auxiliary_system_that_diverges_is_refuted(certify, plain):
    certificate = certify({}, STUDIES / "auxiliary-diverges.toml")
    claim = certificate.claims["auxiliary_stability"]
    assert certificate.failures == ["auxiliary_stability"]
    assert 2.68 <= claim.figures["growth_per_cycle"] < 2.75  # 2.68 with the study's own dwells
    assert "auxiliary_stability" in certificate.counterexamples()
    false = problems_after(plain, "claims.auxiliary_stability", claim.model_dump())
    assert "not shown to diverge" in false["auxiliary_stability"]


def test_the_auxiliary_contraction_is_that_of_the_slowest_channel(plain):
    poles = np.sum([mode["A"] for mode in published_modes()], axis=0)
    least = np.exp(0.3 * poles.max())
    assert least <= plain.claims["auxiliary_stability"].figures["q"] <= 1.002 * least
    problems = problems_after(plain, "claims.auxiliary_stability.witness.q", 0.999 * float(least))
    assert "does not shrink" in problems["auxiliary_stability"]


@pytest.mark.parametrize("seed", range(6))
def test_no_sequence_of_dwells_beats_the_auxiliary_contraction(seed):
    random, modes = np.random.default_rng(seed), full_matrix_modes()
    rates = (random.normal(0, 1.5, (2, 3, 3)) - (1 + seed / 2) * np.eye(3)).round(2)
    modes = [mode | {"A": rate.tolist()} for mode, rate in zip(modes, rates, strict=True)]
    design = Design(read_study("paper", ONE | {"observer.modes": modes}).spec)
    finding = next(find_auxiliary(System(design), {}))
    figures = RULES["auxiliary_stability"].decide(design, finding.status, finding.witness, {})
    dwells = random.choice([0.3, 0.35, 0.4], (200, 3, 2, 1, 1))
    products = [np.linalg.multi_dot(run.reshape(6, 3, 3)) for run in expm(dwells * rates)]
    growths = abs(np.linalg.eigvals(products)).max(axis=1) ** (1 / 3)
    if finding.status == "proved":
        assert growths.max() <= written(figures)["q"] < min(1, 1.1 * growths.max())
    else:
        assert growths.max() > 1


def test_a_hidden_auxiliary_state_hides_no_attack(certify):
    certificate = certify({}, STUDIES / "unused-state.toml")
    assert certificate.verdict == "Certified"
    state = [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    false = {"status": "refuted", "reason": "", "witness": {"hidden": [state]}}
    problems = problems_after(certificate, "claims.observability", false)
    assert problems["observability"] == "it hides no attack"


def test_the_least_average_dwell_is_all_that_the_witness_needs(certify):
    claim = certify({}, STUDIES / "long-dwell.toml").claims["platoon_stability"]
    assert claim.status == "proved"
    assert claim.figures["min_average_dwell"] == pytest.approx(5.65, abs=0.02)


@pytest.mark.parametrize(
    "overrides",
    [
        {"vehicles.actuator_delay": 1.5},
        slow({"vehicles.actuator_delay": 0.5, "platoon.followers": 3, "platoon.predecessors": 3}),
        slow({"vehicles.lag_factors": [1.0, 40.0], "platoon.followers": 2}),
        {"vehicles.actuator_delay": 0.4, "vehicles.gain": 4.0},
        slow({"vehicles.actuator_delay": 2.0, "controller.law": "ploeg"}),
    ],
    ids=range(5),
)
def test_a_platoon_that_is_unstable_as_studied_diverges_in_its_replay(certify, tmp_path, overrides):
    certificate = certify(NO_OBSERVER | overrides)
    assert certificate.claims["loop_stability"].status == "refuted"
    assert growth(replay(certificate, "loop_stability", tmp_path).deviation) > 1000
    boast = {"status": "proved", "reason": ""}
    assert "loop_stability" in problems_after(certificate, "claims.loop_stability", boast)


@pytest.mark.parametrize("seed", range(8))
def test_stability_ends_at_the_delay_margin(seed):
    lag, c0, c1, c2 = np.random.default_rng(seed).uniform([0.1, 0.1, 1, 0], [1, 0.9, 3, 0.9])

    def open_loop(omega):
        s = 1j * omega
        return (c0 + c1 * s + c2 * s * s) / (s * s * (lag * s + 1))

    crossover = brentq(lambda omega: abs(open_loop(omega)) - 1, 1e-3, 1e3)
    margin = np.angle(-open_loop(crossover)) / crossover
    for factor in (0.0, 0.5, 0.999, 1.001, 3.0):
        lag_, delay, *feedback = (rational(float(x)) for x in (lag, factor * margin, c0, c1, c2))
        assert frequency.is_stable(Loop((lag_, lag_), delay, tuple(feedback))) == (factor < 1)


def test_joined_ranges_hold_every_range():
    lows = np.random.default_rng(0).uniform(0.1, 2, 50).tolist()
    ranges = [(rational(low), rational(low * 1.01)) for low in lows]
    few = joined(ranges)
    assert len(few) == 6
    assert all(any(a <= low and high <= b for a, b in few) for low, high in ranges)


def test_the_lag_factor_of_a_replay_is_the_witnesses(certify, tmp_path):
    keys = {"vehicles.lag_factors": [8.0], "uncertainty.lag": 0.6}
    certificate = certify(NO_OBSERVER | keys)
    (tmp_path / "replay.toml").write_text(certificate.counterexamples()["loop_stability"])
    assert jaxplatoon.load(tmp_path / "replay.toml").platoon.lag_factors[0] == pytest.approx(12.8)
    problems = problems_after(certificate, "claims.loop_stability.witness.lag", 100.0)
    assert "no such lag" in problems["loop_stability"]


@pytest.mark.parametrize(("factor", "is_ideal"), [(1.001, True), (0.999, True), (1.01, False)])
def test_a_refutation_stands_while_the_ideal_lag_is_in_range(factor, is_ideal):
    keys = ONE | {"vehicles.lag_factors": [factor], "uncertainty.lag": 0.002}
    spec = read_study("paper", keys).spec
    proved = {"string_gain": {"frozen_gain": 1.0, "switched_gain": 1.008, "min_dwell": 0.0}}
    assert ("string_stability" in superseded(spec, proved)) != is_ideal
    assert not holds_as_it_stands(spec, "string_gain", proved)


def test_a_refutation_of_the_ideal_model_says_so_if_the_vehicles_differ(certify):
    keys = NO_OBSERVER | {"platoon.lags": [3.0, 5.0, 7.0], "vehicles.lag_factors": [0.1]}
    certificate = certify(keys)
    assert certificate.proved["string_gain"]["switched_gain"] == 1
    assert "about the ideal model" in certificate.claims["frozen_stability"].reason
