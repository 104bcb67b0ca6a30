"""A design: all that `tune` may change in a study."""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.study.load import controller_keys, observer_tables


class Design(eqx.Module):
    controller: AbstractController
    observer: Observer | None

    @staticmethod
    def of(study: Study) -> "Design":
        return Design(study.controller, study.observer)

    def keys(self) -> dict[str, Any]:
        """As overrides of a study. No key holds a user's own law."""
        keys = controller_keys(self.controller)
        if self.observer is not None:
            keys["observer.modes"] = observer_tables(self.observer)
        return keys


def with_design(batch: Batch, controller: AbstractController, observer: Observer | None) -> Batch:
    """Every member with this design."""
    study = dataclasses.replace(batch.study, controller=controller, observer=observer)
    shared = jax.tree.map(lambda _: False, (controller, observer))
    flags = dataclasses.replace(batch.flags(), controller=shared[0], observer=shared[1])
    return Batch(study, tuple(jax.tree.leaves(flags)), batch.size)
