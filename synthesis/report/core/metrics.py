"""The label and the unit of each metric. `jaxplatoon.rollout.metrics` defines them."""

import math
from collections.abc import Mapping

from jaxplatoon.model.part import is_own
from jaxplatoon.study.build.modules import further_metrics
from jaxplatoon.study.io.reader import Source
from synthesis.report.core.page import Highlight

METRICS = {
    "min_gap": ("Minimum gap", "m"),
    "min_time_to_collision": ("Minimum time to collision", "s"),
    "rms_spacing_error": ("RMS spacing error", "m"),
    "peak_spacing_error": ("Peak spacing error", "m"),
    "peak_acceleration": ("Peak acceleration", "m/s²"),
    "peak_jerk": ("Peak jerk", "m/s³"),
    "amplification": ("Amplification", "ratio"),
    "final_tracking_error": ("Final tracking error", "mixed units"),
    "peak_tracking_error": ("Peak tracking error", "mixed units"),
    "rms_tracking_error": ("RMS tracking error", "mixed units"),
    "rms_estimation_error": ("RMS estimation error", "mixed units"),
}
NO_CLOSING = "The time to collision is a dash if no gap ever closes."
MIXED_UNITS = (
    "Mixed units are the paper's norm: the length of a vector of errors in position (m), speed "
    "(m/s) and acceleration (m/s²)."
)
NORMS = (
    f"{MIXED_UNITS} The tracking error is a follower's distance from its ideal state behind the "
    "leader. The estimation error is the difference between the false data and its estimate."
)


def labels(source: Source) -> dict[str, tuple[str, str]]:
    """`METRICS` and those that only this study has, with mixed units last.

    A user's own metrics keep their names.
    """
    every = METRICS | {
        name: (name.capitalize() if not is_own(each) else name, each.unit)
        for name, each in further_metrics(source).items()
    }
    return dict(sorted(every.items(), key=lambda item: item[1][1] == "mixed units"))


def reported(source: Source) -> dict[str, tuple[str, str]]:
    """With no estimator there is no estimate to judge."""
    idle = None if source.spec.runs_estimator else "rms_estimation_error"
    return {name: label for name, label in labels(source).items() if name != idle}


def highlights(source: Source, metrics: Mapping[str, float]) -> list[Highlight]:
    """What an engineer reads first of a run."""
    words = labels(source)
    names = ["min_gap", "peak_spacing_error", "peak_acceleration", "peak_jerk", "energy"]
    shown = [name for name in names if math.isfinite(metrics.get(name, math.nan))]
    return [Highlight(words[name][0], metrics[name], words[name][1]) for name in shown]


def labelled(metric: str) -> str:
    return "{} ({})".format(*METRICS[metric])
