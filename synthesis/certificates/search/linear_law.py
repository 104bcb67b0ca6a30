"""One follower's control law and powertrain as coefficients, found by differentiating the model."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.linear import law_slopes, vehicle_matrices
from jaxplatoon.model.vehicle import Platoon
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source, validate
from jaxplatoon.study.schema.tables import StudySpec

Law = Literal["paper", "ploeg", "acc"]
Response = Complex[np.ndarray, " frequency"]
OWN, AHEAD, HEARD, COMMAND, MEMORY = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10
"""Where each signal that a law reads lies in one vector."""


def law_of(spec: StudySpec) -> Law:
    """On a chain, the sum and the mean are one law."""
    name = spec.controller.law
    return name if name == "ploeg" or name == "acc" else "paper"


@eqx.filter_jit
def _jacobians(controller: AbstractController, platoon: Platoon, graph: Graph) -> tuple:
    def law(headway: Array) -> Float[Array, "mode 2 11"]:
        slopes = law_slopes(controller, dataclasses.replace(platoon, headway=headway), graph)
        return jnp.concatenate([each.reshape(*each.shape[:2], -1) for each in slopes], axis=-1)

    return jax.vmap(law, out_axes=1)(jnp.array([1.0, 2.0])), vehicle_matrices(platoon)[:, 0, 2]


@dataclasses.dataclass(frozen=True)
class LinearLaw:
    """The Jacobians of the command and of the memory's rate, at headways of 1 s and 2 s."""

    jacobians: Float[np.ndarray, "mode 2 2 11"]
    lags: Float[np.ndarray, " mode"]
    gains: Float[np.ndarray, " mode"]

    @staticmethod
    def of(spec: StudySpec, law: Law) -> "LinearLaw":
        controller = spec.controller.model_dump(include={"gains", "kp", "kd"})
        alone = {
            "platoon": {"followers": 1, "lags": spec.platoon.lags, "headway": 1.0},
            "vehicles": {"gain": spec.powertrain_gain},
            "controller": controller | {"law": "sum" if law == "paper" else law, "defence": "none"},
        }
        with jax.enable_x64(True):
            study = build(Source(validate(alone)))
            laws, jerks = jax.device_get(_jacobians(study.controller, study.platoon, study.graph))
        return LinearLaw(laws, -1 / jerks[:, 2], -jerks[:, 3] / jerks[:, 2])

    @property
    def has_memory(self) -> bool:
        return bool(self.jacobians[:, :, 1].any())

    def rows(self, mode: int) -> tuple[Float[np.ndarray, " 2"], Float[np.ndarray, "2 11"]]:
        """T and r at each headway, where (1 + T s) u = r . signals."""
        command, memory = self.jacobians[mode].swapaxes(0, 1)
        if not self.has_memory:
            return np.zeros(2), command
        constant = -1 / memory[:, MEMORY]
        return constant, memory * (constant * command[:, MEMORY])[:, None]
