"""Marks in plain JAX for the generator of C: which calls stay functions, and how long loops run.

Outside `outlining` they do nothing, so the simulator runs the same text with no trace of them.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jaxtyping import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_IS_OUTLINING = contextvars.ContextVar("is_outlining", default=False)
part_p = Primitive("part")
part_p.multiple_results = True
part_p.def_abstract_eval(lambda *_, part: [var.aval for var in part.jaxpr.outvars])


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A call's operands are the jaxpr's traced constants and then its arguments.

    Attributes:
        is_wide: whether it handles times or positions on the road, which need double precision.
        known: the value of each of the jaxpr's constants, or None if it is traced.
        inputs: the operands' names.
    """

    name: str
    summary: str
    is_wide: bool
    jaxpr: Jaxpr
    known: tuple[np.ndarray | None, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@contextlib.contextmanager
def outlining() -> Iterator[None]:
    token = _IS_OUTLINING.set(True)
    try:
        yield
    finally:
        _IS_OUTLINING.reset(token)


def outlined(
    name: str, *results: str, is_wide: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The function becomes one in C, under that name. `results` name what it returns."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
            if not _IS_OUTLINING.get():
                return function(*given, **named)
            bound = inspect.signature(function).bind(*given, **named).arguments
            arrays, others = eqx.partition(dict(bound), eqx.is_array)
            by_name: Callable[..., Result] = cast(Any, function)
            trace = jax.make_jaxpr(lambda x: by_name(**eqx.combine(x, others)), return_shape=True)
            closed, shapes = trace(arrays)
            returned = zip(results, shapes if results[1:] else [shapes], strict=True)
            traced = [x for x in closed.consts if isinstance(x, Tracer)]
            known = tuple(None if isinstance(x, Tracer) else np.asarray(x) for x in closed.consts)
            inputs = [f"given{k}" for k in range(len(traced))] + leaf_names(arrays)
            outputs = [each for key, tree in returned for each in leaf_names({key: tree})]
            summary = (function.__doc__ or "").partition("\n")[0]
            part = Part(name, summary, is_wide, closed.jaxpr, known, tuple(inputs), tuple(outputs))
            leaves = part_p.bind(*traced, *jax.tree.leaves(arrays), part=part)
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        return call

    return decorate


def leaf_names(tree: PyTree) -> list[str]:
    """Each leaf's path as an identifier. No two are alike, whatever their case."""
    names: dict[str, str] = {}
    for path, _ in jax.tree.leaves_with_path(tree):
        words = re.findall(r"[A-Za-z0-9]+", jax.tree_util.keystr(path))
        name = "_".join(word for word in words if word != "self") or "value"
        while name.lower() in names:
            name += "_"
        names[name.lower()] = name
    return list(names.values())


def bounded_while(
    turns: int, holds: Callable[[Any], Any], body: Callable[[Any], Any], start: Any
) -> Any:
    """`jax.lax.while_loop`, with the caller's promise that it ends within so many turns."""
    with jax.named_scope(f"at_most_{turns}"):
        return jax.lax.while_loop(holds, body, start)


def bound_of(loop: JaxprEqn) -> int | None:
    found = re.search(r"at_most_(\d+)$", str(loop.source_info.name_stack))
    return int(found[1]) if found else None
