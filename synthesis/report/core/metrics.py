"""The label and the unit of each metric. `jaxplatoon.rollout.metrics` defines them."""

from jaxplatoon.model.part import is_own
from jaxplatoon.study.build.modules import further_metrics
from jaxplatoon.study.io.reader import Source

METRICS = {
    "min_gap": ("Minimum gap", "m"),
    "min_time_to_collision": ("Minimum time to collision", "s"),
    "rms_spacing_error": ("RMS spacing error", "m"),
    "peak_spacing_error": ("Peak spacing error", "m"),
    "amplification": ("Amplification", "ratio"),
    "final_tracking_error": ("Final tracking error", "SI norm"),
    "peak_tracking_error": ("Peak tracking error", "SI norm"),
    "rms_tracking_error": ("RMS tracking error", "SI norm"),
    "rms_estimation_error": ("RMS estimation error", "SI norm"),
    "peak_acceleration": ("Peak acceleration", "m/s²"),
    "peak_jerk": ("Peak jerk", "m/s³"),
}
NO_CLOSING = "The time to collision is a dash if no gap ever closes."
NORMS = (
    "An SI norm is the length of a vector of position (m), speed (m/s) and acceleration (m/s²). "
    "The tracking error is a follower's state less its ideal one behind the leader. "
    "The estimation error is the attack less its estimate."
)


def labels(source: Source) -> dict[str, tuple[str, str]]:
    """`METRICS`, and then those that only this study has. A user's own keep their names."""
    return METRICS | {
        name: (name.capitalize() if not is_own(each) else name, each.unit)
        for name, each in further_metrics(source).items()
    }


def reported(source: Source) -> dict[str, tuple[str, str]]:
    """With no estimator there is no estimate to judge."""
    idle = None if source.spec.runs_estimator else "rms_estimation_error"
    return {name: label for name, label in labels(source).items() if name != idle}


def labelled(metric: str) -> str:
    return "{} ({})".format(*METRICS[metric])
