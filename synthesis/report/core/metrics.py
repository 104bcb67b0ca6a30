"""The label and the unit of each metric. `jaxplatoon.rollout.metrics` defines them."""

from jaxplatoon.study.schema.tables import StudySpec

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


def reported(spec: StudySpec) -> list[str]:
    """With no observer there is no estimate to judge."""
    return [name for name in METRICS if spec.runs_observer or name != "rms_estimation_error"]


def labelled(metric: str) -> str:
    return "{} ({})".format(*METRICS[metric])
