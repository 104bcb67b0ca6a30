import hashlib
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.certificate import read_certificate
from synthesis.certificates.checker.rules import rules_of

RULES = rules_of(3)


@pytest.fixture
def issue(monkeypatch, stored_certificate):
    """Stands the stored certificate in for the search, which has its own tests."""

    def patch(**changes):
        certificate = read_certificate(stored_certificate)[0].model_copy(update=changes)
        monkeypatch.setattr("synthesis.certify", lambda source: certificate)
        return certificate

    return patch


def test_a_certified_design_gets_its_files_and_a_full_report(cli, issue, report_text):
    claims = issue().claims
    result = cli("certify", "--out", "out", "--export", "mat")
    assert result.status == 0
    assert result.out.startswith("Certified\n") and "out/report.html" in result.out
    assert {path.name for path in Path("out").iterdir()} == {
        "certificate.json",
        "design.mat",
        "report.html",
    }
    text = report_text("out")
    assert text.startswith("Certified 1.2 s Time gap ≤ 1 Proved L2 string gain")
    assert all(RULES[name].statement in text and claims[name].reason in text for name in RULES)
    estimation, spacing = claims["estimation_bound"].figures, claims["spacing_bound"].figures
    assert "{c_e} {gain} {attained}".format(**estimation) in text
    assert " ".join(map(str, spacing["gap_loss"])) in text
    assert "Numerical evidence, on which no proof rests" in text
    page = Path("out/report.html").read_text()
    assert page.count("<figure>") == 4 and page.count("<details") == page.count("<details open")
    digest = hashlib.sha256(Path("out/certificate.json").read_bytes()).hexdigest()
    assert digest in page and digest in cli("verify", "out/certificate.json").out

    design, spec = loadmat("out/design.mat"), read_study("paper").spec
    assert design["gains"].tolist() == spec.controller.gains
    assert design["Lx"][:, :, 1].tolist() == np.diag(spec.observer.modes[1].Lx).tolist()
    assert design["verdict"].item() == "Certified"


def test_an_option_that_no_theorem_covers_is_said_first(cli, report_text, monkeypatch):
    monkeypatch.setattr("synthesis.report.certify.effects.probe", lambda certificate: None)
    limited = ["--set", "platoon.followers=1", "--set", "vehicles.max_braking=8"]
    result = cli("certify", *limited, "--out", "out")
    assert result.status == 0
    for text in (" ".join(result.out.split()), report_text("out")):
        assert text.startswith("Proved for the ideal model only")
        assert text.index("limits on acceleration or braking") < text.index("observability")
        assert "Certified" not in text


def test_a_refutation_exits_1_and_the_printed_command_replays_it(cli, report_text):
    short = ["--set", "platoon.headway=0.5", "--set", "platoon.followers=1"]
    result = cli("certify", *short, "--set", "controller.defence=none", "--out", "my folder")
    assert result.status == 1
    assert result.out.startswith("Not certified\n")
    assert report_text("my folder").startswith("Not certified")
    claims = json.loads(Path("my folder/certificate.json").read_text())["claims"]
    refuted = {name for name, claim in claims.items() if claim["status"] == "refuted"}
    commands = dict(re.findall(r"counterexample to (\w+): (.*)", result.out))
    assert commands.keys() == refuted and "frozen_string_stability" in refuted

    recheck = cli("verify", "my folder/certificate.json")
    assert recheck.status == 1 and "frozen_string_stability (refuted)" in recheck.out

    replay = shlex.split(commands["frozen_string_stability"])[1:]
    assert cli(*replay, "--out", "replay").status == 0
    acceleration = np.load("replay/trajectory.npz")["state"][..., 2]
    leader, follower = abs(acceleration[len(acceleration) // 2 :]).max(axis=0)
    assert follower > leader


def test_a_baseline_is_not_certified_and_an_old_counterexample_is_pointed_out(cli, report_text):
    Path("counterexample-string_stability.toml").touch()
    arguments = ["certify", "--set", "controller.law=acc", "--out", "."]
    assert cli(*arguments).status == 2
    result = cli(*arguments, "--force")
    assert result.status == 1
    assert "counterexample-string_stability.toml is left from an earlier run" in result.err
    assert "Ploeg's CACC" in report_text(".") and "This design" not in report_text(".")


def test_strict_exits_1_for_what_is_not_covered(cli, issue, monkeypatch):
    monkeypatch.setattr("synthesis.report.certify.effects.probe", lambda certificate: None)
    issue(not_covered=["packet loss"])
    result = cli("certify", "--strict", "--out", "out")
    assert result.status == 1 and "--strict fails" in result.out
