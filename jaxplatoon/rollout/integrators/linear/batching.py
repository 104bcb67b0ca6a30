"""Operations on arrays whose last axis is the batch, in forms that XLA vectorises."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def select_mode(
    table: Float[Array, "mode ... #batch"], mode: Int[Array, " #batch"]
) -> Float[Array, "... #batch"]:
    if mode.size == 1:
        return table[mode[0]]
    chosen = table[0]
    for index in range(1, table.shape[0]):
        chosen = jnp.where(mode == index, table[index], chosen)
    return chosen


def mixed(
    weights: Float[Array, "source link #batch"], values: Float[Array, "... source #batch"]
) -> Float[Array, "... link #batch"]:
    if 0 < weights.shape[0] <= 4:  # a short sum fuses with its neighbours; a product does not
        terms = [weights[index] * values[..., index, None, :] for index in range(weights.shape[0])]
        return sum(terms[1:], terms[0])
    return jnp.einsum("seb,...sb->...eb", weights, values)
