import dataclasses
import json
from pathlib import Path

import pytest

from synthesis.analysis import experiments

# From an independent RK4 integration with the published noise, to more digits than the paper's.
INTEGRATED = {
    "low_frequency.resilient_final_tracking_error": 4.9998,
    "low_frequency.uncompensated_final_tracking_error": 140.1821,
    "ramp.resilient_final_tracking_error": 1.5560,
    "ramp.uncompensated_final_tracking_error": 105.4475,
    "single_link.resilient_rms_5": 0.4496,
    "single_link.resilient_rms_7": 0.2396,
    "single_link.uncompensated_rms_6": 0.9934,
    "single_link.resilient_largest_ratio": 0.7362,
    "single_link.resilient_final_tracking_error": 0.7788,
    "msr.resilient_steady_error": 0.3132,
    "msr.msr_steady_error": 83.045,
}


@pytest.fixture(scope="module")
def runs():
    return experiments.run_experiments()


def test_the_paper_is_reproduced(cli, monkeypatch, runs):
    monkeypatch.setattr(experiments, "run_experiments", lambda on_run: runs)
    result = cli("reproduce")
    folder = Path("results/reproduce")
    metrics = json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert (result.status, metrics["reproduced"]) == (0, True)
    ours = {name: metrics["numbers"][name]["ours"] for name in INTEGRATED}
    assert ours == pytest.approx(INTEGRATED, abs=1.5e-4, rel=1e-4)
    assert [file.read_bytes()[:4] for file in folder.glob("*.png")] == [b"\x89PNG"] * 5
    assert [file.read_bytes()[:4] for file in folder.glob("*.pdf")] == [b"%PDF"] * 5
    assert (folder / "report.html").read_text().count("<figure>") == 5


def test_a_mismatch_is_named_and_exits_1(cli, monkeypatch, runs):
    undefended = dataclasses.replace(runs.ramp, resilient=runs.ramp.rival)
    wrong = dataclasses.replace(runs, ramp=undefended)
    monkeypatch.setattr(experiments, "run_experiments", lambda on_run: wrong)
    monkeypatch.setattr("synthesis.cli.reproduce.FIGURES", ())
    result = cli("reproduce", "--out", ".")
    numbers = json.loads(Path("metrics.json").read_text())["numbers"]
    assert result.status == 1
    assert "Not reproduced: 2 of" in result.out
    assert [name for name, each in numbers.items() if each["agrees"] is False] == [
        "ramp.resilient_final_tracking_error",
        "ramp.resilient_min_gap",
    ]
