"""A run reduced to its worst follower at each time, so that two designs fit in one plot."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.plot.curves import on_host
from jaxplatoon.rollout.results import Trajectory
from synthesis.outcome import Findings
from synthesis.tuning.evaluation import Evaluation


@dataclasses.dataclass(frozen=True)
class Envelope:
    """The minimum gap, and the greatest magnitude of the rest, up to any divergence."""

    findings: Findings
    time: Float[np.ndarray, " time"]
    leader_speed: Float[np.ndarray, " time"]
    gap: Float[np.ndarray, " time"]
    tracking_error: Float[np.ndarray, " time"]
    spacing_error: Float[np.ndarray, " time"]
    command: Float[np.ndarray, " time"]

    @staticmethod
    def of(run: Trajectory) -> "Envelope":
        findings = Findings.of(on_host(run))
        curves = findings.curves
        return Envelope(
            findings,
            curves.time,
            curves.speed[:, 0],
            curves.gap.min(axis=1),
            curves.tracking_error.max(axis=1),
            abs(findings.spacing_error).max(axis=1),
            abs(findings.command).max(axis=1),
        )


Pair = tuple[Envelope, Envelope]
"""Before, and after."""


def paired_envelopes(before: Evaluation, after: Evaluation) -> dict[str, Pair]:
    return {
        case: (Envelope.of(before.runs[case]), Envelope.of(run)) for case, run in after.runs.items()
    }
