"""A run's output samples, written in place as it goes, so that the steps between take no room."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree, Shaped

Rows = PyTree[Shaped[Array, "row ... #batch"]]


class Outputs(eqx.Module):
    """The batch comes first, as in a `Trajectory`. XLA would transpose a table to scatter along
    its last axis.
    """

    tables: PyTree[Shaped[Array, "#batch time ..."]]

    @staticmethod
    def empty(samples: int, index: Int[Array, "row #batch"], rows: Rows) -> "Outputs":
        """For stretches of these shapes."""

        def table(leaf: Array) -> Array:
            members = max(leaf.shape[-1], index.shape[-1])
            return jnp.zeros((members, samples, *leaf.shape[1:-1]), leaf.dtype)

        return Outputs(jax.tree.map(table, rows))

    def with_rows(self, index: Int[Array, "row #batch"], rows: Rows) -> "Outputs":
        """`index` holds each row's output sample, or -1."""

        def write(table: Array, new: Array) -> Array:
            members, samples = table.shape[:2]
            # The other rows go past the end, each to a place of its own, and are dropped.
            places = jnp.where(index.T < 0, samples + jnp.arange(len(index)), index.T)
            entries = table.at[jnp.arange(members)[:, None], places]
            return entries.set(jnp.moveaxis(new, -1, 0), mode="drop", unique_indices=True)

        return Outputs(jax.tree.map(write, self.tables, rows))

    def rows(self) -> PyTree[Shaped[Array, "time ... #batch"]]:
        return jax.tree.map(lambda table: jnp.moveaxis(table, 0, -1), self.tables)
