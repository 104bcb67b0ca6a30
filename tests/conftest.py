"""Tests run in double precision, as the commands do."""

import os
from pathlib import Path

import jax
import jaxlib.version
import pytest

# The suite's time is mostly compilation, which XLA's older code generator halves. Later releases
# of XLA refuse the flag. The manual's examples run without it, as users run them.
QUICK_COMPILATION = "--xla_cpu_use_fusion_emitters=false"
if jaxlib.version.__version_info__ <= (0, 10, 2):
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Finds a file beside the checkout. Those files belong to others, so they may be absent."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not in the folder `shared` beside the checkout")
        return SHARED / name

    return find
