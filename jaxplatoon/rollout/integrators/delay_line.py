"""What a run remembers of its past: signals that are sampled evenly, and those that are not."""

from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.codegen.search import count_while
from jaxplatoon.model.loop import Delayed
from jaxplatoon.model.schedule import NEVER
from jaxplatoon.model.signal import entry, safe_inverse
from jaxplatoon.rollout.integrators.timeline import Step

Value = TypeVar("Value")
Number = Int[Array, ""]
Signal = Float[Array, "..."]
INSIDE = 0.01
"""The share of its step by which a stage looks inwards to find which past step it falls in.

The middle one looks ahead, or rounding would pick the side when it falls on a past node.
"""


class Ring(eqx.Module, Generic[Value]):
    """The last few of a numbered sequence of values."""

    slots: Value

    @staticmethod
    def filled(value: Value, size: int) -> "Ring[Value]":
        return Ring(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), value))

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.slots)[0])

    def __getitem__(self, number: Number) -> Value:
        return entry(self.slots, number % self.size)

    def read(self, number: Number, newest: Number, value: Value) -> Value:
        """As if it held `value` as `newest`. A ring that is written last is never copied."""
        return jax.tree.map(lambda x, y: jnp.where(number == newest, x, y), value, self[number])

    def with_value(self, number: Number, value: Value) -> "Ring[Value]":
        def write(leaf: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(
                leaf, new, place, 0, allow_negative_indices=False
            )

        place = number % self.size
        return Ring(jax.tree.map(write, self.slots, value))


class History(eqx.Module):
    """A signal at the start, middle and end of each recent step. A parabola gives it in between."""

    starts: Ring[Float[Array, ""]]
    lengths: Ring[Float[Array, ""]]
    values: Ring[list[Signal]]

    @staticmethod
    def start(before: Signal, slots: int) -> "History":
        """`before` is the signal before the run."""
        parts = jnp.array(-NEVER), jnp.zeros(()), [before] * 3
        return History(*(Ring.filled(each, slots) for each in parts))  # pyright: ignore

    def with_step(self, number: Number, step: Step, values: list[Signal]) -> "History":
        """From a step's four evaluations. The errors of the two in the middle cancel."""
        return History(
            self.starts.with_value(number, step.start),
            self.lengths.with_value(number, step.length),
            self.values.with_value(number, [values[0], (values[1] + values[2]) / 2, values[3]]),
        )

    def reaches(self, number: Number, step: Step, delay: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether its oldest step is old enough."""
        return (self.starts[number] <= step.start + INSIDE * step.length - delay) | (
            step.length == 0
        )

    def delayed(
        self,
        number: Number,
        step: Step,
        share: Array | float,
        delay: Float[Array, ""],
        first: Signal,
    ) -> Delayed:
        """The signal a delay before that share of the present step, at whose start it is `first`.

        A delay that is shorter than the step ends within the step itself. The signal is then taken
        to be straight from the step's start.
        """
        time = step.start + share * step.length - delay
        probe = time + jnp.where(share < 1 - INSIDE, INSIDE, -INSIDE) * step.length
        later = count_while(lambda k: self.starts[number - 1 - k] > probe, self.starts.size - 1)
        past = number - 1 - later
        place = jnp.clip((time - self.starts[past]) * safe_inverse(self.lengths[past]), -1.0, 2.0)
        weights = (1 - place) * (1 - 2 * place), 4 * place * (1 - place), place * (2 * place - 1)
        value = sum(x * y for x, y in zip(weights, self.values[past], strict=True))
        is_own, behind = probe >= step.start, delay * safe_inverse(share * step.length)
        behind = jnp.where(behind < 1, behind, 1.0)
        return Delayed(jnp.where(is_own, behind * first, value), jnp.where(is_own, 1 - behind, 0.0))
