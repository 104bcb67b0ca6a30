"""Real processes: several devices, two hosts on loopback, and a kill."""

import csv
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from jaxplatoon.study.io.reader import read_study
from synthesis.sweeps.rows import MEASURES
from synthesis.sweeps.run import sweep
from tests.sweep.gradient import loss_and_gradient
from tests.sweep.studies import WAVES, small, small_file

ROOT = Path(__file__).parents[2]
PATIENCE = 600


@pytest.fixture
def start(tmp_path):
    """Starts Python with that many CPU devices. What still runs at the end is killed."""
    started = []

    def launch(*arguments, devices=1):
        settings = {
            "JAX_NUM_CPU_DEVICES": str(devices),
            "JAX_PLATFORMS": "cpu",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # compiling is nearly all of the time
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "PYTHONPATH": str(ROOT),
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        line = [sys.executable, "-m", *map(str, arguments)]
        started.append(subprocess.Popen(line, cwd=tmp_path, env=os.environ | settings, **pipes))
        return started[-1]

    small_file(tmp_path / "study.toml")
    yield launch
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def coordinator():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def sweep_line(samples, *more):
    return "synthesis.cli", "sweep", "study.toml", "--samples", samples, *more


def host(coordinator, number):
    return "--coordinator", coordinator, "--processes", 2, "--process-id", number


def finish(process, status=0):
    out, err = process.communicate(timeout=PATIENCE)
    assert process.returncode == status, err
    return out, err


def assert_matches_this_process(folder, samples):
    rows = list(csv.DictReader((folder / "samples.csv").read_text().splitlines()))
    expected = sweep(small(WAVES), samples, chunk=4)
    for key, values in expected.values.items():
        assert [float(row[key]) for row in rows] == values.tolist()
    for name in MEASURES:
        found = [float(row[name]) for row in rows]
        np.testing.assert_allclose(found, expected.metrics[name], rtol=1e-10)


def test_a_sweep_killed_on_three_devices_resumes_on_two_hosts(start, coordinator, tmp_path):
    chunks = tmp_path / "out/chunks"
    first = start(*sweep_line(601, "--chunk", 3, "--out", "out"), devices=3)
    deadline = time.monotonic() + PATIENCE
    while len(list(chunks.glob("*.chunk"))) < 2:
        assert first.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.005)
    first.kill()
    first.wait()
    kept = {path: path.stat().st_mtime_ns for path in chunks.glob("*.chunk")}
    assert not (tmp_path / "out/samples.csv").exists()

    hosts = [
        start(*sweep_line(601, "--resume", "--out", out, *host(coordinator, number)), devices=2)
        for number, out in enumerate(["out", "elsewhere"])
    ]
    (summary, notes), silent = map(finish, hosts)
    assert f"Resuming: {3 * len(kept)} of 601" in notes
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert summary.splitlines()[0].endswith("of 601 samples")
    assert summary.endswith("Report: out/report.html\n")
    assert silent == ("", "")
    assert not (tmp_path / "elsewhere").exists()
    assert_matches_this_process(tmp_path / "out", 601)


def test_hosts_with_different_studies_both_stop(start, coordinator):
    hosts = [
        start(*sweep_line(12, "--set", f"run.seed={number}", *host(coordinator, number)))
        for number in range(2)
    ]
    assert all("given different sweeps" in finish(each, status=2)[1] for each in hosts)


def test_two_hosts_give_the_gradient_of_one(start, coordinator):
    hosts = [start("tests.sweep.gradient", coordinator, number, devices=2) for number in range(2)]
    expected = loss_and_gradient()
    assert np.count_nonzero(expected) == len(expected)
    for each in hosts:
        answer = json.loads(finish(each)[0])
        assert answer["devices"] == 4
        np.testing.assert_allclose(answer["numbers"], expected, rtol=1e-9)


@pytest.mark.slow
def test_two_hosts_tune_as_one_does(start, coordinator, tmp_path):
    settings = ["platoon.followers=2", "tune.steps=10", "tune.scenarios=4", "tune.starts=2"]
    line = ["synthesis.cli", "tune", *(word for each in settings for word in ("--set", each))]
    runs = [start(*line, "--out", "two", *host(coordinator, number)) for number in range(2)]
    for each in [*runs, start(*line, "--out", "one")]:
        finish(each)
    one, two = (
        json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("one", "two")
    )
    assert len(set(one["losses"])) >= 10
    np.testing.assert_allclose(two["losses"], one["losses"], rtol=1e-7)
    gains = [
        read_study(tmp_path / name / "design.toml").spec.controller.gains for name in ("one", "two")
    ]
    np.testing.assert_allclose(*gains, rtol=1e-4)
