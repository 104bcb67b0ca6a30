"""Spreads a batch over every device, on every host, in pieces that fit a processor's cache."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxplatoon.rollout.batch import Batch

LANES_IN_CACHE = 512
"""Members times links in one piece on a CPU. Accelerators take their whole share at once."""


def spread(run: Callable[[PyTree, Batch], PyTree], shared: PyTree, batch: Batch) -> PyTree:
    """`run(shared, piece)` over the batch. Results have a leading batch axis, on every host."""
    devices = jax.devices()[: batch.size] if jax.process_count() == 1 else jax.devices()
    if batch.size == 1:
        return run(shared, batch)
    share = math.ceil(batch.size / len(devices))
    on_cpu = devices[0].platform == "cpu"
    widest = max(LANES_IN_CACHE // len(batch.study.graph.links), 1) if on_cpu else share
    pieces = math.ceil(share / widest)
    width = math.ceil(share / pieces)
    width = min(share, width + -width % 8) if width > 8 else width  # whole vector registers
    pieces = math.ceil(share / width)
    leaves, structure = jax.tree.flatten(batch.study)
    common = [None if varied else leaf for leaf, varied in zip(leaves, batch.varied, strict=True)]

    def cut(leaf: Array) -> Array:
        spare = len(devices) * pieces * width - batch.size
        padded = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf
        return padded.reshape(len(devices) * pieces, width, *leaf.shape[1:])

    def on_device(shared: PyTree, common: list, own: list) -> PyTree:
        def run_piece(own: list) -> PyTree:
            merged = [
                both if mine is None else mine for both, mine in zip(common, own, strict=True)
            ]
            return run(shared, Batch(jax.tree.unflatten(structure, merged), batch.varied, width))

        # A gradient then holds one piece's intermediate values at a time.
        each = jax.checkpoint(run_piece) if pieces > 1 else run_piece
        results = jax.lax.scan(lambda _, own: (None, each(own)), None, own, length=pieces)[1]
        if jax.process_count() > 1:
            return jax.lax.all_gather(results, "batch", tiled=True)
        return results

    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("batch")
        over_devices = jax.shard_map(
            on_device,
            mesh=Mesh(np.array(devices), ("batch",)),
            in_specs=(whole, whole, split),
            out_specs=whole if jax.process_count() > 1 else split,
            check_vma=False,
        )
    else:
        over_devices = on_device
    own = [cut(leaf) if varied else None for leaf, varied in zip(leaves, batch.varied, strict=True)]
    return jax.tree.map(
        lambda leaf: leaf.reshape(len(devices) * pieces * width, *leaf.shape[2:])[: batch.size],
        over_devices(shared, common, own),
    )
