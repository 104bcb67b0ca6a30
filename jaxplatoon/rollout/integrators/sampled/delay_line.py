"""What a run remembers of its past: signals that are sampled evenly, and those that are not."""

import math
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.fusion import flat, stored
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


class Ring(eqx.Module, Generic[Value]):
    """The last few of a numbered sequence of values, whose last axis is the batch.

    A step must write to it before it reads from it, or XLA will copy it.
    """

    slots: Value

    @staticmethod
    def filled(value: Value, size: int) -> "Ring[Value]":
        return Ring(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), value))

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.slots)[0])

    def __getitem__(self, number: Int[Array, " #batch"]) -> Value:
        def read(leaf: Array) -> Array:
            if number.size == 1:
                row = jax.lax.dynamic_index_in_dim(flat(leaf, 1), place[0])
                return stored(row).reshape(leaf.shape[1:])
            return leaf.ravel().at[_entries(leaf, place)].get(mode="promise_in_bounds")

        place = number % self.size
        return jax.tree.map(read, self.slots)

    def with_value(self, number: Int[Array, " #batch"], value: Value) -> "Ring[Value]":
        def write(leaf: Array, new: Array) -> Array:
            new = jnp.broadcast_to(new, leaf.shape[1:])
            if number.size == 1:
                rows = jax.lax.dynamic_update_index_in_dim(flat(leaf, 1), flat(new), place[0], 0)
                return rows.reshape(leaf.shape)
            entries = leaf.ravel().at[_entries(leaf, place)]
            return entries.set(new, unique_indices=True).reshape(leaf.shape)

        place = number % self.size
        return Ring(jax.tree.map(write, self.slots, value))


def _entries(slots: Array, place: Int[Array, " batch"]) -> Int[Array, "... batch"]:
    """Each member's own slot, in the flat array. Any other form of index has XLA transpose it."""
    size = math.prod(slots.shape[1:])
    return size * place + jnp.arange(size).reshape(slots.shape[1:])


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

    step: Int[Array, "*step stage #batch"]
    weights: Float[Array, "*step stage 3 #batch"]
    first: Float[Array, "*step stage #batch"]
    present: Float[Array, "*step stage #batch"]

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
        values = [jnp.where(step < 0, history.before, each) for each in history.ring[step]]
        past = sum(weights[k] * values[k] for k in range(len(STAGES)))
        if first is None:
            return Delayed(jnp.asarray(past), self.present[stage] + self.first[stage])
        return Delayed(past + self.first[stage] * first, self.present[stage])

    def reach(self, steps: Steps) -> Int[Array, ""]:
        """The most steps that any stage looks back."""
        own = jnp.arange(len(self.step))[:, None]
        return jnp.where((self.step < 0) | (steps.length[:, None] == 0), 0, own - self.step).max()


class History(eqx.Module):
    """A signal at the three stages of each recent step, and its value `before` the run.

    Attributes:
        newest: those of the last step, which the next one files in the ring.
    """

    ring: Ring[list[Float[Array, "slot ... batch"]]]
    before: Float[Array, "... batch"]
    newest: list[Float[Array, "... batch"]]

    @staticmethod
    def start(before: Float[Array, "... batch"], slots: int) -> "History":
        stages = [before] * len(STAGES)
        return History(Ring.filled(stages, slots), before, stages)

    def filed(self, number: Int[Array, " #batch"]) -> "History":
        """As the step of that number, which the batch shares, starts."""
        return History(self.ring.with_value(number[:1] - 1, self.newest), self.before, self.newest)

    def with_step(self, values: list[Float[Array, "... batch"]]) -> "History":
        """From a step's four evaluations. The errors of the two in the middle cancel."""
        return History(self.ring, self.before, [values[0], (values[1] + values[2]) / 2, values[3]])
