"""A program of scalar operations, in which constants are folded and repeats are merged.

An operation with several `rows` stands for that many alike, and becomes the body of a loop.
Operations are pure. Only statements, which run in order, write to memory.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from jaxtyping import Int

INDEX, BOOL = np.dtype(np.int64), np.dtype(bool)
MOST_NODES = 150_000
"""Past this, LLVM would take longer to compile a program than XLA takes to run it."""
Offsets = Int[np.ndarray, " #row"]

_FOLDS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "select": np.where,
}
_COMMUTING = {"add", "mul", "eq", "ne", "and", "or", "xor"}
_RIGHT_IDENTITY = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0}


class Unsupported(Exception):
    """The message completes the sentence "The step ...". Such a program runs under XLA."""


@dataclasses.dataclass(eq=False)
class Buffer:
    """`place` is the position of an argument or a result. A table holds constant `data`."""

    dtype: np.dtype
    size: int
    kind: Literal["scratch", "argument", "result", "table"] = "scratch"
    place: int = 0
    data: np.ndarray | None = None


@dataclasses.dataclass(eq=False)
class Block:
    statements: list["Statement"] = dataclasses.field(default_factory=list)
    is_open: bool = True


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """Beside arithmetic, `op` is one of these.

    constant  `data` holds a value, or one for each row.
    load      of `buffer` at the offsets in `data`, plus its operand if it has one.
    store     likewise. Its operands are the value, whether to store it, and that offset.
    increase  a store that adds to what is there.
    take      the rows of its operand that `data` lists.
    reduce    its operand's rows, joined by the operation that `data` names.
    call      the function of C's library that `data` names. Its first operand says where needed.
    """

    number: int
    op: str
    dtype: np.dtype
    operands: tuple["Node", ...]
    rows: int
    block: Block
    is_invariant: bool
    data: Any = None
    buffer: Buffer | None = None

    def equals(self, value: float) -> bool:
        return self.op == "constant" and self.rows == 1 and bool(self.data[0] == value)


@dataclasses.dataclass(eq=False)
class Commit:
    """Stores that all see the memory as it was before them. `kept` are evaluated beforehand."""

    stores: list[Node]
    kept: list[Node]


@dataclasses.dataclass(eq=False)
class Loop:
    """It counts its turns in `counter`. With no `length`, it runs until a `Break`."""

    body: Block
    counter: Buffer
    length: int | None


@dataclasses.dataclass(eq=False)
class Break:
    """Leaves the loop unless `condition` holds for some member of the batch."""

    condition: Node


@dataclasses.dataclass(eq=False)
class If:
    """Runs `body` if `condition` holds for some member of the batch."""

    condition: Node
    body: Block


@dataclasses.dataclass(eq=False)
class Call:
    """In C, of an outlined part. It reads and writes buffers that nothing else writes."""

    text: str


Statement = Commit | Loop | Break | If | Call


class Graph:
    def __init__(self) -> None:
        self.root = self.block = Block()
        self.nodes: list[Node] = []
        self._known: dict[tuple, Node] = {}

    @contextlib.contextmanager
    def inside(self, block: Block) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        block.is_open, self.block = False, outer

    def append(self, statement: Statement) -> None:
        self.block.statements.append(statement)

    def node(
        self,
        op: str,
        dtype: np.dtype,
        operands: tuple[Node, ...],
        rows: int,
        data: Any = None,
        buffer: Buffer | None = None,
    ) -> Node:
        """What depends on the arguments alone belongs to the root, and is evaluated once."""
        key = op, dtype, operands, data.tobytes() if isinstance(data, np.ndarray) else data, buffer
        known = self._known.get(key)
        if known is not None and known.block.is_open and op not in ("store", "increase"):
            return known
        if len(self.nodes) > MOST_NODES:
            raise Unsupported(f"has over {MOST_NODES:,} operations")
        is_invariant = buffer is None or buffer.kind in ("argument", "table")
        is_invariant = is_invariant and op != "copy" and all(x.is_invariant for x in operands)
        block = self.root if is_invariant else self.block
        node = Node(len(self.nodes), op, dtype, operands, rows, block, is_invariant, data, buffer)
        self.nodes.append(node)
        self._known[key] = node
        return node

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        values = np.asarray(value, dtype).reshape(-1)
        if values.tobytes() == values[:1].tobytes() * values.size:
            values = values[:1]
        return self.node("constant", dtype, (), values.size, values)

    def apply(self, op: str, dtype: np.dtype, *operands: Node, data: Any = None) -> Node:
        if all(each.op == "constant" for each in operands):
            value = folded(op, dtype, [each.data for each in operands])
            if value is not None:
                return self.constant(value, dtype)
        if op in _COMMUTING:
            operands = tuple(sorted(operands, key=lambda x: (x.op == "constant", x.number)))
        return self._simplified(op, dtype, *operands) or self.node(
            op, dtype, operands, max(each.rows for each in operands), data
        )

    def _simplified(self, op: str, dtype: np.dtype, first: Node, *rest: Node) -> Node | None:
        """Only by rules that hold for NaN and the infinities too. A zero may change its sign."""
        if op in _RIGHT_IDENTITY and rest[0].equals(_RIGHT_IDENTITY[op]):
            return first
        if op == "select" and (rest[0] is rest[1] or (first.op == "constant" and first.rows == 1)):
            return rest[1] if first.equals(0) else rest[0]
        if op in ("and", "or") and dtype == BOOL and rest[0].op == "constant" and rest[0].rows == 1:
            return first if rest[0].equals(op == "and") else rest[0]
        if op == "convert" and first.dtype == dtype:
            return first
        if op == "neg" and first.op == "neg":
            return first.operands[0]
        if op == "add" and first.op == rest[0].op == "reduce" and first.data == rest[0].data == op:
            (left,), (right,) = first.operands, rest[0].operands
            if left.rows == right.rows:  # a gradient has many such sums
                return self.reduce(op, self.apply(op, dtype, left, right))
        return None

    def reduce(self, op: str, column: Node) -> Node:
        return self.node("reduce", column.dtype, (column,), 1, op)

    def take(self, column: Node, rows: Offsets) -> Node:
        if column.rows == 1 or np.array_equal(rows, np.arange(column.rows)):
            return column
        if column.op == "constant":
            return self.constant(column.data[rows], column.dtype)
        if column.op == "take":
            return self.take(column.operands[0], column.data[rows])
        if column.op == "load" and column.buffer and not column.operands:
            return self.load(column.buffer, column.data[rows])
        rows = _collapsed(rows)
        return self.node("take", column.dtype, (column,), rows.size, rows)

    def load(self, buffer: Buffer, offsets: Offsets, shift: Node | None = None) -> Node:
        if shift is None or shift.op == "constant":
            offsets, shift = offsets + (0 if shift is None else shift.data), None
        offsets = _collapsed(offsets)
        rows = max(offsets.size, shift.rows if shift else 1)
        return self.node("load", buffer.dtype, (shift,) if shift else (), rows, offsets, buffer)

    def store(
        self, op: str, buffer: Buffer, offsets: Offsets, shift: Node, value: Node, mask: Node
    ) -> Node:
        """It takes effect once a `Commit` holds it. There is an offset for every row."""
        operands = value, mask, shift
        if shift.op == "constant":
            offsets, operands = offsets + shift.data, operands[:2]
        return self.node(op, buffer.dtype, operands, offsets.size, offsets, buffer)

    def commit(self, *rounds: list[Node]) -> None:
        """Each round's stores follow those of the round before. All read the memory as it was."""
        kept = []

        def early(operand: Node) -> Node:
            if operand.op != "constant":
                kept.append(operand := self.node("copy", operand.dtype, (operand,), operand.rows))
            return operand

        later = [
            [self.node(x.op, x.dtype, tuple(map(early, x.operands)), x.rows, x.data, x.buffer)
             for x in stores]
            for stores in rounds[1:]
        ]  # fmt: skip
        self.append(Commit([each for each in rounds[0] if not _is_idle(each)], kept))
        for stores in later:
            self.append(Commit(stores, []))


def _is_idle(store: Node) -> bool:
    value, mask, *shift = store.operands
    if mask.equals(0) or (store.op == "increase" and value.equals(0)):
        return True
    is_static = store.op == "store" and value.op == "load" and not (shift or value.operands)
    return is_static and value.buffer is store.buffer and np.array_equal(value.data, store.data)


def _collapsed(offsets: Offsets) -> Offsets:
    offsets = np.asarray(offsets, INDEX).reshape(-1)
    return offsets[:1] if (offsets == offsets[0]).all() else offsets


def folded(op: str, dtype: np.dtype, values: list[np.ndarray]) -> np.ndarray | None:
    """None where NumPy's result might not be XLA's."""
    with np.errstate(all="ignore"):
        if op == "convert" and (dtype.kind in "fb" or values[0].dtype.kind != "f"):
            return values[0].astype(dtype)
        if op == "div" and dtype.kind == "f":
            return values[0] / values[1]
        return _FOLDS[op](*values) if op in _FOLDS else None
