"""A scheduled graph as LLVM IR. Each vector lane runs one member of the batch.

What is the same for all members stays a scalar. The function that is written has the signature

    void kernel(void **buffers, char *scratch, int64 first, int64 last)

where `buffers` holds the arguments and then the results, and it runs the members from `first` up
to `last`. Lanes past the last member repeat it.
"""

import dataclasses
import struct
from collections.abc import Collection, Sequence

import numpy as np

from jaxplatoon.codegen.graph import BOOL, INDEX, Break, Buffer, Graph, If, Loop, Node, Offsets
from jaxplatoon.codegen.schedule import Control, Pass, Schedule

ALIGNMENT = 64
_FLOAT_OPS = {name: f"f{name} contract" for name in ("add", "sub", "mul", "div")}
_FLOAT_OPS |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"}
_INTEGER_OPS = {"div": "{}div", "rem": "{}rem", "lt": "icmp {}lt", "le": "icmp {}le"}
_INTEGER_OPS |= {"eq": "icmp eq", "ne": "icmp ne"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "rint"}


@dataclasses.dataclass(frozen=True)
class Operand:
    name: str
    dtype: np.dtype
    is_wide: bool
    is_literal: bool = False


_TRUE = Operand("1", BOOL, False, True)


def _element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(value: object, dtype: np.dtype) -> Operand:
    number = np.asarray(value, dtype)
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", float(number)).hex()
    else:
        text = str(int(number if dtype == BOOL else number.view(f"i{dtype.itemsize}")))
    return Operand(text, dtype, False, True)


def _varying(graph: Graph, batched: Collection[int]) -> set[Node | Buffer]:
    """What may differ among the members. A loop can hand a difference back to an earlier node."""
    buffers = {node.buffer for node in graph.nodes if node.buffer}
    found: set[Node | Buffer] = {
        each
        for each in buffers
        if each.kind == "result" or (each.kind == "argument" and each.place in batched)
    }
    before = -1
    while batched and before < len(found):
        before = len(found)
        for node in graph.nodes:
            if node.buffer in found or not found.isdisjoint(node.operands):
                found.add(node)
                if node.op in ("store", "increase") and node.buffer:
                    found.add(node.buffer)
    return found if batched else set()


class Module:
    """`text` is the IR, and `scratch` the bytes of working memory that a call needs."""

    def __init__(self, graph: Graph, arguments: int, batched: Collection[int], lanes: int) -> None:
        schedule = Schedule(graph)
        self.scratch = 0
        self._arguments, self._lanes = arguments, lanes
        self._wide, self._saved = _varying(graph, batched), schedule.saved
        self._lines: list[str] = []
        self._globals: dict[object, str] = {}
        self._tables: dict[bytes, str] = {}
        self._places: dict[Buffer, int] = {}
        self._slots: dict[Node, Buffer] = {}
        self._known: dict[str, str] = {}
        self._certain: set[Node] = set()
        self._count, self._exits, self._row = 0, list[str](), "0"
        self._steps(schedule.steps)
        self.text = self._function()

    def _function(self) -> str:
        lanes, vector = self._lanes, f"<{self._lanes} x i64>"
        offsets = ", ".join(f"i64 {lane}" for lane in range(lanes))

        def spread(name: str, value: str) -> str:
            return (
                f"%{name}.0 = insertelement {vector} poison, i64 {value}, i32 0\n"
                f"%{name} = shufflevector {vector} %{name}.0, {vector} poison, "
                f"<{lanes} x i32> zeroinitializer"
            )

        return "\n".join([
            *self._globals.values(),
            "define void @kernel(ptr %buffers, ptr %scratch, i64 %first, i64 %last) #0 {",
            "entry:",
            "%final = sub i64 %last, 1",
            spread("finals", "%final"),
            f"%lane = add {vector} <{offsets}>, zeroinitializer",
            "br label %start",
            "start:",
            "%member = phi i64 [%first, %entry], [%next, %end]",
            spread("firsts", "%member"),
            f"%each = add {vector} %firsts, %lane",
            f"%is_real = icmp slt {vector} %each, %finals",
            f"%members = select <{lanes} x i1> %is_real, {vector} %each, {vector} %finals",
            *self._lines,
            "br label %end",
            "end:",
            f"%next = add i64 %member, {lanes}",
            "%more = icmp slt i64 %next, %last",
            "br i1 %more, label %start, label %done",
            "done:",
            "ret void",
            "}",
            'attributes #0 = { nounwind "min-legal-vector-width"="512"',
            '"prefer-vector-width"="512" }',
            '!0 = !{!"branch_weights", i32 1, i32 1000}',
        ])  # fmt: skip

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _emit(self, instruction: str) -> str:
        self._lines.append(f"%{(name := self._name())} = {instruction}")
        return f"%{name}"

    def _once(self, instruction: str) -> str:
        """For a pure instruction, which a pass need not repeat."""
        if instruction not in self._known:
            self._known[instruction] = self._emit(instruction)
        return self._known[instruction]

    def _label(self, name: str) -> None:
        self._lines += [f"br label %{name}", f"{name}:"]

    def _type(self, dtype: np.dtype | str, is_wide: bool) -> str:
        element = dtype if isinstance(dtype, str) else _element(dtype)
        return f"<{self._lanes} x {element}>" if is_wide else element

    def _typed(self, operand: Operand, is_wide: bool | None = None) -> str:
        is_wide = operand.is_wide if is_wide is None else is_wide
        return f"{self._type(operand.dtype, is_wide)} {self._widened(operand, is_wide)}"

    def _widened(self, operand: Operand, is_wide: bool) -> str:
        if operand.is_wide or not is_wide:
            return operand.name
        scalar, vector = self._typed(operand), self._type(operand.dtype, True)
        if operand.is_literal:
            return f"splat ({scalar})"
        first = self._once(f"insertelement {vector} poison, {scalar}, i32 0")
        lanes = self._type("i32", True)
        return self._once(
            f"shufflevector {vector} {first}, {vector} poison, {lanes} zeroinitializer"
        )

    def _call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        """Arguments are types and values."""
        types = ", ".join(kind for kind, _ in arguments)
        self._globals[function] = f"declare {result} @{function}({types})"
        return f"call {result} @{function}({', '.join(map(' '.join, arguments))})"

    def _suffix(self, dtype: np.dtype, is_wide: bool) -> str:
        element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _element(dtype)
        return f"v{self._lanes}{element}" if is_wide else element

    def _any(self, mask: Operand) -> str:
        if not mask.is_wide:
            return mask.name
        bits = self._emit(f"bitcast {self._typed(mask)} to i{self._lanes}")
        return self._emit(f"icmp ne i{self._lanes} {bits}, 0")

    # Control flow

    def _steps(self, steps: Sequence[Pass | Control]) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step)
            elif isinstance(step.statement, Loop):
                self._loop(step.statement, step.body)
            else:
                assert step.test is not None and isinstance(step.statement, Break | If)
                condition = step.statement.condition
                holds = self._any(self._pass(step.test)[condition])
                certain = {condition} - self._wide - self._certain
                inside, after = self._name(), self._name()
                otherwise = self._exits[-1] if isinstance(step.statement, Break) else after
                self._lines += [f"br i1 {holds}, label %{inside}, label %{otherwise}", f"{inside}:"]
                self._certain |= certain
                self._steps(step.body)
                self._certain -= certain
                self._label(after)

    def _loop(self, loop: Loop, body: Sequence[Pass | Control]) -> None:
        head, after = self._name(), self._name()
        counter = self._emit(f"getelementptr i8, ptr %scratch, i64 {self._place(loop.counter)}")
        self._lines.append(f"store i64 0, ptr {counter}")
        self._label(head)
        self._exits.append(after)
        self._steps(body)
        self._exits.pop()
        turns = self._emit(f"add i64 {self._emit(f'load i64, ptr {counter}')}, 1")
        more = "1" if loop.length is None else self._emit(f"icmp slt i64 {turns}, {loop.length}")
        self._lines += [f"store i64 {turns}, ptr {counter}"]
        self._lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]

    def _pass(self, step: Pass) -> dict[Node, Operand]:
        self._known, self._row = {}, "0"
        before, head, latch, after = (self._name() for _ in range(4))
        if step.rows > 1:
            for node in step.order:
                if node.op == "reduce" and node in step.own:
                    self._save(node, _literal(_identity(node.data, node.dtype), node.dtype))
            self._label(before)
            self._label(head)
            self._row = self._emit(f"phi i64 [0, %{before}], [%{latch}.row, %{latch}]")
        values: dict[Node, Operand] = {}
        for node in step.order:
            if node in self._certain:
                values[node] = _TRUE
            elif node not in step.own:
                values[node] = self._load(self._slot(node), np.arange(node.rows))
            elif node.op in ("store", "increase"):
                self._store_node(node, *(values[each] for each in node.operands))
            else:
                values[node] = self._evaluate(node, values)
                if node in self._saved or node.op == "reduce":
                    self._save(node, values[node])
        if step.rows > 1:
            self._label(latch)
            self._lines.append(f"%{latch}.row = add nuw nsw i64 {self._row}, 1")
            more = self._emit(f"icmp ne i64 %{latch}.row, {step.rows}")
            self._lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]
        return values

    # Memory

    def _slot(self, node: Node) -> Buffer:
        if node not in self._slots:
            self._slots[node] = Buffer(node.dtype, node.rows)
            if node in self._wide:
                self._wide.add(self._slots[node])
        return self._slots[node]

    def _save(self, node: Node, value: Operand) -> None:
        self._store(self._slot(node), np.arange(node.rows), value)

    def _place(self, buffer: Buffer) -> int:
        if buffer not in self._places:
            unit = buffer.dtype.itemsize * (self._lanes if buffer in self._wide else 1)
            self._places[buffer] = self.scratch + -self.scratch % min(unit, ALIGNMENT)
            self.scratch = self._places[buffer] + unit * buffer.size
        return self._places[buffer]

    def _table(self, values: np.ndarray) -> str:
        data = np.ascontiguousarray(values).tobytes()
        if data not in self._tables:
            name = self._tables[data] = f"@table{len(self._tables)}"
            text = "\\" + data.hex("\\")
            self._globals[name] = f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
        return self._tables[data]

    def _by_row(self, values: np.ndarray) -> Operand:
        """The entry for the present row."""
        if values.size == 1:
            return _literal(values[0], values.dtype)
        steps = np.diff(values) if values.dtype == INDEX else None
        if steps is not None and (steps == steps[0]).all():
            scaled = self._once(f"mul nsw i64 {self._row}, {steps[0]}")
            return Operand(self._once(f"add nsw i64 {scaled}, {values[0]}"), INDEX, False)
        kind = "i8" if values.dtype == BOOL else _element(values.dtype)
        entry = self._once(f"getelementptr {kind}, ptr {self._table(values)}, i64 {self._row}")
        value = self._once(f"load {kind}, ptr {entry}")
        value = self._once(f"icmp ne i8 {value}, 0") if values.dtype == BOOL else value
        return Operand(value, values.dtype, False)

    def _address(self, buffer: Buffer, offsets: Offsets, shift: Operand | None) -> tuple[str, bool]:
        """A pointer, or one for each lane. Only scratch has the members as its last axis."""
        is_wide, size = buffer in self._wide, buffer.dtype.itemsize
        is_interleaved = is_wide and buffer.kind == "scratch"
        unit = size * (self._lanes if is_interleaved else 1)
        base, displacement = "%scratch", unit * int(offsets[0])
        if buffer.kind == "scratch":
            displacement += self._place(buffer)
        elif buffer.data is not None:
            base = self._table(buffer.data)
        else:
            place = buffer.place + self._arguments * (buffer.kind == "result")
            base = self._once(
                f"load ptr, ptr {self._once(f'getelementptr ptr, ptr %buffers, i64 {place}')}"
            )
        if offsets.size > 1:
            row = self._by_row(offsets - offsets[0]).name
            base = self._once(f"getelementptr [{unit} x i8], ptr {base}, i64 {row}")
        if shift and not shift.is_wide:
            base = self._once(f"getelementptr [{unit} x i8], ptr {base}, i64 {shift.name}")
        base = self._once(f"getelementptr i8, ptr {base}, i64 {displacement}")
        lanes = [(shift.name, unit // size)] if shift and shift.is_wide else []
        if is_wide and (lanes or not is_interleaved):
            lanes.append(("%lane", 1) if is_interleaved else ("%members", buffer.size))
        if not lanes:
            return base, False
        vector, index = self._type(INDEX, True), "zeroinitializer"
        for name, stride in lanes:
            term = self._once(f"mul {vector} {name}, splat (i64 {stride})")
            index = self._once(f"add {vector} {index}, {term}")
        return self._once(f"getelementptr [{size} x i8], ptr {base}, {vector} {index}"), True

    def _load(self, buffer: Buffer, offsets: Offsets, shift: Operand | None = None) -> Operand:
        address, is_scattered = self._address(buffer, offsets, shift)
        is_wide, dtype = is_scattered or buffer in self._wide, _in_memory(buffer.dtype)
        kind = self._type(dtype, is_wide)
        if is_scattered:
            given = (self._type("i1", True), "splat (i1 1)"), (kind, "poison")
            value = self._emit(self._scattered(kind, "gather", dtype, address, (), given))
        else:
            value = self._emit(f"load {kind}, ptr {address}, align {dtype.itemsize}")
        return self._converted(Operand(value, dtype, is_wide), buffer.dtype)

    def _store_node(
        self, node: Node, value: Operand, mask: Operand, shift: Operand | None = None
    ) -> None:
        assert node.buffer is not None
        if node.op == "increase":
            value = self._arithmetic("add", self._load(node.buffer, node.data, shift), value)
        self._store(node.buffer, node.data, value, shift, mask)

    def _store(
        self,
        buffer: Buffer,
        offsets: Offsets,
        value: Operand,
        shift: Operand | None = None,
        mask: Operand = _TRUE,
    ) -> None:
        address, is_scattered = self._address(buffer, offsets, shift)
        if not is_scattered and mask != _TRUE:
            value = self._select(mask, value, self._load(buffer, offsets, shift))
        value, is_wide = self._converted(value, _in_memory(value.dtype)), buffer in self._wide
        if is_scattered:
            values, masks = (
                [(self._type(x.dtype, True), self._widened(x, True))] for x in (value, mask)
            )
            self._lines.append(
                self._scattered("void", "scatter", value.dtype, address, values, masks)
            )
        else:
            typed = self._typed(value, is_wide)
            self._lines.append(f"store {typed}, ptr {address}, align {value.dtype.itemsize}")

    def _scattered(
        self, result: str, op: str, dtype: np.dtype, address: str, before: Sequence, after: Sequence
    ) -> str:
        function = f"llvm.masked.{op}.{self._suffix(dtype, True)}.v{self._lanes}p0"
        pointers = (self._type("ptr", True), address), ("i32", str(dtype.itemsize))
        return self._call(result, function, *before, *pointers, *after)

    # Arithmetic

    def _evaluate(self, node: Node, values: dict[Node, Operand]) -> Operand:
        if node.op == "constant":
            return self._by_row(node.data)
        if node.op == "take":
            return self._load(self._slot(node.operands[0]), node.data)
        operands = [values[each] for each in node.operands]
        match node.op:
            case "load":
                assert node.buffer is not None
                return self._load(node.buffer, node.data, *operands)
            case "copy":
                return operands[0]
            case "reduce":
                total = self._load(self._slot(node), np.arange(1))
                return self._arithmetic(node.data, total, *operands)
            case "select":
                return self._select(*operands)
            case "convert":
                return self._converted(operands[0], node.dtype)
            case "bitcast":
                return self._cast("bitcast", operands[0], node.dtype)
            case "call":
                return self._library(node.data, *operands)
        return self._arithmetic(node.op, *operands)

    def _select(self, mask: Operand, first: Operand, second: Operand) -> Operand:
        is_wide = mask.is_wide or first.is_wide or second.is_wide
        given = ", ".join(self._typed(each, is_wide) for each in (mask, first, second))
        return Operand(self._emit(f"select {given}"), first.dtype, is_wide)

    def _arithmetic(self, op: str, first: Operand, second: Operand | None = None) -> Operand:
        dtype, is_float = first.dtype, first.dtype.kind == "f"
        if second is None:
            return self._unary(op, first)
        if op in ("max", "min"):
            beats = self._arithmetic("lt", *((second, first) if op == "max" else (first, second)))
            beats = self._arithmetic("or", beats, self._arithmetic("ne", first, first))
            return self._select(beats, first, second)
        is_wide, sign = first.is_wide or second.is_wide, "s" if dtype.kind == "i" else "u"
        name = _FLOAT_OPS[op] if is_float else _INTEGER_OPS.get(op, op).format(sign)
        value = self._emit(
            f"{name} {self._typed(first, is_wide)}, {self._widened(second, is_wide)}"
        )
        return Operand(value, BOOL if "cmp" in name else dtype, is_wide)

    def _unary(self, op: str, operand: Operand) -> Operand:
        dtype, is_wide, zero = operand.dtype, operand.is_wide, _literal(0, operand.dtype)
        if dtype.kind != "f":
            negated = self._arithmetic("sub", zero, operand)
            is_negative = self._arithmetic("lt", operand, zero)
            return negated if op == "neg" else self._select(is_negative, negated, operand)
        if op == "neg":
            return Operand(self._emit(f"fneg {self._typed(operand)}"), dtype, is_wide)
        kind, function = (
            self._type(dtype, is_wide),
            f"llvm.{_INTRINSICS[op]}.{self._suffix(dtype, is_wide)}",
        )
        return Operand(self._emit(self._call(kind, function, (kind, operand.name))), dtype, is_wide)

    def _converted(self, operand: Operand, dtype: np.dtype) -> Operand:
        old = operand.dtype
        if old == dtype:
            return operand
        if dtype == BOOL:
            return self._arithmetic("ne", operand, _literal(0, old))
        grows = old == BOOL or dtype.itemsize > old.itemsize
        if old.kind == dtype.kind == "f":
            return self._cast("fpext" if grows else "fptrunc", operand, dtype)
        if dtype.kind == "f":
            return self._cast("sitofp" if old.kind == "i" else "uitofp", operand, dtype)
        if old.kind == "f":
            return self._cast("fptosi" if dtype.kind == "i" else "fptoui", operand, dtype)
        if grows:
            return self._cast("sext" if old.kind == "i" else "zext", operand, dtype)
        return self._cast("bitcast" if dtype.itemsize == old.itemsize else "trunc", operand, dtype)

    def _cast(self, op: str, operand: Operand, dtype: np.dtype) -> Operand:
        value = self._emit(f"{op} {self._typed(operand)} to {self._type(dtype, operand.is_wide)}")
        return Operand(value, dtype, operand.is_wide)

    def _library(self, function: str, needed: Operand, *operands: Operand) -> Operand:
        """It is skipped, and gives zero, unless some member needs it."""
        dtype, is_wide = operands[0].dtype, any(each.is_wide for each in (needed, *operands))
        element, kind = _element(dtype), self._type(dtype, is_wide)
        function += "f" * (dtype.itemsize == 4)
        typed, holds = [self._typed(each, is_wide) for each in operands], self._any(needed)
        before, inside, after = (self._name() for _ in range(3))
        self._label(before)
        self._lines += [f"br i1 {holds}, label %{inside}, label %{after}, !prof !0", f"{inside}:"]
        value = "poison"
        for lane in range(self._lanes if is_wide else 1):
            given = [
                (
                    element,
                    self._emit(f"extractelement {text}, i32 {lane}") if is_wide else each.name,
                )
                for text, each in zip(typed, operands, strict=True)
            ]
            result = self._emit(self._call(element, function, *given))
            value = (
                self._emit(f"insertelement {kind} {value}, {element} {result}, i32 {lane}")
                if is_wide
                else result
            )
        self._label(after)
        value = self._emit(f"phi {kind} [zeroinitializer, %{before}], [{value}, %{inside}]")
        return Operand(value, dtype, is_wide)


def _in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == BOOL else dtype


def _identity(op: str, dtype: np.dtype) -> float:
    if op in ("add", "or", "mul") or dtype == BOOL:
        return op in ("mul", "and", "min")
    if op == "and":
        return ~np.zeros((), dtype)  # pyright: ignore[reportReturnType]
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return low if op == "max" else high
