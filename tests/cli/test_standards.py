"""`assess --suite standards`, and the preset that passes it."""

import csv
import json
import shlex
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import synthesis
from jaxplatoon import load, simulate
from jaxplatoon.study.build.modules import build


def rows_in(folder):
    with Path(folder, "scorecard.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_highway_passes_keeps_its_margin_and_survives_every_attack(cli, report_text):
    assert cli("assess", "highway", "--suite", "standards", "--strict", "--out", "a").status == 0
    rows = rows_in("a")
    assert list(rows[0])[:5] == ["scenario", "requirement", "value", "limit", "passed"]
    assert {row["passed"] for row in rows} == {"True"} and len(rows) > 100
    assert "no test of conformity" in report_text("a")
    certificate = synthesis.certify("highway")
    assert certificate.certified and certificate.proved["collision_freedom"]["margin"] == 0.5
    assert load("highway").platoon.headway <= 1.2
    card = synthesis.assess("highway", against=["guarded"])
    assert card.finished.all() and card["min_gap"].min() >= 0.5


def test_a_failure_has_its_row_its_junit_case_and_a_replay_that_shows_it(cli):
    weak = "--set", "vehicles.max_braking=3", "--set", "standards.time_gap=1.5"
    assert cli("assess", "highway", "--suite", "standards", *weak, "--out", "a").status == 0
    strict = cli("assess", "highway", "--suite", "standards", *weak, "--out", "b", "--strict")
    failed = [row for row in rows_in("b") if row["passed"] == "False"]
    assert strict.status == 1 and f"{len(failed)} of" in strict.out
    assert {row["requirement"] for row in failed} >= {"no collision", "time gap"}
    junit = ElementTree.parse("b/junit.xml").getroot()
    assert int(junit.get("failures")) == len(junit.findall(".//failure")) == len(failed)
    crash = next(row for row in failed if row["requirement"] == "no collision")
    cli(*shlex.split(crash["replay"])[1:], "--out", "c")
    replayed = json.loads(Path("c/metrics.json").read_text())
    assert replayed["collided"] and replayed["min_gap"] == pytest.approx(
        float(crash["value"]), abs=1e-3
    )


def test_the_values_are_the_standards_means_of_a_run_on_its_own():
    result = synthesis.assess("highway", suite="standards")
    title = "ISO 15622: the lead stops from 20 m/s at 2.5 m/s²"
    rows = {row["requirement"]: row for row in result.rows() if row["scenario"] == title}
    _, speed, acceleration = np.asarray(
        simulate(build(result.source(title))).trajectory.state[:, 1:]
    ).T
    for name, signal, lag, ends in (
        ("deceleration", speed, 40, [5, 3.5]),
        ("braking jerk", acceleration, 20, [5, 2.5]),
    ):
        means = (signal[:, :-lag] - signal[:, lag:]) / (0.05 * lag)
        limits = np.interp(np.maximum(speed[:, :-lag], speed[:, lag:]), [5, 20], ends)
        share = rows[name]["value"] / rows[name]["limit"]
        assert share == pytest.approx((means / limits).max(), rel=1e-3) and share > 0.3


def test_other_designs_and_suites_are_refused(cli):
    assert "--design" in cli("assess", "--suite", "standards", "--with", "acc").err
    assert "'attacks' or 'standards'" in cli("assess", "--suite", "iso").err
