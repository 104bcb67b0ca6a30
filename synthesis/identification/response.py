"""The vehicle model's response to a logged command: τ_p ȧ = K u(t − θ) + bias − a."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxplatoon.model.exponential import exponential
from jaxplatoon.model.linear import vehicle_matrices
from jaxplatoon.model.vehicle import Platoon
from jaxplatoon.study.load import load
from synthesis.identification.experiment import STEP, Experiment

DELAY, GAIN, BIAS, LAGS = 0, 1, 2, 3
"""Places in the vector of parameters. The lags run from theirs to the end."""
_BLOCK = 8192
"""Arrays are padded to multiples of this, so that logs of like length share one compilation."""


@functools.cache
def _vehicle() -> Platoon:
    """Any platoon serves: the fit replaces every field that its `rate` reads."""
    return load("paper").platoon


def _padded(array: Shaped[np.ndarray, " n"]) -> Shaped[Array, " padded"]:
    return jax.device_put(np.pad(array, (0, -array.size % _BLOCK), mode="edge"))


class Response(eqx.Module):
    """From the parameters to the mean acceleration in each window, in open loop.

    Where the log is left out, the model follows the measured acceleration instead, so that it
    takes up the next stretch from the right state.

    Attributes:
        braking: the mode of a negative command, or -1 if braking has no mode of its own.
        windows: how many there are, before the padding.
    """

    vehicle: Platoon
    edges: Float[Array, " edge"]
    impulse: Float[Array, " edge"]
    mode: Int[Array, " cell"]
    braking: Int[Array, ""]
    left_out: Bool[Array, " cell"]
    measured: Float[Array, " cell"]
    start: Float[Array, " window"]
    end: Float[Array, " window"]
    windows: Int[Array, ""]

    @staticmethod
    def of(experiment: Experiment, mode: Int[np.ndarray, " cell"], braking: int) -> "Response":
        measured = np.interp(experiment.time + STEP, experiment.middle, experiment.measured)
        return Response(
            vehicle=_vehicle(),
            edges=_padded(experiment.edges),
            impulse=_padded(experiment.impulse),
            mode=_padded(mode),
            braking=jnp.asarray(np.array(braking)),
            left_out=_padded(experiment.left_out),
            measured=_padded(measured),
            start=_padded(experiment.start),
            end=_padded(experiment.end),
            windows=jnp.asarray(np.array(experiment.start.size)),
        )

    def with_impulse(self, impulse: Float[np.ndarray, " edge"]) -> "Response":
        """To another command, with the same edges."""
        return dataclasses.replace(self, impulse=_padded(impulse))

    def __call__(self, parameters: Float[Array, " parameter"]) -> Float[Array, " window"]:
        time = STEP * jnp.arange(self.mode.size + 1)
        # The delayed command's mean over each cell, which has a slope in the delay.
        command = jnp.diff(jnp.interp(time - parameters[DELAY], self.edges, self.impulse)) / STEP
        mode = jnp.where((self.braking >= 0) & (command < 0), self.braking, self.mode)
        steps = self._discretise(parameters)[mode]
        forced = steps[:, :, 1] * (command + parameters[BIAS] / parameters[GAIN])[:, None]
        decay = jnp.where(self.left_out, 0, steps[:, 1, 0])
        drive = jnp.where(self.left_out, self.measured, forced[:, 1])
        _, acceleration = jax.lax.scan(
            lambda a, cell: (cell[0] * a + cell[1], a), jnp.zeros(()), (decay, drive)
        )
        speed = jnp.cumsum(jnp.pad(steps[:, 0, 0] * acceleration + forced[:, 0], (1, 0)))
        before, after = (jnp.interp(t, time, speed) for t in (self.start, self.end))
        return (after - before) / (self.end - self.start)

    def _discretise(self, parameters: Float[Array, " parameter"]) -> Float[Array, "mode 2 2"]:
        """Zero-order hold of `Platoon.rate`: [change in v, next a] from [a, u], in each mode."""
        vehicle = eqx.tree_at(
            lambda platoon: (platoon.lags, platoon.gain, platoon.lag_factors),
            self.vehicle,
            (parameters[LAGS:], parameters[GAIN], jnp.ones(1)),
        )
        matrices = jnp.pad(vehicle_matrices(vehicle)[:, 0], ((0, 0), (0, 1), (0, 0)))
        return exponential(STEP * matrices)[:, 1:3, 2:]


def linearised(
    response: Response, parameters: Float[np.ndarray, " parameter"]
) -> tuple[Float[np.ndarray, "window parameter"], Float[np.ndarray, " window"]]:
    """The response's Jacobian, and the response."""
    jacobian, output = _linearised(response, parameters)
    windows = int(response.windows)
    return np.asarray(jacobian)[:windows], np.asarray(output)[:windows]


@jax.jit
def _linearised(response: Response, parameters: Float[Array, " parameter"]) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (response(point),) * 2, has_aux=True)(parameters)
