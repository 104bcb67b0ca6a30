import dataclasses
import json
from pathlib import Path

import pytest

from synthesis.paper import experiments, paper_certificates

# From independent code with the published noise, to more digits than the paper prints.
INTEGRATED = {
    "certificates.least_radius": 0.5328,
    "certificates.largest_radius": 0.7882,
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


@pytest.fixture(scope="module")
def certificate():
    return paper_certificates.published_certificate()


def test_the_paper_is_reproduced(cli, monkeypatch, runs, certificate):
    monkeypatch.setattr(experiments, "run_experiments", lambda on_run: runs)
    monkeypatch.setattr(paper_certificates, "published_certificate", lambda: certificate)
    result = cli("reproduce")
    folder = Path("results/reproduce")
    metrics = json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert (result.status, metrics["reproduced"]) == (0, True)
    ours = {name: metrics["numbers"][name]["ours"] for name in INTEGRATED}
    assert ours == pytest.approx(INTEGRATED, abs=1.5e-4, rel=1e-4)
    assert metrics["numbers"]["certificates.residual"]["ours"] < 0
    assert [file.read_bytes()[:4] for file in folder.glob("*.png")] == [b"\x89PNG"] * 5
    assert [file.read_bytes()[:4] for file in folder.glob("*.pdf")] == [b"%PDF"] * 5
    assert (folder / "report.html").read_text().count("<figure>") == 6


def test_a_mismatch_is_named_and_exits_1(cli, monkeypatch, runs, certificate):
    undefended = dataclasses.replace(runs.ramp, resilient=runs.ramp.rival)
    wrong = dataclasses.replace(runs, ramp=undefended)
    monkeypatch.setattr(experiments, "run_experiments", lambda on_run: wrong)
    unknown = certificate.claims["observer_contraction"].model_copy(update={"status": "unknown"})
    claims = certificate.claims | {"observer_contraction": unknown}
    unproved = certificate.model_copy(update={"claims": claims})
    monkeypatch.setattr(paper_certificates, "published_certificate", lambda: unproved)
    monkeypatch.setattr("synthesis.cli.reproduce.FIGURES", ())
    result = cli("reproduce", "--out", ".")
    numbers = json.loads(Path("metrics.json").read_text())["numbers"]
    assert result.status == 1
    assert "Not reproduced: 4 of" in result.out
    assert [name for name, each in numbers.items() if each["agrees"] is False] == [
        "certificates.q",
        "certificates.lambda_e",
        "ramp.resilient_final_tracking_error",
        "ramp.resilient_min_gap",
    ]
