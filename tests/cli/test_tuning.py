"""`tune` and `tradeoff`. One real tuning runs, and the other cases are derived from its result."""

import csv
import dataclasses
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.io import loadmat

import synthesis
from jaxplatoon.study.io.reader import read_study
from synthesis.cli import run
from synthesis.report.tune.trade_offs import trade_off_figures
from synthesis.tuning.result import Budget

LOADS_JAX = """
import json, sys
from synthesis.cli import run
print([run(line) for line in json.loads(sys.argv[1])], "jax" in sys.modules)
"""


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """The exit status, the folder and the verb's result."""
    folder, results, tune = tmp_path_factory.mktemp("tune"), [], synthesis.tune

    def watched(*arguments, **options):
        results.append(tune(*arguments, **options))
        return results[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
        patch.setattr("synthesis.tune", watched)
        status = run(["tune", "--set", "tune.steps=20", "--out", str(folder)])
    return status, folder, results[0]


@pytest.fixture
def tuned(real):
    return real[2]


@pytest.fixture
def over_budget(tuned):
    budgets = {
        "command": Budget("The largest command", "tune.budget.command", 2.0, 2.2),
        "estimation_noise": Budget("The noise", "tune.budget.noise", 0.01, 0.03),
    }
    return dataclasses.replace(tuned, budgets=tuned.budgets | budgets)


def test_the_files_hold_one_certified_design(real, cli):
    status, folder, tuned = real
    assert status == 0
    assert {path.name for path in folder.iterdir()} == {
        "certificate.json",
        "checkpoint.npz",
        "design.mat",
        "design.toml",
        "metrics.json",
        "report.html",
    }
    design = folder / "design.toml"
    assert cli("verify", folder / "certificate.json", "--design", design).status == 0
    gains = read_study(design).spec.controller.gains
    assert loadmat(folder / "design.mat")["gains"].tolist() == gains
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["certified"] is True and metrics["losses"] == tuned.losses
    assert metrics["after"]["cases"] == tuned.after.cases
    assert metrics["before"]["worst_attack"] == tuned.worst_attack["before"]


def test_the_report_opens_with_the_verdict_and_shows_the_results(real, report_text):
    _, folder, tuned = real
    text = report_text(folder)
    assert text.startswith("Certified 1.2 s Time gap")
    for case, name in (("ramp", "late_rms_tracking_error"), ("braking", "rms_spacing_error")):
        assert f"{tuned.before.cases[case][name]:.4g} {tuned.after.cases[case][name]:.4g}" in text
    assert all(attack[1:] in text for attack in tuned.held_out)
    assert all(budget.key in text for budget in tuned.budgets.values())
    assert " ".join(map(repr, tuned.source.spec.controller.gains[0])) in text
    assert (folder / "report.html").read_text().count("<figure>") == 10


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_uncertified_design_from_a_diverging_start(cli, monkeypatch, over_budget, report_text):
    def blown_up(run):
        growth = np.where(run.time < 20, 10 ** run.time.clip(0, 20), np.nan)[:, None, None]
        return dataclasses.replace(run, deviation=run.deviation * growth)

    runs = {case: blown_up(run) for case, run in over_budget.before.runs.items()}
    numbers = dataclasses.asdict(dataclasses.replace(over_budget.before, runs={}))
    before = jax.tree.map(lambda figure: figure * np.nan, numbers) | {"runs": runs}
    worst = {"before": {"gap_loss": 0.5, "estimation_error": np.inf}}
    result = dataclasses.replace(
        over_budget,
        before=type(over_budget.before)(**before),
        worst_attack=over_budget.worst_attack | worst,
    )
    monkeypatch.setattr("synthesis.tune", lambda *_, **__: result)
    outcome = cli("tune", "--out", "out")
    assert outcome.status == 1
    for text in (" ".join(outcome.out.split()), report_text("out")):
        assert text.startswith("Not certified The binding constraint: The noise is 0.03")
        assert "tune.budget.command" in text and "diverges → 0." in text
        assert "Certified" not in text and not re.search(r"\b(nan|inf)\b", text)
    assert "No longer diverges" in report_text("out")
    assert "Worst attack of unit rate Gap lost (m) 0.5" in report_text("out")
    assert Path("out/design.toml").read_text().startswith("# UNCERTIFIED")
    assert loadmat("out/design.mat")["verdict"].item() == "Not certified"
    assert json.loads(Path("out/metrics.json").read_text())["certified"] is False


def test_ctrl_c_prints_the_command_that_resumes(cli, monkeypatch):
    calls = []

    def interrupted(source, *, checkpoint, resume, progress):
        calls.append((source.spec, checkpoint, resume))
        progress("Tuning", 1, 20)
        checkpoint.touch()
        raise KeyboardInterrupt

    monkeypatch.setattr("synthesis.tune", interrupted)
    first = cli("tune", "ramp", "--set", "platoon.lags=[0.2, 0.6, 1.1]", "--force")
    assert first.status == 130 and "Tuning" in first.err
    command = shlex.split(re.search("To go on later: jaxplatoon (.*)", first.err)[1])
    assert cli(*command).status == 130
    spec, checkpoint, _ = calls[0]
    assert calls == [(spec, checkpoint, False), (spec, checkpoint, True)]
    afresh = cli(*command[:-1])
    assert afresh.status == 2 and "--resume" in afresh.err


def test_bad_input_is_refused_before_jax_loads(tmp_path):
    too_many = f"observer.dwell_sets={[[0.1 + k / 100 for k in range(40)]] * 2}"
    named = {
        "needs --out": ["tune", "--resume"],
        "holds no checkpoint": ["tune", "--resume", "--out", "absent"],
        "steps": ["tune", "--set", "tune.stpes=3"],
        "judge a baseline": ["tune", "--set", "controller.law=ploeg"],
        "--coordinator": ["tune", "--processes", "2"],
        "certificates cover at most": ["certify", "--set", too_many],
        "controller.gains": ["certify", "--set", "controller.gains=[]"],
        "--rate": ["attack", "--rate", "nan"],
        "--aim": ["attack", "--rate", "1", "--aim", "comfort"],
        "--noise": ["tradeoff", "--noise", "0"],
        "--headway": ["tradeoff", "--headway", "-1"],
    }
    command = [sys.executable, "-c", LOADS_JAX, json.dumps(list(named.values()))]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert result.stdout == f"{[2] * len(named)} False\n"
    assert [words for words in named if words not in result.stderr] == []
    assert not list(tmp_path.iterdir())


def test_tradeoff_writes_each_point_and_marks_the_uncertified(
    cli, monkeypatch, tuned, over_budget, report_text
):
    def tune(source, progress):
        return over_budget if source.spec.tune.budget.noise == 0.5 else tuned

    monkeypatch.setattr(sys.modules[synthesis.trade_offs.__module__], "tune", tune)
    result = cli("tradeoff", "--noise", 2, "--noise", 0.5, "--headway", 1.2, "--out", "out")
    assert result.status == 1
    with Path("out/tradeoffs.csv").open() as file:
        rows = {row["folder"]: row for row in csv.DictReader(file)}
    certified = {name: row["certified"] for name, row in rows.items()}
    assert certified == {"noise-2.0": "True", "noise-0.5": "False", "headway-1.2": "True"}
    assert float(rows["noise-2.0"]["command"]) == tuned.after.budgeted["command"]
    assert Path("out/noise-0.5/design.toml").read_text().startswith("# UNCERTIFIED")
    point = Path("out/headway-1.2")
    assert cli("verify", point / "certificate.json", "--design", point / "design.toml").status == 0
    assert report_text("out").startswith("Not certified: 1 of 3 points")
    assert "noise-0.5: The noise is 0.03" in result.out
    assert Path("out/noise.png").read_bytes().startswith(b"\x89PNG")

    again = cli("tradeoff", "--headway", 1.2, "--out", "out", "--force")
    assert again.status == 0 and again.out.startswith("Certified: 1 point")
    assert "noise.png is left" in again.err and "noise-0.5/design.toml is left" in again.err


def test_an_uncertified_point_is_off_the_line_and_has_its_own_mark(tuned, over_budget):
    result = synthesis.TradeOffs({1.0: tuned, 0.5: over_budget, 2.0: tuned}, {})
    lines = trade_off_figures(result)["noise"].axes[0].lines
    assert [(line.get_label(), len(line.get_xdata()), line.get_marker()) for line in lines] == [
        ("Every claim proved", 2, "o"),
        ("Not certified", 1, "X"),
    ]
