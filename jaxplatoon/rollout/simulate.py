"""The verb `simulate`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractPath, Record, spacing_policy
from jaxplatoon.rollout.integrators.diffeqsolve import Adaptive
from jaxplatoon.rollout.integrators.linear.expm.integrator import Tabulated
from jaxplatoon.rollout.integrators.selection import choose_path
from jaxplatoon.rollout.memory import require_memory
from jaxplatoon.rollout.resolution import is_resolved, runge_kutta_step
from jaxplatoon.rollout.results import Rollout, Status, Trajectory
from jaxplatoon.rollout.sharding import placed, spread


def simulate(
    study: Study | Batch,
    *,
    trajectory: bool | None = None,
    method: str | None = None,
    sharded: bool = True,
) -> Rollout:
    """Runs a study, or a batch of them. It is pure: `jit`, `vmap` and `grad` all apply.

    Args:
        study: from `load`, or a batch from `stack` or `vary`.
        trajectory: whether to keep every sample. By default one study does and a batch does not.
        method: in place of the study's `run.method`. `docs/architecture.md` describes the paths.
        sharded: whether to spread a batch over every device, on every host.
    """
    if not isinstance(study, Study | Batch):
        raise InputError(f"simulate takes a study from `load`, not a {type(study).__name__}.")
    batch, single = Batch.of(study), isinstance(study, Study)
    keep = single if trajectory is None else trajectory
    _require_design(batch.study)
    path = choose_path(batch, method or batch.study.run.method)
    if keep or isinstance(path, Adaptive):
        _require_room(batch)
    return _compiled(path, placed(batch) if sharded else batch, keep, single, sharded)


def _require_design(study: Study) -> None:
    for name in ("controller", "observer"):
        leaves = jax.tree.leaves(getattr(study, name))
        if any(isinstance(leaf, np.ndarray) and np.isnan(leaf).all() for leaf in leaves):
            raise InputError(f"The study leaves out the {name}'s gains. Add them, or run `tune`.")


def _require_room(batch: Batch) -> None:
    study = batch.study
    rows = max(study.run.samples, study.run.duration / runge_kutta_step(study.run))
    packets = 2 if study.noise is None else 4  # with noise, each link's observer is kept too
    width = 4 * study.graph.followers + packets * len(study.graph.links) * study.packet_size
    mend = "Lengthen run.output_step, shorten the run, or keep metrics only (as `sweep` does)."
    require_memory(8 * batch.size * (rows + study.run.samples) * width, "This trajectory", mend)


@eqx.filter_jit
def _compiled(path: AbstractPath, batch: Batch, keep: bool, single: bool, sharded: bool) -> Rollout:
    rollout = run_path(path, batch, keep, sharded)
    return jax.tree.map(lambda leaf: leaf[0], rollout) if single else rollout


def run_path(path: AbstractPath, batch: Batch, keep: bool, sharded: bool) -> Rollout:
    """The core of `simulate`, for callers that have chosen the path already."""

    def run_piece(shared: tuple[AbstractPath, Any], piece: Batch) -> Rollout:
        path, prepared = shared
        totals, record = path.run(prepared, piece, keep)
        resolved = isinstance(path, Adaptive) or piece.map(is_resolved)
        status = jnp.where(totals.diverged, Status.DIVERGED.value, Status.OK.value)
        rollout = Rollout(
            metrics=totals.metrics(piece.study.run, spacing_policy(piece)[1]),
            status=jnp.where(resolved, status, Status.UNRESOLVED.value),
            trajectory=piece.map(_trajectory, record) if keep else None,
            method=path.name,
        )
        batch_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), rollout)
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (piece.size, *leaf.shape[1:])), batch_first
        )

    # Accelerators round float32 products to far fewer digits unless told not to.
    with jax.default_matmul_precision("highest"):
        shared = path, path.prepare(batch, keep)
        if not sharded:
            return run_piece(shared, batch)
        # A tabulated run keeps so few states for its gradient that those of every piece fit.
        return spread(run_piece, shared, batch, recompute=not isinstance(path, Tabulated))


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
    )
