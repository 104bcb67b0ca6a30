"""Several runs of one scenario, each reduced to its worst follower."""

import dataclasses
from collections.abc import Sequence

from jaxplatoon.rollout.results import Status
from jaxplatoon.study.io.reader import Source
from synthesis.outcome import Outcome, run_study
from synthesis.report.core.concerns import concerns_of_run
from synthesis.report.core.envelope import Envelope


@dataclasses.dataclass(frozen=True)
class Candidate:
    outcome: Outcome
    envelope: Envelope

    @staticmethod
    def run(source: Source) -> "Candidate":
        outcome, trajectory = run_study(source)
        return Candidate(outcome, Envelope.of(trajectory))

    @property
    def name(self) -> str:
        return self.outcome.source.name

    @property
    def concerns(self) -> list[str]:
        """Why a run with no collision is still no plain pass."""
        outcome = self.outcome
        return concerns_of_run(outcome.source.spec, outcome.metrics) if self.is_clear else []

    @property
    def is_clear(self) -> bool:
        return self.outcome.status is Status.OK and self.outcome.collision is None


def leading(candidates: Sequence[Candidate], metric: str, sign: int = 1) -> list[Candidate]:
    """The clear runs with the least `sign * metric`. A thousandth apart is a tie."""
    scored = [(sign * each.outcome.metrics[metric], each) for each in candidates if each.is_clear]
    best = min((score for score, _ in scored), default=0.0)
    return [each for score, each in scored if score <= best + 1e-3 * abs(best) + 1e-9]
