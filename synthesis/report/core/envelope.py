"""A run reduced to its worst follower, so that several runs fit in one plot, and in memory."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.plot.curves import before_divergence, on_host
from jaxplatoon.rollout.results import Trajectory
from synthesis.outcome import Event, Findings, LinkSignals


@dataclasses.dataclass(frozen=True)
class Envelope:
    """The minimum gap, and the greatest magnitude of the rest, up to any divergence."""

    time: Float[np.ndarray, " time"]
    leader_speed: Float[np.ndarray, " time"]
    gap: Float[np.ndarray, " time"]
    spacing_error: Float[np.ndarray, " time"]
    command: Float[np.ndarray, " time"]
    acceleration: Float[np.ndarray, " time"]
    gap_by_follower: Float[np.ndarray, " follower"]
    acceleration_by_follower: Float[np.ndarray, " follower"]
    reversal: Event | None
    worst_link: LinkSignals | None

    @staticmethod
    def of(run: Trajectory) -> "Envelope":
        run = before_divergence(on_host(run))
        findings = Findings.of(run)
        curves = findings.curves
        acceleration = abs(curves.acceleration)
        return Envelope(
            time=curves.time,
            leader_speed=curves.speed[:, 0].copy(),  # a view would keep every vehicle's
            gap=curves.gap.min(axis=1),
            spacing_error=abs(findings.spacing_error).max(axis=1),
            command=abs(findings.command).max(axis=1),
            acceleration=acceleration.max(axis=1),
            gap_by_follower=curves.gap.min(axis=0),
            acceleration_by_follower=acceleration.max(axis=0),
            reversal=findings.reversal,
            worst_link=findings.worst_link,
        )
