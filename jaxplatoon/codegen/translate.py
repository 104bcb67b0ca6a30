"""From a jaxpr to a graph. Calls are inlined; loops and branches become statements."""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxplatoon.codegen.arrays import FEW, Arrays, Stored, Symbols, Value, only_entry
from jaxplatoon.codegen.elementwise import ELEMENTWISE, elementwise
from jaxplatoon.codegen.graph import BOOL, INDEX, Block, Break, Buffer, Graph, If, Loop, Unsupported
from jaxplatoon.codegen.indexing import sparse_sum
from jaxplatoon.codegen.outline import bound_of, part_p
from jaxplatoon.codegen.primitives import (
    IDENTITIES,
    ON_SYMBOLS,
    ON_VALUES,
    size_of,
)
from jaxplatoon.codegen.search import RANK, SHORT_TABLE, walked_rank

CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
CALLS |= {"custom_jvp_call", "custom_vjp_call"}
TYPES = {
    np.dtype(name) for name in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8")
}


def translate(closed: ClosedJaxpr, rolled: Collection[int]) -> Graph:
    """A graph that reads the jaxpr's arguments from memory, and writes its results there.

    Raises:
        Unsupported: saying what the graph cannot hold.
    """
    arrays = Arrays(rolled)
    arguments = [
        arrays.whole(buffer_for(aval, "argument", place), aval.shape)  # pyright: ignore
        for place, aval in enumerate(closed.in_avals)
    ]
    results = evaluate(arrays, closed, *arguments)
    copied = []
    for place, (aval, value) in enumerate(zip(closed.out_avals, results, strict=True)):
        is_large = arrays.columns_in(value.shape) > FEW
        is_whole = isinstance(value, Stored) and is_large and arrays.is_whole(value)
        if isinstance(value, Stored) and is_whole and value.buffer.kind == "scratch":
            value.buffer.kind, value.buffer.place = "result", place  # it is made where it is wanted
        else:
            copied.append((buffer_for(aval, "result", place), value))
    arrays.write(copied)
    return arrays.graph


def buffer_for(aval: Any, *role: Any) -> Buffer:
    return Buffer(_dtype(aval), size_of(aval), *role)


def _dtype(aval: Any) -> np.dtype:
    if getattr(aval, "dtype", None) not in TYPES:
        raise Unsupported(f"has values of the type {getattr(aval, 'dtype', aval)}")
    return aval.dtype


def evaluate(
    arrays: Arrays, program: ClosedJaxpr | Jaxpr, *arguments: Value, consts: Sequence[Value] = ()
) -> list[Value]:
    """A closed jaxpr brings its own `consts`."""
    jaxpr = getattr(program, "jaxpr", program)
    values: dict[Any, Value] = dict(zip(jaxpr.invars, arguments, strict=True))
    closed = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    consts = consts or [arrays.literal(value, _dtype(var.aval)) for var, value in closed]
    values.update(zip(jaxpr.constvars, consts, strict=True))

    def read(var: Any) -> Value:
        return (
            arrays.literal(var.val, _dtype(var.aval)) if isinstance(var, Literal) else values[var]
        )

    for equation in jaxpr.eqns:
        results = _apply(arrays, equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(arrays: Arrays, equation: JaxprEqn, given: list[Value]) -> list[Value]:
    primitive, params = equation.primitive, equation.params
    name, outs = primitive.name, [var.aval for var in equation.outvars]
    ins: list[Any] = [var.aval for var in equation.invars]
    is_one_search = params.get("name") == RANK and len(ins) == 2 and size_of(outs[0]) == 1
    if arrays.outline and primitive is part_p:
        return arrays.outline(params["part"], given)
    if arrays.outline and name == "while":
        if (turns := bound_of(equation)) is None:
            raise Unsupported(
                "has a `while_loop`, which has no bound. Use `scan`, or `fori_loop` with fixed ends"
            )
        params = params | {"turns": turns}
    if is_one_search and size_of(ins[0]) > SHORT_TABLE and not arrays.outline:
        return [_rank(arrays, ins, outs[0], *given)]
    if name in CALLS:
        called: Any = params.get("jaxpr") or params["call_jaxpr"]
        return evaluate(arrays, called, *given)
    if name in _CONTROL:
        params = params | {"carries": carries_of(equation)} if name == "scan" else params
        return _CONTROL[name](arrays, outs, given, **params)
    if name in IDENTITIES or (name == "convert_element_type" and ins[0].dtype == _dtype(outs[0])):
        return given
    is_sum = name in ("add", "add_any")
    if is_sum and (total := sparse_sum(arrays, given[0], given[1], _dtype(outs[0]))) is not None:
        return [total]
    if name in ELEMENTWISE:
        entries = [only_entry(each) for each in given]
        operands = [
            arrays.symbols(x) if one is None else one for x, one in zip(given, entries, strict=True)
        ]
        result = elementwise(arrays, name, _dtype(outs[0]), *operands, **_options(params))
        return [np.broadcast_to(result, outs[0].shape)]  # pyright: ignore
    if name in ON_SYMBOLS or name in ON_VALUES:
        _dtype(outs[0])
        operands = [arrays.symbols(each) for each in given] if name in ON_SYMBOLS else given
        result = (ON_SYMBOLS.get(name) or ON_VALUES[name])(arrays, outs[0], *operands, **params)
        return result if primitive.multiple_results else [result]
    if "hi_primitive" in name:  # JAX defines it in terms of others
        expanded = jax.make_jaxpr(functools.partial(primitive.to_lojax, **params))(*ins)  # pyright: ignore
        return evaluate(arrays, expanded, *given)
    raise Unsupported(f"uses the primitive {name!r}")


def _rank(arrays: Arrays, ins: list, out: Any, table: Value, value: Value) -> Value:
    """The guess is whatever the same call left in memory, so it needs no first value."""
    guess = arrays.whole(buffer_for(out), ())
    types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in ins]
    walk = jax.make_jaxpr(walked_rank)(*types, jax.ShapeDtypeStruct((), out.dtype))
    count = evaluate(arrays, walk, table, value, guess)[0]
    arrays.write([(guess.buffer, count)])
    return arrays.symbols(count).reshape(out.shape)


def _options(params: dict[str, Any]) -> dict[str, Any]:
    return {key: params[key] for key in ("y", "rounding_method") if key in params}


def _allocated(arrays: Arrays, avals: Sequence[Any]) -> list[Stored]:
    return [arrays.whole(buffer_for(aval), aval.shape) for aval in avals]


def _pairs(targets: Sequence[Stored], values: Sequence[Value]) -> list[tuple[Buffer, Value]]:
    return [(target.buffer, value) for target, value in zip(targets, values, strict=True)]


def carries_of(scan: JaxprEqn) -> tuple[int, int]:
    """Where its carries start among its arguments, and how many there are.

    JAX's releases state this in different ways. But what is scanned over always has an axis more
    outside the loop than inside it.
    """
    body = scan.params["jaxpr"]
    arguments, results = (
        sum(x.aval.ndim == y.ndim for x, y in zip(outer, inner, strict=True))  # pyright: ignore
        for outer, inner in ((scan.invars, body.in_avals), (scan.outvars, body.out_avals))
    )
    return arguments - results, results


def _scan(arrays: Arrays, outs: list, given: list[Value], **params: Any) -> list[Value]:
    body, length, (first, carries) = params["jaxpr"], params["length"], params["carries"]
    results, starts = _allocated(arrays, outs), given[first : first + carries]
    _reuse(arrays, given, results, enumerate(starts))
    arrays.write(_pairs(results[:carries], starts))
    for var, carry in zip(body.jaxpr.invars[first:], results[:carries], strict=False):
        if _is_handed_on(body.jaxpr, var):
            arrays.donated.add(carry.buffer)
    pairs = zip(given[first + carries :], body.in_avals[first + carries :], strict=True)
    sequences = [arrays.stored(value, _dtype(aval)) for value, aval in pairs]
    if length == 0:
        return list(results)
    loop = Loop(Block(), Buffer(INDEX, 1), length)
    with arrays.graph.inside(loop.body):
        turn = arrays.symbols(arrays.whole(loop.counter, ()))
        if params["reverse"]:
            turn = arrays.apply("sub", arrays.constant(length - 1, INDEX), turn)

        def row(view: Stored) -> Stored:
            step = arrays.apply("mul", turn, arrays.constant(view.strides[0], INDEX))
            shift = arrays.apply("add", view.shift, step)
            return dataclasses.replace(
                view, shape=view.shape[1:], strides=view.strides[1:], shift=shift
            )

        new = evaluate(arrays, body, *given[:first], *results[:carries], *map(row, sequences))
        rows = [row(each) for each in results[carries:]]
        arrays.donated -= {each.buffer for each in results}
        arrays.write(_pairs(rows, new[carries:]), [each.shift for each in rows])
        arrays.write(_pairs(results[:carries], new[:carries]))
    arrays.graph.append(loop)
    return list(results)


def _is_handed_on(body: Jaxpr, var: Any) -> bool:
    """Whether its one use is by an inner loop or a branch, which may then change it in place."""
    uses = [x for x in body.eqns for each in x.invars if each is var]
    names = [each.primitive.name for each in uses]
    is_sole = names == ["scan"] or (set(names) == {"cond"} and uses[0] is uses[-1])
    return is_sole and not any(each is var for each in body.outvars)


def _reuse(
    arrays: Arrays,
    given: Sequence[Value],
    results: list[Stored],
    heirs: Iterable[tuple[int, Value]],
) -> None:
    """Puts each of those results where that operand is, if it was handed on for this one use."""
    free = arrays.donated & {each.buffer for each in given if isinstance(each, Stored)}
    arrays.donated -= free
    for place, operand in heirs:
        if isinstance(operand, Stored) and operand.buffer in free:
            results[place] = operand
            free.remove(operand.buffer)


def _while(arrays: Arrays, outs: list, given: list[Value], **params: Any) -> list[Value]:
    """Members that have finished stay as they are, while the loop goes on for the others."""
    tests, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry, loop = _allocated(arrays, outs), Loop(Block(), Buffer(INDEX, 1), params.get("turns"))
    arrays.write(_pairs(carry, given[first:]))
    with arrays.graph.inside(loop.body):
        going = arrays.symbols(evaluate(arrays, params["cond_jaxpr"], *given[:tests], *carry)[0])
        is_any = ON_SYMBOLS["reduce_or"](
            arrays, jax.ShapeDtypeStruct((), BOOL), going, range(going.ndim)
        )
        arrays.graph.append(Break(arrays.scalar(is_any)))
        new = evaluate(arrays, params["body_jaxpr"], *given[tests:first], *carry)
        if going.ndim == 0:
            arrays.write(_pairs(carry, new), mask=going)
        else:  # under `vmap`, the condition has the leading axes of every value
            arrays.write(
                _pairs(carry, [_where(arrays, going, *x) for x in zip(new, carry, strict=True)])
            )
    arrays.graph.append(loop)
    return list(carry)


def _where(arrays: Arrays, leading: Symbols, new: Value, old: Value) -> Symbols:
    mask = np.expand_dims(leading, tuple(range(leading.ndim, len(old.shape))))
    return arrays.apply("select", mask, arrays.symbols(new), arrays.symbols(old))


def _cond(arrays: Arrays, outs: list, given: list[Value], **params: Any) -> list[Value]:
    """A branch runs if any member takes it."""
    if params.get("branches_platforms"):
        raise Unsupported("depends on the platform")
    which, branches = arrays.symbols(given[0]), params["branches"]
    if (known := arrays.known(which)) is not None:
        _reuse(arrays, given, [], ())
        return evaluate(arrays, branches[int(known)], *given[1:])
    results, kind = _allocated(arrays, outs), arrays.scalar(which).dtype
    unchanged = (
        (place, operand)
        for branch in branches
        for place, result in enumerate(branch.jaxpr.outvars)
        for var, operand in zip(branch.jaxpr.invars, given[1:], strict=True)
        if var is result
    )
    _reuse(arrays, given, results, unchanged)
    for number, branch in enumerate(branches):
        is_taken = arrays.apply("eq", which, arrays.constant(number, kind), dtype=BOOL)
        statement = If(arrays.scalar(is_taken), Block())
        with arrays.graph.inside(statement.body):
            arrays.write(_pairs(results, evaluate(arrays, branch, *given[1:])), mask=is_taken)
        arrays.graph.append(statement)
    return list(results)


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
