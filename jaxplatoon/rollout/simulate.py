"""The verb `simulate`."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxplatoon.codegen.runtime import unavailable
from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.gradients import refusing_blind_gradients
from jaxplatoon.rollout.integrators.base import AbstractIntegrator
from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax
from jaxplatoon.rollout.integrators.selection import Choice, choose
from jaxplatoon.rollout.integrators.step import rolled_out
from jaxplatoon.rollout.integrators.timeline import is_traced
from jaxplatoon.rollout.memory import require_device_memory
from jaxplatoon.rollout.metrics import Metrics, metrics_of
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.results import Rollout
from jaxplatoon.rollout.sharding import spread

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
        sharded: whether to spread a batch over every device, on every host. A native kernel uses
            all the cores of its host in any case.
        solver: one of diffrax's. This and the next two select the integrator `Diffrax`.
        stepsize_controller: likewise. Its steps are cut at the study's jumps.
        adjoint: likewise.

    Examples:
        >>> rollout = jaxplatoon.simulate(jaxplatoon.load("paper", {"initial": {}}))
        >>> round(float(rollout.metrics.min_gap), 3)  # 5 m, and 1.2 s at 20 m/s
        29.0
    """
    if not isinstance(study, Study | Batch):
        raise InputError(f"simulate takes a study from `load`, not a {type(study).__name__}.")
    batch, single = Batch.of(study), isinstance(study, Study)
    keep = single if trajectory is None else trajectory
    _require_design(batch)
    batch.study.require_runnable()
    omitted = () if metrics is None else Metrics.other_than(metrics, metrics_of(batch.study))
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
    is_native = choice.integrator.has_fixed_steps and not unavailable()
    sharded &= not is_native or jax.process_count() > 1
    # Equinox's checkpointed loop refuses residuals that come back with a mesh in their types.
    sharded &= choice.integrator.has_fixed_steps or not is_traced(batch.study)
    rollout = _compiled(choice, batch, keep, single, sharded, omitted)
    if single and rollout.overlap is not None and not is_traced(rollout) and rollout.overlap:
        raise InputError(
            f"events.{rollout.overlap}: the vehicle that cuts in would overlap the one ahead of "
            "it. Shorten its gap, or let it come at another time."
        )
    return dataclasses.replace(rollout, reason=f"{reason} {rollout.reason}")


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
    width = 4 * study.graph.followers + 2 * len(study.graph.links) * study.packet_size
    kept = 2 * 8 * study.run.samples * width * keep  # with room for what is made from it
    advice = "Lengthen run.output_step, shorten the run, or keep metrics only (as `sweep` does)."
    needed = batch.size * max(kept, integrator.cost(batch).memory)
    is_split = sharded and not (keep and jax.process_count() > 1)  # hosts gather their results
    devices = min(batch.size, jax.device_count()) if is_split else 1
    require_device_memory(needed, "This trajectory", advice, devices)


@eqx.filter_jit
def _compiled(
    choice: Choice, batch: Batch, keep: bool, single: bool, sharded: bool, omitted: tuple[str, ...]
) -> Rollout:
    rollout = run_integrator(choice, batch, keep, sharded, omitted)
    return jax.tree.map(lambda leaf: leaf[0], rollout) if single else rollout


def run_integrator(
    choice: Choice, batch: Batch, keep: bool, sharded: bool, omitted: tuple[str, ...] = ()
) -> Rollout:
    """The core of `simulate`, for callers that have chosen the integrator already."""

    def run(choice: Choice, batch: Batch) -> Rollout:
        return batch.map(
            lambda study: rolled_out(choice.integrator, choice.plan, study, keep, omitted)
        )

    # Accelerators round float32 products to far fewer digits unless told not to.
    with jax.default_matmul_precision("highest"):
        return spread(run, choice, batch) if sharded else run(choice, batch)
