"""What each of JAX's primitives makes of symbolic arrays. `out` is the type of its result."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxplatoon.codegen import indexing
from jaxplatoon.codegen.arrays import Arrays, Stored, Symbols, Updated, Value, strides_of
from jaxplatoon.codegen.elementwise import elementwise
from jaxplatoon.codegen.graph import BOOL, Buffer


def _reshape(arrays: Arrays, out: Any, x: Value, dimensions: Any = None, **_: Any) -> Value:
    if dimensions is not None:
        x = _transpose(arrays, None, x, dimensions)
    if isinstance(x, Stored) and x.is_contiguous:
        return dataclasses.replace(x, shape=out.shape, strides=strides_of(out.shape))
    if isinstance(x, Updated):
        return dataclasses.replace(x, shape=out.shape)
    return arrays.symbols(x).reshape(out.shape)


def _squeeze(arrays: Arrays, out: Any, x: Value, dimensions: Any) -> Value:
    if not isinstance(x, Stored):
        return _reshape(arrays, out, x)
    strides = tuple(each for axis, each in enumerate(x.strides) if axis not in dimensions)
    return dataclasses.replace(x, shape=out.shape, strides=strides)


def _broadcast(arrays: Arrays, out: Any, x: Value, broadcast_dimensions: Any, **_: Any) -> Value:
    axes = dict(zip(broadcast_dimensions, range(len(x.shape)), strict=True))
    shape = tuple(x.shape[axes[k]] if k in axes else 1 for k in range(out.ndim))
    if isinstance(x, Stored):
        strides = tuple(x.strides[axes[k]] if size > 1 else 0 for k, size in enumerate(shape))
        return dataclasses.replace(x, shape=out.shape, strides=strides)
    if shape == out.shape:
        return _reshape(arrays, out, x)
    return np.broadcast_to(arrays.symbols(x).reshape(shape), out.shape)


def _transpose(arrays: Arrays, out: Any, x: Value, permutation: Any) -> Value:
    if not isinstance(x, Stored):
        return arrays.symbols(x).transpose(permutation)
    shape, strides = (tuple(each[k] for k in permutation) for each in (x.shape, x.strides))
    return dataclasses.replace(x, shape=shape, strides=strides)


def _slice(
    arrays: Arrays, out: Any, x: Value, start_indices: Any, limit_indices: Any, strides: Any
) -> Value:
    steps = strides or (1,) * out.ndim
    if not isinstance(x, Stored):
        return arrays.symbols(x)[(*map(slice, start_indices, limit_indices, steps), ...)]
    offset = x.offset + int(np.dot(start_indices, x.strides))
    strides = tuple(np.multiply(x.strides, steps).tolist())
    return dataclasses.replace(x, shape=out.shape, strides=strides, offset=offset)


def _pad(arrays: Arrays, out: Any, x: Symbols, fill: Symbols, padding_config: Any) -> Symbols:
    for axis, (before, _, between) in enumerate(padding_config):
        places = before + (between + 1) * np.arange(x.shape[axis])
        kept = (places >= 0) & (places < out.shape[axis])
        padded = np.full((*x.shape[:axis], out.shape[axis], *x.shape[axis + 1 :]), fill)
        np.moveaxis(padded, axis, 0)[places[kept]] = np.moveaxis(x, axis, 0)[kept]
        x = padded
    return x


def _reduce(op: str, arrays: Arrays, out: Any, x: Symbols, axes: Any, **_: Any) -> Symbols:
    if x.size == 0:
        return arrays.constant(np.full(out.shape, op in ("mul", "and")), out.dtype)
    join = functools.partial(elementwise, arrays, op, out.dtype)
    # The rolled axis goes last, so that its loop has one total to keep.
    rolled = arrays.rolled_axis([x], range(x.ndim))
    for axis in sorted(axes, key=lambda axis: (axis == rolled, -axis)):
        x = np.expand_dims(arrays.reduced(op, join, x, axis), axis)
    return x.reshape(out.shape)


def _extreme_place(op: str, arrays: Arrays, out: Any, x: Symbols, axes: Any, **_: Any) -> Symbols:
    """The first that is largest or smallest. NaN is both."""
    best = np.expand_dims(_reduce(op, arrays, _like(arrays, x, axes), x, axes), axes)
    is_best = arrays.apply("eq", x, best, dtype=BOOL)
    is_best = arrays.apply("or", is_best, arrays.apply("ne", x, x, dtype=BOOL))
    places = arrays.constant(np.indices(x.shape, sparse=True)[axes[0]], out.dtype)
    places = arrays.apply("select", is_best, places, arrays.constant(x.shape[axes[0]], out.dtype))
    return _reduce("min", arrays, out, places, axes)


def _like(arrays: Arrays, x: Symbols, without: Any) -> jax.ShapeDtypeStruct:
    shape = [size for axis, size in enumerate(x.shape) if axis not in without]
    return jax.ShapeDtypeStruct(shape, arrays.node_of(x.flat[0]).dtype)


def _cumulative(op: str, arrays: Arrays, out: Any, x: Symbols, axis: int, reverse: bool) -> Symbols:
    if x.size == 0:
        return x
    order, join = -1 if reverse else 1, functools.partial(elementwise, arrays, op, out.dtype)
    parts = map(np.asarray, np.moveaxis(x, axis, 0)[::order])
    return np.stack(list(itertools.accumulate(parts, join))[::order], axis)


def _product(arrays: Arrays, out: Any, x: Symbols, y: Symbols, **params: Any) -> Symbols:
    def arranged(values: Symbols, summed: Any, batch: Any) -> Symbols:
        free = [axis for axis in range(values.ndim) if axis not in (*summed, *batch)]
        values = elementwise(arrays, "convert_element_type", out.dtype, values)
        return values.transpose(*batch, *free, *summed)

    summed, batch = params["dimension_numbers"]
    x, y = map(arranged, (x, y), summed, batch)
    first, second = len(batch[0]), x.ndim - len(summed[0])
    x = np.expand_dims(x, tuple(range(second, out.ndim)))
    y = np.expand_dims(y, tuple(range(first, second)))
    terms = elementwise(arrays, "mul", out.dtype, x, y)
    return _reduce("add", arrays, out, terms, range(out.ndim, terms.ndim))


def _iota(arrays: Arrays, out: Any, dimension: int, **_: Any) -> Value:
    places = np.indices(out.shape, sparse=True)[dimension]
    return _broadcast(arrays, out, arrays.literal(places, out.dtype), range(out.ndim))


def _split(arrays: Arrays, out: Any, x: Symbols, sizes: Any, axis: int) -> list[Symbols]:
    return np.split(x, np.cumsum(sizes)[:-1], axis)


def _unstack(arrays: Arrays, out: Any, x: Symbols, axis: int) -> list[Symbols]:
    return [np.asarray(each) for each in np.moveaxis(x, axis, 0)]


def _empty(arrays: Arrays, out: Any, **_: Any) -> Stored:
    buffer = Buffer(out.dtype, 1, "table", data=np.zeros(1, out.dtype))
    arrays.undefined.add(buffer)
    return Stored(buffer, out.shape, (0,) * out.ndim, arrays.zero)


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
ON_SYMBOLS: dict[str, Callable[..., Any]] = {
    "concatenate": lambda arrays, out, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda arrays, out, *parts, axis: np.stack(parts, axis),
    "rev": lambda arrays, out, x, dimensions: np.flip(x, dimensions),
    "tile": lambda arrays, out, x, reps: np.tile(x, reps),
    "split": _split,
    "unstack": _unstack,
    "pad": _pad,
    "dot_general": _product,
    "argmax": functools.partial(_extreme_place, "max"),
    "argmin": functools.partial(_extreme_place, "min"),
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_cumulative, op) for name, op in _REDUCTIONS.items()},
}
"""Rules that need every entry of their operands."""
ON_VALUES: dict[str, Callable[..., Any]] = {
    "reshape": _reshape,
    "squeeze": _squeeze,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "slice": _slice,
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": functools.partial(indexing.scatter, "store"),
    "scatter-add": functools.partial(indexing.scatter, "increase"),
    "scatter-mul": functools.partial(indexing.scatter, "mul"),
    "scatter-max": functools.partial(indexing.scatter, "max"),
    "scatter-min": functools.partial(indexing.scatter, "min"),
}
"""Rules that leave an array in memory where it is, however large."""
IDENTITIES = {"stop_gradient", "copy", "copy_p", "optimization_barrier", "device_put", "name"}
IDENTITIES |= {"reshard"}


def size_of(aval: Any) -> int:
    return math.prod(aval.shape)
