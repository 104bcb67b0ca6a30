"""Sweeps, comparisons and assessments of a user's own parts."""

import csv
import dataclasses
import json
import shlex

import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
import synthesis
from synthesis.attacks.trials import defences
from tests.plugins.studies import MINE, PLUGIN, SOFT, load, parts, written

GRID = {"vary.controller.parameters.scale": {"grid": [0.5, 1.0, 2.0]}}


def test_a_sweep_of_parts_from_python_gives_each_samples_own_run():
    law, attack = parts.Soft(repeats=2), parts.Pulse(jnp.ones((1, 2)))
    study = dataclasses.replace(load(), controller=law, observer=None, attacks=(attack,))
    result = synthesis.sweep(jaxplatoon.load(study, GRID))
    for scale, gap in zip([0.5, 1.0, 2.0], result.metrics["min_gap"], strict=True):
        alone = dataclasses.replace(study, controller=parts.Soft(scale=jnp.array(scale), repeats=2))
        assert gap == pytest.approx(float(jaxplatoon.simulate(alone).metrics.min_gap), abs=1e-4)
    assert np.diff(np.sort(result.metrics["min_gap"])).min() > 0.01


def test_the_usual_defences_are_those_that_a_study_with_its_own_law_can_run():
    source = load(SOFT | {"controller.gains": []}, "guarded").source
    specs = {each.name: each.spec for each in defences(source, [], source.with_design)}
    assert list(specs) == ["own design", "none", "ploeg", "acc", "observer", "guarded"]
    assert specs["none"].has_own_law and specs["none"].active_sensor
    assert not specs["none"].active_safety and not specs["ploeg"].has_own_law


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_sweep_reports_an_own_metric_and_its_replay_gives_the_same(cli, report_text, tmp_path):
    study = written(tmp_path / "study.toml", MINE, "guarded")
    settings = "--set", "monitor.parameters.patience=2", "--plugin", PLUGIN
    assert cli("sweep", study, *settings, "--samples", 2, "--out", "sweep").status == 0
    light, heavy = rows = rows_of(tmp_path / "sweep/samples.csv")
    assert float(heavy["distance"]) < float(light["distance"]) - 1
    assert float(light["first_alarm_time"]) == pytest.approx(2.0, abs=0.11)
    record = json.loads((tmp_path / "sweep/metrics.json").read_text())
    assert record["metrics"]["distance"]["min"] == float(heavy["distance"])
    assert "distance" in report_text("sweep") and "parts:Draggy" in report_text("sweep")

    worst = record["worst"][0]
    assert cli(*shlex.split(worst["command"])[1:], "--out", "one").status == 0
    replayed = json.loads((tmp_path / "one/metrics.json").read_text())
    assert replayed["distance"] == pytest.approx(float(rows[worst["sample"]]["distance"]))
    position = np.load(tmp_path / "one/trajectory.npz")["state"][:, -1, 0]
    assert replayed["distance"] == pytest.approx(position[-1] - position[0])
    assert "distance" in report_text("one")


def test_a_sweep_resumes_with_its_own_metrics_unless_the_plugin_has_changed(tmp_path):
    study, plugin = written(tmp_path / "study.toml", MINE, "guarded"), tmp_path / "parts.py"
    plugin.write_text(PLUGIN.read_text())
    given = {"checkpoints": tmp_path / "chunks", "plugins": [plugin]}
    first, done = synthesis.sweep(study, 2, **given), []
    again = synthesis.sweep(study, 2, **given, progress=lambda count, _: done.append(count))
    assert done == [2] and again.rows.tobytes() == first.rows.tobytes()
    assert again.worst("distance") == [0, 1]
    plugin.write_text(PLUGIN.read_text().replace("0.1 * learnt", "0.2 * learnt"))
    with pytest.raises(jaxplatoon.InputError, match="differs in the code of your own parts"):
        synthesis.sweep(study, 2, **given)


@pytest.mark.parametrize("name", ["min_gap", "status", "distance"])
def test_refuses_a_metric_whose_name_is_taken(name):
    other = type("Other", (parts.Distance,), {"name": name, "__module__": __name__})
    study = dataclasses.replace(load(), metrics=(parts.Distance(), other()))
    with pytest.raises(jaxplatoon.InputError, match=f"metrics.2.model: the name '{name}' is taken"):
        synthesis.sweep(study)


@pytest.mark.slow
def test_compare_sets_an_own_law_beside_a_baseline(cli, tmp_path):
    study = written(tmp_path / "study.toml", MINE, "guarded")
    compared = cli("compare", study, "--with", "acc", "--plugin", PLUGIN, "--out", "out")
    assert compared.status == 0 and "distance (m)" in compared.out
    runs = json.loads((tmp_path / "out/metrics.json").read_text())
    assert 70 < runs["acc"]["distance"] != runs["own design"]["distance"] < 80


@pytest.mark.slow
def test_assess_scores_own_parts_as_their_replays_do(cli, tmp_path):
    study = written(tmp_path / "study.toml", MINE, "guarded")
    assert cli("assess", study, "--with", study, "--plugin", PLUGIN, "--out", "out").status == 0
    row = rows_of(tmp_path / "out/scorecard.csv")[-1]
    assert cli(*shlex.split(row["replay"])[1:], "--out", "one").status == 0
    replayed = json.loads((tmp_path / "one/metrics.json").read_text())
    for name in ("distance", "min_gap"):
        assert float(row[name]) == pytest.approx(replayed[name], abs=1e-3)
