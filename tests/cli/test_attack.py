import dataclasses
import json
from pathlib import Path

import pytest

import synthesis
from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.certificate import read_certificate

RATE = 0.25


@pytest.fixture(scope="module")
def worst():
    return synthesis.worst_attack(read_study("paper", {"run.duration": 6.0}), RATE)


@pytest.fixture
def attack(cli, monkeypatch, stored_certificate):
    """Runs the command on an attack that is already found, with the stored certificate."""
    certificate = read_certificate(stored_certificate)[0]

    def invoke(found, certify=lambda source: certificate):
        monkeypatch.setattr("synthesis.worst_attack", lambda *_: found)
        monkeypatch.setattr("synthesis.report.attack.summary.certify", certify)
        result = cli("attack", "--rate", RATE, "--out", "out")
        return result, json.loads(Path("out/metrics.json").read_text()), certificate.claims

    return invoke


def test_the_files_replay_the_attack_and_show_it_beside_the_bounds(attack, worst, report_text):
    result, metrics, claims = attack(worst)
    assert result.status == 0
    assert "jaxplatoon simulate out/study.toml" in result.out
    Path("out").rename("moved")
    assert 'file = "attack.csv"' in Path("moved/study.toml").read_text()
    assert read_study("moved/study.toml").spec == worst.source.spec

    bounds, text = metrics["bounds"], report_text("moved")
    assert bounds["gap_loss"] == RATE * claims["spacing_bound"].figures["gap_loss"][-1]
    assert bounds["estimation_error"] == RATE * claims["estimation_bound"].figures["gain"]
    assert all(0 < metrics[name] < bound for name, bound in bounds.items())
    assert text.startswith(f"At rate {RATE}, the worst attack found leaves a minimum gap of")
    assert f"{bounds['gap_loss']:.6g}" in text
    assert "does not hold for this study, which has initial offsets" in text


def test_it_says_when_the_bounds_do_not_cover_the_study(attack, worst, report_text):
    def refuse(source):
        raise InputError("observer.dwell_sets: too many")

    source = worst.source.changed({"vehicles.actuator_delay": 0.1})
    result, metrics, _ = attack(dataclasses.replace(worst, source=source), refuse)
    assert result.status == 0
    assert set(metrics["bounds"].values()) == {None}
    assert metrics["not_covered"] == ["actuator delay"]
    for text in (result.out, report_text("out")):
        assert "ideal model only" in text and "observer.dwell_sets: too many" in text
