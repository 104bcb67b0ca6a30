"""What keeps a run with no collision from a plain pass. Every report judges runs by it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import active_attacks

VIOLENT = 5.0
"""In m/s². It is the hardest braking that ISO 15622 is quoted to allow a cruise control."""


def concerns(
    metrics: Mapping[str, Any], cause_for_alarm: float | Float[np.ndarray, "*run"]
) -> dict[str, Bool[np.ndarray, "*run"]]:
    """Each concern in words, and which runs have it. An alarm before its cause, in s, is false."""
    return {
        "the safety filter had to act": np.asarray(metrics["intervention_share"]) > 0,
        "the monitor raised a false alarm": np.less(metrics["first_alarm_time"], cause_for_alarm),
        f"a follower braked or accelerated at over {VIOLENT:g} m/s²": (
            np.asarray(metrics["peak_acceleration"]) > VIOLENT
        ),
    }


def concerns_of_run(spec: StudySpec, metrics: Mapping[str, Any]) -> list[str]:
    found = concerns(metrics, first_cause_for_alarm(spec))
    return [words for words, applies in found.items() if applies]


def first_cause_for_alarm(spec: StudySpec) -> float:
    """When the first attack or radio outage starts. If the study varies that, it may be at once."""
    if any(key.startswith(("attacks.", "radio.outages")) for key in spec.vary):
        return 0.0
    outages = spec.active_radio.outages if spec.active_radio else []
    return min((x.start for x in (*active_attacks(spec).values(), *outages)), default=math.inf)
