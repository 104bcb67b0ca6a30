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
from jaxplatoon.model import loop
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.study import Run, Study, is_own
from jaxplatoon.rollout.batch import Batch

NODES = (np.polynomial.legendre.leggauss(4)[0] + 1) / 2
"""Where a step samples its inputs. None is at an end, so a jump there does no harm.

Hand JAX a view of it, never the array itself: JAX remembers an array's precision by its identity,
and fails if the precision setting then changes.
"""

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


def taylor_order(run: Run, step: float) -> int:
    reach = max(run.stiffness, run.bandwidth) * step
    enough = (order for order in range(4, 30) if reach**order < 5e-7 * math.factorial(order + 1))
    return next(enough, 30)


def subdivisions(length: float, longest: float) -> int:
    """How many equal steps of at most `longest` make up `length`."""
    return math.ceil(length / longest - 1e-9)


def divides(step: float, length: float) -> bool:
    return math.isclose(length / step, round(length / step), rel_tol=1e-12)


def time_nudge(run: Run) -> float:
    """Moves a stage off a jump to the side of its step: a few units in a time's last place."""
    kind = jnp.finfo(jnp.result_type(float))
    return (8 if kind.bits == 64 else 4) * float(kind.eps) * max(run.duration, 1.0)


def observer_rate(observer: Observer | None, xp: ModuleType = jnp) -> Any:
    """An estimate of its largest eigenvalue, from its characteristic coefficients."""
    if observer is None:
        return xp.zeros(())
    A, B, C, Lz, Ly, Lx = (
        abs(matrix) if matrix.ndim == 2 else abs(matrix).sum(-1).max(-1, keepdims=True)
        for matrix in jax.tree.leaves(observer)
    )
    return xp.maximum(A + Lz * C + Ly, (A * Ly + B * C * Lx) ** 0.5).max()


def vehicle_rate(study: Study) -> Float[Array, ""]:
    """The fastest rate of any follower's own loop, in 1/s."""
    bound = study.controller.rate_bound(study.platoon, study.graph)
    return _jacobian_rate(study) if bound is None else bound


def stiffness(study: Study) -> Float[Array, ""]:
    """An observer that runs in packet time takes no steps, so it does not count."""
    return jnp.maximum(vehicle_rate(study), observer_rate(None if study.radio else study.observer))


def _jacobian_rate(study: Study) -> Float[Array, ""]:
    """In each mode, at equilibrium and at the start, with no saturation to hide the gains.

    Followers read only those ahead, so the eigenvalues are those of each one's own block.
    """
    study = dataclasses.replace(study, platoon=study.platoon.unconstrained(), attacks=())
    start, inputs = loop.initial_state(study), loop.inputs_at(study, jnp.zeros(()))
    leaves, structure = jax.tree.flatten((start.followers, start.memory))
    followers, ends = study.graph.followers, np.cumsum([leaf[0].size for leaf in leaves])

    def joined(parts: Any) -> Float[Array, "follower state"]:
        return jnp.hstack([leaf.reshape(followers, -1) for leaf in jax.tree.leaves(parts)])

    def state_of(rows: Float[Array, "follower state"]) -> loop.LoopState:
        parts = zip(jnp.split(rows, ends[:-1], axis=1), leaves, strict=True)
        own, memory = jax.tree.unflatten(structure, [x.reshape(leaf.shape) for x, leaf in parts])
        return dataclasses.replace(start, followers=own, memory=memory)

    def blocks(rows: Array, mode: Array) -> Float[Array, "follower state state"]:
        given = dataclasses.replace(inputs, mode=mode, believed_mode=mode)
        heard = loop.sent_messages(study, given, state_of(rows))
        view = loop.view_of(study, given, state_of(rows), loop.Held(), heard)

        def rate(change: Float[Array, " state"]) -> Float[Array, "follower state"]:
            state = state_of(rows + change)
            seen = dataclasses.replace(view, own=state.followers, memory=state.memory)
            command, memory_rate = loop.control(study, seen, loop.Held())
            return joined((study.platoon.rate(mode, state.followers, command), memory_rate))

        return jax.jacfwd(rate)(jnp.zeros(ends[-1]))

    modes = jnp.eye(study.platoon.lags.shape[0])[:, None]
    points = jnp.stack([joined(leaves), joined([0 * leaves[0], leaves[1:]])])
    matrices = jax.vmap(jax.vmap(blocks, (None, 0)), (0, None))(points, modes)
    return _spectral_radius(jnp.nan_to_num(matrices, posinf=0.0, neginf=0.0)).max()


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

    return batch.map(rates).max(axis=-1)


def refined(batch: Batch) -> Batch:
    """With steps that suit a user's own law or signal, which `load` has not seen."""
    study, run = batch.study, batch.study.run
    parts = (study.controller, study.leader, *study.attacks)
    if not any(map(is_own, parts)):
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


def has_resolvable_features(study: Study) -> Bool[Array, ""]:
    shortest = max(SHORTEST_FEATURE, 1e3 * time_nudge(study.run))
    features = [signal.shortest_feature() for signal in (study.leader, *study.attacks)]
    return jnp.array(features).min() >= shortest


def is_resolved(study: Study) -> Bool[Array, ""]:
    """Whether steps of a fixed length, and delay lines of a fixed size, suit the study."""
    arrays, rest = eqx.partition(study, eqx.is_array)
    study = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    run, actuation = study.run, study.platoon.actuator_delay
    resolved = ~(stiffness(study) > HEADROOM * run.stiffness) & has_resolvable_features(study)
    for signal in (study.leader, *study.injections):
        resolved &= signal.bandwidth() <= HEADROOM * run.bandwidth
    delays = [actuation, *(getattr(each, "delay", None) for each in study.forgeries)]
    for delay in [*delays, study.radio and study.radio.delay, study.sensor and study.sensor.delay]:
        resolved &= delay is None or delay <= run.lookback
    if study.safety and actuation is not None:
        resolved &= actuation <= run.longest_actuation
    return resolved
