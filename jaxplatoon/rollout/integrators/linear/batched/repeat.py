"""A while loop that has a gradient, and costs nothing extra when none is taken."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from equinox.internal import while_loop
from jaxtyping import Array, Bool, PyTree

Carry = TypeVar("Carry")


def repeat_while(
    unfinished: Callable[[Carry], Bool[Array, ""]],
    turn: Callable[[Carry], Carry],
    start: Carry,
    most_turns: int,
) -> Carry:
    # A custom derivative sees only its arguments, so what the two functions read becomes one.
    functions = [eqx.filter_closure_convert(each, start) for each in (unfinished, turn)]
    return _plain((*functions, start), most_turns=most_turns)


@eqx.filter_custom_jvp
def _plain(loop: tuple, *, most_turns: int) -> PyTree:
    unfinished, turn, start = loop
    # JAX hashes the functions, which `partial` allows whatever they hold.
    return jax.lax.while_loop(functools.partial(unfinished), functools.partial(turn), start)


@_plain.def_jvp
def _bounded(primals: tuple, tangents: tuple, *, most_turns: int) -> tuple:
    """Reverse mode cannot pass through JAX's own loop. This one tests its condition more often."""
    bounded = functools.partial(while_loop, max_steps=most_turns, kind="bounded", base=8)
    return eqx.filter_jvp(lambda loop: bounded(*loop), primals, tangents)
