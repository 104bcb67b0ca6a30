"""Tests run in double precision, as the commands do."""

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

SHARED = Path(__file__).parents[2] / "shared"
SLOW_FILES = {
    "certificates": "shaping soundness",
    "cli": "attack reproduce tuning verdicts",
    "rollout": "agreement diffrax gradients gridded packets properties resolution sumo vehicles",
    "safety": "filter monitor",
    "sweep": "processes run",
    "tuning": "as_studied attack own_parts tune",
}
"""Their tests share compiled programs or a tuning, so each is slow as a whole, on one worker."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder, name = item.path.parent.name, item.path.stem.removeprefix("test_")
        if name in SLOW_FILES.get(folder, "").split():
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.xdist_group(f"{folder}-{name}"))


@pytest.fixture(scope="session")
def shared():
    """Finds a file beside the checkout. Those files belong to others, so they may be absent."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not in the folder `shared` beside the checkout")
        return SHARED / name

    return find
