import jax
import pytest


@pytest.fixture(scope="module", autouse=True)
def quick_compilation():
    """These runs are short, so optimising their programs would take longer than it saves."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
