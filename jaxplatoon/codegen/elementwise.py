"""JAX's elementwise primitives, as the graph's operations."""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal

from jaxplatoon.codegen.arrays import Arrays, Symbols
from jaxplatoon.codegen.elementary import EXPANSIONS, LIBRARY, WIDEST_ANGLE
from jaxplatoon.codegen.graph import BOOL, Node, Unsupported

_BARE = {name: name for name in ("add", "sub", "mul", "div", "rem", "neg", "abs", "sqrt", "floor")}
_BARE |= {name: name for name in ("ceil", "and", "or", "xor", "lt", "le", "eq", "ne")}
_BARE |= {"add_any": "add", "convert_element_type": "convert", "bitcast_convert_type": "bitcast"}
_BARE |= {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_BARE |= {"round": "rint"}
_MIRRORED = {"gt": "lt", "ge": "le"}
_IN_LIBM = {"exp", "expm1", "log", "log1p", "tanh", "logistic", "sin", "cos"}
ELEMENTWISE = {*_BARE, *_MIRRORED, *EXPANSIONS, *LIBRARY, "select_n"}


def elementwise(
    arrays: Arrays, name: str, dtype: np.dtype, *operands: Symbols, **params: Any
) -> Symbols:
    """Its operands broadcast."""
    if any(each.size == 0 for each in operands):
        return np.broadcast_arrays(*operands)[0]
    kinds = tuple(arrays.node_of(each.flat[0]).dtype for each in operands)
    options: tuple = (params["y"],) if name == "integer_pow" else ()
    if name == "convert_element_type" and kinds[0].kind == "f" and dtype.kind in "iu":
        name, options = "to_integer", (dtype,)
    elif name in ("div", "rem") and dtype.kind != "f":
        name = f"integer_{name}"
    elif name == "round" and params["rounding_method"] == lax.RoundingMethod.AWAY_FROM_ZERO:
        name = "round_half_away"
    elif name == "bitcast_convert_type" and kinds[0].itemsize != dtype.itemsize:
        raise Unsupported("reads a number's bits as a type of another width")
    if arrays.outline and name in _IN_LIBM:  # C has these, and they are easier to read there
        return _call(arrays, name, dtype, arrays.true, *operands)
    if name not in EXPANSIONS:
        return _bare(arrays, name, dtype, *operands)
    result = _inlined(arrays, _expansion(name, kinds, options), operands)
    if name in ("sin", "cos"):
        size = arrays.apply("abs", operands[0])
        is_wide = arrays.apply("lt", arrays.constant(WIDEST_ANGLE, dtype), size, dtype=BOOL)
        result = arrays.apply(
            "select", is_wide, _call(arrays, name, dtype, is_wide, *operands), result
        )
    return np.broadcast_arrays(result, *operands)[0]


def _bare(arrays: Arrays, name: str, dtype: np.dtype, *operands: Symbols) -> Symbols:
    if name == "select_n":
        which, result, *others = operands
        kind = arrays.node_of(which.flat[0]).dtype
        for number, case in enumerate(others, 1):
            is_case = which
            if kind != BOOL:
                is_case = arrays.apply("le", arrays.constant(number, kind), which, dtype=BOOL)
            result = arrays.apply("select", is_case, case, result)
        return result
    if name in _MIRRORED:
        name, operands = _MIRRORED[name], operands[::-1]
    if name in LIBRARY or (name == "rem" and dtype.kind == "f"):
        return _call(arrays, "fmod" if name == "rem" else name, dtype, arrays.true, *operands)
    if name in EXPANSIONS and name not in _BARE:
        return elementwise(arrays, name, dtype, *operands)
    if name in ("add", "mul") and dtype == BOOL:
        name = "or" if name == "add" else "and"
    return arrays.apply(_BARE[name], *operands, dtype=dtype)


def _call(
    arrays: Arrays, name: str, dtype: np.dtype, needed: Symbols, *operands: Symbols
) -> Symbols:
    def called(*nodes: Node) -> Node:
        return arrays.graph.apply("call", dtype, *nodes, data=name)

    return arrays.each(called, needed, *(arrays.apply("convert", x, dtype=dtype) for x in operands))


@functools.cache
def _expansion(name: str, kinds: tuple[np.dtype, ...], options: tuple) -> ClosedJaxpr:
    with jax.enable_x64(True):
        shapes = (jax.ShapeDtypeStruct((), kind) for kind in kinds)
        return jax.make_jaxpr(lambda *given: EXPANSIONS[name](*given, *options))(*shapes)


def _inlined(arrays: Arrays, closed: ClosedJaxpr, operands: tuple[Symbols, ...]) -> Symbols:
    """An expansion is traced for scalars, and holds for whole arrays."""
    jaxpr = closed.jaxpr
    values: dict[Any, Symbols] = dict(zip(jaxpr.invars, operands, strict=True))
    for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
        values[var] = arrays.constant(value, np.asarray(value).dtype)

    def read(var: Any) -> Symbols:
        kind = var.aval.dtype
        return arrays.constant(var.val, kind) if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        given, out = tuple(map(read, equation.invars)), equation.outvars[0]
        if "jaxpr" in equation.params:
            values[out] = _inlined(arrays, equation.params["jaxpr"], given)
        elif equation.primitive.name == "reshard":  # it was traced within `shard_map`
            values[out] = given[0]
        else:
            values[out] = _bare(arrays, equation.primitive.name, out.aval.dtype, *given)  # pyright: ignore
    return read(jaxpr.outvars[0])
