"""How long the steps may be.

Array sizes must be known when a rollout is compiled, so `load` fixes the steps from the study's
numbers. A rollout checks its actual numbers against them, and says so if they have outgrown them.
"""

import math
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.controller import AbstractController, LinkFeedback, Ploeg
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.study import Run, Study
from jaxplatoon.model.vehicle import Platoon

NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
"""Where a step samples its inputs. None is at an end, so a jump there does no harm.

Hand JAX a view of it, never the array itself: JAX remembers an array's precision by its identity,
and fails if the precision setting then changes.
"""

HEADROOM = 2.5
"""How much faster than at `load` the loop or its inputs may become."""


def coarse_ceiling(value: float) -> float:
    """Up to a power of sqrt(2), so that similar studies share one compiled program."""
    return 2 ** (math.ceil(2 * math.log2(value) - 1e-9) / 2)


def runge_kutta_step(run: Run) -> float:
    return run.step or 0.3 / max(run.stiffness, run.bandwidth)


def cubic_step(run: Run) -> float:
    """The longest step over which a cubic follows the attacks and the leader."""
    return 0.4 / run.bandwidth


def taylor_order(run: Run, step: float) -> int:
    reach = max(run.stiffness, run.bandwidth) * step
    enough = (order for order in range(4, 30) if reach**order < 5e-7 * math.factorial(order + 1))
    return next(enough, 30)


def subdivisions(length: float, longest: float, aligned_with: float | None = None) -> int:
    """How many equal steps make up `length`: a few more, if those divide `aligned_with` too."""
    least = math.ceil(length / longest - 1e-9)
    for count in range(least, 2 * least + 20) if aligned_with else ():
        if divides(length / count, aligned_with or 0.0):
            return count
    return least


def divides(step: float, length: float) -> bool:
    return math.isclose(length / step, round(length / step), rel_tol=1e-12)


def time_nudge(run: Run) -> float:
    """Moves a stage off a jump to the side of its step: far above rounding, far below the error."""
    return max(1e-10, 4 * float(jnp.finfo(jnp.result_type(float)).eps) * run.duration)


def stiffness(
    platoon: Platoon,
    graph: Graph,
    controller: AbstractController,
    observer: Observer | None,
    xp: ModuleType = jnp,
) -> Float[Array, ""]:
    """An estimate of the largest eigenvalue of the loop, from its characteristic coefficients."""
    lags = platoon.lags * platoon.lag_factors.min()
    rates = [1 / lags]
    if isinstance(controller, LinkFeedback):
        mean = controller.law == "mean"
        degree, hops = (
            (1, (graph.receivers - graph.senders).max()) if mean else (graph.degrees.max(), 1)
        )
        k1, k2, k3 = abs(platoon.gain * controller.gains).T
        damping = (k1 * platoon.headway * hops + degree * k2) / lags
        rates += [(1 + degree * k3) / lags, damping**0.5, (degree * k1 / lags) ** (1 / 3)]
    if isinstance(controller, Ploeg):
        rates += [1 / platoon.headway, (abs(controller.kd) / lags) ** 0.5]
    if observer is not None:
        A, B, C, Lz, Ly, Lx = (
            abs(matrix) if matrix.ndim == 2 else abs(matrix).sum(-1).max(-1, keepdims=True)
            for matrix in jax.tree.leaves(observer)
        )
        rates += [A + Lz * C + Ly, (A * Ly + B * C * Lx) ** 0.5]
    return xp.stack([rate.max() for rate in rates]).max()


def is_resolved(study: Study) -> Bool[Array, ""]:
    arrays, rest = eqx.partition(study, eqx.is_array)
    study = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    run, observer = study.run, None if study.radio else study.observer
    fastest = stiffness(study.platoon, study.graph, study.controller, observer)
    resolved = ~(fastest > HEADROOM * run.stiffness)
    for signal in (study.leader, *study.injections):
        resolved &= signal.bandwidth() <= HEADROOM * run.bandwidth
    delays = [study.platoon.actuator_delay, study.radio and study.radio.delay]
    for delay in delays + [forgery.delay for forgery in study.forgeries]:
        resolved &= delay is None or delay <= run.lookback
    return resolved
