"""Which path a study takes."""

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.adaptive import Adaptive
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.direct import Direct
from jaxplatoon.rollout.linear import loop_parts
from jaxplatoon.rollout.path import AbstractPath
from jaxplatoon.rollout.plan import known_breakpoints, plan_run
from jaxplatoon.rollout.stepped import Stepped
from jaxplatoon.rollout.table import Sizes
from jaxplatoon.rollout.tabulated import Tabulated
from jaxplatoon.rollout.timeline import timing_parts

METHODS = ("auto", "tabulated", "direct", "stepped", "adaptive")
WIDEST_TABLE = 160
MOST_EXPONENTIALS = 200
"""Past either, building the tables costs more than they save."""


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
    tabulated = _tabulated(batch, wanted=method == "tabulated")
    if tabulated is None and method == "tabulated":
        raise InputError(
            "run.method: 'tabulated' needs a short platoon with no noise, whose matrices, attacked "
            "links and timing the batch shares, and whose timing JAX is not tracing. Use 'auto'."
        )
    return tabulated or Direct()


def _is_linear(batch: Batch) -> bool:
    return batch.layout().is_linear


def table_parts(study: Study) -> tuple:
    """What a batch must share for the tabulated path."""
    return loop_parts(study), timing_parts(study), [attack.weights for attack in study.injections]


def _tabulated(batch: Batch, wanted: bool) -> Tabulated | None:
    study = batch.study
    if study.noise or batch.varies(table_parts):
        return None
    if Sizes.of(batch.layout()).width > WIDEST_TABLE * (4 if wanted else 1):
        return None
    breakpoints = known_breakpoints(study)
    if breakpoints is None:
        return None
    plan = plan_run(study, breakpoints)
    return Tabulated(plan) if wanted or plan.span.size <= MOST_EXPONENTIALS else None
