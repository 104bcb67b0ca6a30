"""A sweep that the first release left half done."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import synthesis
from jaxplatoon import load

STORED = Path(__file__).parents[1] / "fixtures" / "format-1" / "sweep"


def test_it_resumes_with_its_stored_samples(tmp_path):
    folder, done = shutil.copytree(STORED, tmp_path / "chunks"), []
    study = load("benchmark", {"run.duration": 20, "platoon.followers": 2})
    result = synthesis.sweep(study, 4, checkpoints=folder, progress=lambda k, _: done.append(k))
    assert done[0] == 2 and result.ok.all()
    printed_by_that_release = [2.0029194127087955, 5.113679240805871, 4.0676973154678, 2.16703263]
    assert result.metrics["rms_tracking_error"] == pytest.approx(printed_by_that_release)
    assert not result.metrics["alarms"].any() and np.isinf(result.metrics["first_alarm_time"]).all()
