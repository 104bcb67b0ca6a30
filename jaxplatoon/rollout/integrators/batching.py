"""Operations on arrays whose last axis is the batch, in forms that XLA vectorises."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.fusion import flat, total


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
    if 0 < weights.shape[0] <= 4:
        return total(weights[k] * values[..., k, None, :] for k in range(weights.shape[0]))
    return jnp.einsum("seb,...sb->...eb", weights, values)


def widened(tree: PyTree, size: int) -> PyTree:
    """With a column for each member, where the batch shared one."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], size)), tree)


def behind_leader(
    leader: Float[Array, "... #batch"], followers: Float[Array, "... follower batch"]
) -> Float[Array, "... follower batch"]:
    """For each follower, the value of the vehicle ahead."""
    *leading, _, size = followers.shape
    others = flat(followers, len(leading))[..., :-size]
    first = jnp.broadcast_to(leader, (*leading, size))
    return jnp.concatenate([first, others], axis=-1).reshape(followers.shape)
