"""Sorts the samples into groups that can share one compiled program."""

import dataclasses
from collections.abc import Hashable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch, without_source
from jaxplatoon.rollout.resolution import stiffness, vehicle_rate
from synthesis.sweeps.batching import Slot, as_batch, find_slots, slot_columns
from synthesis.sweeps.samples import Indices, Samples

MOST_STRUCTURES = 256
FEW_VALUES = 64
"""A key with no more values than this is tried at each, and any other at its ends."""
RATE_RATIO = 4.0
"""A group takes the steps of its fastest sample, so much slower ones go to another."""
BLOCK = 1024


@dataclasses.dataclass(frozen=True)
class Group:
    """`fastest` are the samples with the stiffest loop and vehicles, and the quickest inputs."""

    indices: Indices
    slots: list[Slot]
    fastest: list[int]


def group_samples(samples: Samples) -> list[Group]:
    """The groups depend on the study and the number of samples, and on nothing else."""
    structures = []
    for indices in _by_structure(samples, np.arange(samples.count)):
        structures.append(indices)
        _require_few(len(structures), "its keys change")
    return [group for indices in structures for group in _by_rate(samples, indices)]


def _require_few(structures: int, cause: str) -> None:
    if structures > MOST_STRUCTURES:
        raise InputError(
            f"vary: {cause} the size or the timing of a run in over {MOST_STRUCTURES} ways, and "
            "each takes seconds to compile. Give a few values with `choice` or `grid`."
        )


def _structure(study: Study) -> Hashable:
    """What `stack` needs studies to share. It pads schedules, and takes the finest steps."""
    run = dataclasses.replace(study.run, **dict.fromkeys(Run.BOUNDS, 0))
    nodes, structure = jax.tree.flatten(
        dataclasses.replace(study, run=run, source=None),
        is_leaf=lambda node: isinstance(node, Schedule),
    )
    return structure, *(
        node.times.shape[:-1] if isinstance(node, Schedule) else getattr(node, "shape", node)
        for node in nodes
    )


def _by_structure(samples: Samples, indices: Indices) -> Iterator[Indices]:
    # Whether a key matters can depend on the others, so each part is examined afresh.
    for key in samples.values:
        labels = _structure_labels(samples, indices, key)
        if labels.any():
            for label in np.unique(labels):
                yield from _by_structure(samples, indices[labels == label])
            return
    yield indices


def _structure_labels(samples: Samples, indices: Indices, key: str) -> Int[np.ndarray, " sample"]:
    """A number for each structure that `key` gives, counting from 0."""
    _, first, inverse = np.unique(
        samples.values[key][indices], return_index=True, return_inverse=True
    )
    donors, known = indices[first], dict[Hashable, int]()

    def label(donor: int) -> int:
        structure = _structure(samples.crossed(indices[0], key, donor))
        number = known.setdefault(structure, len(known))
        _require_few(len(known), f"{key} changes")
        return number

    if donors.size == 1 or (donors.size > FEW_VALUES and label(donors[0]) == label(donors[-1])):
        return np.zeros(indices.size, int)
    return np.array([label(donor) for donor in donors])[inverse]


def _by_rate(samples: Samples, indices: Indices) -> Iterator[Group]:
    slots = find_slots(samples, indices)
    if not slots:
        yield Group(indices, slots, [])
        return
    template, blocks = without_source(samples.study(indices[0])), []
    for start in range(0, indices.size, BLOCK):
        block = np.resize(indices[start : start + BLOCK], min(BLOCK, indices.size))
        batch = as_batch(template, slot_columns(samples, block, template, slots), block.size)
        blocks.append(np.asarray(_rates(batch)))
    rates = np.concatenate(blocks, axis=1)[:, : indices.size]
    bands = np.floor(np.log(rates / rates.min(axis=1, keepdims=True)) / np.log(RATE_RATIO))
    labels = np.unique(bands, axis=1, return_inverse=True)[1].ravel()
    for label in np.unique(labels):
        members = indices[labels == label]
        yield Group(members, slots, members[rates[:, labels == label].argmax(axis=1)].tolist())


@eqx.filter_jit
def _rates(batch: Batch) -> Float[Array, "3 sample"]:
    """How fast each member's loop, vehicles and inputs move, in rad/s."""

    def rates(study: Study) -> Float[Array, "3"]:
        inputs = jnp.array([signal.bandwidth() for signal in (study.leader, *study.injections)])
        return jnp.clip(jnp.stack([stiffness(study), vehicle_rate(study), inputs.max()]), 0.5, 1e30)

    return batch.map(rates).T
