"""A JAX primitive that runs a function of one member natively on a CPU, and under XLA elsewhere."""

import dataclasses
import functools
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, Var, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from jaxplatoon.codegen import runtime
from jaxplatoon.codegen.graph import Unsupported
from jaxplatoon.codegen.llvm import Module
from jaxplatoon.codegen.translate import carries_of, translate

Flat = Callable[..., Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """A function from arrays to a list of arrays. It is traced only once it is known to run.

    Attributes:
        results: their types.
        rolled: the lengths of the axes that become loops, or None to run under XLA.
        transpose: if it is linear in its last `linear` arguments, the function from the others and
            the cotangents of its results, which are None where zero, to the cotangents of those.
        checkpoints: how many of its last results only the way back reads.
    """

    function: Flat
    results: tuple[ShapedArray, ...]
    rolled: frozenset[int] | None
    transpose: Callable[[Sequence[Array], Sequence[Array | None]], Sequence[Array]] | None = None
    linear: int = 0
    checkpoints: int = 0

    @staticmethod
    def of(closed: ClosedJaxpr, rolled: frozenset[int] | None, checkpoints: int = 0) -> "Kernel":
        results = tuple(map(plain_type, closed.out_avals))
        return Kernel(_Traced(closed), results, rolled, checkpoints=checkpoints)

    def __call__(self, *arguments: Any) -> list[Array]:
        return _kernel.bind(*arguments, kernel=self, batched=(False,) * len(arguments), size=None)

    def traced(self, avals: Sequence[Any], batched: Sequence[bool]) -> ClosedJaxpr:
        if isinstance(self.function, _Traced):
            return self.function.closed
        pairs = zip(avals, batched, strict=True)
        return jax.make_jaxpr(self.function)(*(ShapedArray(x.shape[k:], x.dtype) for x, k in pairs))


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    closed: ClosedJaxpr

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        return jaxpr_as_fun(self.closed)(*arguments)


def plain_type(value: Any) -> ShapedArray:
    return ShapedArray(value.shape, value.dtype)


def pruned(
    closed: ClosedJaxpr, used: Sequence[bool], kept: Sequence[bool] | bool = False
) -> tuple[ClosedJaxpr, list[bool]]:
    """With only those results, and only the arguments that they need or that are `kept`."""
    jaxpr, needed = partial_eval.dce_jaxpr(closed.jaxpr, used, kept)
    return ClosedJaxpr(jaxpr, closed.consts), needed


def chosen(items: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag]


def _mapped(function: Callable, batched: Sequence[bool], size: int | None) -> Callable:
    axes = tuple(0 if each else None for each in batched)
    return function if size is None else jax.vmap(function, axes, axis_size=size)


def _under_xla(*arguments: Any, kernel: Kernel, batched: tuple[bool, ...], size: int | None) -> Any:
    return _mapped(kernel.function, batched, size)(*arguments)


def _types(
    *_: Any, kernel: Kernel, batched: tuple[bool, ...], size: int | None
) -> list[ShapedArray]:
    leading = () if size is None else (size,)
    return [ShapedArray((*leading, *each.shape), each.dtype) for each in kernel.results]


def _lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    kernel, batched, size = params["kernel"], params["batched"], params["size"]
    # An exported program must run in a process that has not compiled this one.
    if kernel.rolled is None or size == 0 or context.module_context.lowering_parameters.for_export:
        return _lower_for_xla(context, *operands, **params)
    closed, needed = pruned(kernel.traced(context.avals_in, batched), [True] * len(kernel.results))
    try:
        graph = translate(closed, kernel.rolled)
    except Unsupported as reason:
        warnings.warn(f"A derivative runs under XLA, since it {reason}.", stacklevel=2)
        return _lower_for_xla(context, *operands, **params)
    is_wide = size is not None and size > 1
    places = np.flatnonzero(chosen(batched, needed)).tolist() if is_wide else []
    target = runtime.target_of(Module(graph, sum(needed), places, runtime.lanes()))

    def call(*arguments: Array) -> list[Array]:
        members = size if places else 1
        types = [jax.ShapeDtypeStruct((members, *x.shape), x.dtype) for x in kernel.results]
        results = jax.ffi.ffi_call(target, types)(*chosen(arguments, needed))
        return [
            x[0] if size is None else jnp.broadcast_to(x, (size, *x.shape[1:])) for x in results
        ]

    return mlir.lower_fun(call, multiple_results=True)(context, *operands)


def _batch(
    arguments: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int | None]]:
    """A batch of batches is flattened."""
    kernel, inner = params["kernel"], params["size"]
    outer = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    leading, flat, batched = (outer,) if inner is None else (outer, inner), [], []
    for x, axis, was in zip(arguments, axes, params["batched"], strict=True):
        batched.append(was or axis is not None)
        if batched[-1]:
            x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            x = x if was or inner is None else x[:, None]
            shape = x.shape[len(leading) :]
            x = jnp.broadcast_to(x, (*leading, *shape)).reshape(outer * (inner or 1), *shape)
        flat.append(x)
    results = _kernel.bind(*flat, kernel=kernel, batched=tuple(batched), size=outer * (inner or 1))
    results, varies = [x.reshape(*leading, *x.shape[1:]) for x in results], [True] * len(results)
    if (count := kernel.checkpoints) and outer:
        # A shared clock must stay shared in these, or the way back has one in each lane.
        mapped = [axis is not None for axis in axes]
        varies[-count:] = _dependent(kernel.function.closed.jaxpr, mapped)[-count:]
    pairs = zip(results, varies, strict=True)
    return [x if each else x[0] for x, each in pairs], [0 if each else None for each in varies]


def _dependent(jaxpr: Jaxpr, given: Sequence[bool]) -> list[bool]:
    """Which results may depend on those arguments. It looks inside no operation but a `scan`."""
    found: set[Any] = set(chosen(jaxpr.invars, given))

    def flags(variables: Sequence[Any]) -> list[bool]:
        return [isinstance(each, Var) and each in found for each in variables]

    for equation in jaxpr.eqns:
        ins = flags(equation.invars)
        outs = [any(ins)] * len(equation.outvars)
        if equation.primitive.name == "scan":
            (first, count), before = carries_of(equation), None
            while ins != before:
                before, outs = list(ins), _dependent(equation.params["jaxpr"].jaxpr, ins)
                carried = slice(first, first + count)
                ins[carried] = outs[:count] = list(map(operator.or_, ins[carried], outs))
        found.update(chosen(equation.outvars, outs))
    return flags(jaxpr.outvars)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    """Only a second derivative comes here: `scan` has a rule of its own for the first."""
    tangents = [ad.instantiate_zeros(each) for each in tangents]
    return jax.jvp(functools.partial(_under_xla, **params), tuple(primals), tuple(tangents))


def _transpose(cotangents: Sequence[Any], *arguments: Any, **params: Any) -> list[Array | None]:
    kernel, batched, size = params["kernel"], params["batched"], params["size"]
    count = len(arguments) - kernel.linear
    given = [None if isinstance(each, ad.Zero) else each for each in cotangents]
    axes = [0 if each else None for each in batched[:count]], 0
    transpose = (
        kernel.transpose if size is None else jax.vmap(kernel.transpose, axes, axis_size=size)
    )
    results = transpose(list(arguments[:count]), given)
    return [None] * count + [
        (x if size is None or is_batched else x.sum(axis=0)) if ad.is_undefined_primal(y) else None
        for x, y, is_batched in zip(results, arguments[count:], batched[count:], strict=True)
    ]


def _prune(used: list[bool], *given: Any) -> tuple[list[bool], Any]:
    equation = given[-1]  # JAX's releases differ in what comes before it
    kernel, batched = equation.params["kernel"], equation.params["batched"]
    if not any(used):
        return [False] * len(batched), None
    if kernel.transpose:
        return [True] * len(batched), equation
    closed, needed = pruned(kernel.function.closed, used)
    kernel = Kernel.of(closed, kernel.rolled, sum(used[len(used) - kernel.checkpoints :]))
    params = {"kernel": kernel, "batched": tuple(chosen(batched, needed))}
    return needed, equation.replace(
        invars=chosen(equation.invars, needed),
        outvars=chosen(equation.outvars, used),
        params=equation.params | params,
    )


_kernel = Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_abstract_eval(_types)
_kernel.def_impl(
    lambda *given, **params: jax.jit(functools.partial(_kernel.bind, **params))(*given)
)
_lower_for_xla = mlir.lower_fun(_under_xla, multiple_results=True)
mlir.register_lowering(_kernel, _lower_for_xla)
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel] = _batch
ad.primitive_jvps[_kernel] = _differentiate
ad.primitive_transposes[_kernel] = _transpose
partial_eval.dce_rules[_kernel] = _prune
