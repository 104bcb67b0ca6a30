"""Speed as users meet it: a new process, with its imports, compilation and report."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.benchmarks.accuracy import ACCURACY, error_of, reference_of
from scripts.benchmarks.timing import print_heading, print_row, timed
from scripts.benchmarks.workloads import workload
from scripts.peers.numba_rk4 import numba_metrics
from scripts.peers.workload import plain_arrays

ROOT = Path(__file__).parents[2]
FEW, MANY = 8192, 32768
PEAK_AT_EXIT = """
import atexit, pathlib, sys
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
"""
COMMAND = "from synthesis.cli import main; main()"
FIRST_GRADIENT = """
import equinox as eqx, jax, jaxplatoon
jax.config.update("jax_enable_x64", True)
study = jaxplatoon.load("guarded")
def loss(design):
    changed = eqx.tree_at(lambda s: (s.controller, s.observer), study, design)
    return jaxplatoon.simulate(changed, trajectory=False).metrics.rms_tracking_error
jax.block_until_ready(jax.jit(jax.grad(loss))((study.controller, study.observer)))
"""
LONG = "simulate low-frequency --set platoon.followers=1000 --set noise.enabled=true"
COLD = ("tune", "tune guarded", LONG, f"{LONG} --set run.generator=counter")


def _run(code: str, line: str, checkout: Path | str, cache: str) -> tuple[float, float] | None:
    """The seconds and the peak memory in GB, on Linux. None if it fails."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": cache}
    command = [sys.executable, "-c", PEAK_AT_EXIT + code, *line.split()]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        seconds = time.perf_counter() - start
    if done.returncode:
        return None
    return seconds, int(re.findall(r"VmHWM:\s*(\d+)", done.stdout)[0]) * 1024 / 1e9


def from_cold(baseline: str | None) -> None:
    checkouts = [ROOT, *([Path(baseline).resolve()] if baseline else [])]
    print_heading("Work", *["Time (s)", "Peak memory (GB)"] * len(checkouts))
    for code, line in [(FIRST_GRADIENT, ""), *((COMMAND, each) for each in COLD)]:
        cells = []
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as cache:
                cells += _run(code, line, checkout, cache) or ("failed", "")
        print_row(line or "The first gradient of guarded", *cells)


def further_samples() -> None:
    """The slope of `sweep benchmark` in its samples, with every metric. Numba runs in between."""
    constants, members = plain_arrays(workload("plain", 512), 512)
    reference = reference_of(constants, members.first(128))
    steps = next(
        n
        for n in range(1, 41)
        if error_of(numba_metrics(constants, members.first(128), n), reference) <= ACCURACY
    )
    ours, theirs = [], []
    with tempfile.TemporaryDirectory() as cache:

        def swept(samples: int) -> float:
            result = _run(COMMAND, f"sweep benchmark --samples {samples}", ROOT, cache)
            assert result is not None
            return result[0]

        swept(FEW), swept(MANY)
        for _ in range(3):
            ours.append((swept(MANY) - swept(FEW)) / (MANY - FEW))
            theirs.append(timed(lambda: numba_metrics(constants, members, steps)).seconds / 512)
    ours, theirs = statistics.median(ours), statistics.median(theirs)
    print_heading("Each further sample (ms)", "Numba (ms)", "Times ours")
    print_row(1e3 * ours, 1e3 * theirs, theirs / ours)
