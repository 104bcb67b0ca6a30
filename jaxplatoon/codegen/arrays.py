"""Arrays whose entries are rows of the graph's nodes.

An entry is a whole number that names a node and one of its rows. So NumPy itself slices, joins and
transposes these arrays, and such operations cost nothing when the program runs. Arithmetic along a
*rolled* axis makes one node for the whole axis, which keeps the program's size independent of it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxplatoon.codegen.graph import BOOL, INDEX, Block, Buffer, Graph, Loop, Node, Unsupported

Symbols = Int[np.ndarray, "..."]
Shape = tuple[int, ...]
ROW_BITS = 24
FEW = 256
"""An array with more columns than this is copied by a loop, and such a constant is a table."""
MOST_COLUMNS = 20_000


@dataclasses.dataclass(frozen=True)
class Stored:
    """A strided view of memory, which starts at `offset` plus `shift`."""

    buffer: Buffer
    shape: Shape
    strides: Shape
    shift: Symbols
    offset: int = 0

    @property
    def is_contiguous(self) -> bool:
        triples = zip(self.shape, self.strides, strides_of(self.shape), strict=True)
        return all(size == 1 or stride == dense for size, stride, dense in triples)


@dataclasses.dataclass(frozen=True)
class Update:
    """Where `mask` holds, `values` replace or increase the entries at `offsets` plus `shift`."""

    op: str
    offsets: Int[np.ndarray, "..."]
    shift: Symbols
    values: Symbols
    mask: Symbols


@dataclasses.dataclass(frozen=True)
class Updated:
    """An array with a few entries changed. A loop that carries one changes it in place."""

    base: "Symbols | Stored"
    updates: tuple[Update, ...]
    shape: Shape
    dtype: np.dtype


Value = Symbols | Stored | Updated


def strides_of(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def offsets_of(shape: Shape, strides: Shape) -> Int[np.ndarray, "..."]:
    steps = (index * stride for index, stride in zip(np.indices(shape), strides, strict=True))
    return sum(steps, np.zeros(shape, INDEX))


def only_entry(value: Value) -> Symbols | None:
    """The scalar that it is a broadcast of, if it is one."""
    if not isinstance(value, np.ndarray) or value.size == 0:
        return None
    is_broadcast = all(n == 1 or not s for n, s in zip(value.shape, value.strides, strict=True))
    return np.asarray(value.flat[0]) if is_broadcast else None


class Arrays:
    """Builds a graph by operations on whole arrays.

    Attributes:
        rolled: the lengths of the axes that become loops.
        donated: buffers that nothing will read but the next loop or branch that takes them.
        undefined: those whose values do not matter, and so need never be copied.
        outline: makes the call of an outlined part, if the graph is to be written as C.
    """

    def __init__(self, rolled: Collection[int], graph: Graph | None = None) -> None:
        self.graph, self.rolled = graph or Graph(), {size for size in rolled if size > 1}
        self.donated: set[Buffer] = set()
        self.undefined: set[Buffer] = set()
        self.outline: Callable[[Any, list[Value]], list[Value]] | None = None
        self.zero, self.true = self.constant(0, INDEX), self.constant(True, BOOL)

    def node_of(self, entry: Symbols | int) -> Node:
        return self.graph.nodes[int(entry) >> ROW_BITS]

    def scalar(self, value: Value) -> Node:
        return self._column(self.symbols(value).reshape(1))

    def constant(self, value: Any, dtype: np.dtype) -> Symbols:
        values = np.asarray(value, dtype)
        bits, inverse = np.unique(values.ravel().view(f"u{dtype.itemsize}"), return_inverse=True)
        numbers = [self.graph.constant(each, dtype).number for each in bits.view(dtype)]
        return (np.array(numbers, INDEX)[inverse] << ROW_BITS).reshape(values.shape)

    def literal(self, value: Any, dtype: np.dtype) -> Value:
        values = np.asarray(value, dtype)
        if self.columns_in(values.shape) <= FEW:
            return self.constant(values, dtype)
        return self.whole(Buffer(dtype, values.size, "table", data=values), values.shape)

    def known(self, symbols: Symbols) -> np.ndarray | None:
        """Its values, if they are constants."""
        entries, inverse = np.unique(symbols.ravel(), return_inverse=True)
        if any(self.node_of(entry).op != "constant" for entry in entries):
            return None
        values = [self.node_of(entry).data[entry % 2**ROW_BITS] for entry in entries]
        return np.array(values)[inverse].reshape(symbols.shape)

    def is_zero(self, value: Value) -> bool:
        entry = only_entry(value)
        return entry is not None and self.node_of(entry).equals(0)

    def columns_in(self, shape: Shape) -> int:
        return math.prod(shape) // max((size for size in shape if size in self.rolled), default=1)

    def rolled_axis(self, arrays: Sequence[Symbols], among: Collection[int]) -> int | None:
        """Of several axes, that along which the operands are rolled already."""
        axes = [axis for axis in among if arrays[0].shape[axis] in self.rolled]
        if len(axes) < 2:
            return axes[0] if axes else None
        return max(axes, key=lambda k: sum(np.sum(np.diff(x, axis=k) == 1) for x in arrays))

    def each(
        self, function: Callable[..., Node], *arrays: Symbols, offsets: np.ndarray | None = None
    ) -> Symbols:
        """`function` of each column's nodes. Its first argument is `offsets`, if there are any."""
        shape = np.broadcast_shapes(
            *(x.shape for x in arrays), () if offsets is None else offsets.shape
        )
        if math.prod(shape) == 0:
            return np.zeros(shape, INDEX)
        if self.columns_in(shape) > MOST_COLUMNS:
            raise Unsupported(f"computes with a whole array of shape {shape}")
        arrays = tuple(x if x.shape == shape else np.broadcast_to(x, shape) for x in arrays)
        axis = self.rolled_axis(arrays, range(len(shape)))
        rows = 1 if axis is None else shape[axis]

        def lines(array: np.ndarray) -> np.ndarray:
            return (array if axis is None else array.swapaxes(axis, -1)).reshape(-1, rows)

        columns: list[Any] = [[self._column(line) for line in lines(x)] for x in arrays]
        if offsets is not None:
            columns.insert(0, lines(np.broadcast_to(offsets, shape)))
        nodes = [function(*operands) for operands in zip(*columns, strict=True)]
        first, step = np.array([(x.number << ROW_BITS, x.rows > 1) for x in nodes], INDEX).T
        if axis is None:
            return first.reshape(shape)
        result = first[:, None] + step[:, None] * np.arange(rows)
        return result.reshape(arrays[0].swapaxes(axis, -1).shape).swapaxes(axis, -1)

    def _column(self, line: Symbols) -> Node:
        """One node whose rows are these entries."""
        graph, first = self.graph, self.node_of(line[0])
        if line.size == first.rows == 1:
            return first
        if line.size == first.rows and line.tobytes() == _whole_column(first.number, first.rows):
            return first
        numbers, rows = np.divmod(line, 2**ROW_BITS)
        if (numbers == first.number).all():
            return graph.take(first, rows)
        if (values := self.known(line)) is not None:
            return graph.constant(values, first.dtype)
        # Entries that lie in one buffer are read by one load, however they came here.
        sources: dict[Node | Buffer, dict[int, int]] = {}
        for place, (number, row) in enumerate(zip(numbers.tolist(), rows.tolist(), strict=True)):
            node = graph.nodes[number]
            if node.op == "load" and node.buffer and not node.operands:
                sources.setdefault(node.buffer, {})[place] = node.data[row]
            else:
                sources.setdefault(node, {})[place] = row
        column = None
        for source, entries in sources.items():
            own, picks = np.zeros(line.size, bool), np.full(line.size, next(iter(entries.values())))
            own[list(entries)], picks[list(entries)] = True, list(entries.values())
            part = (
                graph.take(source, picks) if isinstance(source, Node) else graph.load(source, picks)
            )
            chosen = graph.constant(own, BOOL)
            column = graph.apply("select", part.dtype, chosen, part, column) if column else part
        assert column is not None
        return column

    def apply(self, op: str, *arrays: Symbols, dtype: np.dtype | None = None) -> Symbols:
        """By default the result has the type of the last operand."""

        def made(*operands: Node) -> Node:
            return self.graph.apply(op, dtype or operands[-1].dtype, *operands)

        return self.each(made, *arrays)

    def reduced(
        self, op: str, join: Callable[[Symbols, Symbols], Symbols], array: Symbols, axis: int
    ) -> Symbols:
        """`join` is the operation `op` on two arrays."""
        lines = np.moveaxis(array, axis, -1)
        if self.rolled_axis([array], range(array.ndim)) == axis:
            columns = [self._column(line) for line in lines.reshape(-1, lines.shape[-1])]
            if not any(each.op == "constant" and each.rows > 1 for each in columns):
                count = lines.shape[-1]
                numbers = [self._total(op, each, count).number << ROW_BITS for each in columns]
                return np.array(numbers, INDEX).reshape(lines.shape[:-1])
        return functools.reduce(join, (lines[..., k] for k in range(lines.shape[-1])))

    def _total(self, op: str, column: Node, count: int) -> Node:
        graph = self.graph
        if column.rows > 1:
            return graph.reduce(op, column)
        if op == "add":
            return graph.apply("mul", column.dtype, column, graph.constant(count, column.dtype))
        if op == "mul":
            return functools.reduce(
                functools.partial(graph.apply, op, column.dtype), [column] * count
            )
        return column

    def whole(self, buffer: Buffer, shape: Shape) -> Stored:
        return Stored(buffer, shape, strides_of(shape), self.zero)

    def loaded(self, buffer: Buffer, offsets: np.ndarray, shift: Symbols) -> Symbols:
        return self.each(functools.partial(self.graph.load, buffer), shift, offsets=offsets)

    def symbols(self, value: Value) -> Symbols:
        if isinstance(value, Updated):
            value = self.stored(value, value.dtype)
        if not isinstance(value, Stored):
            return np.asarray(value)
        if self.columns_in(value.shape) > MOST_COLUMNS:
            raise Unsupported(f"computes with a whole array of shape {value.shape}")
        offsets = value.offset + offsets_of(value.shape, value.strides)
        return self.loaded(value.buffer, offsets, value.shift)

    def stored(self, value: Value, dtype: np.dtype) -> Stored:
        if isinstance(value, Stored):
            return value
        buffer = Buffer(dtype, math.prod(value.shape))
        self.write([(buffer, value)])
        return self.whole(buffer, value.shape)

    def write(
        self,
        pairs: Sequence[tuple[Buffer, Value]],
        shifts: Sequence[Symbols] | None = None,
        mask: Symbols | None = None,
    ) -> None:
        """All at once, so a value may be made from a buffer that is overwritten here."""
        written, mask = {buffer for buffer, _ in pairs}, self.true if mask is None else mask
        rounds: list[list[Node]] = [[]]
        copies = []
        for (buffer, value), shift in zip(pairs, shifts or [self.zero] * len(pairs), strict=True):
            base, updates = (
                (value.base, value.updates) if isinstance(value, Updated) else (value, ())
            )
            source = base.buffer if isinstance(base, Stored) else None
            is_in_place = isinstance(base, Stored) and self.is_whole(base) and source is buffer
            if is_in_place or source in self.undefined:
                pass
            elif self._is_bulk(base) and not updates:
                if source in written:
                    self._copy(
                        spare := Buffer(buffer.dtype, buffer.size), base, self.zero, self.true
                    )
                    base = self.whole(spare, base.shape)
                copies.append(
                    (buffer, base if source else self._kept(base), shift, self._kept(mask))
                )
            elif self._is_bulk(base) and len(pairs) == 1 and not self._is_read(buffer):
                self._copy(buffer, base, shift, mask)
            elif self._is_bulk(base):
                whole = self.stored(value, buffer.dtype)
                copies.append((buffer, whole, shift, self._kept(mask)))
                continue
            else:
                offsets = offsets_of(base.shape, strides_of(base.shape))
                updates = (
                    Update("store", offsets, self.zero, self.symbols(base), self.true),
                    *updates,
                )
            turn = 0
            for before, update in zip((None, *updates), updates, strict=False):
                turn += before is not None and "store" in (before.op, update.op)
                rounds += [[] for _ in range(turn + 1 - len(rounds))]
                rounds[turn] += self._stores(buffer, update, shift, mask)
        self.graph.commit(*rounds)
        for copy in copies:
            self._copy(*copy)

    def is_whole(self, view: Stored) -> bool:
        is_full = math.prod(view.shape) == view.buffer.size and view.is_contiguous
        return is_full and view.offset == 0 and self.is_zero(view.shift)

    def _is_read(self, buffer: Buffer) -> bool:
        return any(node.buffer is buffer for node in self.graph.nodes)

    def _is_bulk(self, value: Symbols | Stored) -> bool:
        is_flat = (
            value.is_contiguous if isinstance(value, Stored) else only_entry(value) is not None
        )
        return is_flat and self.columns_in(value.shape) > FEW

    def _kept(self, broadcast: Any) -> Symbols:
        """The same broadcast scalar, as it is before any later store."""
        entry = np.asarray(broadcast.flat[0])
        if not (node := self.node_of(entry)).is_invariant:
            entry = self.symbols(self.stored(entry, node.dtype))
        return np.broadcast_to(entry, broadcast.shape)

    def _stores(self, buffer: Buffer, update: Update, shift: Symbols, mask: Symbols) -> list[Node]:
        stores = []

        def store(offsets: np.ndarray, value: Node, shift: Node, mask: Node) -> Node:
            stores.append(self.graph.store(update.op, buffer, offsets, shift, value, mask))
            return stores[-1]

        shift, mask = self.apply("add", update.shift, shift), self.apply("and", update.mask, mask)
        self.each(store, update.values, shift, mask, offsets=update.offsets)
        return stores

    def _copy(self, buffer: Buffer, value: Symbols | Stored, shift: Symbols, mask: Symbols) -> None:
        loop = Loop(Block(), Buffer(INDEX, 1), math.prod(value.shape))
        with self.graph.inside(loop.body):
            place = self.symbols(self.whole(loop.counter, ()))
            entry = only_entry(value)
            if isinstance(value, Stored):
                source = self.apply("add", value.shift, place)
                entry = self.loaded(value.buffer, np.asarray(value.offset), source)
            assert entry is not None
            update = Update("store", np.zeros((), INDEX), place, entry, self.true)
            self.graph.commit(self._stores(buffer, update, shift, mask))
        self.graph.append(loop)


@functools.lru_cache(4096)
def _whole_column(number: int, rows: int) -> bytes:
    return ((number << ROW_BITS) + np.arange(rows, dtype=INDEX)).tobytes()
