"""The answers that open a report never say more than was proved or measured."""

from pathlib import Path

import pytest

from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.certificate import read_certificate
from synthesis.report.certify.answers import certificate_verdict, safety, string_stability
from synthesis.report.core.html import render
from synthesis.report.core.page import Answer, Answers, Notice, Page, Section, Step, Verdict
from synthesis.report.core.provenance import provenance
from synthesis.report.simulate.answers import amplification_answer

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def ideal():
    return read_certificate(FIXTURES / "format-1" / "certificate.json")[0]


@pytest.fixture(scope="module")
def guarded():
    return read_certificate(FIXTURES / "format-2" / "certificate.json")[0]


def with_claim(certificate, name, **changes):
    claims = certificate.claims | {name: certificate.claims[name].model_copy(update=changes)}
    return certificate.model_copy(update={"claims": claims})


def test_only_a_proved_margin_is_safe(ideal, guarded):
    assert ideal.certified and safety(ideal).short == "Not proved"
    assert safety(guarded).short == "Proved" and "0.5 m" in safety(guarded).reason
    assert any("cut-in" in each for each in certificate_verdict(guarded).answers.assumptions)
    unproved = with_claim(guarded, "collision_freedom", status="unknown", reason="Too close.")
    assert safety(unproved) == Answer("bad", "Not proved", "Too close.")
    varied = guarded.design | {"vary": {"platoon.headway": {"uniform": [0.1, 2.0]}}}
    assert safety(guarded.model_copy(update={"design": varied})).short == "Proved in part"


@pytest.mark.parametrize(
    ("not_covered", "short"),
    [
        ([], "Proved"),
        (["noise on the links, which has no bounded peak"], "Proved"),
        (["packet loss"], "Proved in part"),
        (["the range of platoon.headway in [vary]"], "Proved in part"),
    ],
)
def test_string_stability_is_proved_only_with_every_option(ideal, not_covered, short):
    assert string_stability(ideal.model_copy(update={"not_covered": not_covered})).short == short


@pytest.mark.parametrize(
    ("switched", "tolerance", "short"),
    [
        (1.0, 0.0, "Proved"),
        (1.05, 0.1, "Within the tolerance"),
        (1.05, 0.0, "In each mode only"),
        (None, 0.0, "In each mode only"),
    ],
)
def test_a_string_gain_above_1_is_not_called_proved(guarded, switched, tolerance, short):
    figures = guarded.claims["string_gain"].figures | {"switched_gain": switched}
    design = guarded.design | {"certify": {"string_tolerance": tolerance}}
    changed = with_claim(guarded, "string_gain", figures=figures)
    changed = changed.model_copy(update={"design": design, "not_covered": []})
    assert string_stability(changed).short == short


def test_a_refutation_is_passed_on(guarded):
    refuted = with_claim(guarded, "string_gain", status="refuted", reason="It amplifies.")
    assert string_stability(refuted) == Answer("bad", "Refuted", "It amplifies.")


def test_a_run_never_proves_string_stability():
    cruising, braking = (read_study("ramp", {"leader.kind": x}).spec for x in ("cruise", "brake"))
    assert amplification_answer([cruising], 0.5, "").short == "Not tested"
    assert amplification_answer([braking], 0.5, "").tone == "plain"
    growing = amplification_answer([braking], 1.5, "")
    assert growing.short == "Growth seen" and "attacks and initial offsets" in growing.reason


def test_the_page_names_what_is_not_judged_and_folds_no_fault():
    answers = Answers(Answer("plain", "<i>", ""), steps=[Step("Then", "<i>")])
    notices = [Notice("Fault", ["one"], "bad"), Notice("Caution", ["two"])]
    verdict, folded = Verdict("plain", "", answers=answers), [Section("Detail", ["three"])]
    page = render(Page("", "", verdict, [], provenance(""), notices, folded))
    shown, _, hidden = page.partition("<details")
    assert "String stable? Better?" in shown and "Not judged" in shown and "<i>" not in page
    assert "Fault" in shown and "Caution" in hidden and "three" in hidden


def test_a_command_in_backticks_is_set_as_code():
    words = "Run `tune`, not `<b>`."
    verdict = Verdict("bad", "", [words], Answers(Answer("bad", "No", words)))
    page = render(Page("", "", verdict, [Section("", [words])], provenance("")))
    assert page.count("Run <code>tune</code>, not `&lt;b&gt;`.") == 3


def test_a_next_step_keeps_the_study_and_its_settings():
    origin = provenance("", arguments=["my study.toml", "--set", "radio.loss=0.1"])
    assert origin.on_study("certify") == "jaxplatoon certify 'my study.toml' --set radio.loss=0.1"
