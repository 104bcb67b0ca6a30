"""Spreads a batch over every device, on every host."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxplatoon.rollout.batch import Batch


def spread(run: Callable[[PyTree, Batch], PyTree], shared: PyTree, batch: Batch) -> PyTree:
    """`run(shared, share)` for each device's share of the batch. Every host gets every result."""
    is_alone = jax.process_count() == 1
    # Every host must take part in a program, so only a lone one may leave devices idle.
    devices = jax.devices()[: batch.size] if is_alone else jax.devices()
    if batch.size == 1 or len(devices) == 1:
        return run(shared, batch)
    size = math.ceil(batch.size / len(devices))
    varied, common = eqx.partition(batch.study, batch.flags())
    arrays, functions = eqx.partition(
        (shared, common), eqx.is_array
    )  # a user's parts may hold some

    def on_device(arrays: PyTree, share: PyTree) -> PyTree:
        shared, common = eqx.combine(arrays, functions)
        results = run(shared, Batch(eqx.combine(share, common), batch.varied, size))
        return results if is_alone else jax.lax.all_gather(results, "batch", tiled=True)

    def lengthened(leaf: Array) -> Array:
        spare = size * len(devices) - batch.size
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf

    whole, split = PartitionSpec(), PartitionSpec("batch")
    results = jax.shard_map(
        on_device,
        mesh=Mesh(np.array(devices), ("batch",)),
        in_specs=(whole, split),
        out_specs=split if is_alone else whole,
        check_vma=False,
    )(arrays, jax.tree.map(lengthened, varied))
    return jax.tree.map(lambda leaf: leaf[: batch.size], results)
