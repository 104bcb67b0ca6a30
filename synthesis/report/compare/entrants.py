"""Several runs of one scenario, each reduced to its worst follower."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxplatoon.plot.curves import Curves, before_divergence, in_pieces
from jaxplatoon.rollout.results import Status, Trajectory
from jaxplatoon.study.io.reader import Source
from synthesis.outcome import Event, Outcome, first_reversal, run_study


@dataclasses.dataclass(frozen=True)
class Envelope:
    """The worst over followers at each time, and each follower's worst over time."""

    time: Float[np.ndarray, " time"]
    min_gap: Float[np.ndarray, " time"]
    largest_tracking_error: Float[np.ndarray, " time"]
    largest_acceleration: Float[np.ndarray, " time"]
    gap_by_follower: Float[np.ndarray, " follower"]
    acceleration_by_follower: Float[np.ndarray, " follower"]
    reversal: Event | None

    @staticmethod
    def of(trajectory: Trajectory) -> "Envelope":
        trajectory = before_divergence(trajectory)
        curves = Curves.of(trajectory)
        acceleration = in_pieces(trajectory, lambda piece: abs(piece.acceleration))
        return Envelope(
            time=curves.time,
            min_gap=curves.gap.min(axis=1),
            largest_tracking_error=curves.tracking_error.max(axis=1),
            largest_acceleration=acceleration.max(axis=1),
            gap_by_follower=curves.gap.min(axis=0),
            acceleration_by_follower=acceleration.max(axis=0),
            reversal=first_reversal(curves),
        )


@dataclasses.dataclass(frozen=True)
class Entrant:
    outcome: Outcome
    envelope: Envelope

    @staticmethod
    def run(source: Source) -> "Entrant":
        outcome, trajectory = run_study(source)
        return Entrant(outcome, Envelope.of(trajectory))

    @property
    def name(self) -> str:
        return self.outcome.source.name

    @property
    def is_clear(self) -> bool:
        return self.outcome.status is Status.OK and self.outcome.collision is None


def leading(entrants: Sequence[Entrant], metric: str, sign: int = 1) -> list[Entrant]:
    """The clear runs with the least `sign * metric`. A thousandth apart is a tie."""
    scored = [(sign * each.outcome.metrics[metric], each) for each in entrants if each.is_clear]
    best = min((score for score, _ in scored), default=0.0)
    return [each for score, each in scored if score <= best + 1e-3 * abs(best) + 1e-9]
