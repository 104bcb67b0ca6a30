"""`tune` and `attack` on platoons with delays, radios and a guard. Each compiles for minutes."""

import json
from pathlib import Path

import pytest

from jaxplatoon.study.io.reader import read_study
from synthesis.tuning import optimiser

pytestmark = pytest.mark.slow
BRIEFLY = ("--set", "tune.steps=10")


def read(path):
    return json.loads(Path(path).read_text())


def test_the_trucks_are_refused_below_the_headway_at_which_they_are_certified(cli, report_text):
    trucks = ("tune", "trucks", *BRIEFLY)
    refused = cli(*trucks, "--set", "platoon.headway=0.6", "--out", "refused")
    named = read("refused/metrics.json")["certifiable_headway"]
    assert refused.status == 1 and 0.6 < named <= 0.78
    assert f"The shortest that can be certified is {named:g} s" in " ".join(refused.out.split())
    assert Path("refused/design.toml").read_text().startswith("# UNCERTIFIED")

    assert cli(*trucks, "--shortest-headway", "--out", "shortest").status == 0
    headway = read_study("shortest/design.toml").spec.platoon.headway
    assert headway == pytest.approx(named, abs=0.011)
    figures = read("shortest/certificate.json")["claims"]["string_gain"]["figures"]
    assert figures["frozen_gain"] == 1
    swept = read("shortest/metrics.json")["shortest_headways"]
    assert swept["tuned"] <= headway and swept["ploeg_nominal"] == pytest.approx(0.94, abs=0.01)
    assert "Ploeg, robust" in report_text("shortest")


def test_a_guarded_platoon_is_tuned_and_proved_free_of_collisions(cli):
    assert cli("tune", "guarded", *BRIEFLY, "--out", "out").status == 0
    assert read("out/certificate.json")["claims"]["collision_freedom"]["status"] == "proved"
    assert read("out/metrics.json")["after"]["cases"]["study"]["min_gap"] >= 0.5
    assert cli("verify", "out/certificate.json", "--design", "out/design.toml").status == 0


def test_the_worst_attack_on_a_guarded_platoon_keeps_the_proved_margin(cli, report_text):
    short = ("--set", "run.duration=15", "--set", "platoon.followers=2")
    assert cli("attack", "guarded", *short, "--rate", 5, "--out", "out").status == 0
    metrics = read("out/metrics.json")
    assert metrics["margin"] == 0.5 <= metrics["min_gap"] < metrics["unattacked_min_gap"] - 0.1
    assert "proved to keep every gap at 0.5 m or more" in report_text("out")


def test_the_adaptive_method_trains_through_diffrax(cli, monkeypatch):
    step, integrators = optimiser.step, set()

    def watched(task, *arguments):
        integrators.add(type(task.training.choice.integrator).__name__)
        return step(task, *arguments)

    monkeypatch.setattr(optimiser, "step", watched)
    small = ("--set", "platoon.followers=2", "--set", "tune.scenarios=2")
    assert cli("tune", "--set", "run.method=adaptive", *small, *BRIEFLY, "--out", "out").status == 0
    assert integrators == {"Diffrax"} and min(read("out/metrics.json")["losses"]) < -1
