"""Search in a sorted table. XLA bisects, and a kernel walks on from its last answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Count = Int[Array, ""]
SHORT_TABLE = 8
"""Up to this length a kernel bisects too."""


def count_while(holds: Callable[[Count], Bool[Array, ""]], size: int) -> Count:
    """By bisection, how many of 0, 1, ..., `size` - 1 pass a test that fails from some point on."""
    count = jnp.zeros((), int)
    while size:
        half = (size + 1) // 2
        count, size = jnp.where(holds(count + (half - 1)), count + half, count), size - half
    return count


def _reached(table: Float[Array, " entry"], value: Array, index: Count) -> Bool[Array, ""]:
    return (
        jax.lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False) <= value
    )


@jax.jit
def _rank_in_sorted_table(table: Float[Array, " entry"], value: Float[Array, ""]) -> Count:
    return count_while(lambda index: _reached(table, value, index), table.size)


RANK = "_rank_in_sorted_table"
"""The name by which a call is known in a jaxpr."""


def rank(table: Float[Array, " entry"], value: Float[Array, ""]) -> Count:
    """How many entries of the sorted `table` are at most `value`."""
    return _rank_in_sorted_table(*jax.lax.stop_gradient((table, value)))


def walked_rank(
    table: Float[Array, "*one entry"], value: Float[Array, "*one"], guess: Count
) -> Count:
    """`rank`, from any guess. It is quick if the guess is close."""
    table, value = table.ravel(), value.reshape(())

    def move(count: Count) -> Count:
        is_low = (count < table.size) & _reached(table, value, count)
        is_high = (count > 0) & ~_reached(table, value, count - 1)
        return jnp.where(is_low, 1, jnp.where(is_high, -1, 0)).astype(count.dtype)

    def walk(state: tuple[Count, Count]) -> tuple[Count, Count]:
        count, direction = state[0] + state[1], state[1]
        # It never turns back, so it ends even if the table is out of order.
        index = jnp.where(direction > 0, count, count - 1)
        goes_on = (
            (index >= 0) & (index < table.size) & (_reached(table, value, index) == (direction > 0))
        )
        return count, jnp.where(goes_on, direction, 0)

    start = jnp.clip(guess, 0, table.size)
    return jax.lax.while_loop(lambda state: state[1] != 0, walk, (start, move(start)))[0]
