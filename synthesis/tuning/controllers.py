"""The controllers that `tune` searches among, and the constraints on them.

The paper's law moves on the surface where it can be certified, beside Lyapunov matrices that are
learnt with it. Those only steer the search: the certificate finds its own, and proves them.
Any other law moves the fields that it declares as `tunable`.
"""

import dataclasses
from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.controller import AbstractController, LinkFeedback
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.linear import law_slopes, vehicle_matrices
from jaxplatoon.model.vehicle import Platoon
from synthesis.tuning.frequency_response import FrozenLink
from synthesis.tuning.initialise.channel_model import similar
from synthesis.tuning.parameters import ControllerParameters, exported_gains

Constraints = dict[str, Float[Array, "..."]]
"""Inequality constraints g(θ) ≤ 0, by name. An array is a constraint for each of its entries."""

LEAST_STRING_MARGIN = 0.01
"""How far inside the string LMI the gains must stay, so that a rounded witness still passes."""
LEAST_DECAY = 0.05
"""Of each block's Lyapunov function, in 1/s."""
GAIN_SHARE = 0.99
"""Of `tune.budget.controller_gain`. The rest is room for rounding."""
FROZEN_SCALE = 2.0
"""Weighs the frozen test. The optimiser's margins then cost about 1% of the headway."""
FROZEN_ROOM = 0.002
"""How far inside the frozen test a result must lie, since a peak can fall between frequencies."""
RETREATS = (0.0, 0.05, 0.1, 0.25, 0.5, 0.75)
"""Shares of the way back to the start, tried in turn for gains that end outside the frozen test."""
SMALLEST_UNIT = 0.1
"""A tunable number moves in units of its own size, or of this share of its array's largest."""


class AbstractControllerSpace(eqx.Module):
    """A point is a pytree of the numbers that the optimiser moves."""

    given: eqx.AbstractVar[AbstractController]

    @abstractmethod
    def controller(self, point: PyTree) -> AbstractController: ...

    def exported(self, point: PyTree) -> AbstractController:
        """As the result will hold it."""
        return jax.device_get(self.controller(point))

    def constraints(self, point: PyTree) -> Constraints:
        return {}

    def retreated(self, point: PyTree, start: PyTree) -> PyTree:
        """`point` or, if it has lost a property that `start` has, one between them that has it."""
        return point


class FieldSpace(AbstractControllerSpace):
    """Any part. A point is the change in each floating-point array of the fields in `names`."""

    given: Any
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(part: Any, is_free: bool) -> "FieldSpace":
        """Refuses a `tunable` that cannot be tuned."""
        name, names = type(part).__name__, part.tunable
        if isinstance(names, str):
            raise InputError(f"{name}.tunable: should be a tuple of names, such as ({names!r},).")
        fields = {field.name: field for field in dataclasses.fields(part)}
        for each in names:
            if each not in fields:
                raise InputError(f"{name}.tunable: {each!r} is not one of {', '.join(fields)}.")
            numbers = list(filter(eqx.is_inexact_array, jax.tree.leaves(getattr(part, each))))
            if not numbers or fields[each].metadata.get("static"):
                raise InputError(
                    f"{name}.{each}: is tunable, so it must hold floating-point numbers and not be "
                    "static. Write 1.0 for 1."
                )
            if not all(np.isfinite(leaf).all() for leaf in numbers):
                raise InputError(f"{name}.{each}: must be finite, since tuning starts from it.")
        return FieldSpace(part, tuple(names) if is_free else ())

    def _leaves(self, part: Any) -> list[Any]:
        return jax.tree.leaves([getattr(part, name) for name in self.names])

    def _numbers(self, part: Any) -> list[Array]:
        pairs = zip(self._leaves(part), self._leaves(self.given), strict=True)
        return [leaf for leaf, given in pairs if eqx.is_inexact_array(given)]

    def origin(self) -> PyTree:
        return [np.zeros(leaf.shape) for leaf in self._numbers(self.given)]

    def controller(self, point: PyTree) -> Any:
        def moved(change: Array, given: Array) -> Array:
            largest = abs(given).max(initial=0.0)
            unit = jnp.where(largest > 0, jnp.maximum(abs(given), SMALLEST_UNIT * largest), 1.0)
            return given + unit * change

        fields = jax.tree.map(moved, point, self._numbers(self.given))
        return eqx.tree_at(self._numbers, self.given, fields)


class GainPoint(eqx.Module):
    """`storage` holds the free entries of P^a; `shapes` a factor of each block's P."""

    parameters: ControllerParameters
    storage: Float[Array, "3"]
    shapes: Float[Array, "block 3 3"]


class GainSpace(AbstractControllerSpace):
    """The paper's law, with gains that can be certified.

    Attributes:
        platoon: the ideal one, which the paper's theorems are about.
        link: a follower as studied, if each hears only the vehicle ahead.
        blocks: one follower, from 1, for each distinct diagonal block of the closed loop.
        is_ideal: whether `link` is ideal too, so that the string LMI implies the frozen test.
        shares_k1: with a powertrain gain K other than 1, (1 / K - k2 h) / k1 must be the same in
            every mode as well as (1 - k2 h) / k1. Only a shared k1 and k2 meet both.
    """

    given: LinkFeedback
    platoon: Platoon
    graph: Graph
    link: FrozenLink | None
    gain_limit: Float[Array, ""]
    blocks: tuple[int, ...] = eqx.field(static=True)
    is_free: bool = eqx.field(static=True)
    is_ideal: bool = eqx.field(static=True)
    shares_k1: bool = eqx.field(static=True)

    def at_headway(self, headway: float) -> "GainSpace":
        return eqx.tree_at(lambda space: space.platoon.headway, self, np.array(headway))

    def controller(self, point: GainPoint) -> LinkFeedback:
        if not self.is_free:
            return self.given
        parameters = point.parameters
        if self.shares_k1:
            shared = jnp.full_like(parameters.log_k1, parameters.log_k1.mean())
            parameters = dataclasses.replace(parameters, log_k1=shared)
        return dataclasses.replace(self.given, gains=parameters.gains(self.platoon.headway))

    def exported(self, point: GainPoint) -> LinkFeedback:
        gains = np.asarray(self.controller(point).gains)
        if self.is_free:
            gains = np.array(exported_gains(gains, float(self.platoon.headway)))
        return dataclasses.replace(self.given, gains=gains)

    def constraints(self, point: GainPoint) -> Constraints:
        if not self.is_free:
            return {}
        law, picked = self.controller(point), np.array(self.blocks) - 1
        own = law_slopes(law, self.platoon, self.graph).own[:, 0, picked]
        both = vehicle_matrices(self.platoon)[:, picked]
        A, B = both[..., :3], both[..., 3]
        rates = A + B[..., None] * own[..., None, :]
        # He(S A S⁻¹) ≺ -α I says that |S x|² decays at the rate α in every mode.
        shaped = similar(point.shapes, rates)
        constraints = {
            "platoon_stability": LEAST_DECAY + _greatest_eigenvalue(shaped + shaped.mT),
            "controller_gain": abs(law.gains).max() / self.gain_limit - GAIN_SHARE,
        }
        if self.link is not None:
            constraints["string_stability"] = self._string_lmi(point, rates[:, 0])
        if not self.is_ideal:
            constraints |= self.frozen_test("frozen_gain", point, self.platoon.headway)
        return constraints

    def frozen_test(self, name: str, point: GainPoint, headway: Float[Array, ""]) -> Constraints:
        """That these gains amplify nothing at this headway, in the platoon as studied."""
        if self.link is None or not self.is_free:
            return {}
        return {name: FROZEN_SCALE * self.link.constraint(self.controller(point), headway)}

    def retreated(self, point: GainPoint, start: GainPoint) -> GainPoint:
        """Near the shortest headway so few gains pass that the penalty may end just outside."""
        link = self.link
        if link is None or self.is_ideal or not self.is_free:
            return point

        def worst(each: GainPoint) -> float:
            return float(np.max(_frozen(link, self.exported(each), self.platoon.headway)))

        if not worst(start) < 0:
            return point
        between = (
            jax.tree.map(lambda end, first, share=share: end + share * (first - end), point, start)
            for share in RETREATS
        )
        return next((each for each in between if worst(each) < -FROZEN_ROOM), start)

    def _string_lmi(self, point: GainPoint, rates: Float[Array, "mode 3 3"]) -> Float[Array, ""]:
        """He(P A_p) + CᵀC ≺ 0 and P ≻ 0, with P ξ = [0, 1, 0]ᵀ for the steady state ξ = [c, h, 1].

        A_p acts on [spacing error, relative speed, acceleration], and C picks the acceleration.
        """
        h, c = self.platoon.headway, point.parameters.steady_error
        # In these coordinates the steady state is the last axis, where P is known.
        basis = jnp.array([[1, 0, c], [0, 1, h], [0, 0, 1]])
        first, cross, second = point.storage
        P = jnp.array([[first, cross, 0], [cross, second, 1], [0, 1, h]])
        change = jnp.array([[-1, -h, 0], [0, -1, 0], [0, 0, 1]])
        back = jnp.array([[-1, h, 0], [0, -1, 0], [0, 0, 1]])
        flow = P @ (2 * jnp.eye(3) - basis) @ change @ rates @ back @ basis
        lost = _greatest_eigenvalue(flow + flow.mT + jnp.diag(jnp.array([0.0, 0.0, 1.0])))
        return LEAST_STRING_MARGIN + jnp.maximum(lost, _greatest_eigenvalue(-P))


_frozen = eqx.filter_jit(FrozenLink.constraint)


def _greatest_eigenvalue(symmetric: Float[Array, "... n n"]) -> Float[Array, ""]:
    return jnp.linalg.eigvalsh(symmetric).max()
