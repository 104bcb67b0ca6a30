"""How much of the machine's arithmetic each workload uses, by counting its program's operations."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import jaxplatoon
from jaxplatoon.rollout.integrators.selection import choose
from jaxplatoon.rollout.simulate import run_integrator
from scripts.benchmarks.timing import print_heading, print_row, timed
from scripts.benchmarks.workloads import workload

ELEMENTWISE = {"add", "sub", "mul", "div", "integer_pow", "sqrt", "abs", "max", "min", "select_n"}
ELEMENTWISE |= {"lt", "le", "gt", "ge", "reduce_sum", "reduce_max", "reduce_min"}
KINDS = ("plain", "varied", "noise", "offgrid", "real-world", "guarded")
SIZE = 128


def _operations(program: Jaxpr) -> float:
    """In floating point. A branch counts as its cheaper side, and an open-ended loop as nothing."""
    count, ones = 0.0, set()
    for equation in program.eqns:
        name, given = equation.primitive.name, [each.aval for each in equation.invars]
        inner = [_operations(each) for each in jaxprs_in_params(equation.params)]
        if name == "optimization_barrier" or (
            name == "stop_gradient" and id(equation.invars[0]) in ones
        ):
            ones.update(map(id, equation.outvars[1:] or equation.outvars))
        elif name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(given[0].shape[axis] for axis in contracted)
            count += 2 * depth * equation.outvars[0].aval.size
        elif name in ELEMENTWISE and jnp.issubdtype(given[-1].dtype, jnp.floating):
            is_hint = name == "div" and id(equation.invars[1]) in ones  # see `fusion.stored`
            count += (
                0
                if is_hint
                else max(each.aval.size for each in (*equation.invars, *equation.outvars))
            )
        elif inner and name != "while":
            count += equation.params.get("length", 1) * min(inner)
    return count


def _operations_of(batch: jaxplatoon.Batch) -> float:
    choice = choose(batch, "auto")[0]
    program = eqx.filter_make_jaxpr(run_integrator)(choice, batch, False, False)[0].jaxpr
    return _operations(dce_jaxpr(program, [True] * len(program.outvars))[0])


def shares() -> None:
    """The limit is the rate of a large matrix product, which fuses each multiply with an add."""
    square = np.random.default_rng(0).random((2048, 2048))
    seconds = min(timed(lambda x=x: x @ x).seconds for x in (square, jnp.asarray(square)))
    peak = 2 * len(square) ** 3 / seconds
    print_heading("Workload", "MFLOP a member", "GFLOP/s", "Matrix product (GFLOP/s)", "Share")
    for kind in KINDS:
        batch = workload(kind, SIZE)
        count = _operations_of(batch)
        rate = count / timed(lambda batch=batch: jaxplatoon.simulate(batch)).seconds
        print_row(kind, count / SIZE / 1e6, rate / 1e9, peak / 1e9, f"{rate / peak:.0%}")
