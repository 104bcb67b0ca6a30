"""`assess`: its catalogue, its defences, and its scores against runs made one at a time."""

import csv
import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import synthesis
from jaxplatoon import InputError, load, simulate
from jaxplatoon.study.io.reader import read_study
from synthesis.attacks.trials import defences, trials
from synthesis.cli import run


def usual_defences(study, changes=None):
    own = read_study(study, changes)
    return {each.name: each for each in defences(own, [], own.with_design)}


@pytest.mark.parametrize("study", ["guarded", "paper"])
def test_every_trial_is_a_valid_study(study):
    source = usual_defences(study)["guarded"]
    planned = trials(source.spec)
    specs = [source.changed(trial.settings(source.spec)).spec for trial in planned]
    assert len({repr(spec) for spec in specs}) == len(planned) > 200
    catalogues = {trial.threat.catalogue for trial in planned}
    assert catalogues >= {"VeReMi", "F2MD", "ComFASE", "Insider", "Eslami and Yu"}
    assert any(trial.threat.jams for trial in planned) == (study == "guarded")


@pytest.mark.parametrize("study", ["guarded", "paper"])
def test_only_the_last_of_the_usual_defences_has_the_guard(study):
    found = usual_defences(study)
    assert list(found) == ["none", "msr", "ploeg", "acc", "observer", "guarded"]
    guards = [(bool(each.spec.active_safety), each.spec.runs_monitor) for each in found.values()]
    assert guards == [(False, False)] * 5 + [(True, True)]


def test_a_platoon_at_rest_and_an_unknown_defence_are_bad_input():
    with pytest.raises(InputError, match="platoon.cruise_speed"):
        usual_defences("paper", {"platoon.cruise_speed": 0.0})
    with pytest.raises(InputError, match="plog"):
        synthesis.assess("guarded", ["plog"])


def test_an_impersonator_sends_the_packet_of_the_vehicle_ahead_of_it():
    attack = {"kind": "impersonate", "links": [[2, 1]], "start": 1.0}
    tables = {"platoon.followers": 2, "controller.defence": "none", "run.duration": 2.0}
    run = jax.device_get(simulate(load("paper", tables | {"attacks": [attack]})).trajectory)
    late = run.time > 1.01
    expected = run.state[late, 0] - run.state[late, 1]
    np.testing.assert_allclose(run.attack[late, 1], expected, rtol=0, atol=1e-9)
    assert not run.attack[run.time < 0.99].any()


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    """The monitor with the filter off, beside no defence."""
    folder = tmp_path_factory.mktemp("assess") / "out"
    words = ["assess", "guarded", "--set", "safety.enabled=false", "--with", "none"]
    assert run([*words, "--out", str(folder)]) == 0
    with (folder / "scorecard.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    return folder, rows[: len(rows) // 2], rows[len(rows) // 2 :]


@pytest.mark.slow
def test_with_the_monitor_alone_no_attack_collides_in_cruising(assessed):
    folder, _, _ = assessed
    watched, bare = json.loads((folder / "metrics.json").read_text()).values()
    assert watched["collisions_in_cruising"] == 0 < bare["collisions_in_cruising"]
    assert watched["unfinished"] == 0 and watched["detected"] > watched["runs"] / 2
    assert "jaxplatoon simulate" in (folder / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("defence", [0, 1])
def test_a_rows_command_replays_its_run(assessed, defence, tmp_path):
    rows = [row for row in assessed[1 + defence] if row["attack"] == "Drifting position"]
    row = min(rows, key=lambda each: float(each["min_gap"]))
    assert run([*shlex.split(row["replay"])[1:], "--out", str(tmp_path / "replay")]) == 0
    metrics = json.loads(Path(tmp_path, "replay", "metrics.json").read_text())
    assert metrics["min_gap"] == pytest.approx(float(row["min_gap"]), abs=1e-3)
    for name in ("min_time_to_collision", "peak_acceleration", "peak_jerk"):
        assert metrics[name] == pytest.approx(float(row[name]), rel=1e-2)
    if defence == 1:
        assert metrics["collision_time"] == pytest.approx(float(row["collision_time"]), abs=1e-3)
    else:
        delay = metrics["first_alarm_time"] - float(row["onset"])
        assert delay == pytest.approx(float(row["detection_delay"]))


def test_a_guarded_design_is_named_as_guarded(tmp_path):
    own, file = read_study("paper"), tmp_path / "mine.toml"
    file.write_text('extends = "paper"')
    found = defences(own, [f"{file}+guard", str(file)], own.with_design)[1:]
    assert [(x.name, bool(x.spec.active_safety)) for x in found] == [
        ("mine+guard", True),
        ("mine", False),
    ]


def test_followers_that_hear_only_the_leader_get_a_filter_and_no_monitor():
    star = {"platoon.followers": 3, "platoon.links": [[1, 0], [2, 0], [3, 0]], "initial": {}}
    own = read_study("paper", star)
    found = {each.name: each for each in defences(own, ["guarded", "msr"], own.with_design)}
    assert found["guarded"].spec.active_safety and not found["guarded"].spec.runs_monitor
    assert len(found["msr"].spec.links) == 6


def test_an_alarm_before_the_onset_is_no_detection():
    source = read_study("guarded")
    trial = next(each for each in trials(source.spec) if each.onset)
    alarms = trial.onset + np.array([[-1.0, 0.5, 0.5]])
    columns = {"first_alarm_time": alarms, "status": np.array([[0, 0, 2]])}
    card = synthesis.Scorecard((source,), (trial,) * 3, columns)
    np.testing.assert_array_equal(card["detection_delay"], [[np.nan, 0.5, np.nan]])
