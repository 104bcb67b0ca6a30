"""Which path a study takes."""

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractPath
from jaxplatoon.rollout.integrators.diffeqsolve import Adaptive
from jaxplatoon.rollout.integrators.linear.batched.filters import noise_cells
from jaxplatoon.rollout.integrators.linear.batched.grid import grid_of, lie_on_grid
from jaxplatoon.rollout.integrators.linear.batched.integrator import STEPS_PER_STRETCH, Gridded
from jaxplatoon.rollout.integrators.linear.batched.switch_correction import MOST_MODES
from jaxplatoon.rollout.integrators.linear.batched.switches import always_has_room, room_for
from jaxplatoon.rollout.integrators.linear.expm.integrator import Tabulated
from jaxplatoon.rollout.integrators.linear.expm.plan import plan_run
from jaxplatoon.rollout.integrators.linear.expm.table import Sizes
from jaxplatoon.rollout.integrators.linear.matrices import loop_parts
from jaxplatoon.rollout.integrators.linear.taylor import Direct
from jaxplatoon.rollout.integrators.sampled.integrator import Stepped
from jaxplatoon.rollout.integrators.timeline import timing_parts
from jaxplatoon.rollout.resolution import cubic_step, divides, stiffness

METHODS = ("auto", "tabulated", "gridded", "direct", "stepped", "adaptive")
NEEDS = {
    "tabulated": "no noise, with the timing and the attacked links shared too",
    "gridded": "auxiliary switches, onsets and noise that fit a grid of short output steps",
}
MOST_GRIDDED_FOLLOWERS = 20
WIDEST_TABLE = 160
MOST_EXPONENTIALS = 200
"""Past any of these, building the tables costs more than they save."""


def choose_path(batch: Batch, method: str) -> AbstractPath:
    study = batch.study
    if method not in METHODS:
        raise InputError(f"method: should be one of {', '.join(METHODS)}, not {method!r}.")
    if method == "adaptive":
        if not study.is_ode:
            raise InputError(
                "run.method: 'adaptive' cannot run packets, delays, forged messages or "
                "vehicles.reversing = false. Use 'auto'."
            )
        return Adaptive()
    if method == "stepped" or (method == "auto" and not _is_linear(batch)):
        return Stepped.of(study)
    if not _is_linear(batch):
        raise InputError(f"run.method: {method!r} needs the paper's linear loop. Use 'auto'.")
    if method == "direct":
        return Direct()
    path = None if method == "gridded" else _tabulated(batch, wanted=method == "tabulated")
    if path is None and method != "tabulated":
        path = _gridded(batch)
    if path is None and method != "auto":
        raise InputError(
            f"run.method: {method!r} needs a short platoon whose matrices the batch shares, whose "
            f"timing JAX is not tracing, and {NEEDS[method]}. Use 'auto'."
        )
    return path or Direct()


def _is_linear(batch: Batch) -> bool:
    return batch.layout().is_linear


def table_parts(study: Study) -> tuple:
    """What a batch must share for the tabulated path."""
    return loop_parts(study), timing_parts(study), [attack.weights for attack in study.injections]


def _tabulated(batch: Batch, wanted: bool) -> Tabulated | None:
    study = batch.study
    if study.noise or batch.varies(table_parts) or _is_traced(timing_parts(study)):
        return None
    if Sizes.of(batch.layout()).width > WIDEST_TABLE * (4 if wanted else 1):
        return None
    switches = study.switching.times, study.auxiliary_switching.times
    plan = plan_run(study, np.concatenate([*switches, _corners(study)]))
    return Tabulated(plan) if wanted or plan.span.size <= MOST_EXPONENTIALS else None


def _gridded(batch: Batch) -> Gridded | None:
    study, run = batch.study, batch.study.run
    if batch.varies(loop_parts) or study.graph.followers > MOST_GRIDDED_FOLLOWERS:
        return None
    if run.output_step > cubic_step(run) or (
        study.noise and not divides(study.noise.period, run.output_step)
    ):
        return None
    if _is_traced(timing_parts(study)) or batch.varies(lambda each: timing_parts(each)[2]):
        return None
    fastest = run.stiffness
    if not (
        _is_traced((study.platoon, study.controller)) or batch.varies(lambda each: each.platoon)
    ):
        platoon, controller = jax.tree.map(np.asarray, (study.platoon, study.controller))
        fastest = stiffness(platoon, study.graph, controller, None, np)
    # A cubic stands for the residual only while the vehicles change little over an interval.
    if fastest * run.output_step > 0.75:
        return None
    grid = grid_of(study.auxiliary_switching, run, noise_cells(study))
    if grid is None or not lie_on_grid(_corners(study), run):
        return None
    if lie_on_grid(np.asarray(study.switching.times), run):
        return Gridded(grid, None)
    room = room_for(study.switching, run, STEPS_PER_STRETCH)
    return Gridded(grid, room) if room and _has_few_modes(study) else None


def any_draw_stays_gridded(study: Study, average: float, chatter: float) -> bool:
    """Whether the gridded path can follow every powertrain schedule with this average dwell."""
    return _has_few_modes(study) and always_has_room(average, chatter, study.run, STEPS_PER_STRETCH)


def _has_few_modes(study: Study) -> bool:
    return study.platoon.lags.shape[-1] <= MOST_MODES


def _corners(study: Study) -> Float[np.ndarray, " breakpoint"]:
    with jax.ensure_compile_time_eval():
        return np.concatenate([each.breakpoints() for each in (study.leader, *study.injections)])


def _is_traced(tree: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))
