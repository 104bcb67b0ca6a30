"""A loop over time as one kernel, with its derivatives.

The steps are taken in segments. A gradient keeps the state at the start of each segment. On its way
back it runs a segment again to recover the state at each step, and then reverses those steps.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Int, PyTree

from jaxplatoon.codegen import runtime
from jaxplatoon.codegen.graph import Unsupported
from jaxplatoon.codegen.kernel import Kernel, chosen, plain_type, pruned
from jaxplatoon.codegen.translate import translate

Carry = TypeVar("Carry")
Step = Callable[[Carry, Int[Array, ""]], tuple[Carry, Int[Array, ""], PyTree]]
Arrays = Sequence[Array]


class Scanned(NamedTuple):
    """`obstacle` says why the loop runs under XLA. It is None if it runs natively."""

    carry: Any
    tables: PyTree
    obstacle: str | None


def scan(
    step: Step[Carry],
    carry: Carry,
    steps: int,
    rows: int,
    rolled: Collection[int] = (),
    obstacle: str | None = None,
) -> Scanned:
    """Runs `carry, row, outputs = step(carry, number)`, and tabulates the outputs.

    `jit`, `vmap`, `grad` and `jvp` all apply, and `step` may close over their tracers.

    Args:
        step: its outputs go in that row of the tables, unless it is negative. No row may be
            written twice.
        carry: its first value.
        steps: at least so many are taken. Any more must change nothing, and write no row.
        rows: of each table.
        rolled: the lengths of those axes of the step's arrays that should become loops.
        obstacle: a reason to run under XLA.
    """
    start, structure = jax.tree.flatten(carry)
    start = [jnp.asarray(each, jnp.result_type(each)) for each in start]

    def flat(leaves: Arrays, number: Array) -> tuple[Arrays, Array, PyTree]:
        following, row, outputs = step(jax.tree.unflatten(structure, leaves), number)
        pairs = zip(structure.flatten_up_to(following), leaves, strict=True)  # pyright: ignore
        return [jnp.broadcast_to(x, y.shape).astype(y.dtype) for x, y in pairs], row, outputs

    types = [plain_type(each) for each in start], jax.ShapeDtypeStruct((), np.int32)
    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(*types)
    closed, inputs = _opened(closed)
    kept = [False] * len(inputs) + [True] * (len(start) + 1)
    closed, needed = pruned(closed, [True] * len(closed.out_avals), kept)
    inputs, segments = chosen(inputs, needed[: len(inputs)]), math.ceil(math.sqrt(steps))
    loop = _Loop(closed, len(inputs), len(start), segments, math.ceil(steps / segments), rows)
    if not (obstacle := obstacle or runtime.unavailable()):
        try:
            translate(closed, rolled)
            loop = dataclasses.replace(loop, rolled=frozenset(rolled))
        except Unsupported as reason:
            obstacle = f"the step {reason}"
    results = jax.jit(functools.partial(_run, loop))(*inputs, *start)
    tables = jax.tree.unflatten(jax.tree.structure(shapes[2]), results[len(start) :])
    return Scanned(jax.tree.unflatten(structure, results[: len(start)]), tables, obstacle)


def _opened(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Array]]:
    """With the tracers that it closes over as its first arguments; and those."""
    jaxpr, is_open = closed.jaxpr, [isinstance(each, Tracer) for each in closed.consts]
    is_kept = [not each for each in is_open]
    invars = [*chosen(jaxpr.constvars, is_open), *jaxpr.invars]
    info = jaxpr.debug_info._replace(arg_names=None)
    jaxpr = jaxpr.replace(
        constvars=chosen(jaxpr.constvars, is_kept), invars=invars, debug_info=info
    )
    return ClosedJaxpr(jaxpr, chosen(closed.consts, is_kept)), chosen(closed.consts, is_open)


@dataclasses.dataclass(frozen=True, eq=False)
class _Loop:
    """`step` maps the inputs, the carry and a number to the carry, a row and the outputs."""

    step: ClosedJaxpr
    inputs: int
    carries: int
    segments: int
    length: int
    rows: int
    rolled: frozenset[int] | None = None

    def stepped(self, inputs: Arrays, carry: Arrays, number: Array) -> tuple[Arrays, Array, Arrays]:
        results = jaxpr_as_fun(self.step)(*inputs, *carry, number)
        return results[: self.carries], results[self.carries], results[self.carries + 1 :]

    def forward(self, *arguments: Array) -> list[Array]:
        """The last carry, the tables, and the carry at the start of each segment."""
        inputs, start = arguments[: self.inputs], list(arguments[self.inputs :])

        def step(state: tuple[Array, Arrays, Arrays], _: None) -> tuple[tuple, None]:
            number, carry, tables = state
            carry, row, outputs = self.stepped(inputs, carry, number)
            row = jnp.where(row < 0, self.rows, row)
            tables = [x.at[row].set(y, mode="drop") for x, y in zip(tables, outputs, strict=True)]
            return (number + np.int32(1), list(carry), tables), None

        def segment(state: tuple[Array, Arrays, Arrays], _: None) -> tuple[tuple, Arrays]:
            return jax.lax.scan(step, state, length=self.length)[0], state[1]

        outputs: Any = self.step.out_avals[self.carries + 1 :]
        tables = [jnp.zeros((self.rows, *each.shape), each.dtype) for each in outputs]
        first: Any = np.int32(0), start, tables
        state, checkpoints = jax.lax.scan(segment, first, length=self.segments)
        return [*state[1], *state[2], *checkpoints]

    @functools.cached_property
    def kernel(self) -> Kernel:
        closed = jax.make_jaxpr(self.forward)(*self.step.in_avals[:-1])
        return Kernel.of(closed, self.rolled, self.carries)

    def only(self, carries: Sequence[bool], tables: Sequence[bool]) -> tuple["_Loop", list[bool]]:
        """The loop that gives these results; and which of its arguments that one takes."""
        while True:
            needed = pruned(self.step, [*carries, True, *tables])[1][self.inputs : -1]
            if not any(np.greater(needed, carries)):
                break
            carries = np.logical_or(needed, carries).tolist()
        kept = [False] * self.inputs + [*carries, True]
        step, needed = pruned(self.step, [*carries, True, *tables], kept)
        counts = {"inputs": sum(needed[: self.inputs]), "carries": sum(carries)}
        return dataclasses.replace(self, step=step, **counts), needed[:-1]

    def backward(
        self,
        wanted: Sequence[bool],
        inputs: Arrays,
        checkpoints: Arrays,
        last: Arrays,
        tables: Arrays,
    ) -> tuple[Arrays, Arrays]:
        """The cotangents of the `wanted` inputs and the first carry, from the real results'."""
        is_real = [_is_real(each) for each in checkpoints]

        def reverse(
            state: tuple[Arrays, Arrays], given: tuple[Array, Arrays]
        ) -> tuple[tuple, None]:
            (totals, cotangents), (number, carry) = state, given

            def step(moving: Arrays, real: Arrays) -> tuple[tuple[Arrays, Arrays], Array]:
                given = _merged(inputs, wanted, moving), _merged(carry, is_real, real)
                following, row, outputs = self.stepped(*given, number)
                return (chosen(following, is_real), list(outputs)), row

            primals = chosen(inputs, wanted), chosen(carry, is_real)
            _, pull_back, row = jax.vjp(step, *primals, has_aux=True)
            rows = [jnp.where(row < 0, 0, each[jnp.maximum(row, 0)]) for each in tables]
            changes, cotangents = pull_back((cotangents, rows))
            return (list(map(jnp.add, totals, changes)), cotangents), None

        def advance(carry: Arrays, number: Array) -> tuple[Arrays, Arrays]:
            return list(self.stepped(inputs, carry, number)[0]), carry

        def segment(
            state: tuple[Arrays, Arrays], given: tuple[Array, Arrays]
        ) -> tuple[tuple, None]:
            numbers = given[0] * np.int32(self.length) + jnp.arange(self.length, dtype=np.int32)
            carries = jax.lax.scan(advance, given[1], numbers)[1]
            return jax.lax.scan(reverse, state, (numbers, carries), reverse=True)[0], None

        start = [jnp.zeros_like(each) for each in chosen(inputs, wanted)], list(last)
        segments = jnp.arange(self.segments, dtype=np.int32), list(checkpoints)
        return jax.lax.scan(segment, start, segments, reverse=True)[0]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _merged(items: Sequence[Any], flags: Sequence[bool], replacements: Sequence[Any]) -> list[Any]:
    others = iter(replacements)
    return [next(others) if flag else item for item, flag in zip(items, flags, strict=True)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(loop: _Loop, *arguments: Array) -> list[Array]:
    return loop.kernel(*arguments)[: len(loop.step.out_avals) - 1]


def _linearised(loop: _Loop, primals: Arrays, tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
    """The tangents come from a kernel that is linear in them, whose transpose runs backwards."""
    results, count = loop.kernel(*primals), len(loop.step.out_avals) - 1
    results, checkpoints = results[:count], results[count:]
    moves = [not isinstance(each, SymbolicZero) for each in tangents]
    is_real, types = [_is_real(each) for each in results], [plain_type(each) for each in primals]

    def push_forward(*given: Array) -> Arrays:
        def real(*moving: Array) -> Arrays:
            return chosen(
                loop.forward(*_merged(given[: len(moves)], moves, moving))[:count], is_real
            )

        return jax.jvp(real, chosen(given[: len(moves)], moves), list(given[-sum(moves) :]))[1]

    def pull_back(known: Arrays, cotangents: Sequence[Array | None]) -> Arrays:
        given = _merged([None] * count, is_real, cotangents)
        last, tables = given[: loop.carries], given[loop.carries :]
        part, needed = loop.only(*([x is not None for x in each] for each in (last, tables)))
        takes, carried = needed[: loop.inputs], needed[loop.inputs :]
        wanted = chosen(moves[: loop.inputs], takes)
        has_change = [a and b for a, b in zip(carried, is_real, strict=False)]
        starts = chosen(known[loop.inputs : len(moves)], has_change)
        arguments = (
            chosen(known[: loop.inputs], takes),
            chosen(known[len(moves) :], carried),
            [jnp.zeros_like(y) if x is None else x
             for x, y in zip(chosen(last, has_change), starts, strict=True)],
            [each for each in tables if each is not None],
        )  # fmt: skip
        shapes = jax.tree.map(plain_type, arguments)
        closed = jax.make_jaxpr(functools.partial(part.backward, wanted))(*shapes)
        changes = Kernel.of(closed, loop.rolled)(*jax.tree.leaves(arguments))
        found = [a and b for a, b in zip(takes, moves, strict=False)] + has_change
        changes = zip(_merged([None] * len(moves), found, changes), types, strict=True)
        return [
            jnp.zeros(y.shape, y.dtype) if x is None else x for x, y in chosen(list(changes), moves)
        ]

    kinds = tuple(map(plain_type, chosen(results, is_real)))
    linear = Kernel(push_forward, kinds, loop.rolled, pull_back, sum(moves))
    changes = linear(*primals, *checkpoints, *chosen(tangents, moves))
    still = [None if _is_real(x) else np.zeros(x.shape, jax.dtypes.float0) for x in results]
    return results, _merged(still, is_real, changes)


_run.defjvp(_linearised, symbolic_zeros=True)
