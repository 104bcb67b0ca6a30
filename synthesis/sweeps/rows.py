"""A sweep's results, as one record for each sample."""

import dataclasses

import numpy as np
from jaxtyping import Shaped

from jaxplatoon.rollout.results import Metrics, Rollout, Status
from synthesis.sweeps.samples import Indices

Rows = Shaped[np.ndarray, " sample"]
METRICS = tuple(field.name for field in dataclasses.fields(Metrics))
MEASURES = tuple(name for name in METRICS if not name.startswith("collision_"))
"""The metrics that every finished run has."""
ROW = np.dtype(
    [("sample", "<i8"), ("status", "<i8")]
    + [(name, "<i8" if name == "collision_follower" else "<f8") for name in METRICS]
)


def rows_of(indices: Indices, rollout: Rollout) -> Rows:
    """Members past the last index are padding. A run that failed has NaN for its measures."""
    rows = np.empty(indices.size, ROW)
    rows["sample"] = indices
    for name, values in (rollout.metrics.as_dict() | {"status": rollout.status}).items():
        rows[name] = np.asarray(values)[: indices.size]
    for name in MEASURES:
        rows[name][rows["status"] != Status.OK] = np.nan
    # A collision before a divergence did happen. One on steps that were too long may not have.
    unresolved = rows["status"] == Status.UNRESOLVED
    rows["collision_time"][unresolved], rows["collision_follower"][unresolved] = np.inf, 0
    return rows
