import json
from pathlib import Path

import pytest

from jaxplatoon import load, simulate

SETTINGS = {"run.duration": 20, "run.output_step": 0.1, "attacks.1.slope": 4}
SHORT = ["ramp", *(f"--set={key}={value}" for key, value in SETTINGS.items())]


def test_each_run_has_the_metrics_of_its_own_study(cli):
    Path("wide.toml").write_text('extends = "paper"\nplatoon.headway = 1.25\n')
    result = cli("compare", *SHORT, "--with", "none", "--with", "wide.toml", "--out", "out")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert result.status == 0

    changes = {
        "own design": {},
        "none": {"controller.defence": "none"},
        "wide": {"platoon.headway": 1.25},
    }
    assert list(metrics) == list(changes)
    for name, change in changes.items():
        expected = simulate(load("ramp", SETTINGS | change)).metrics
        assert metrics[name]["min_gap"] == pytest.approx(expected.min_gap)
        assert metrics[name]["rms_tracking_error"] == pytest.approx(expected.rms_tracking_error)
    assert [run["collided"] for run in metrics.values()] == [False, True, False]
    for text in (result.out, Path("out/report.html").read_text()):
        assert "1 of 3 runs collide" in text
        assert "With “none”, vehicle" in text
        assert "time gaps differ" in text and "need a closer look" in text


def test_a_diverged_design_exits_1_and_its_name_stays_text(cli):
    name = "_<b>$x^$[red]車"
    gains = "controller.gains = [[0.5, -2, 0.5], [0.5, -2, 0.5], [0.5, -2, 0.5]]"
    Path(f"{name}.toml").write_text(f'extends = "paper"\n{gains}\n')
    result = cli("compare", *SHORT, "--with", f"{name}.toml", "--out", "out")
    assert result.status == 1
    assert f"With “{name}”: The run diverged" in result.out
    assert name not in Path("out/report.html").read_text()
    assert json.loads(Path("out/metrics.json").read_text())[name]["status"] == "diverged"


@pytest.mark.parametrize(
    ("arguments", "mend"),
    [
        ([], "--with"),
        (["--with", "pleog"], "ploeg"),
        (["--with", "acc", "--set", "platoon.headway=0"], "--with acc: platoon.headway"),
        (["--with", "none", "--set", "controller.gains=[]"], "controller.gains"),
    ],
)
def test_what_cannot_be_compared_is_refused(cli, arguments, mend):
    result = cli("compare", *arguments)
    assert result.status == 2
    assert mend in result.err
