"""The general path: the whole ODE under diffrax's error control, stopping at every switch."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model import loop
from jaxplatoon.model.loop import LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractPath, Record, record_of, spacing_policy
from jaxplatoon.rollout.metrics import Samples, Totals
from jaxplatoon.rollout.resolution import time_nudge


class Adaptive(AbstractPath):
    name: ClassVar[str] = "adaptive"

    def run(self, prepared: None, batch: Batch, keep: bool) -> tuple[Totals, Record | None]:
        run = batch.study.run
        record, leader = batch.map(_solve)
        record, leader = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], batch.size)), (record, leader)
        )
        miss = 3 * jnp.mean((record.injected - record.estimated)[:, :, :3] ** 2, axis=(1, 2))
        index = jnp.arange(run.samples)[:, None]
        samples = Samples(index, record.followers.swapaxes(1, 2), leader, miss)
        totals = Totals.empty(batch.size).add(samples, run, *spacing_policy(batch))
        return totals, record if keep else None


def _jumps(study: Study) -> Float[Array, " jump"]:
    """Sorted. Those that coincide to within rounding are merged, and the spares are infinite."""
    switches = study.switching.times.ravel()
    late = [] if study.mode_delay is None else [switches + study.mode_delay]
    knots = (
        jnp.arange(len(study.noise.samples)) * study.noise.period if study.noise else jnp.zeros(0)
    )
    others = (study.auxiliary_switching.times, study.breakpoints(), knots)
    times = jnp.sort(jax.lax.stop_gradient(jnp.concatenate([switches, *late, *others])))
    apart = 4 * time_nudge(study.run)
    distinct: Bool[Array, " jump"] = (times > apart) & (jnp.diff(times, prepend=0.0) > apart)
    return jnp.sort(jnp.where(distinct & (times < study.run.end - apart), times, jnp.inf))


def _solve(study: Study) -> tuple[Record, Float[Array, "time 3"]]:
    import diffrax  # slow to import, and the fast paths do without it

    run, jumps, nudge = study.run, _jumps(study), time_nudge(study.run)
    edges = jnp.concatenate([jnp.zeros(1), jnp.minimum(jumps, run.end), jnp.full(1, run.end)])

    def vector_field(time: Float[Array, ""], state: LoopState, study: Study) -> LoopState:
        # A stage just past one of two merged jumps must already be past the other.
        index = jnp.minimum(jnp.searchsorted(jumps, time, side="right"), jnp.isfinite(jumps).sum())
        inside = jnp.clip(time, edges[index] + nudge, edges[index + 1] - nudge)
        return loop.vector_field(study, loop.inputs_at(study, inside), state)

    def saved(time: Float[Array, ""], state: LoopState, study: Study) -> tuple[Array, Array, Array]:
        return state.followers, loop.estimates(study, state), state.memory

    times = jnp.asarray(run.output_times())
    tolerance = max(run.tolerance, 10 * float(jnp.finfo(times.dtype).eps))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),  # pyright: ignore[reportArgumentType]
        diffrax.Tsit5(),
        t0=0.0,
        t1=run.end,
        dt0=0.1 / run.stiffness,
        y0=loop.initial_state(study),
        args=study,
        saveat=diffrax.SaveAt(ts=times, fn=saved),
        stepsize_controller=diffrax.ClipStepSizeController(
            diffrax.PIDController(rtol=tolerance, atol=tolerance), jump_ts=jumps
        ),
        max_steps=8 * jumps.size
        + math.ceil(200 * run.duration * max(run.stiffness, run.bandwidth)),
        throw=False,  # samples that were not reached are infinite, which reads as divergence
    )
    assert solution.ys is not None
    return record_of(study, *solution.ys), jax.vmap(study.leader.motion)(times)[:, :3]
