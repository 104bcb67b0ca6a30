"""Commands on a machine that is short of memory, or whose cache is damaged."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(arguments, folder, **variables):
    done = subprocess.run(arguments, cwd=folder, env=os.environ | variables, capture_output=True)
    return done.returncode, done.stderr.decode()


def test_a_cache_entry_that_is_cut_short_is_written_again(tmp_path):
    program = (
        "from synthesis.cli.runtime import start_jax; start_jax(); "
        "import jax; assert jax.jit(lambda x: 2 * x)(1.5) == 3"
    )
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run([sys.executable, "-c", program], tmp_path, **cache) == (0, "")
    (entry,) = tmp_path.glob("*lambda*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert run([sys.executable, "-c", program], tmp_path, **cache) == (0, "")
    assert entry.stat().st_size > 0.9 * size


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_run_too_large_for_ulimit_is_refused(tmp_path):
    settings = "--set platoon.followers=10000 --set run.duration=100"
    line = f'ulimit -v 4000000; exec "$0" -m synthesis.cli simulate {settings}'
    status, error = run(["sh", "-c", line, sys.executable], tmp_path, JAX_NUM_CPU_DEVICES="1")
    assert status == 2 and "would take about" in error and "Traceback" not in error
