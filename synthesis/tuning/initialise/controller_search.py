"""Gains of the paper's law that meet every constraint of the certificate, from many starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.xla import quick_jit
from synthesis.tuning.controllers import GainPoint, GainSpace
from synthesis.tuning.initialise.descent import descend, excess
from synthesis.tuning.parameters import ControllerParameters

STEPS, LEARNING_RATE = 1000, 0.05
MOST_STARTS = 12
ROOM = 0.04
"""How far inside each constraint a start aims to lie."""
MODEST_K1 = 0.4
"""A k1 below this is penalised: a tiny one is small and certifiable, but hardly holds the gap."""
SIZE_WEIGHT = 0.02
"""Of the gains' mean square. It only chooses among gains that meet the constraints."""


@dataclasses.dataclass(frozen=True)
class FoundGains:
    """`is_given` says that the study's own gains meet the constraints, and are the ones found."""

    point: GainPoint
    is_feasible: bool
    is_given: bool


@quick_jit
def _search(
    space: GainSpace, starts: GainPoint, pinned: Bool[Array, " start"]
) -> tuple[GainPoint, Float[Array, " start"], Float[Array, " start"]]:
    """The last points, the worst constraint at each, and their losses.

    A `pinned` start keeps its gains, and moves only its Lyapunov matrices.
    """

    def loss(point: GainPoint, pinned: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
        held = jax.tree.map(
            lambda leaf: jnp.where(pinned, jax.lax.stop_gradient(leaf), leaf), point.parameters
        )
        point = dataclasses.replace(point, parameters=held)
        gains = space.controller(point).gains
        size = jnp.mean(gains**2) + 5 * jnp.mean(excess(MODEST_K1 - gains[:, 0]))
        values = jnp.concatenate([g.ravel() for g in space.constraints(point).values()])
        return SIZE_WEIGHT * size + excess(values + ROOM).sum(), values.max()

    found, losses, worst = descend(
        lambda points: jax.vmap(loss)(points, pinned), starts, STEPS, LEARNING_RATE
    )
    return found, worst, losses


def find_gains(space: GainSpace, count: int, random: np.random.Generator) -> FoundGains:
    """The study's own gains if they meet the constraints; else modest ones that do, if any do."""
    headway, count = float(space.platoon.headway), min(count, MOST_STARTS) + 1
    given = np.asarray(space.given.gains)
    # Around k2 = 1 / h and k3 = τ / h, with which the ideal follower has no spacing error.
    k1 = np.exp(random.uniform(-1.2, 0.3, (count, 1))) * np.ones(len(given))
    k2 = random.uniform(1.0, 2.0, (count, 1)) / headway * np.ones(len(given))
    k3 = k2 * np.asarray(space.platoon.lags) * random.uniform(0.6, 1.2, (count, 1))
    gains, has_given = np.stack([k1, k2, k3], axis=-1), not np.isnan(given).any()
    gains[0] = given if has_given else gains[0]
    parameters = jax.tree.map(
        lambda *each: np.stack(each), *(ControllerParameters.near(each, headway) for each in gains)
    )
    storage = jnp.asarray(np.tile([0.2, 0.0, 2 / headway], (count, 1)))
    starts = GainPoint(parameters, storage, jnp.asarray(np.zeros((count, len(space.blocks), 3, 3))))
    if not space.is_free:
        return FoundGains(jax.tree.map(lambda leaf: np.asarray(leaf)[0], starts), True, True)
    pinned = jnp.asarray(has_given & (np.arange(count) == 0))
    found, worst, losses = jax.device_get(_search(space, starts, pinned))
    met = worst < 0
    is_given = has_given and bool(met[0])
    best = 0 if is_given else int(np.argmin(np.nan_to_num(losses, nan=np.inf) + ~met))
    return FoundGains(jax.tree.map(lambda leaf: leaf[best], found), bool(met[best]), is_given)
