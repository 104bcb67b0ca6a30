"""Spreads a batch over every device, on every host, in pieces that fit a processor's cache."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, Piece

LANES_IN_CACHE = 512
"""Members times links in one piece on a CPU. Accelerators take their whole share at once."""
NARROWEST = 16
"""Members. Loops over fewer vectorise so badly that a piece four times the cache is faster."""


def _devices(wanted: int) -> list:
    """Every host must take part in a program, so only a lone one may leave devices idle."""
    return jax.devices()[:wanted] if jax.process_count() == 1 else jax.devices()


def division(size: int, links: int) -> tuple[list, int, int]:
    """The devices that a batch goes to, the pieces on each, and the members in a piece."""
    devices = _devices(size)
    share = math.ceil(size / len(devices))
    least = NARROWEST if NARROWEST * links <= 4 * LANES_IN_CACHE else 1
    widest = max(LANES_IN_CACHE // links, least) if devices[0].platform == "cpu" else share
    pieces = math.ceil(share / widest)
    width = math.ceil(share / pieces)
    width = min(share, width + -width % 8) if width > 8 else width  # whole vector registers
    return devices, math.ceil(share / width), width


def placed(batch: Batch) -> Batch:
    """With its large arrays already split over the devices. Else each device would get a copy."""
    devices = _devices(batch.size)
    if len(devices) == 1 or batch.size % len(devices) or jax.process_count() > 1:
        return batch
    split = NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec("batch"))

    def place(leaf: Array, varied: bool) -> Array:
        is_large = varied and not isinstance(leaf, Tracer) and leaf.size > 10**6
        return jax.device_put(leaf, split) if is_large else leaf

    return Batch(jax.tree.map(place, batch.study, batch.flags()), batch.varied, batch.size)


def _lengthened(leaf: Array, length: int) -> Array:
    spare = length - len(leaf)
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], spare, axis=0)]) if spare else leaf


def _in_turn(
    run: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    pieces: PyTree,
    count: int,
    recompute: bool,
) -> PyTree:
    """With `recompute`, a gradient holds one piece's intermediate values at a time."""
    if count == 1:  # a loop would copy the piece
        results = run(shared, jax.tree.map(lambda leaf: leaf[0], pieces))
        return jax.tree.map(lambda leaf: leaf[None], results)
    each = jax.checkpoint(run) if recompute else run
    return jax.lax.scan(lambda _, piece: (None, each(shared, piece)), None, pieces, count)[1]


def over_devices(
    run: Callable[[PyTree, PyTree], PyTree], shared: PyTree, pieces: PyTree, count: int
) -> PyTree:
    """`run(shared, piece)` along the leading axis of `pieces`. Every host gets all the results."""
    devices = _devices(count)
    turns = math.ceil(count / len(devices))

    def on_device(shared: PyTree, pieces: PyTree) -> PyTree:
        results = _in_turn(run, shared, pieces, turns, recompute=True)
        if jax.process_count() > 1:
            return jax.lax.all_gather(results, "batch", tiled=True)
        return results

    whole, split = PartitionSpec(), PartitionSpec("batch")
    sharded = jax.shard_map(
        on_device,
        mesh=Mesh(np.array(devices), ("batch",)),
        in_specs=(whole, split),
        out_specs=whole if jax.process_count() > 1 else split,
        check_vma=False,
    )
    pieces = jax.tree.map(lambda leaf: _lengthened(leaf, turns * len(devices)), pieces)
    results = (sharded if len(devices) > 1 else on_device)(shared, pieces)
    return jax.tree.map(lambda leaf: leaf[:count], results)


def spread(
    run: Callable[[PyTree, Batch], PyTree], shared: PyTree, batch: Batch, recompute: bool
) -> PyTree:
    """`run(shared, piece)` over the batch. Results have a leading batch axis."""
    if batch.size == 1:
        return run(shared, batch)
    _, turns, width = division(batch.size, len(batch.study.graph.links))
    count = math.ceil(batch.size / (turns * width))
    common, varied = eqx.partition(batch.study, jax.tree.map(lambda flag: not flag, batch.flags()))
    common, functions = eqx.partition(common, eqx.is_array)  # a user's controller may hold some

    def run_piece(shared: tuple[PyTree, Study, Study], piece: tuple[Study, Array]) -> PyTree:
        (given, common, share), (own, first) = shared, piece
        study = eqx.combine(common, own, functions)
        return run(given, Piece(study, batch.varied, width, share, first))

    def run_share(shared: tuple[PyTree, Study], share: Study) -> PyTree:
        pieces = _split(share, turns, width), width * jnp.arange(turns)
        return _in_turn(run_piece, (*shared, share), pieces, turns, recompute)

    length = count * turns * width
    shares = _split(
        jax.tree.map(lambda leaf: _lengthened(leaf, length), varied), count, turns * width
    )
    return jax.tree.map(
        lambda leaf: leaf.reshape(length, *leaf.shape[3:])[: batch.size],
        over_devices(run_share, (shared, common), shares, count),
    )


def _split(rows: PyTree, count: int, length: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(count, length, *leaf.shape[1:]), rows)
