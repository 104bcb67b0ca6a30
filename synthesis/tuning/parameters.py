"""The numbers that the optimiser moves, scaled so that one step size suits them all."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.observer import Auxiliary, Observer
from jaxplatoon.study.schema.tuning import BudgetSpec
from synthesis.certificates.surface import nearest_on_surface

GAIN_UNIT = 4.0
"""A typical observer gain, which brings Lz, Ly and Lx to the size of the other parameters."""
DECIMALS = 4
"""Of the numbers that are written. The optimiser's margins allow for this rounding."""
LEAST_K1 = 0.02
"""A start's k1 is raised to this, since the optimiser moves its logarithm."""


class ControllerParameters(eqx.Module):
    """Gains on the surface: `steady_error` is (1 - k2 h) / k1, which all modes must share."""

    log_k1: Float[Array, " mode"]
    k3: Float[Array, " mode"]
    steady_error: Float[Array, ""]

    @staticmethod
    def near(gains: Float[np.ndarray, "mode 3"], headway: float) -> "ControllerParameters":
        k1 = np.maximum(gains[:, 0], LEAST_K1)
        steady_error = np.mean((1 - gains[:, 1] * headway) / k1)
        return ControllerParameters(*map(jnp.asarray, (np.log(k1), gains[:, 2], steady_error)))

    def gains(self, headway: Float[Array, ""] | float) -> Float[Array, "mode 3"]:
        k1 = jnp.exp(self.log_k1)
        return jnp.stack([k1, (1 - self.steady_error * k1) / headway, self.k3], axis=-1)


def exported_gains(gains: Float[np.ndarray, "mode 3"], headway: float) -> list[list[float]]:
    """Short decimals that lie on the surface exactly."""
    return nearest_on_surface(np.round(np.asarray(gains), DECIMALS + 1).tolist(), headway)


class ObserverParameters(eqx.Module):
    """`drive` is B / |A| and `output` is C, each as a share of its budget.

    `correction` holds Lz, Ly and Lx in units of `GAIN_UNIT`.
    """

    poles: Float[Array, "mode 3"]
    drive: Float[Array, "mode 3"]
    output: Float[Array, "mode 3"]
    correction: tuple[Float[Array, "mode ..."], ...]


class ObserverSpace(eqx.Module):
    """The observers that the budget allows. What is frozen comes from `given`.

    Scaling z trades B against C and changes nothing else, so the bound on max |C| max |B / A|
    is split once, by `output_scale`, into a box for each.
    """

    given: Observer
    output_scale: Float[Array, "3"]
    poles: Float[Array, "2"]
    signal_gain: Float[Array, ""]
    gain_limit: Float[Array, ""]
    free_auxiliary: bool = eqx.field(static=True)
    free_gains: bool = eqx.field(static=True)

    @staticmethod
    def of(
        given: Observer, budget: BudgetSpec, free_auxiliary: bool, free_gains: bool
    ) -> "ObserverSpace":
        scale = np.abs(given.auxiliary.C).max(axis=0) if free_auxiliary else np.ones(3)
        return ObserverSpace(
            given=jax.tree.map(jnp.asarray, given),
            output_scale=jnp.asarray(np.where(scale > 1e-3, scale, 1.0)),
            poles=jnp.asarray(budget.poles),
            signal_gain=jnp.asarray(budget.signal_gain),
            gain_limit=jnp.asarray(budget.observer_gain),
            free_auxiliary=free_auxiliary,
            free_gains=free_gains,
        )

    def observer(self, parameters: ObserverParameters) -> Observer:
        observer = self.given
        if self.free_auxiliary:
            B = -parameters.poles * parameters.drive * self.signal_gain / self.output_scale
            auxiliary = Auxiliary(parameters.poles, B, parameters.output * self.output_scale)
            observer = dataclasses.replace(observer, auxiliary=auxiliary)
        if self.free_gains:
            observer = Observer(
                observer.auxiliary, *(GAIN_UNIT * gain for gain in parameters.correction)
            )
        return observer

    def clipped(self, parameters: ObserverParameters) -> ObserverParameters:
        limit = self.gain_limit / GAIN_UNIT
        return ObserverParameters(
            jnp.clip(parameters.poles, *self.poles),
            jnp.clip(parameters.drive, -1, 1),
            jnp.clip(parameters.output, -1, 1),
            tuple(jnp.clip(gain, -limit, limit) for gain in parameters.correction),
        )

    def starts(self, count: int, random: np.random.Generator) -> ObserverParameters:
        """The given observer, brought within the budget, and then random ones."""
        given, shape = jax.tree.map(np.asarray, self.given), (count, self.given.auxiliary.modes, 3)
        # Modes whose DC gains have opposite signs are the easiest to tell apart.
        signs = np.where(np.arange(shape[1]) % 2, -1.0, 1.0)[:, None]
        drawn: list[Any] = [
            random.uniform(float(self.poles[0]), float(self.poles[1]), shape),
            random.uniform(0.5, 1, shape) * np.where(random.random(shape) < 0.5, signs, 1.0),
            random.uniform(0.5, 1, shape) * random.choice([-1.0, 1.0], shape),
        ]
        gains = (given.Lz, given.Ly, given.Lx)
        drawn += [random.normal(0, 0.5, (count, *gain.shape)) for gain in gains]
        own: list[Any] = [np.nan] * 3
        if self.free_auxiliary:
            A, B, C = jax.tree.leaves(given.auxiliary)
            scale = np.asarray(self.output_scale)
            own = [A, B * scale / np.maximum(abs(A), 1e-3) / float(self.signal_gain), C / scale]
        for each, first in zip(drawn, own + [gain / GAIN_UNIT for gain in gains], strict=True):
            each[0] = np.where(np.isnan(first), each[0], first)
        return ObserverParameters(drawn[0], drawn[1], drawn[2], tuple(drawn[3:]))

    def exported(self, parameters: ObserverParameters) -> Observer:
        """Short decimals, rounded so that they stay within the budget."""

        def shortened(values: Any) -> Any:
            return np.trunc(np.asarray(values) * 10**DECIMALS) / 10**DECIMALS

        poles: Any = np.clip(
            np.round(np.asarray(parameters.poles), DECIMALS), *np.asarray(self.poles)
        )
        inside = dataclasses.replace(
            parameters, poles=poles, drive=np.asarray(parameters.drive) * (1 - 1e-9)
        )
        observer = jax.tree.map(np.asarray, self.observer(inside))
        if self.free_auxiliary:
            auxiliary = Auxiliary(
                poles, shortened(observer.auxiliary.B), shortened(observer.auxiliary.C)
            )
            observer = dataclasses.replace(observer, auxiliary=auxiliary)
        if self.free_gains:
            observer = Observer(
                observer.auxiliary, *map(shortened, (observer.Lz, observer.Ly, observer.Lx))
            )
        return observer
