"""Controller gains that can be certified, and smooth measures of how safely so.

The Lyapunov matrices are learnt beside the gains. They only steer the search: the certificate
finds its own, and proves them.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.controller import LinkFeedback
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.linear.matrices import Coupling
from synthesis.tuning.initialise.channel_model import similar
from synthesis.tuning.initialise.descent import descend, excess
from synthesis.tuning.parameters import ControllerParameters

LEAST_STRING_MARGIN = 0.01
LEAST_DECAY = 0.05
STEPS = 1000


class ControllerPoint(eqx.Module):
    """`storage` holds the free entries of P^a; `shapes` a factor of each block's P."""

    parameters: ControllerParameters
    storage: Float[Array, "3"]
    shapes: Float[Array, "block 3 3"]


class ControllerSpace(eqx.Module):
    """The ideal platoon that the certificate will be about, and the gains if they are frozen."""

    study: Study
    frozen: Float[Array, "mode 3"] | None
    gain_limit: Float[Array, ""]
    blocks: tuple[int, ...] = eqx.field(static=True)

    def gains(self, point: ControllerPoint) -> Float[Array, "mode 3"]:
        if self.frozen is not None:
            return self.frozen
        return point.parameters.gains(self.study.platoon.headway)

    def shortfalls(self, point: ControllerPoint) -> dict[str, Float[Array, ""]]:
        """Each is negative while its demand is met."""
        study, gains = self.study, point.parameters.gains(self.study.platoon.headway)
        own = Coupling.of(with_gains(study, gains)).own[:, np.array(self.blocks) - 1]
        rates = jnp.eye(3, k=1) + jnp.eye(3)[:, 2:] * own[..., None, :]
        shaped = similar(point.shapes, rates)
        demands = {
            "platoon_stability": LEAST_DECAY + _greatest_eigenvalue(shaped + shaped.mT),
            "controller_gain": abs(gains).max() / self.gain_limit - 0.99,
        }
        if study.graph.is_chain:
            h, c = study.platoon.headway, point.parameters.steady_error
            # In these coordinates the steady state is the last axis, where P is known.
            basis = jnp.array([[1, 0, c], [0, 1, h], [0, 0, 1]])
            first, cross, second = point.storage
            P = jnp.array([[first, cross, 0], [cross, second, 1], [0, 1, h]])
            change = jnp.array([[-1, -h, 0], [0, -1, 0], [0, 0, 1]])
            back = jnp.array([[-1, h, 0], [0, -1, 0], [0, 0, 1]])
            flow = P @ (2 * jnp.eye(3) - basis) @ change @ rates[:, 0] @ back @ basis
            lost = _greatest_eigenvalue(flow + flow.mT + jnp.diag(jnp.array([0.0, 0.0, 1.0])))
            demands["string_stability"] = LEAST_STRING_MARGIN + jnp.maximum(
                lost, _greatest_eigenvalue(-P)
            )
        return demands


def with_gains(study: Study, gains: Float[Array, "mode 3"]) -> Study:
    assert isinstance(study.controller, LinkFeedback)
    return dataclasses.replace(study, controller=dataclasses.replace(study.controller, gains=gains))


def _greatest_eigenvalue(symmetric: Float[Array, "... n n"]) -> Float[Array, ""]:
    return jnp.linalg.eigvalsh(symmetric).max()


@eqx.filter_jit
def _search(
    space: ControllerSpace, starts: ControllerPoint, pinned: Array
) -> tuple[ControllerPoint, dict[str, Array], Array]:
    def size(point: ControllerPoint) -> Float[Array, ""]:
        gains = point.parameters.gains(space.study.platoon.headway)
        # A tiny k1 would be small and certifiable, but would hardly hold the gap.
        return jnp.mean(gains**2) + 5 * jnp.mean(excess(0.4 - gains[:, 0]))

    def loss(point: ControllerPoint, pinned: Array) -> Float[Array, ""]:
        held = jax.tree.map(
            lambda leaf: jnp.where(pinned, jax.lax.stop_gradient(leaf), leaf), point.parameters
        )
        point = dataclasses.replace(point, parameters=held)
        return 0.02 * size(point) + sum(
            excess(value + 0.04) for value in space.shortfalls(point).values()
        )

    found, losses = descend(lambda points: jax.vmap(loss)(points, pinned), starts, STEPS, 0.05)
    return found, jax.vmap(space.shortfalls)(found), losses


def find_controller(
    space: ControllerSpace,
    given: Float[np.ndarray, "mode 3"],
    count: int,
    random: np.random.Generator,
) -> tuple[ControllerPoint, bool]:
    """The given gains and True if they can be certified; else modest ones that can, and False."""
    headway, count = float(space.study.platoon.headway), min(count, 12) + 1
    k1 = np.exp(random.uniform(-1.2, 0.3, (count, 1))) * np.ones(len(given))
    k2 = random.uniform(1.0, 2.0, (count, 1)) / headway * np.ones(len(given))
    k3 = k2 * np.asarray(space.study.platoon.lags) * random.uniform(0.6, 1.2, (count, 1))
    gains, is_given = np.stack([k1, k2, k3], axis=-1), not np.isnan(given).any()
    gains[0] = given if is_given else gains[0]
    parameters = jax.tree.map(
        lambda *each: np.stack(each), *(ControllerParameters.near(each, headway) for each in gains)
    )
    storage = jnp.asarray(np.tile([0.2, 0.0, 2 / headway], (count, 1)))
    starts = ControllerPoint(
        parameters, storage, jnp.asarray(np.zeros((count, len(space.blocks), 3, 3)))
    )
    found, shortfalls, losses = jax.device_get(
        _search(space, starts, jnp.asarray(is_given & (np.arange(count) == 0)))
    )
    met = np.max(list(shortfalls.values()), axis=0) < 0
    best = 0 if is_given and met[0] else int(np.argmin(np.nan_to_num(losses, nan=np.inf) + ~met))
    return jax.tree.map(lambda leaf: leaf[best], found), is_given and best == 0 and bool(met[0])
