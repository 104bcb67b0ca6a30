"""The verb `simulate`."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.gradients import refusing_blind_gradients
from jaxplatoon.rollout.integrators.base import AbstractIntegrator, Record
from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax
from jaxplatoon.rollout.integrators.selection import Choice, choose
from jaxplatoon.rollout.integrators.timeline import is_traced
from jaxplatoon.rollout.memory import require_device_memory
from jaxplatoon.rollout.metrics import Metrics
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.results import Rollout, Status, Trajectory
from jaxplatoon.rollout.sharding import placed, spread

if TYPE_CHECKING:
    import diffrax


def simulate(
    study: Study | Batch,
    *,
    trajectory: bool | None = None,
    metrics: Iterable[str] | None = None,
    method: str | AbstractIntegrator | None = None,
    sharded: bool = True,
    solver: "diffrax.AbstractSolver | None" = None,
    stepsize_controller: "diffrax.AbstractStepSizeController | None" = None,
    adjoint: "diffrax.AbstractAdjoint | None" = None,
) -> Rollout:
    """Runs a study, or a batch of them. It is pure: `jit`, `vmap` and `grad` all apply.

    Args:
        study: from `load`, or a batch from `stack` or `vary`.
        trajectory: whether to keep every sample. By default one study does and a batch does not.
        metrics: the names of those to compute, which saves time in a large batch. The others are
            None, but for the collision's. By default, all.
        method: an integrator or its name, in place of the study's `run.method`.
        sharded: whether to spread a batch over every device, on every host.
        solver: one of diffrax's. This and the next two select the integrator `Diffrax`.
        stepsize_controller: likewise. Its steps are cut at the study's jumps.
        adjoint: likewise.
    """
    if not isinstance(study, Study | Batch):
        raise InputError(f"simulate takes a study from `load`, not a {type(study).__name__}.")
    batch, single = Batch.of(study), isinstance(study, Study)
    keep = single if trajectory is None else trajectory
    _require_design(batch)
    omitted = () if metrics is None else Metrics.other_than(metrics)
    if any(each is not None for each in (solver, stepsize_controller, adjoint)):
        if method not in (None, "auto", Diffrax.name):
            raise InputError(
                "solver, stepsize_controller and adjoint are diffrax's. Leave out `method`."
            )
        method = Diffrax(solver, stepsize_controller, adjoint)
    batch = refined(batch)
    choice, reason = choose(batch, method or batch.study.run.method)
    _require_room(batch, choice.integrator, keep, sharded)
    batch = refusing_blind_gradients(batch)
    sharded &= choice.integrator.shards_gradients or not is_traced(batch.study)
    rollout = _compiled(choice, placed(batch) if sharded else batch, keep, single, sharded, omitted)
    return dataclasses.replace(rollout, reason=reason)


def _require_design(batch: Batch) -> None:
    """Gains that are left out are NaN in every member. An observer may lack only some."""
    for name, extent in (("controller", np.all), ("observer", np.any)):
        leaves, flags = (jax.tree.leaves(getattr(x, name)) for x in (batch.study, batch.flags()))
        if any(
            isinstance(leaf, np.ndarray) and extent(np.isnan(leaf).all(axis=0 if varied else ()))
            for leaf, varied in zip(leaves, flags, strict=True)
        ):
            raise InputError(f"The study leaves out the {name}'s gains. Add them, or run `tune`.")


def _require_room(batch: Batch, integrator: AbstractIntegrator, keep: bool, sharded: bool) -> None:
    study = batch.study
    packets = 2 if study.noise is None else 4  # with noise, each link's observer is kept too
    width = 4 * study.graph.followers + packets * len(study.graph.links) * study.packet_size
    kept = 2 * 8 * study.run.samples * width * keep  # as it is filled, and as it is returned
    advice = "Lengthen run.output_step, shorten the run, or keep metrics only (as `sweep` does)."
    needed = batch.size * max(kept, integrator.cost(batch).memory)
    is_split = sharded and not (keep and jax.process_count() > 1)  # hosts gather their results
    devices = min(batch.size, jax.device_count()) if is_split else 1
    require_device_memory(needed, "This trajectory", advice, devices)


@eqx.filter_jit
def _compiled(
    choice: Choice, batch: Batch, keep: bool, single: bool, sharded: bool, omitted: tuple[str, ...]
) -> Rollout:
    rollout = run_integrator(choice, batch, keep, sharded)
    # JAX drops all the work that no result needs.
    metrics = dataclasses.replace(rollout.metrics, **dict.fromkeys(omitted))
    rollout = dataclasses.replace(rollout, metrics=metrics)
    return jax.tree.map(lambda leaf: leaf[0], rollout) if single else rollout


def run_integrator(choice: Choice, batch: Batch, keep: bool, sharded: bool) -> Rollout:
    """The core of `simulate`, for callers that have chosen the integrator already."""
    arrays, functions = eqx.partition(choice, eqx.is_array)  # a user's solver may hold some

    def run_piece(shared: tuple[Choice, Any], piece: Batch) -> Rollout:
        choice = eqx.combine(shared[0], functions)
        solution = choice.integrator.run(choice.plan, shared[1], piece, keep)
        diverged = solution.totals.diverged(piece.study)
        status = jnp.where(diverged, Status.DIVERGED.value, Status.OK.value)
        rollout = Rollout(
            metrics=solution.totals.metrics(piece.study.run),
            status=jnp.where(solution.resolved, status, Status.UNRESOLVED.value),
            trajectory=piece.map(_trajectory, solution.record) if keep else None,
            method=choice.integrator.name,
        )
        batch_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), rollout)
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (piece.size, *leaf.shape[1:])), batch_first
        )

    # Accelerators round float32 products to far fewer digits unless told not to.
    with jax.default_matmul_precision("highest"):
        shared = arrays, choice.integrator.prepare(choice.plan, batch, keep)
        if not sharded:
            return run_piece(shared, batch)
        return spread(run_piece, shared, batch, choice.integrator.recomputes)


def _trajectory(study: Study, record: Record) -> Trajectory:
    time, platoon = jnp.asarray(study.run.output_times()), study.platoon
    leader = jax.vmap(study.leader.motion)(time)[:, None, :3]
    first_signal = jax.tree.map(lambda leaf: jnp.atleast_2d(leaf)[0], study.switching)
    return Trajectory(
        time=time,
        deviation=jnp.concatenate([leader, record.followers], axis=1),
        command=record.command,
        injected=record.injected,
        estimated=record.estimated,
        mode=first_signal.mode_at(time) + 1,
        links=jnp.array(study.graph.links),
        headway=platoon.headway,
        cruise_gap=platoon.cruise_gap,
        cruise_speed=platoon.cruise_speed,
        length=platoon.length,
        reading=record.reading,
        received=record.received,
        alarm=record.alarm,
        intervening=record.intervening,
    )
