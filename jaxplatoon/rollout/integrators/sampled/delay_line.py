"""What a run remembers of its past: signals that are sampled evenly, and those that are not."""

import math
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.loop import Delayed
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.rollout.integrators.timeline import Steps

Value = TypeVar("Value")
STAGES = (0.0, 0.5, 1.0)
"""Where a Runge-Kutta step evaluates the vector field."""
INSIDE = (0.01, 0.01, -0.01)
"""The share of its step by which each stage looks inwards to find which past step it falls in.

The middle one looks ahead too, or rounding would pick the side when it falls on a past node.
"""


def slots_for(lookback: float, period: float) -> int:
    return math.ceil(lookback / period) + 2


class Ring(eqx.Module, Generic[Value]):
    """The last few of a numbered sequence of values."""

    slots: Value

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.slots)[0])

    def __getitem__(self, number: Int[Array, ""]) -> Value:
        return jax.tree.map(lambda leaf: leaf[number % self.size], self.slots)

    def with_value(self, number: Int[Array, ""], value: Value) -> "Ring[Value]":
        place = number % self.size
        return Ring(jax.tree.map(lambda old, new: old.at[place].set(new), self.slots, value))


class Recall(eqx.Module):
    """Where each stage of a step finds a signal as it was a delay ago.

    A past step keeps the signal at its three stages, and the parabola through those gives it in
    between. A delay that is shorter than the step ends within the step itself: the signal is then
    taken to be straight between the step's start and the stage.

    Attributes:
        step: the number of the past step. Before the run, it is -1.
        weights: of that step's three values.
        first, present: the weights of this step's first value, and of the stage's own.
    """

    step: Int[Array, "*step stage"]
    weights: Float[Array, "*step stage 3"]
    first: Float[Array, "*step stage"]
    present: Float[Array, "*step stage"]

    @staticmethod
    def of(steps: Steps, delay: Float[Array, ""]) -> "Recall":
        shares, length = jnp.array(STAGES), steps.length[:, None]
        time = steps.start[:, None] + shares * length - delay
        probe = jax.lax.stop_gradient(time + jnp.array(INSIDE) * length)
        step = jnp.searchsorted(jax.lax.stop_gradient(steps.start), probe, side="right") - 1
        own = jnp.arange(steps.start.size)[:, None]
        step, is_own = jnp.minimum(step, own), step >= own
        place = (time - steps.start[step]) * safe_inverse(steps.length[step])
        place = jnp.where(step < 0, 0.0, jnp.clip(place, -1.0, 2.0))
        weights = [(1 - place) * (1 - 2 * place), 4 * place * (1 - place), place * (2 * place - 1)]
        behind = delay * safe_inverse(shares * length)
        first = jnp.where(is_own, jnp.where(behind < 1, behind, 1.0), 0.0)
        past = jnp.where(is_own[..., None], 0.0, jnp.stack(weights, axis=-1))
        return Recall(step, past, first, is_own - first)

    def delayed(self, history: "History", stage: int, first: Float[Array, "..."] | None) -> Delayed:
        """`first` is the signal at this step's start, which the first stage has yet to find."""
        step, weights = self.step[stage], self.weights[stage]
        values = jnp.where(step < 0, history.before, history.ring[step])
        past = sum(weights[k] * values[k] for k in range(len(STAGES)))
        if first is None:
            return Delayed(jnp.asarray(past), self.present[stage] + self.first[stage])
        return Delayed(past + self.first[stage] * first, self.present[stage])

    def reach(self, steps: Steps) -> Int[Array, ""]:
        """The most steps that any stage looks back."""
        own = jnp.arange(len(self.step))[:, None]
        return jnp.where((self.step < 0) | (steps.length[:, None] == 0), 0, own - self.step).max()


class History(eqx.Module):
    """A signal at the three stages of each recent step, and its value `before` the run."""

    ring: Ring[Float[Array, "slot stage ..."]]
    before: Float[Array, "..."]

    @staticmethod
    def start(before: Float[Array, "..."], slots: int) -> "History":
        return History(Ring(jnp.broadcast_to(before, (slots, len(STAGES), *before.shape))), before)

    def with_step(self, number: Int[Array, ""], values: list[Float[Array, "..."]]) -> "History":
        """From a step's four evaluations. The errors of the two in the middle cancel."""
        stages = jnp.stack([values[0], (values[1] + values[2]) / 2, values[3]])
        return History(self.ring.with_value(number, stages), self.before)
