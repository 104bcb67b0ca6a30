"""How types, numbers, operations and functions are spelt in C99."""

import dataclasses
import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxplatoon.codegen.graph import Unsupported

WIDTH = 100
ATOM, PRODUCT, SUM, OTHER = range(4)
"""How loosely an expression binds. Every other operator is put in parentheses."""
_ARITHMETIC = {"mul": ("*", PRODUCT), "div": ("/", PRODUCT), "rem": ("%", PRODUCT)}
_ARITHMETIC |= {"add": ("+", SUM), "sub": ("-", SUM)}
_OTHERS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "and": "&", "or": "|", "xor": "^"}
_LOGIC = {"and": "&&", "or": "||", "xor": "!="}
_LIBRARY = {"abs": "fabs"}
HELPERS = {
    "larger": "first < second ? second : first",
    "smaller": "second < first ? second : first",
}
"""Unlike fmax and fmin, they keep a first argument that is NaN, as the model does."""


class Expression(NamedTuple):
    text: str
    binding: int = ATOM

    @property
    def atom(self) -> str:
        return self.within(ATOM)

    def within(self, binding: int) -> str:
        return self.text if self.binding <= binding else f"({self.text})"


class Line(NamedTuple):
    """`sets` names the local variable that it is there for, so it goes if nothing reads that."""

    depth: int
    text: str
    sets: str | None = None


@dataclasses.dataclass(frozen=True)
class Place:
    """Where an array is in C: a variable, a flat array, or the `members` of a struct.

    Attributes:
        kind: the type of its entries there.
        original: the place that it is a copy of, which need not be written with it again.
    """

    text: str
    kind: str
    dtype: Any
    shape: tuple[int, ...]
    members: tuple[str, ...] = ()
    original: str | None = None
    is_local: bool = False

    def at(self, offset: int, shift: Expression | None) -> str:
        if self.members:
            assert shift is None
            return f"{self.text}.{self.members[offset]}"
        if not self.shape:
            return self.text
        index = str(offset) if shift is None else shift.within(SUM) + f" + {offset}" * bool(offset)
        return f"{self.text}[{index}]"

    def declaration(self, name: str) -> str:
        return f"{self.kind} {name}" + f"[{math.prod(self.shape)}]" * bool(self.shape)


def type_of(dtype: Any, real: str) -> str:
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return real if dtype.itemsize == 8 else "float"
    return "bool" if dtype.kind == "b" else f"{dtype.name}_t"


def literal(value: Any, kind: str) -> Expression:
    """The shortest text that reads back as the same number."""
    if kind == "bool":
        return Expression(str(bool(value)).lower())
    if kind not in ("double", "float"):
        text = "INT64_MIN" if value == -(2**63) else str(int(value)) + "u" * kind.startswith("u")
    else:
        with np.errstate(over="ignore"):
            value = np.float32(value) if kind == "float" else np.float64(value)
        names = {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}
        text = names.get(str(value), str(value + 0) + "f" * (kind == "float"))
    return Expression(text, OTHER if text.startswith("-") else ATOM)


def converted(value: Expression, source: str, kind: str) -> Expression:
    if source == kind or (source, kind) == ("bool", "int"):
        return value
    if kind == "bool":
        return Expression(f"{value.atom} != 0", OTHER)
    return Expression(f"({kind}){value.atom}")


def called(name: str, kind: str, *operands: Expression) -> Expression:
    return Expression(f"{name}{'f' * (kind == 'float')}({', '.join(x.text for x in operands)})")


def operation(op: str, kind: str, source: str, operands: Sequence[Expression]) -> Expression:
    """`kind` is the result's type, and `source` the last operand's."""
    first, last, is_real = operands[0], operands[-1], kind in ("double", "float")
    if op in _ARITHMETIC:
        sign, binding = _ARITHMETIC[op]
        return Expression(f"{first.within(binding)} {sign} {last.within(binding - 1)}", binding)
    if op == "xor" and last.text == "true":
        return Expression(f"(!{first.atom})")
    if op in _OTHERS:
        sign = _LOGIC[op] if source == "bool" and op in _LOGIC else _OTHERS[op]
        loosest = ATOM if op in _LOGIC else SUM
        return Expression(f"{first.within(loosest)} {sign} {last.within(loosest)}", OTHER)
    if op == "select":
        cases = " : ".join(each.within(SUM) for each in operands[1:])
        return Expression(f"{first.atom} ? {cases}", OTHER)
    if op in ("convert", "copy"):
        return converted(first, source, kind)
    if op == "neg":
        return Expression(f"-{first.atom}", OTHER)
    if op == "abs" and not is_real:
        return Expression(f"{first.atom} < 0 ? -{first.atom} : {first.atom}", OTHER)
    if op == "logistic":
        return Expression(
            f"1 / (1 + {called('exp', kind, operation('neg', kind, kind, operands)).text})", PRODUCT
        )
    if not is_real:
        raise Unsupported(f"uses the operation {op!r} on whole numbers")
    return called(_LIBRARY.get(op, op), kind, *operands)


def rendered(lines: Sequence[Line]) -> str:
    """Without the variables that nothing reads."""
    while True:
        reads = Counter[str]()
        for line in lines:
            reads.update(set(re.findall(r"\b(?:t|carry)\d+\b", line.text)) - {line.sets})
        kept = [line for line in lines if line.sets is None or reads[line.sets]]
        if len(kept) == len(lines):
            return "\n".join(_wrapped(line.text, line.depth) for line in _scoped(kept))
        lines = kept


def _scoped(lines: list[Line]) -> list[Line]:
    """A scalar is declared where it is first set, if every use lies in that block."""
    for declaration in [x for x in lines if re.fullmatch(r"\w+ carry\d+ = 0;", x.text)]:
        kind, name = declaration.text.split()[:2]
        lines = list(lines)
        home, first, *later = (k for k, x in enumerate(lines) if re.search(rf"\b{name}\b", x.text))
        text, depth = lines[first].text, lines[first].depth
        is_set = text.startswith(f"{name} = ") and not re.search(rf"=.*\b{name}\b", text)
        if is_set and all(x.depth >= depth for x in lines[first : max([first, *later]) + 1]):
            lines[first] = Line(depth, f"{kind} {text}")
            del lines[home]
    return lines


def _wrapped(text: str, depth: int) -> str:
    indents = {"initial_indent": "    " * depth, "subsequent_indent": "    " * (depth + 1)}
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # pyright: ignore


def fields(places: Sequence[Place]) -> str:
    """The members of a struct. An array of no entries has none."""
    named = ((re.split(r"->|\.", x.text)[-1], x) for x in places if math.prod(x.shape))
    return "\n".join(f"    {place.declaration(name)};" for name, place in named)


def function(
    name: str, summary: str, inputs: Sequence[Place], outputs: Sequence[Place], body: str
) -> str:
    structs = {"inputs": inputs, "outputs": outputs}
    types = [
        f"typedef struct {{\n{fields(x)}\n}} {name}_{key};\n" for key, x in structs.items() if x
    ]
    given = f"const {name}_inputs *in, " * bool(inputs)
    signature = _wrapped(f"static void {name}({given}{name}_outputs *out)", 0)
    return "\n".join([*types, _wrapped(f"/* {summary} */", 0), signature, "{", body, "}"])


def helpers(text: str) -> list[str]:
    """The definitions of those that the text calls."""
    return [
        f"static {kind} {name}{suffix}({kind} first, {kind} second) {{ return {value}; }}"
        for name, value in HELPERS.items()
        for kind, suffix in (("double", ""), ("float", "f"))
        if f"{name}{suffix}(" in text
    ]


def definition(name: str, values: np.ndarray) -> str:
    """A macro for a number, and a flat table for an array."""
    kind = type_of(values.dtype, "double")
    entries = [literal(each, kind) for each in values.ravel()]
    if not values.ndim:
        return f"#define {name} {entries[0].atom}"
    rows = _wrapped(", ".join(each.text for each in entries), 1).replace("\n        ", "\n    ")
    shape = f" /* {' x '.join(map(str, values.shape))} */" * (values.ndim > 1)
    return f"static const {kind} {name}[{values.size}] = {{{shape}\n{rows}\n}};"
