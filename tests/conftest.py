"""Tests run in double precision, as the commands do."""

import gc
import os
from pathlib import Path

import jax
import pytest

from jaxplatoon.xla import QUICK_COMPILATION

# The suite's time is mostly compilation, which XLA's older code generator halves.
# The manual's examples run without it, as users run them.
FLAGS = [f"--{name}={str(value).lower()}" for name, value in QUICK_COMPILATION.items()]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
gc.set_threshold(50_000, 20, 20)  # tracing makes millions of objects, and JAX keeps most of them

SHARED = Path(__file__).parents[2] / "shared"
SLOW_FILES = {
    "certificates": "as_it_runs shaping soundness string_gain",
    "cli": "attack reproduce standards tuning verdicts",
    "export": "closed_loop fmu in_a_car",
    "plugins": "sweeps",
    "rollout": "agreement diffrax gradients kernel linear_batches packets "
    "parts paths properties resolution road sumo vehicles",
    "safety": "filter monitor uncertain_car",
    "sweep": "processes run",
    "traffic": "events fleet",
    "tuning": "as_studied attack own_parts tune",
}
"""Their tests share compiled programs or a tuning, so each is slow as a whole, on one worker."""
TUNING_THE_PAPER = {"cli-tuning", "tuning-tune"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder, name = item.path.parent.name, item.path.stem.removeprefix("test_")
        if name in SLOW_FILES.get(folder, "").split():
            group = f"{folder}-{name}"
            item.add_marker(pytest.mark.slow)
            item.add_marker(
                pytest.mark.xdist_group("paper" if group in TUNING_THE_PAPER else group)
            )


@pytest.fixture(scope="module", autouse=True)
def compiled_programs(pytestconfig):
    """Workers and later runs share them. A command that a test runs may have moved the folder."""
    jax.config.update("jax_compilation_cache_dir", str(pytestconfig.cache.mkdir("jax")))


@pytest.fixture(scope="session")
def shared():
    """Finds a file beside the checkout. Those files belong to others, so they may be absent."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not in the folder `shared` beside the checkout")
        return SHARED / name

    return find
