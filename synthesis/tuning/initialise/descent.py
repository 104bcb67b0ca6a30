"""Adam from many starts at once, for the searches that need no rollouts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

Point = TypeVar("Point", bound=PyTree)


def descend(
    losses: Callable[[Point], Float[Array, "start ..."]],
    starts: Point,
    steps: int,
    rate: float,
    project: Callable[[Point], Point] = lambda point: point,
) -> tuple[Point, Float[Array, "start ..."]]:
    """The last points, and their losses. Adam treats each number apart, so starts never mix."""
    schedule = optax.cosine_decay_schedule(rate, steps - 1)  # the last step only measures
    optimiser = optax.chain(optax.zero_nans(), optax.clip(30.0), optax.adam(schedule, b2=0.97))

    def step(
        carry: tuple[Point, optax.OptState], _: None
    ) -> tuple[tuple[Point, optax.OptState], Array]:
        points, state = carry
        values, pull_back = jax.vjp(losses, points)
        updates, state = optimiser.update(pull_back(jnp.ones_like(values))[0], state)
        return (project(jax.tree.map(jnp.add, points, updates)), state), values

    (points, _), values = jax.lax.scan(
        step, (project(starts), optimiser.init(starts)), length=steps
    )
    return points, values[-1]


def excess(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero below zero, then quadratic, then linear: a penalty that never swamps a step."""
    return optax.huber_loss(jnp.maximum(value, 0.0), delta=0.05) / 0.05
