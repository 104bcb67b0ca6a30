"""The diffrax solver of the fixed steps, and what the loop adds to a user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Float

from jaxplatoon.errors import InputError


class Scaled(diffrax.ODETerm):
    """A vector field over one step, whose time runs from 0 to 1."""

    length: Float[Array, ""]

    def contr(self, t0: Any, t1: Any, **_: Any) -> Any:
        return (t1 - t0) * self.length


class UnrolledRungeKutta(diffrax.AbstractSolver):
    """An explicit method with no error estimate. Diffrax's own loop over their stages.

    Attributes:
        rows: of its Butcher tableau, from the second. The last holds the weights of the solution.
        times: of the stages after the first, as shares of the step.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    rows: tuple[tuple[float, ...], ...]
    times: tuple[float, ...]

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        slopes, control = [terms.vf(t0, y0, args)], terms.contr(t0, t1)

        def moved(weights: tuple[float, ...]) -> Any:
            pairs = zip(weights, slopes, strict=True)
            changes = (terms.prod(slope, weight * control) for weight, slope in pairs if weight)
            return jax.tree.map(lambda *each: sum(each[1:], each[0]), y0, *changes)

        for share, weights in zip(self.times, self.rows, strict=False):
            slopes.append(terms.vf(t0 + share * (t1 - t0), moved(weights), args))
        y1 = moved(self.rows[-1])
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


CLASSICAL = UnrolledRungeKutta(
    ((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)), (0.5, 0.5, 1.0)
)
FIFTH_ORDER = UnrolledRungeKutta(
    (
        (1 / 6,),
        (2 / 27, 4 / 27),
        (183 / 1372, -162 / 343, 1053 / 1372),
        (68 / 297, -4 / 11, 42 / 143, 1960 / 3861),
        (597 / 22528, 81 / 352, 63099 / 585728, 58653 / 366080, 4617 / 20480),
        (174197 / 959244, -30942 / 79937, 8152137 / 19744439, 666106 / 1039181, -29421 / 29068,
         482048 / 414219),
        (587 / 8064, 0.0, 4440339 / 15491840, 24353 / 124800, 387 / 44800, 2152 / 5985,
         7267 / 94080),
    ),
    (1 / 6, 2 / 9, 3 / 7, 2 / 3, 3 / 4, 1.0),
)  # fmt: skip
"""Bogacki and Shampine's. Those with a stage less miss the benchmark's accuracy at 0.1 s."""


class HeldAtRest(diffrax.AbstractWrappedSolver):
    """Resets a stopped vehicle after each step. The error control has found the stop by then.

    The vector field reads the state through the same reset, so a cached stage stays valid. The
    first of `args` is the platoon.
    """

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, *rest = self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)
        followers = args[0].hold_at_rest(y1.followers)
        return dataclasses.replace(y1, followers=followers), *rest


class _EvenSteps(diffrax.AbstractAdaptiveStepSizeController):
    """Steps of one length. Unlike `ConstantStepSize`, diffrax lets these be cut at jumps."""

    length: Float[Array, ""]
    rtol: float
    atol: float
    norm: Callable[[Any], Any]

    def wrap(self, direction: Any) -> "_EvenSteps":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return t0 + self.length, None

    def adapt_step_size(self, t0: Any, t1: Any, *_: Any, **__: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return True, t1, t1 + self.length, False, None, diffrax.RESULTS.successful


def stopping_at(
    controller: diffrax.AbstractStepSizeController,
    jumps: Float[Array, " jump"] | None,
    length: float,
    tolerance: float,
) -> diffrax.AbstractStepSizeController:
    """`controller` with its steps cut at every jump. A constant step has this `length`.

    Its `tolerance` is for the iterations of an implicit solver.
    """
    if isinstance(controller, diffrax.ConstantStepSize):
        controller = _EvenSteps(
            length=jnp.asarray(length), rtol=tolerance, atol=tolerance, norm=optimistix.rms_norm
        )
    if not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController):
        raise InputError(
            f"stepsize_controller: the steps of a {type(controller).__name__} cannot be cut at the "
            "study's jumps. Use an adaptive one, or diffrax.ConstantStepSize() with run.step."
        )
    return (
        controller if jumps is None else diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    )
