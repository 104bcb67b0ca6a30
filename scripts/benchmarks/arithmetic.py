"""How much of the machine's arithmetic each workload uses, by counting its program's operations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

import jaxplatoon
from jaxplatoon.codegen.graph import Loop
from jaxplatoon.codegen.kernel import Kernel, pruned
from jaxplatoon.codegen.schedule import Control, Pass, Schedule
from jaxplatoon.codegen.translate import translate
from jaxplatoon.rollout.integrators.selection import choose
from jaxplatoon.rollout.simulate import run_integrator
from scripts.benchmarks.timing import print_heading, print_row, timed
from scripts.benchmarks.workloads import workload

ARITHMETIC = {"add", "sub", "mul", "div", "sqrt", "abs", "select", "lt", "le"}
KINDS = ("plain", "varied", "noise", "offgrid", "real-world", "guarded")
SIZE = 128


def _operations(steps: list[Pass | Control]) -> int:
    """In floating point. Branches and open-ended loops count as nothing: a lower bound."""
    count = 0
    for step in steps:
        if isinstance(step, Pass):
            nodes = (each for each in step.own if each.op in ARITHMETIC)
            count += sum(x.rows for x in nodes if x.operands[-1].dtype.kind == "f")
        elif isinstance(step.statement, Loop):
            count += (step.statement.length or 0) * _operations(step.body)
    return count


def _operations_of(batch: jaxplatoon.Batch) -> int:
    """Of one member's kernel."""
    choice = choose(batch, "auto")[0]
    program = eqx.filter_make_jaxpr(run_integrator)(choice, batch, False, False)[0]
    kernel = _kernel_in(pruned(program, [True] * len(program.out_avals))[0])
    return _operations(Schedule(translate(kernel.function.closed, kernel.rolled)).steps)


def _kernel_in(program: ClosedJaxpr) -> Kernel | None:
    for equation in program.eqns:
        inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        if found := equation.params.get("kernel") or (inner and _kernel_in(inner)):
            return found
    return None


def shares() -> None:
    """The limit is the rate of a large matrix product, which fuses each multiply with an add."""
    square = np.random.default_rng(0).random((2048, 2048))
    seconds = min(timed(lambda x=x: x @ x).seconds for x in (square, jnp.asarray(square)))
    peak = 2 * len(square) ** 3 / seconds
    print_heading("Workload", "MFLOP a member", "GFLOP/s", "Matrix product (GFLOP/s)", "Share")
    for kind in KINDS:
        batch = workload(kind, SIZE)
        count = SIZE * _operations_of(batch)
        rate = count / timed(lambda batch=batch: jaxplatoon.simulate(batch)).seconds
        print_row(kind, count / SIZE / 1e6, rate / 1e9, peak / 1e9, f"{rate / peak:.0%}")
