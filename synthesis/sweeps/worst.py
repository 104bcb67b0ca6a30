"""The samples that are worth a closer look."""

import numpy as np

from synthesis.sweeps.result import Sweep

FAILURES_SHOWN = 3


def worst_samples(result: Sweep) -> dict[int, str]:
    """From a sample's index to why it is listed. Each appears once, for its first reason."""
    status = result.columns()["status"]
    failed = np.flatnonzero(~result.ok)[:FAILURES_SHOWN].tolist()
    reasons = [
        *((index, "small gap") for index in result.worst("min_gap", 5)),
        *((index, "large tracking error") for index in result.worst("peak_tracking_error", 3)),
        *((index, status[index]) for index in failed),
    ]
    worst: dict[int, str] = {}
    for index, reason in reasons:
        worst.setdefault(index, reason)
    return worst
