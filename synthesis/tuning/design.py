"""A design: all that `tune` may change in a study."""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.estimator import AbstractEstimator
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.part import is_own
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import AbstractVehicle
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.study.build.parts import parameters_of
from jaxplatoon.study.load import controller_keys, observer_tables
from jaxplatoon.study.schema.parts import own_parts
from jaxplatoon.study.schema.tables import StudySpec

TRAINED = ("controller", "observer", "vehicle")
"""The fields of `Study` that training runs, and so can tune."""


class Design(eqx.Module):
    """`vehicle` is None unless it is a user's own."""

    controller: AbstractController
    observer: AbstractEstimator | None
    vehicle: AbstractVehicle | None = None

    @staticmethod
    def of(study: Study) -> "Design":
        vehicle = study.vehicle if is_own(study.vehicle) else None
        return Design(study.controller, study.observer, vehicle)

    def keys(self, spec: StudySpec) -> dict[str, Any]:
        """As overrides of that study."""
        keys = controller_keys(self.controller)
        if type(self.observer) is Observer:
            keys["observer.modes"] = observer_tables(self.observer)
        for part in own_parts(spec, *TRAINED):
            # Every field is written, since a default may change, or be worked out from another.
            if (own := getattr(self, part.field)).tunable:
                keys[f"{part.table}.parameters"] = part.parameters | parameters_of(own)
                keys |= {"vehicles.tuned": own.tunable} if part.field == "vehicle" else {}
        return keys


def with_design(batch: Batch, design: Design) -> Batch:
    """Every member with this design. In a user's own part, the other fields may still vary."""

    def moving(holder: Any) -> list[Any]:
        parts = [getattr(holder, name) for name in TRAINED if getattr(design, name) is not None]
        fields = ([getattr(x, name) for name in x.tunable] if is_own(x) else [x] for x in parts)
        return [field for each in fields for field in each]

    shared = jax.tree.map(lambda _: False, moving(design))
    flags = jax.tree.leaves(eqx.tree_at(moving, batch.flags(), shared))
    study = eqx.tree_at(moving, batch.study, moving(design))
    return dataclasses.replace(batch, study=study, varied=tuple(flags))
