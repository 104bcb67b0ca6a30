"""Several runs of one scenario, each reduced to its worst follower."""

import dataclasses
from collections.abc import Sequence

from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import Source
from synthesis.outcome import Outcome, run_study
from synthesis.report.core.envelope import Envelope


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
    def is_rescued(self) -> bool:
        """Whether it is clear, but its safety filter had to act."""
        return self.is_clear and self.outcome.metrics["intervention_share"] > 0

    @property
    def is_clear(self) -> bool:
        return self.outcome.status is Status.OK and self.outcome.collision is None


def leading(entrants: Sequence[Entrant], metric: str, sign: int = 1) -> list[Entrant]:
    """The clear runs with the least `sign * metric`. A thousandth apart is a tie."""
    scored = [(sign * each.outcome.metrics[metric], each) for each in entrants if each.is_clear]
    best = min((score for score, _ in scored), default=0.0)
    return [each for score, each in scored if score <= best + 1e-3 * abs(best) + 1e-9]
