"""How many samples go in a chunk."""

import math

import jax

from jaxplatoon.errors import InputError
from jaxplatoon.rollout.integrators.selection import named
from jaxplatoon.rollout.memory import require_memory
from jaxplatoon.rollout.resolution import runge_kutta_step
from jaxplatoon.rollout.sharding import division
from synthesis.sweeps.recipe import Recipe

RESERVED = 0.7e9
"""Bytes for Python, JAX, its compiler and the report."""
COPIES = 5
"""Of a chunk's arrays: as built, stacked, on the devices, transposed, and one to spare."""
STUDY_OBJECTS = 50e3
ROW, VALUE = 250, 60
"""Bytes for each sample's results and their sorting, and for each of its values."""
CHUNK_SECONDS = 3.0
"""A device's share of a chunk: a few seconds of work, which is all that a kill can lose."""


def chunk_size(recipe: Recipe, method: str, members: int, memory: float, wanted: int | None) -> int:
    """At most `wanted`, or else what fits `memory`, and such that the chunks come out even."""
    each = _bytes_per_sample(recipe, method)
    if wanted is not None:
        require_memory(each * min(wanted, members), "A chunk of that size", "Make it smaller.")
    most = wanted or min(_fitting(recipe, each, memory), _brisk(recipe, method))
    links = len(recipe.template.graph.links)
    most = _unpadded(range(min(most, 2 * members + jax.device_count()), 1, -1), links) or most
    even = math.ceil(members / math.ceil(members / most))
    return _unpadded(range(even, most + 1), links) or even


def _unpadded(sizes: range, links: int) -> int | None:
    """The first size that needs no padding. To pad a batch, XLA copies it to every device."""
    for size in sizes:
        devices, pieces, width = division(size, links)
        if len(devices) * pieces * width == size:
            return size
    return None


def _fitting(recipe: Recipe, each: float, memory: float) -> int:
    samples = recipe.samples
    fixed = RESERVED + samples.count * (ROW + VALUE * len(samples.values))
    if memory < fixed + each:
        raise InputError(
            f"memory: this sweep needs about {math.ceil((fixed + each) / 1e8) / 10:g} GB, and the "
            f"budget is {memory / 1e9:g} GB. Raise it with --memory."
        )
    return int(min((memory - fixed) / each, samples.count))


def _brisk(recipe: Recipe, method: str) -> int:
    if jax.default_backend() != "cpu":  # an accelerator needs all the samples that it can get
        return recipe.samples.count
    share = CHUNK_SECONDS / named(method).cost(recipe.template).seconds
    return jax.device_count() * min(math.ceil(share), 4096)


def _bytes_per_sample(recipe: Recipe, method: str) -> float:
    study, leaves = recipe.template, jax.tree.leaves(recipe.template)
    size = ROW + COPIES * sum(leaves[place].nbytes for place in recipe.varied)
    if recipe.slots is None:
        size += STUDY_OBJECTS + sum(leaf.nbytes for leaf in leaves)
    steps = max(study.run.samples, study.run.duration / runge_kutta_step(study.run))
    state = 8 * (4 * study.graph.followers + 2 * len(study.graph.links) * study.packet_size)
    size += named(method).cost(study).memory
    # A CPU works through a chunk in small pieces. An accelerator holds every member's stretch.
    return size if jax.default_backend() == "cpu" else size + 64 * steps + 200 * state
