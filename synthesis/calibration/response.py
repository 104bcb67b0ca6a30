"""The simulator's follower behind the recorded predecessor, and its derivatives."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.rollout.simulate import simulate
from synthesis.calibration.following import WINDOW, Following
from synthesis.calibration.laws import LAWS, one_follower
from synthesis.calibration.recording import STEP

Unknowns = Float[np.ndarray, " unknown"]
"""A law's parameters, and then the gap, the speed and the acceleration that start each window."""


class Response(NamedTuple):
    """The speed and the gap in one window, and their Jacobian in the unknowns at `places`."""

    places: Int[np.ndarray, " own"]
    outputs: Float[np.ndarray, "sample 2"]
    jacobian: Float[np.ndarray, "sample 2 own"]


def first_states(following: Following) -> Float[np.ndarray, "window 3"]:
    """As measured. They are fitted too, since the commands that are under way are not known."""
    gap, speed = following.gap, following.speed
    starts = [window[0] for window in following.windows]
    return np.array([[gap[k], speed[k], (speed[k + 5] - speed[k]) / (5 * STEP)] for k in starts])


def responses(law: str, following: Following, unknowns: Unknowns) -> Iterator[Response]:
    """One for each window."""
    count = len(LAWS[law])
    for number, window in enumerate(following.windows):
        own = np.r_[:count, count + 3 * number : count + 3 * number + 3]
        ahead = np.pad(following.speed_ahead[window], (0, WINDOW - window.size), "edge")
        jacobian, outputs = map(np.asarray, _differentiated(law, unknowns[own], ahead))
        yield Response(own, outputs[: window.size], jacobian[: window.size])


@functools.partial(jax.jit, static_argnums=0)
def _differentiated(
    law: str, unknowns: Float[Array, " own"], ahead: Float[Array, " sample"]
) -> tuple[Float[Array, "sample 2 own"], Float[Array, "sample 2"]]:
    """Every window has one size, so each law is compiled once."""
    return jax.jacfwd(lambda point: (_window(law, point, ahead),) * 2, has_aux=True)(unknowns)


def _window(
    law: str, unknowns: Float[Array, " own"], ahead: Float[Array, " sample"]
) -> Float[Array, "sample 2"]:
    study, (gap, speed, acceleration) = one_follower(law, unknowns[:-3], ahead[0]), unknowns[-3:]
    steady_gap = study.platoon.cruise_gap + study.formation().extra_gap(jnp.zeros(()))
    initial = jnp.stack([steady_gap - gap, speed - ahead[0], acceleration])[None]
    study = eqx.tree_at(lambda s: (s.leader.speed, s.initial), study, (ahead, initial))  # pyright: ignore[reportAttributeAccessIssue]
    run = simulate(study, metrics=[]).trajectory
    assert run is not None
    return jnp.stack([run.state[:, 1, 1], run.gap[:, 0]], axis=1)
