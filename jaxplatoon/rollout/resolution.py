"""How long the steps may be.

Array sizes must be known when a rollout is compiled, so `load` fixes the steps from the study's
numbers. A rollout checks its actual numbers against them, and says so if they have outgrown them.
"""

import dataclasses
import math
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Float

from jaxplatoon import limits
from jaxplatoon.model.estimator import AbstractEstimator
from jaxplatoon.model.linear import follower_blocks
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.part import is_own
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch

HEADROOM = 2.5
"""How much faster than at `load` the loop or its inputs may become."""
WIDEST_NODES = 0.1
"""In s. Extrema are found between nodes that lie no further apart, whatever the output step."""
SHORTEST_FEATURE = 1e-5
"""In s. Known times are rounded to a nanosecond, which must be a small part of any spike."""
SQUARINGS = 6
"""The spectral radius is taken as the 64th root of the norm of a matrix's 64th power."""


def coarse_ceiling(value: float) -> float:
    """Up to a power of sqrt(2), so that similar studies share one compiled program."""
    return 2 ** (math.ceil(2 * math.log2(value) - 1e-9) / 2)


def runge_kutta_step(run: Run) -> float:
    """A step that the user sets is cut to where the method is stable, with `HEADROOM` to spare."""
    fastest = max(run.stiffness, run.bandwidth)
    return min(run.step, 1 / fastest) if run.step else 0.3 / fastest


def cubic_step(run: Run) -> float:
    """The longest step over which a cubic follows the attacks and the leader."""
    return 0.4 / run.bandwidth


def node_spacing(run: Run) -> float:
    """The longest interval over which a parabola follows a vehicle's acceleration."""
    return min(WIDEST_NODES, 0.6 / run.vehicle_stiffness, cubic_step(run))


def subdivisions(length: float, longest: float) -> int:
    """How many equal steps of at most `longest` make up `length`."""
    return math.ceil(length / longest - 1e-9)


def time_nudge(run: Run) -> float:
    """Moves a stage off a jump to the side of its step: a few units in a time's last place."""
    kind = jnp.finfo(jnp.result_type(float))
    return (8 if kind.bits == 64 else 4) * float(kind.eps) * max(run.duration, 1.0)


def observer_rate(observer: AbstractEstimator | None, xp: ModuleType = jnp) -> Any:
    """An estimate of its largest eigenvalue, from its characteristic coefficients."""
    if not isinstance(observer, Observer):
        return xp.zeros(())
    A, B, C, Lz, Ly, Lx = (
        abs(matrix) if matrix.ndim == 2 else abs(matrix).sum(-1).max(-1, keepdims=True)
        for matrix in (*jax.tree.leaves(observer.auxiliary), observer.Lz, observer.Ly, observer.Lx)
    )
    return xp.maximum(A + Lz * C + Ly, (A * Ly + B * C * Lx) ** 0.5).max()


def rate_formula(study: Study) -> Float[Array, ""] | None:
    """A law's own bound on `vehicle_rate`, which holds for the paper's vehicle."""
    if study.has_other_dynamics:
        return None
    return study.controller.rate_bound(study.platoon, study.graph)


def vehicle_rate(study: Study) -> Float[Array, ""]:
    """The fastest rate of any follower's own loop, in 1/s."""
    if (bound := rate_formula(study)) is not None:
        return bound
    blocks = (follower_blocks(alike) for _, alike in study.by_group())
    radii = [_spectral_radius(jnp.nan_to_num(x, posinf=0.0, neginf=0.0)).max() for x in blocks]
    return jnp.stack(radii).max()


def stiffness(study: Study) -> Float[Array, ""]:
    """An observer that runs in packet time takes no steps, so it does not count."""
    return jnp.maximum(vehicle_rate(study), observer_rate(None if study.radio else study.observer))


def _spectral_radius(matrices: Float[Array, "... n n"]) -> Float[Array, "..."]:
    """By Gelfand's formula, which needs only products, and so runs on any device."""

    def square(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = carry
        size = abs(power).sum(axis=-1).max(axis=-1) + 1e-30
        unit = power / size[..., None, None]
        return unit @ unit, logarithm + jnp.log(size) * 0.5**turn

    start = matrices, jnp.zeros(matrices.shape[:-2])
    return jnp.exp(jax.lax.fori_loop(0, SQUARINGS + 1, square, start)[1])


@eqx.filter_jit
def _user_rates(batch: Batch) -> Float[Array, "2"]:
    def rates(study: Study) -> Float[Array, "2"]:
        signals = (study.leader, *study.injections)
        return jnp.stack([vehicle_rate(study), jnp.array([s.bandwidth() for s in signals]).max()])

    return batch.map(rates).max(axis=0)


def refined(batch: Batch) -> Batch:
    """With steps that suit a user's own law, vehicle or signal, which `load` has not seen."""
    study, run = batch.study, batch.study.run
    parts = (study.controller, study.leader, *study.attacks)
    if not (study.has_other_dynamics or study.has_humans or any(map(is_own, parts))):
        return batch
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(study)):
        return batch
    with jax.ensure_compile_time_eval():
        rate, bandwidth = np.asarray(_user_rates(batch)).tolist()
    # Past the limit on steps, the run keeps its own and reports that they are too long.
    if not max(rate, bandwidth) * run.duration < 0.2 * limits.STEPS:
        return batch
    finer = dataclasses.replace(
        run,
        stiffness=coarse_ceiling(max(run.stiffness, rate)),
        vehicle_stiffness=coarse_ceiling(max(run.vehicle_stiffness, rate)),
        bandwidth=coarse_ceiling(max(run.bandwidth, bandwidth)),
    )
    return Batch(dataclasses.replace(study, run=finer), batch.varied, batch.size)


def is_representable(study: Study) -> Bool[Array, ""]:
    """Whether floating point can resolve its spikes, and the delay lines can hold its delays."""
    run, actuators = study.run, study.actuators()
    features = [signal.shortest_feature() for signal in (study.leader, *study.attacks)]
    fits = jnp.array(features).min() >= max(SHORTEST_FEATURE, 1e3 * time_nudge(run))
    delays = [getattr(each, "delay", None) for each in (*actuators, *study.forgeries)]
    for delay in [*delays, study.radio and study.radio.delay, study.sensor and study.sensor.delay]:
        fits &= delay is None or delay <= run.lookback
    for each in actuators:
        fits &= not each.is_held or each.delay <= run.longest_actuation
    for _, alike in study.variants():
        if alike.safety and (uncertainty := alike.platoon.uncertainty):
            fits &= alike.platoon.dead_time + uncertainty.later <= run.longest_actuation
    return fits


def is_resolved(study: Study) -> Bool[Array, ""]:
    """Whether steps of a fixed length suit the study."""
    arrays, rest = eqx.partition(study, eqx.is_array)
    study = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    resolved = ~(stiffness(study) > HEADROOM * study.run.stiffness)
    for signal in (study.leader, *study.injections):
        resolved &= signal.bandwidth() <= HEADROOM * study.run.bandwidth
    return resolved
