"""Reads and writes at indices that are known only as the program runs.

Slices, gathers and scatters all place a window in an array, so one description serves them all.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxplatoon.codegen.arrays import (
    FEW,
    Arrays,
    Shape,
    Stored,
    Symbols,
    Update,
    Updated,
    Value,
    strides_of,
)
from jaxplatoon.codegen.elementwise import elementwise
from jaxplatoon.codegen.graph import BOOL, INDEX, Unsupported

FEW_CHOICES = 4
"""Up to this many places are chosen among, which is faster than an address for each member."""


@dataclasses.dataclass(frozen=True)
class Window:
    """Every array here broadcasts to `shape`.

    Attributes:
        fixed: each entry's coordinates in the operand, as far as they are known.
        moving: for each axis with an unknown start, that start and how many it may be.
        inside: whether the window lay in the operand before it was clamped.
    """

    shape: Shape
    fixed: list[np.ndarray]
    moving: dict[int, tuple[Symbols, int]]
    inside: Symbols

    @staticmethod
    def of(
        arrays: Arrays,
        shape: Shape,
        fixed: list[np.ndarray],
        starts: dict[int, Symbols],
        room: Sequence[int],
    ) -> "Window":
        """`room` is the last start that fits, on each axis."""
        moving, inside, apply = {}, arrays.true, arrays.apply
        for axis, start in starts.items():
            start, last = apply("convert", start, dtype=INDEX), arrays.constant(room[axis], INDEX)
            clamped = apply("select", apply("lt", last, start, dtype=BOOL), last, start)
            clamped = apply(
                "select", apply("lt", start, arrays.zero, dtype=BOOL), arrays.zero, clamped
            )
            inside = apply("and", inside, apply("eq", clamped, start, dtype=BOOL))
            if (known := arrays.known(clamped)) is not None:
                fixed[axis] = fixed[axis] + known
            elif room[axis]:
                moving[axis] = clamped, room[axis] + 1
        return Window(shape, fixed, moving, inside)

    def offsets(self, strides: Shape) -> np.ndarray:
        steps = (each * stride for each, stride in zip(self.fixed, strides, strict=True))
        return sum(steps, np.zeros(self.shape, INDEX))

    def shift(self, arrays: Arrays, strides: Shape) -> Symbols:
        shift = arrays.zero
        for axis, (start, _) in self.moving.items():
            step = arrays.apply("mul", start, arrays.constant(strides[axis], INDEX))
            shift = arrays.apply("add", shift, step)
        return shift

    def choices(self, arrays: Arrays, strides: Shape) -> list[tuple[Symbols, np.ndarray]] | None:
        """If it has few places, the condition and the offsets of each."""
        counts = [count for _, count in self.moving.values()]
        if math.prod(counts) > FEW_CHOICES:
            return None
        choices = []
        for place in np.ndindex(*counts):
            holds, offsets = arrays.true, self.offsets(strides)
            for (axis, (start, _)), value in zip(self.moving.items(), place, strict=True):
                matches = arrays.apply("eq", start, arrays.constant(value, INDEX), dtype=BOOL)
                holds, offsets = (
                    arrays.apply("and", holds, matches),
                    offsets + value * strides[axis],
                )
            choices.append((holds, np.asarray(offsets)))
        return choices


def _read(arrays: Arrays, operand: Value, window: Window, dtype: np.dtype) -> Symbols:
    if (
        isinstance(operand, Updated)
        or math.prod(c for _, c in window.moving.values()) > FEW_CHOICES
    ):
        operand = arrays.stored(operand, dtype)
    strides = operand.strides if isinstance(operand, Stored) else strides_of(operand.shape)

    def at(offsets: np.ndarray, shift: Symbols) -> Symbols:
        if isinstance(operand, Stored):
            shift = arrays.apply("add", operand.shift, shift)
            return arrays.loaded(operand.buffer, operand.offset + offsets, shift)
        return np.asarray(arrays.symbols(operand).flat[offsets])

    if (choices := window.choices(arrays, strides)) is None:
        return at(window.offsets(strides), window.shift(arrays, strides))
    result = at(choices[0][1], arrays.zero)
    for holds, offsets in choices[1:]:
        result = arrays.apply("select", holds, at(offsets, arrays.zero), result)
    return result


def _written(
    arrays: Arrays, op: str, operand: Value, window: Window, values: Symbols, dtype: np.dtype
) -> Value:
    """`op` is "store", "increase", "mul", "max" or "min"."""

    def join(old: Symbols, new: Symbols) -> Symbols:
        return elementwise(arrays, "add" if op == "increase" else op, dtype, old, new)

    shape, strides = operand.shape, strides_of(operand.shape)
    choices = window.choices(arrays, strides)
    if choices is None or arrays.columns_in(shape) > FEW:
        if op not in ("store", "increase"):
            raise Unsupported(f"uses the primitive 'scatter-{op}' at unknown indices")
        given = window.offsets(strides), window.shift(arrays, strides), values, window.inside
        if isinstance(operand, Updated):
            return dataclasses.replace(operand, updates=(*operand.updates, Update(op, *given)))
        return Updated(operand, (Update(op, *given),), shape, dtype)
    result = arrays.symbols(operand)
    for holds, offsets in choices:
        holds = np.broadcast_to(arrays.apply("and", holds, window.inside), values.shape).ravel()
        left, offsets = np.arange(values.size), offsets.ravel()
        while left.size:  # each turn takes one of the updates that share an entry
            first = np.unique(offsets[left], return_index=True)[1]
            now, left = left[first], np.delete(left, first)
            new, is_new = result.copy(), np.full(shape, arrays.constant(False, BOOL))
            new.flat[offsets[now]], is_new.flat[offsets[now]] = values.flat[now], holds[now]
            if op != "store":
                new = join(result, new)
            if (known := arrays.known(is_new)) is not None and op == "store":
                result = np.where(known, new, result)
            else:
                result = arrays.apply("select", is_new, new, result)
    return result


def _slice_window(arrays: Arrays, operand: Shape, shape: Shape, starts: Sequence[Value]) -> Window:
    room = [whole - part for whole, part in zip(operand, shape, strict=True)]
    given = dict(enumerate(map(arrays.symbols, starts)))
    window = Window.of(arrays, shape, list(np.indices(shape, sparse=True)), given, room)
    return dataclasses.replace(window, inside=arrays.true)


def _index_window(
    arrays: Arrays,
    operand: Shape,
    shape: Shape,
    indices: Symbols,
    numbers: Sequence[Any],
    is_checked: bool,
) -> Window:
    """The five dimension `numbers` mean the same in a gather and in a scatter."""
    window_axes, collapsed, started, operand_batch, index_batch = numbers
    grid = np.indices(shape, sparse=True)
    spanned = [k for k in range(len(operand)) if k not in (*collapsed, *operand_batch)]
    others = [k for k in range(len(shape)) if k not in window_axes]
    fixed, room = [np.zeros((), INDEX)] * len(operand), [size - 1 for size in operand]
    for axis, own in zip(spanned, window_axes, strict=True):
        fixed[axis], room[axis] = grid[own], operand[axis] - shape[own]
    for axis, own in zip(operand_batch, index_batch, strict=True):
        fixed[axis] = grid[others[own]]
    starts = {axis: np.expand_dims(indices[..., k], window_axes) for k, axis in enumerate(started)}
    window = Window.of(arrays, shape, fixed, starts, room)
    return window if is_checked else dataclasses.replace(window, inside=arrays.true)


def dynamic_slice(arrays: Arrays, out: Any, operand: Value, *starts: Value, **_: Any) -> Value:
    window = _slice_window(arrays, operand.shape, out.shape, starts)
    return _read(arrays, operand, window, out.dtype)


def dynamic_update_slice(
    arrays: Arrays, out: Any, operand: Value, update: Value, *starts: Value
) -> Value:
    window = _slice_window(arrays, operand.shape, update.shape, starts)
    return _written(arrays, "store", operand, window, arrays.symbols(update), out.dtype)


def gather(arrays: Arrays, out: Any, operand: Value, indices: Value, **params: Any) -> Value:
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    given = arrays.symbols(indices), params["dimension_numbers"], fills
    window = _index_window(arrays, operand.shape, out.shape, *given)
    values = _read(arrays, operand, window, out.dtype)
    if not fills:
        return values
    fill = arrays.constant(params["fill_value"], out.dtype)
    return arrays.apply("select", window.inside, values, fill)


def scatter(
    op: str, arrays: Arrays, out: Any, operand: Value, indices: Value, updates: Value, **params: Any
) -> Value:
    drops = params["mode"] != lax.GatherScatterMode.CLIP
    given = arrays.symbols(indices), params["dimension_numbers"], drops
    window = _index_window(arrays, operand.shape, updates.shape, *given)
    return _written(arrays, op, operand, window, arrays.symbols(updates), out.dtype)


def sparse_sum(arrays: Arrays, first: Value, second: Value, dtype: np.dtype) -> Value | None:
    """The gradient of a read is a few entries among zeros, so only those need be added."""
    for dense, sparse in ((first, second), (second, first)):
        if dense.shape != sparse.shape:
            return None
        if arrays.is_zero(sparse):
            return dense
        if not (isinstance(sparse, Updated) and arrays.is_zero(sparse.base)):
            continue
        if all(each.op == "increase" for each in sparse.updates[1:]):
            added = tuple(dataclasses.replace(each, op="increase") for each in sparse.updates)
            if isinstance(dense, Updated):
                return dataclasses.replace(dense, updates=dense.updates + added)
            return Updated(dense, added, dense.shape, dtype)
    return None
