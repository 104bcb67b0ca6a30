"""A sweep's results, as one record for each sample."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Shaped

from jaxplatoon.rollout.metrics import BUILT_IN
from jaxplatoon.rollout.results import Rollout, Status
from synthesis.sweeps.samples import Indices

Rows = Shaped[np.ndarray, " sample"]
METRICS = tuple(BUILT_IN)
GUARD_METRICS = ("intervention_share", "alarms", "first_alarm_time")
LATER_METRICS = METRICS[METRICS.index(GUARD_METRICS[0]) :]
"""Those that the first release did not have. They come last in `samples.csv`."""
MEASURES = tuple(name for name in METRICS if not ("collision_" in name or "alarm" in name))
"""The metrics that every finished run has a real value of. A time to collision may be infinite."""
LOW_IS_BAD = ("min_gap", "min_time_to_collision")
ROW = np.dtype(
    [("sample", "<i8"), ("status", "<i8")]
    + [(name, "<i8" if name in ("collision_follower", "alarms") else "<f8") for name in METRICS]
)
FIRST_ROW = np.dtype([field for field in ROW.descr if field[0] not in LATER_METRICS])
"""As the first release stored it."""


def layout_with(own: Iterable[str]) -> np.dtype:
    """A user's own metrics come last."""
    return np.dtype(ROW.descr + [(name, "<f8") for name in own])


def own_in(rows: Rows) -> tuple[str, ...]:
    return (rows.dtype.names or ())[len(ROW.descr) :]


def widened(rows: Rows) -> Rows:
    """From `FIRST_ROW`. Those studies had no guard, and the other later metrics are unknown."""
    whole = np.zeros(rows.size, ROW)
    for name in set(LATER_METRICS) - set(GUARD_METRICS):
        whole[name] = np.nan
    whole["first_alarm_time"] = np.inf
    for name in rows.dtype.names or ():
        whole[name] = rows[name]
    return whole


def rows_of(indices: Indices, rollout: Rollout, layout: np.dtype) -> Rows:
    """Members past the last index are padding. A run that failed has NaN for its measures."""
    rows = np.empty(indices.size, layout)
    rows["sample"] = indices
    for name, values in (rollout.metrics.as_dict() | {"status": rollout.status}).items():
        rows[name] = np.asarray(values)[: indices.size]
    for name in (*MEASURES, *own_in(rows)):
        rows[name][rows["status"] != Status.OK] = np.nan
    # A collision before a divergence did happen. One on steps that were too long may not have.
    unresolved = rows["status"] == Status.UNRESOLVED
    rows["collision_time"][unresolved], rows["collision_follower"][unresolved] = np.inf, 0
    return rows
