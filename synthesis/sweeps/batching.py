"""Fills a batch without building a study for each sample, which costs more than running it.

Nothing here knows which key goes to which leaf. That is found by building the study with two
values of the key and seeing where they land, and `Recipe` checks the outcome against rebuilds.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxplatoon.cores import available_cores
from jaxplatoon.model.channel import Noise
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, Selector
from jaxplatoon.study.build import draws
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.sweeps.samples import Indices, Samples

Columns = dict[int, np.ndarray]
"""From a leaf's place in the flattened study to its values, with a leading axis of samples."""

_DRAWS: tuple[tuple[Selector, Callable[[StudySpec], PyTree]], ...] = (
    (lambda study: study.switching, draws.powertrain_switches),
    (lambda study: study.auxiliary_switching, draws.auxiliary_switches),
    (lambda study: study.noise.samples if type(study.noise) is Noise else None, draws.unit_noise),
    (lambda study: study.sensor and study.sensor.errors, draws.sensor_errors),
    (
        lambda study: study.radio and study.radio.delivered,
        lambda spec: spec.radio and draws.deliveries(spec, spec.radio),
    ),
    *(
        (where, functools.partial(draws.counter_key, stream=stream))
        for stream, where in {
            draws.Stream.NOISE: lambda study: getattr(study.noise, "key", None),
            draws.Stream.SENSOR: lambda study: study.sensor and study.sensor.key,
            draws.Stream.LOSS: lambda study: (
                study.radio and getattr(study.radio.losses, "key", None)
            ),
        }.items()
    ),
)


@dataclasses.dataclass(frozen=True)
class Slot:
    """The entries of one leaf that hold a key's value."""

    key: str
    leaf: int
    entries: Bool[np.ndarray, "..."]


def find_slots(samples: Samples, indices: Indices) -> list[Slot]:
    return [slot for key in samples.values for slot in _slots_of(samples, indices, key)]


def _slots_of(samples: Samples, indices: Indices, key: str) -> Iterator[Slot]:
    donors = samples.extremes(key, indices)
    if len(donors) < 2:
        return
    least, greatest = samples.values[key][donors]
    built = (jax.tree.leaves(samples.crossed(indices[0], key, donor)) for donor in donors)
    for place, (low, high) in enumerate(zip(*built, strict=True)):
        is_alike = isinstance(low, np.ndarray) and low.shape == high.shape
        if is_alike and (entries := (low == least) & (high == greatest)).any():
            yield Slot(key, place, np.asarray(entries))


def slot_columns(samples: Samples, indices: Indices, template: Study, slots: list[Slot]) -> Columns:
    leaves = jax.tree.leaves(template)
    columns = {slot.leaf: np.repeat(leaves[slot.leaf][None], indices.size, 0) for slot in slots}
    for slot in slots:
        rows = columns[slot.leaf].reshape(indices.size, -1)
        rows[:, slot.entries.ravel()] = samples.values[slot.key][indices, None]
    return columns


def drawn_places(template: Study) -> list[int]:
    """The leaves that hold schedules, noise, the sensor's errors and losses."""
    return [place for places, _ in _draws_of(template) for place in places]


def drawn_columns(samples: Samples, indices: Indices, template: Study) -> Columns | None:
    """Those leaves for each sample, or None if one does not have the template's shape."""
    leaves, wanted = jax.tree.leaves(template), _draws_of(template)
    columns = {
        place: draws.aligned_array((indices.size, *leaves[place].shape), leaves[place].dtype)
        for place in drawn_places(template)
    }

    def fill(rows: Indices) -> bool:
        for row in rows:
            spec = samples.spec(int(indices[row]))
            for places, draw in wanted:
                for place, array in zip(places, jax.tree.leaves(draw(spec)), strict=True):
                    if array.shape != leaves[place].shape:
                        return False
                    columns[place][row] = array
        return True

    # Drawing can take as long as running, and NumPy lets other threads work meanwhile.
    threads = min(available_cores(), 8) if template.noise or template.radio else 1
    with ThreadPoolExecutor(threads) as pool:
        shares = np.array_split(np.arange(indices.size), threads)
        return columns if all(pool.map(fill, shares)) else None


def _draws_of(template: Study) -> list[tuple[list[int], Callable[[StudySpec], PyTree]]]:
    structure: Any = jax.tree.structure(template)
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    found = [(jax.tree.leaves(where(numbered)), draw) for where, draw in _DRAWS]
    return [(places, draw) for places, draw in found if places]


def as_batch(template: Study, columns: Columns, size: int) -> Batch:
    leaves, structure = jax.tree.flatten(template)
    filled = [columns.get(place, leaf) for place, leaf in enumerate(leaves)]
    varied = tuple(place in columns for place in range(len(leaves)))
    return Batch(jax.tree.unflatten(structure, filled), varied, size)
