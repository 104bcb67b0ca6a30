import csv
import html
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxplatoon.study.io.reader import read_study

# One structure serves every test, so it compiles once.
SHORT = ["ramp", "--set", "run.duration=20", "--set", "run.output_step=0.1"]


def strict_json(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def test_the_files_agree_with_each_other_and_with_the_definitions(cli):
    result = cli("simulate", *SHORT, "--export", "csv", "--export", "mat")
    folder = Path("results/simulate-ramp")
    assert result.status == 0
    assert str(folder / "report.html") in result.out

    run = dict(np.load(folder / "trajectory.npz", allow_pickle=False))
    time, state = run["time"], run["state"]
    assert time == pytest.approx(np.linspace(0, 20, 201))
    assert (state.shape, run["command"].shape) == ((201, 8, 3), (201, 7))
    assert run["links"].tolist() == [[i, i - 1] for i in range(1, 8)]
    assert state[:, 0, 0] == pytest.approx(20 * time)
    assert run["attack"][-1, 3] == pytest.approx(1.15 * np.array([0.35 * 12, 0.35, 0]))

    ideal = np.repeat(state[:, :1], 7, axis=1)
    ideal[..., 0] -= np.arange(1, 8) * (5 + 1.2 * state[:, :1, 1])
    tracking = np.linalg.norm(state[:, 1:] - ideal, axis=-1)
    miss = np.linalg.norm(run["attack"] - run["estimate"], axis=-1)
    expected = {
        "final_tracking_error": tracking[-1].max(),
        "peak_tracking_error": tracking.max(),
        "rms_tracking_error": np.sqrt(np.mean(tracking**2)),
        "min_gap": -np.diff(state[..., 0]).max(),
        "rms_estimation_error": np.sqrt(np.mean(miss**2)),
    }
    metrics = strict_json(folder / "metrics.json")
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert (metrics["status"], metrics["collided"], metrics["collision_time"]) == (
        "ok",
        False,
        None,
    )
    assert run["tracking_error"] == pytest.approx(tracking)

    matlab = scipy.io.loadmat(folder / "trajectory.mat")
    assert all(np.array_equal(matlab[name].squeeze(), array) for name, array in run.items())
    with (folder / "trajectory.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    columns = {
        "time": time,
        "speed_5": state[:, 5, 1],
        "command_7": run["command"][:, 6],
        "gap_1": run["gap"][:, 0],
        "estimate_speed_4_3": run["estimate"][:, 3, 1],
        "estimate_auxiliary3_7_6": run["auxiliary_estimate"][:, 6, 2],
    }
    for name, values in columns.items():
        assert [float(row[name]) for row in rows] == values.tolist()


def test_the_report_holds_the_study_that_remakes_it_and_no_result_is_overwritten(cli):
    earlier = Path("results/simulate-ramp/report.html")
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier")
    assert cli("simulate", *SHORT, "--set", "run.seed=41").status == 0
    assert earlier.read_text() == "earlier"

    page = Path("results/simulate-ramp-2/report.html").read_text()
    assert "jaxplatoon simulate ramp --set run.duration=20" in page
    assert "seed 41" in page
    Path("again.toml").write_text(html.unescape(re.search(r'(?s)"study">(.*?)</pre>', page)[1]))
    settings = {"run.duration": 20, "run.output_step": 0.1, "run.seed": 41}
    assert read_study("again.toml").spec == read_study("ramp", settings).spec


def test_a_collision_is_given_with_its_time_and_pair_and_caveats_follow(cli):
    attack = ["attacks.1.slope=60", "attacks.1.links=[[3, 2]]", "attacks.1.end=15"]
    result = cli("simulate", *SHORT, "--out", ".", *(f"--set={each}" for each in attack))
    run, metrics = np.load("trajectory.npz"), strict_json("metrics.json")
    sample, ahead = np.argwhere(np.diff(run["state"][..., 0]) >= 0)[0]
    time, gaps = metrics["collision_time"], np.diff(run["state"][..., 0])[:, ahead]
    around = slice(sample - 1, sample + 1)
    assert result.status == 0 and metrics["collision_follower"] == ahead + 1
    assert time == pytest.approx(np.interp(0, gaps[around], run["time"][around]), abs=2e-3)
    sample, vehicle = np.argwhere(run["state"][..., 1] < -1e-3)[0]
    for text in (result.out, Path("report.html").read_text()):
        assert f"vehicle {ahead + 1} hits vehicle {ahead} at {time:g} s" in text
        assert "stops at once, at 15 s" in text
        assert f"Vehicle {vehicle} is the first to reverse, at {run['time'][sample]:g} s" in text


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_diverged_run_says_so_and_still_reports(cli):
    gains = "controller.gains=[[0.5, -2, 0.5], [0.5, -2, 0.5], [0.5, -2, 0.5]]"
    Path("trajectory.csv").touch()
    result = cli("simulate", *SHORT, "--set", gains, "--out", ".")
    assert result.status == 1
    assert "The run diverged" in result.out
    assert "The run diverged" in Path("report.html").read_text()
    assert strict_json("metrics.json")["status"] == "diverged"
    assert "trajectory.csv is left from an earlier run" in result.err
