"""The label and the unit of each metric. `jaxplatoon.rollout.metrics` defines them."""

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
NORMS = (
    "An SI norm is the length of a vector of position (m), speed (m/s) and acceleration (m/s²). "
    "The tracking error is a follower's state less its ideal one behind the leader. "
    "The estimation error is the attack less its estimate."
)


def labelled(metric: str) -> str:
    return "{} ({})".format(*METRICS[metric])
