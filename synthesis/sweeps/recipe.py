"""How a group's samples become batches with one shape, one integrator and the same steps."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.study.build.sampling import SEED_KEY
from synthesis.sweeps.batching import (
    Columns,
    Slot,
    as_batch,
    drawn_columns,
    drawn_places,
    slot_columns,
)
from synthesis.sweeps.groups import Group
from synthesis.sweeps.samples import Indices, Samples

SPOT_CHECKS = 6


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A program is compiled for the leaves that vary, so those are settled for the whole group.

    Attributes:
        template: a sample, with the group's finest steps and room for its longest schedules.
        varied: the leaves that get an axis of samples, even in a chunk whose samples agree.
        slots: where the keys' values go, or None if each sample has to be built.
    """

    samples: Samples
    template: Study
    varied: frozenset[int]
    slots: list[Slot] | None

    @staticmethod
    def of(samples: Samples, group: Group) -> "Recipe":
        indices = group.indices
        ends = samples.all_extremes(indices)
        checks = SPOT_CHECKS if samples.values else 2  # any two seeds show what a seed changes
        spread = indices[np.linspace(0, indices.size - 1, checks).astype(int)].tolist()
        first = samples.study(indices[0])
        recipe = Recipe(samples, first, frozenset(), group.slots)
        for index in sorted({*ends, *spread, *group.fastest} - {indices[0]}):
            recipe = recipe._suited_to(index, samples.study(index))
        # The others may have lengthened the template's schedules, so the first is checked last.
        return recipe._suited_to(indices[0], first)

    def batch(self, indices: Indices) -> Batch:
        columns = self._filled(indices)
        if columns is not None:
            return self._assembled(self.template, columns, indices.size)
        stacked = stack([self.template, *map(self.samples.study, indices)])
        leaves = jax.tree.leaves(stacked.study)
        columns = {int(place): leaves[place][1:] for place in np.flatnonzero(stacked.varied)}
        template = dataclasses.replace(stacked.member(0), run=self.template.run)
        return self._assembled(template, columns, indices.size)

    @property
    def redraws(self) -> bool:
        is_seeded = self.samples.seeds is not None or SEED_KEY in self.samples.values
        return is_seeded or not self.varied.isdisjoint(drawn_places(self.template))

    def _filled(self, indices: Indices) -> Columns | None:
        if self.slots is None:
            return None
        drawn = drawn_columns(self.samples, indices, self.template) if self.redraws else {}
        if drawn is None:
            return None
        return slot_columns(self.samples, indices, self.template, self.slots) | drawn

    def _assembled(self, template: Study, columns: Columns, size: int) -> Batch:
        leaves = jax.tree.leaves(template)
        agreeing = {
            place: np.broadcast_to(leaves[place], (size, *leaves[place].shape))
            for place in self.varied
        }
        # A rare loss may show in no witness. It costs its chunk a compilation, and is not missed.
        needed = {
            place: column
            for place, column in columns.items()
            if place in self.varied or (column != leaves[place]).any()
        }
        return as_batch(template, agreeing | needed, size)

    def _suited_to(self, index: int, built: Study) -> "Recipe":
        """With room for that sample, and with no slots unless they fill it as it is `built`."""
        # The steps that a user's own parts need must not depend on the chunk either.
        pair = refined(stack([self.template, built]))
        template = jax.tree.map(lambda x: np.array(x) if eqx.is_array(x) else x, pair.member(0))
        varied = self.varied.union(np.flatnonzero(pair.varied).tolist())
        recipe = Recipe(self.samples, template, varied, self.slots)
        columns = recipe._filled(np.array([index]))
        if columns is None or any(stack([as_batch(template, columns, 1).member(0), built]).varied):
            return dataclasses.replace(recipe, slots=None)
        return recipe
