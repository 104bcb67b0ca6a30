"""The answers that open a report never say more than was proved or measured."""

from pathlib import Path

import pytest

from jaxplatoon.study.io.reader import as_document, read_study
from synthesis.certificates.checker.certificate import read_certificate
from synthesis.report.certify.answers import certificate_verdict, safety, string_stability
from synthesis.report.core.html import render
from synthesis.report.core.page import (
    Answer,
    Answers,
    Heading,
    Notice,
    Page,
    Section,
    Step,
    Verdict,
)
from synthesis.report.core.provenance import provenance
from synthesis.report.simulate.answers import amplification_answer

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def ideal():
    return read_certificate(FIXTURES / "format-3" / "certificate.json")[0]


@pytest.fixture(scope="module")
def guarded():
    return read_certificate(FIXTURES / "format-3" / "guarded-certificate.json")[0]


def with_claim(certificate, name, **changes):
    claims = certificate.claims | {name: certificate.claims[name].model_copy(update=changes)}
    return certificate.model_copy(update={"claims": claims})


def test_only_a_proved_margin_is_safe(ideal, guarded):
    assert ideal.certified and safety(ideal).short == "Unknown"
    assert safety(guarded).tone == "good" and "0.5 m" in safety(guarded).reason
    assert any("cuts in" in each for each in certificate_verdict(guarded).answers.assumptions)
    unproved = with_claim(guarded, "collision_freedom", status="unknown", reason="Too close.")
    assert safety(unproved) == Answer("caution", "Unknown", "Too close.")
    varied = guarded.design | {"vary": {"platoon.headway": {"uniform": [0.1, 2.0]}}}
    answer = safety(guarded.model_copy(update={"design": varied}))
    assert answer.tone == "caution" and "platoon.headway" in answer.leaves_out[0]


@pytest.mark.parametrize(
    ("changes", "left_out"),
    [
        ({}, []),
        ({"noise.enabled": True}, []),
        ({"radio": {"rate": 10.0, "loss": 0.1}}, ["packets in place", "packet loss"]),
        ({"vary": {"platoon.headway": {"uniform": [1.0, 2.0]}}}, ["the range of platoon.headway"]),
    ],
)
def test_string_stability_is_green_only_with_every_option(ideal, changes, left_out):
    design = as_document(read_study("paper", changes).spec)
    answer = string_stability(ideal.model_copy(update={"design": design}))
    assert (answer.short, answer.tone) == ("Proved", "caution" if left_out else "good")
    assert all(x.startswith(y) for x, y in zip(answer.leaves_out, left_out, strict=True))


@pytest.mark.parametrize(
    ("gain", "tolerance", "short", "words"),
    [
        (1.0, 0.0, "Proved", "does not grow"),
        (1.05, 0.1, "Proved", "within the tolerance"),
        (1.05, 0.0, "Unknown", "the bound 1.05"),
    ],
)
def test_a_string_gain_above_1_is_not_called_no_growth(guarded, gain, tolerance, short, words):
    figures = guarded.claims["string_gain"].figures | {"mean_square_gain": gain}
    design = guarded.design | {"certify": {"string_tolerance": tolerance}}
    changed = with_claim(guarded, "string_gain", figures=figures)
    answer = string_stability(changed.model_copy(update={"design": design}))
    assert answer.short == short and words in answer.reason


def test_a_refutation_is_passed_on(guarded):
    refuted = with_claim(guarded, "string_gain", status="refuted", reason="It amplifies.")
    assert string_stability(refuted) == Answer("bad", "Refuted", "It amplifies.")


def test_a_run_never_proves_string_stability():
    cruising, braking = (read_study("ramp", {"leader.kind": x}).spec for x in ("cruise", "brake"))
    assert amplification_answer([cruising], 0.5, "").short == "Not tested"
    assert amplification_answer([braking], 0.5, "").tone == "plain"
    growing = amplification_answer([braking], 1.5, "")
    assert growing.short == "Growth seen" and "attacks and initial offsets" in growing.reason


def rendered(verdict, **parts):
    return render(Page("", "", Heading(""), verdict, provenance(""), **parts))


def test_the_page_leaves_out_what_is_not_judged_and_folds_only_detail():
    safe = Answer("plain", "<i>", "", leaves_out=["hail"])
    verdict = Verdict("plain", "", answers=Answers(safe, steps=[Step("Then", "<i>")]))
    notices = [Notice("Fault", ["one"], "bad"), Notice("Caution", ["two"])]
    page = rendered(verdict, notices=notices, folded=[Section("Detail", ["three"])])
    shown, _, hidden = page.partition("<details")
    assert "String stable?" not in page and "<i>" not in page
    assert all(words in shown for words in ("Fault", "Caution", "leaves out hail"))
    assert "three" in hidden


def test_a_command_in_backticks_is_set_as_code():
    words = "Run `tune`, not `<b>`."
    verdict = Verdict("bad", "", [words], Answers(Answer("bad", "No", words)))
    page = rendered(verdict, sections=[Section("", [words])])
    assert page.count("Run <code>tune</code>, not `&lt;b&gt;`.") == 3


def test_a_next_step_keeps_the_study_and_its_settings():
    origin = provenance("", arguments=["my study.toml", "--set", "radio.loss=0.1"])
    assert origin.on_study("certify") == "jaxplatoon certify 'my study.toml' --set radio.loss=0.1"
