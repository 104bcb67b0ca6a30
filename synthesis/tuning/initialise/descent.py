"""Adam from many starts at once, for the searches that need no rollouts."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

Point = TypeVar("Point", bound=PyTree)

LARGEST_GRADIENT = 30.0
"""Each entry is clipped to this, or one unstable step would silence Adam for hundreds."""
SQUARE_DECAY = 0.97
"""Adam's b2. A short memory follows the gradient's size down as a start settles."""
KNEE = 0.05
"""Where `excess` turns from quadratic to linear."""


def descend(
    losses: Callable[[Point], tuple[Float[Array, "start ..."], PyTree]],
    starts: Point,
    steps: int,
    learning_rate: float,
    project: Callable[[Point], Point] = lambda point: point,
) -> tuple[Point, Float[Array, "start ..."], PyTree]:
    """The last points, and what `losses` gives there: the losses, and anything else.

    Adam treats each number apart, so starts never mix.
    """
    schedule = optax.cosine_decay_schedule(learning_rate, steps - 1)  # the last step only measures
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip(LARGEST_GRADIENT), optax.adam(schedule, b2=SQUARE_DECAY)
    )

    def step(
        carry: tuple[Point, optax.OptState], _: None
    ) -> tuple[tuple[Point, optax.OptState], tuple[Array, PyTree]]:
        points, state = carry
        values, pull_back, other = jax.vjp(losses, points, has_aux=True)
        updates, state = optimiser.update(pull_back(jnp.ones_like(values))[0], state)
        return (project(jax.tree.map(jnp.add, points, updates)), state), (values, other)

    (points, _), history = jax.lax.scan(
        step, (project(starts), optimiser.init(starts)), length=steps
    )
    return points, *jax.tree.map(lambda leaf: leaf[-1], history)


def excess(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero below zero, then quadratic, then linear: a penalty that never swamps a step."""
    return optax.huber_loss(jnp.maximum(value, 0.0), delta=KNEE) / KNEE
