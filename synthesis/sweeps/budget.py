"""How many samples go in a chunk."""

import math

import jax

from jaxplatoon.cores import available_cores
from jaxplatoon.errors import InputError
from jaxplatoon.rollout.integrators.selection import named
from jaxplatoon.rollout.memory import (
    USABLE,
    accelerator_bytes,
    memory_bytes,
    require_device_memory,
    require_memory,
)
from synthesis.sweeps.processes import least_of_all
from synthesis.sweeps.recipe import Recipe

DEFAULT_MEMORY = 2e9
RESERVED = 0.7e9
"""Bytes for Python, JAX, its compiler and the report."""
COPIES = 4
"""Of a chunk's arrays: as built, stacked, on the devices, and the next chunk's."""
STUDY_OBJECTS = 50e3
ROW, VALUE = 250, 60
"""Bytes for each sample's results and their sorting, and for each of its values."""
CHUNK_SECONDS = 0.5
"""A core's share of a chunk. It is all that a kill can lose, and the next is drawn meanwhile."""


def host_budget(asked: float | None) -> float:
    """In bytes. Machines differ, and all must cut the same chunks."""
    default = DEFAULT_MEMORY if accelerator_bytes() is None else math.inf
    return min(asked or default, USABLE * least_of_all(memory_bytes()))


def chunk_size(recipe: Recipe, method: str, members: int, memory: float, wanted: int | None) -> int:
    """At most `wanted`, or else what fits the host's `memory` and any accelerator's own.

    The chunks come out even.
    """
    each, room = _stored_bytes(recipe), accelerator_bytes()
    working = named(method).cost(recipe.template).memory
    if room is None:
        each, suited = each + working, _brisk(recipe, method)
    else:
        working += each + _state_bytes(recipe)
        suited = _filling(recipe, working, room)
    if wanted is not None:
        count, words = min(wanted, members), ("A chunk of that size", "Make it smaller.")
        require_memory(each * count, *words)
        require_device_memory(working * count, *words, devices=jax.device_count())
    most = wanted or min(_fitting(recipe, each, memory), suited)
    return math.ceil(members / math.ceil(members / most))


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
    share = CHUNK_SECONDS / named(method).cost(recipe.template).seconds
    return int(least_of_all(available_cores())) * jax.process_count() * min(math.ceil(share), 4096)


def _filling(recipe: Recipe, each: float, room: float) -> int:
    """An accelerator needs all the samples that it can hold. Every process must cut alike."""
    share = min(USABLE * least_of_all(room) / each, recipe.samples.count)
    return jax.device_count() * max(int(share), 1)


def _stored_bytes(recipe: Recipe) -> float:
    """Of one sample's study and results."""
    leaves = jax.tree.leaves(recipe.template)
    size = ROW + COPIES * sum(leaves[place].nbytes for place in recipe.varied)
    if recipe.slots is None:
        size += STUDY_OBJECTS + sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    return size


def _state_bytes(recipe: Recipe) -> float:
    """A CPU steps a few members at a time. An accelerator holds every member's step."""
    study = recipe.template
    return 200 * 8 * (4 * study.graph.followers + 2 * len(study.graph.links) * study.packet_size)
