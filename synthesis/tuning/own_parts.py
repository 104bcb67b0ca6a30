"""What a user's own law and attacks must be like to be tuned, and what is proved about them."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.controller import AbstractController, View
from jaxplatoon.model.study import Study
from jaxplatoon.model.vehicle import Platoon
from jaxplatoon.study.load import OwnParts
from synthesis.certificates.checker.certificate import FORMAT, Certificate, Claim
from synthesis.certificates.checker.rules import RULES


class Wrapped(AbstractController):
    """A law with leaves that are not arrays, such as a network's activation function.

    Batches hold only arrays, so here the other leaves are static.
    """

    arrays: AbstractController
    others: tuple = eqx.field(static=True)

    @property
    def tunable(self) -> tuple[str, ...]:
        return self.arrays.tunable

    @property
    def law(self) -> AbstractController:
        leaves, structure = self.others
        return eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))

    def __call__(self, view: View) -> tuple[Float[Array, " follower"], PyTree]:
        return self.law(view)

    def initial_state(self, followers: int) -> PyTree:
        return self.law.initial_state(followers)

    def message(
        self, state: PyTree, own: Float[Array, "follower 3"], platoon: Platoon
    ) -> Float[Array, "follower word"]:
        return self.law.message(state, own, platoon)


def only_arrays(law: AbstractController) -> AbstractController:
    arrays, rest = eqx.partition(law, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return Wrapped(arrays, (tuple(leaves), structure)) if leaves else law


def unwrapped(law: AbstractController) -> AbstractController:
    return law.law if isinstance(law, Wrapped) else law


def checked(own: OwnParts, study: Study, free: set[str]) -> OwnParts:
    """With the law's floating-point numbers as double-precision arrays. `study` is the file's."""
    for attack in own.attacks:
        shape = eqx.filter_eval_shape(attack.shape, np.zeros(())).shape
        sources, links = np.shape(attack.weights)[:1], len(study.graph.links)
        if (np.shape(attack.weights), shape) != ((*sources, links), (*sources, study.packet_size)):
            raise InputError(
                f"{type(attack).__name__}: its weights have the shape {np.shape(attack.weights)} "
                f"and `shape` returns {shape}. This study needs (sources, {links}) and "
                f"(sources, {study.packet_size})."
            )
    if own.controller is None:
        return own
    law = jax.tree.map(
        lambda leaf: np.asarray(leaf, float) if _is_real(leaf) else leaf, own.controller
    )
    _require_tunable(law, free)
    return dataclasses.replace(own, controller=only_arrays(law))


def _is_real(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _require_tunable(law: AbstractController, free: set[str]) -> None:
    name, names = type(law).__name__, law.tunable
    if isinstance(names, str):
        raise InputError(f"{name}.tunable: should be a tuple of names, such as ({names!r},).")
    if not names and free == {"controller"}:
        raise InputError(f"{name}.tunable: is empty, so nothing can move. Name the fields to tune.")
    fields = {field.name: field for field in dataclasses.fields(law)}
    for each in names:
        if each not in fields:
            raise InputError(f"{name}.tunable: {each!r} is not one of {', '.join(fields)}.")
        numbers = list(filter(_is_real, jax.tree.leaves(getattr(law, each))))
        if not numbers or fields[each].metadata.get("static"):
            raise InputError(
                f"{name}.{each}: is tunable, so it must hold floating-point numbers and not be "
                "static. Write 1.0 for 1."
            )
        if not all(np.isfinite(leaf).all() for leaf in numbers):
            raise InputError(f"{name}.{each}: must be finite, since tuning starts from it.")


def no_claims(own: OwnParts) -> Certificate:
    """For a user's own law. It holds no design, so it cannot pass for the law that was replaced."""
    claim = Claim(status="not_applicable", reason=f"No proof covers {own.words()[0]}.")
    claims = dict.fromkeys(RULES, claim)
    return Certificate(format=FORMAT, design={}, not_covered=own.words(), claims=claims).sealed()
