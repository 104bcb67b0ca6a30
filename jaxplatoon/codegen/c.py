"""A jaxpr as C99 that a person can review: a function for each outlined part, with named fields.

Every loop has a bound, nothing is allocated, and only libm is called.
"""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxplatoon.codegen import c_text
from jaxplatoon.codegen.arrays import Arrays, Stored, Value
from jaxplatoon.codegen.c_text import Expression, Line, Place
from jaxplatoon.codegen.graph import (
    BOOL,
    Break,
    Buffer,
    Call,
    Graph,
    If,
    Loop,
    Node,
    Unsupported,
    folded,
)
from jaxplatoon.codegen.outline import Part, leaf_names, outlining
from jaxplatoon.codegen.schedule import Control, Pass, Schedule
from jaxplatoon.codegen.translate import buffer_for, evaluate

LONGEST_INLINED = 60
"""In letters. A longer expression gets a name of its own."""


@dataclasses.dataclass(frozen=True)
class Constant:
    name: str
    values: np.ndarray


class Program:
    """The functions that share one set of constants.

    Attributes:
        narrow: C's type for the real numbers of parts that are not wide.
        functions: the parts' definitions, each after those that it calls.
    """

    def __init__(self, constants: PyTree, narrow: str, renamed: Callable[[str], str]) -> None:
        self.narrow, (arrays, self._others) = narrow, eqx.partition(constants, eqx.is_array)
        self._arrays, self.functions = arrays, dict[str, str]()
        self.tables: dict[Buffer, Constant] = {}
        for name, leaf in zip(leaf_names(arrays), jax.tree.leaves(arrays), strict=True):
            values = np.asarray(leaf)
            table = Buffer(values.dtype, values.size, "table", data=values)
            self.tables[table] = Constant(renamed(name).upper(), values)
        self._design = list(self.tables)

    def body(self, function: Callable[..., PyTree], given: PyTree, results: PyTree) -> str:
        """Statements that set `results` to `function(constants, *given)`. Leaves are `Place`s."""
        inputs, outputs = jax.tree.leaves(given), jax.tree.leaves(results)
        shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), given)
        with outlining():
            closed = jax.make_jaxpr(lambda x, y: function(eqx.combine(x, self._others), *y))(
                self._arrays, shapes
            )
        writer = _Function(self, "double")
        tables = [writer.arrays.whole(x, self.tables[x].values.shape) for x in self._design]
        values = evaluate(writer.arrays, closed, *tables, *map(writer.argument, inputs))
        return writer.finished(outputs, closed.out_avals, values)

    def constants_in(self, text: str) -> list[Constant]:
        words = set(re.findall(r"\w+", text))
        return [each for each in self.tables.values() if each.name in words]

    def defined(self, name: str, definition: Callable[[str], str]) -> str:
        """The name of the function. One that is called alike in two places is defined once."""
        names = (name + f"_{k}" * (k > 1) for k in range(1, len(self.functions) + 2))
        name = next(x for x in names if self.functions.get(x, definition(x)) == definition(x))
        self.functions[name] = definition(name)
        return name


class _DesignGraph(Graph):
    """It decides each comparison of the design's constants, so that no branch is dead."""

    def __init__(self) -> None:
        super().__init__()
        self._fixed: dict[Node, np.ndarray | None] = {}

    def apply(self, op: str, dtype: np.dtype, *operands: Node, data: Any = None) -> Node:
        node = super().apply(op, dtype, *operands, data=data)
        value = self._value(node) if node.dtype == BOOL else None
        return node if value is None else self.constant(value, BOOL)

    def _value(self, node: Node) -> np.ndarray | None:
        if node.op == "constant":
            return node.data
        if node.buffer is not None:
            table = None if node.operands else node.buffer.data
            return None if table is None else table.ravel()[node.data]
        if node not in self._fixed:
            values: list[Any] = [self._value(each) for each in node.operands]
            is_fixed = all(each is not None for each in values)
            self._fixed[node] = folded(node.op, node.dtype, values) if is_fixed else None
        return self._fixed[node]


class _Function:
    def __init__(self, program: Program, real: str) -> None:
        self.program, self.real, self.arrays = program, real, Arrays((), _DesignGraph())
        self.arrays.outline = self._called
        self.places: dict[Buffer, Place] = {}
        self.lines: list[Line] = []
        self._declared: list[Line] = []
        self._values: dict[Node, Expression] = {}
        self._certain: set[Node] = set()
        self._count = Counter[str]()

    def argument(self, place: Place) -> Stored:
        buffer = Buffer(np.dtype(place.dtype), math.prod(place.shape), "argument")
        self.places[buffer] = place
        return self.arrays.whole(buffer, place.shape)

    def finished(
        self, places: Sequence[Place], avals: Sequence[Any], values: Sequence[Value]
    ) -> str:
        pairs = []
        for place, aval, value in zip(places, avals, values, strict=True):
            source = self.places.get(value.buffer) if isinstance(value, Stored) else None
            if not (source and source.original == place.text and self.arrays.is_whole(value)):  # pyright: ignore
                pairs.append((buffer_for(aval, "result"), value))
                self.places[pairs[-1][0]] = place
        self.arrays.write(pairs)
        schedule = Schedule(self.arrays.graph)
        self._saved, self._uses = schedule.saved, Counter(_operands(schedule.steps))
        self._steps(schedule.steps, 1)
        return c_text.rendered(self._declared + self.lines)

    def _name(self, stem: str) -> str:
        self._count[stem] += 1
        return f"{stem}{self._count[stem]}"

    # Calls

    def _called(self, part: Part, given: list[Value]) -> list[Value]:
        """The constants go by their names, and what a part only hands back does not go at all."""
        callee = _Function(self.program, "double" if part.is_wide else self.program.narrow)

        def place(holder: str, name: str, aval: Any) -> Place:
            kind = c_text.type_of(aval.dtype, callee.real)
            return Place(f"{holder}{name}", kind, aval.dtype, aval.shape)

        closed = list(zip(part.jaxpr.constvars, part.known, strict=True))
        variables, arguments = [var for var, x in closed if x is None] + part.jaxpr.invars, []
        for name, variable, value in zip(part.inputs, variables, given, strict=True):
            is_named = isinstance(value, Stored) and value.buffer in self.program.tables
            if isinstance(value, Stored) and is_named and self.arrays.is_whole(value):
                arguments.append(callee.arrays.whole(value.buffer, value.shape))
            else:
                arguments.append(callee.argument(place("in->", name, variable.aval)))
        rest = iter(arguments)
        consts = [
            next(rest) if x is None else callee.arrays.literal(x, var.aval.dtype)  # pyright: ignore
            for var, x in closed
        ]
        found = evaluate(callee.arrays, part.jaxpr, *rest, consts=consts)
        handed = {id(argument): value for argument, value in zip(arguments, given, strict=True)}
        made = [
            (name, variable.aval, value)
            for name, variable, value in zip(part.outputs, part.jaxpr.outvars, found, strict=True)
            if id(value) not in handed and variable.aval.size  # pyright: ignore
        ]
        results = [handed.get(id(x), np.zeros(x.shape, np.int64)) for x in found]
        if not made:
            return results
        outputs = [place("out->", name, aval) for name, aval, _ in made]
        body = callee.finished(outputs, [x[1] for x in made], [x[2] for x in made])
        read = set(re.findall(r"in->(\w+)", body))
        used = [each for each in zip(part.inputs, variables, given, strict=True) if each[0] in read]
        inputs = [place("in->", name, variable.aval) for name, variable, _ in used]
        name = self.program.defined(
            part.name, lambda name: c_text.function(name, part.summary, inputs, outputs, body)
        )
        stem, graph = self._name(f"{name}_call"), self.arrays.graph
        sent = [(buffer_for(variable.aval), value) for _, variable, value in used]
        for (buffer, _), (field, variable, _) in zip(sent, used, strict=True):
            self.places[buffer] = place(f"{stem}_in.", field, variable.aval)
        self.arrays.write(sent)
        self._declared += [Line(1, f"{name}_inputs {stem}_in;")] * bool(used)
        self._declared.append(Line(1, f"{name}_outputs {stem}_out;"))
        graph.append(Call(f"{name}({f'&{stem}_in, ' * bool(used)}&{stem}_out);"))
        for field, aval, _ in made:
            self.places[buffer := buffer_for(aval)] = place(f"{stem}_out.", field, aval)
            results[part.outputs.index(field)] = self.arrays.whole(buffer, aval.shape)  # pyright: ignore
        return results

    # Statements

    def _steps(self, steps: Sequence[Pass | Control], depth: int) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step, depth)
            elif isinstance(statement := step.statement, Call):
                self.lines.append(Line(depth, statement.text))
            elif isinstance(statement, Loop):
                self._loop(statement, step.body, depth)
            else:
                self._branch(statement, step, depth)

    def _loop(self, loop: Loop, body: Sequence[Pass | Control], depth: int) -> None:
        turn, certain = self._name("turn"), set(self._certain)
        self.places[loop.counter] = Place(turn, "int32_t", loop.counter.dtype, ())
        self.lines.append(
            Line(depth, f"for (int32_t {turn} = 0; {turn} < {loop.length}; {turn}++) {{")
        )
        self._steps(body, depth + 1)
        self.lines.append(Line(depth, "}"))
        self._certain = certain

    def _branch(self, statement: Break | If, step: Control, depth: int) -> None:
        assert step.test is not None
        self._pass(step.test, depth)
        condition, certain = self._values[statement.condition], set(self._certain)
        self._certain.add(statement.condition)
        if isinstance(statement, Break):
            self.lines.append(Line(depth, f"if (!{condition.atom}) break;"))
            return
        self.lines.append(Line(depth, f"if ({condition.text}) {{"))
        self._steps(step.body, depth + 1)
        self.lines.append(Line(depth, "}"))
        self._certain = certain

    def _pass(self, step: Pass, depth: int) -> None:
        written = {node.buffer for node in step.own if node.op in ("store", "increase")}
        guarded = {inner: value for node in step.own for inner, value in self._guards(node)}
        for node in (each for each in step.order if each in step.own):
            if node.op in ("store", "increase"):
                self._store(node, depth)
                continue
            if node in guarded:
                self._values[node] = self._values[guarded[node]]
                continue
            value, buffer = self._expression(node), node.buffer
            is_lasting = node.op == "constant" or (
                buffer and not node.operands and node.is_invariant
            )
            is_direct = node.op == "load" and not node.operands and buffer not in written
            is_short = self._uses[node] == 1 and len(value.text) <= LONGEST_INLINED
            is_inlined = node not in self._saved and (is_direct or (is_short and node.op != "load"))
            if not (is_lasting or is_inlined):
                name, kind = self._name("t"), c_text.type_of(node.dtype, self.real)
                self.lines.append(Line(depth, f"const {kind} {name} = {value.text};", name))
                value = Expression(name)
            self._values[node] = value

    def _guards(self, node: Node) -> Iterator[tuple[Node, Node]]:
        """In `where(c, 1 / where(c, x, 1), 0)` the inner choice only serves gradients. It is x."""
        for side in (1, 2) if node.op == "select" else ():
            quotient = node.operands[side]
            inner = quotient.operands[1] if quotient.op == "div" else quotient
            is_guard = inner.op == "select" and inner.operands[0] is node.operands[0]
            is_private = all(self._uses[x] == 1 and x not in self._saved for x in (inner, quotient))
            if is_guard and is_private and inner.dtype.kind == "f":
                yield inner, inner.operands[side]

    def _store(self, node: Node, depth: int) -> None:
        value, mask, *shift = node.operands
        place, kind = self._place(node.buffer), c_text.type_of(node.dtype, self.real)
        target = place.at(int(node.data[0]), self._values[shift[0]] if shift else None)
        given = c_text.converted(self._values[value], kind, place.kind).text
        text = f"{target} {'+=' if node.op == 'increase' else '='} {given};"
        if not (mask.equals(1) or mask in self._certain):
            text = f"if ({self._values[mask].text}) {text}"
        self.lines.append(Line(depth, text, place.text if place.is_local else None))

    def _place(self, buffer: Buffer | None) -> Place:
        assert buffer is not None
        if buffer.kind == "table":
            assert buffer.data is not None
            tables = self.program.tables
            table = tables.setdefault(buffer, Constant(f"TABLE_{len(tables)}", buffer.data))
            return Place(
                table.name, c_text.type_of(buffer.dtype, "double"), buffer.dtype, buffer.data.shape
            )
        if buffer not in self.places:
            name, kind = self._name("carry"), c_text.type_of(buffer.dtype, self.real)
            place = Place(
                name, kind, buffer.dtype, (buffer.size,) * (buffer.size > 1), is_local=True
            )
            start = "{0}" if place.shape else "0"
            self._declared.append(Line(1, f"{place.declaration(name)} = {start};", name))
            self.places[buffer] = place
        return self.places[buffer]

    def _expression(self, node: Node) -> Expression:
        kind = c_text.type_of(node.dtype, self.real)
        operands = [self._values[each] for each in node.operands]
        if node.op == "constant":
            return c_text.literal(node.data[0], kind)
        if node.op == "load":
            place = self._place(node.buffer)
            entry = place.at(int(node.data[0]), operands[0] if operands else None)
            return c_text.converted(Expression(entry), place.kind, kind)
        if node.op == "select" and (condition := node.operands[0]).op == "lt":
            pair = condition.operands
            if kind in ("double", "float") and node.operands[1:] in (pair, pair[::-1]):
                name = "smaller" if node.operands[1:] == pair else "larger"
                return c_text.called(name, kind, operands[2], operands[1])
        if node.op in ("eq", "ne") and node.operands[0] is node.operands[1]:
            is_real = node.operands[0].dtype.kind == "f"
            test = f"(isnan({operands[0].text}) != 0)" if is_real else "false"
            return Expression(test if node.op == "ne" else f"!{test}")
        if node.op == "bitcast":
            raise Unsupported("reads a number's bits, as sorting does")
        source = c_text.type_of(node.operands[-1].dtype, self.real)
        return c_text.operation(
            node.data if node.op == "call" else node.op, kind, source, operands[node.op == "call" :]
        )


def _operands(steps: Sequence[Pass | Control]) -> list[Node]:
    found = []
    for step in steps:
        if isinstance(step, Pass):
            found += [each for node in step.own for each in node.operands]
        else:
            found += _operands(step.body)
    return found
