"""What `tune` returns."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxplatoon.files import write_text
from jaxplatoon.model.study import Study
from jaxplatoon.plot.curves import Curves, before_divergence
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import study_text
from synthesis.certificates.checker.certificate import Certificate
from synthesis.tuning.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Budget:
    """A limit, the `key` that sets it, and what the tuned design reaches."""

    words: str
    key: str
    limit: float
    value: float

    @property
    def met(self) -> bool:
        return self.value <= self.limit

    def __str__(self) -> str:
        return f"{self.words} is {self.value:.4g}, against a limit of {self.limit:.4g} ({self.key})"


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A design, its certificate, and how it compares.

    Attributes:
        source: the study with the tuned design, exactly as `save` writes it.
        before: the study's own design or, if it had none, the first one found.
        held_out: words for each attack of `before.held_out` and `after.held_out`.
        worst_attack: for "before" and "after", the metres of gap lost, and the estimation error
            reached, under the worst attacks of unit rate.
        losses: the objective at each step. The reference design scores 0.
    """

    source: Source
    certificate: Certificate
    budgets: dict[str, Budget]
    before: Evaluation
    after: Evaluation
    held_out: list[str]
    worst_attack: dict[str, dict[str, float]]
    losses: list[float]
    notes: tuple[str, ...]

    @property
    def study(self) -> Study:
        return build(self.source)

    @property
    def unmet(self) -> list[str]:
        """Each demand that the design fails, in words. The budget that is furthest out is first."""
        missed = [budget for budget in self.budgets.values() if not budget.met]
        missed.sort(key=lambda budget: -budget.value / budget.limit)
        claims = self.certificate.claims
        return [
            *map(str, missed),
            *(f"{name}: {claims[name].reason}" for name in self.certificate.failures),
        ]

    @property
    def certified(self) -> bool:
        """Whether every claim that applies is proved, within every budget."""
        return not self.unmet

    @property
    def verdict(self) -> str:
        return self.certificate.verdict if self.certified else "Not certified"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the design as a whole study, headed by its verdict."""
        lines = [
            f"{self.verdict}."
            if self.certified
            else "UNCERTIFIED: the best attempt, which fails these demands."
        ]
        lines += [
            *self.unmet,
            *(f"Not covered: {option}." for option in self.certificate.not_covered),
        ]
        write_text(Path(path), study_text(as_document(self.source.spec), "\n".join(lines)))

    def plot(self) -> "Figure":
        """The tuned design under the low-frequency attack, or in the study's own scenario."""
        from jaxplatoon.plot.rollout import plot_curves  # matplotlib is slow to import

        run = self.after.runs.get("study") or self.after.runs["low_frequency"]
        return plot_curves(Curves.of(before_divergence(run)))

    def __repr__(self) -> str:
        lines = [self.verdict, *(f"  unmet: {demand}" for demand in self.unmet)]
        figures = {
            "low_frequency": "late_rms_tracking_error",
            "ramp": "late_rms_tracking_error",
            "braking": "rms_spacing_error",
            "drive_cycle": "rms_spacing_error",
        }
        for case, name in figures.items():
            before, after = self.before.cases[case][name], self.after.cases[case][name]
            lines.append(f"  {case}, {name}: {before:.4g} -> {after:.4g}")
        lines += [
            f"  {name}: {self.before.budgeted[name]:.4g} -> {value:.4g}"
            for name, value in self.after.budgeted.items()
        ]
        gains = (
            self.before.held_out["rms_tracking_error"] / self.after.held_out["rms_tracking_error"]
        )
        low, middle, high = np.quantile(gains, [0, 0.5, 1])
        lines.append(
            f"  held-out attacks, rms_tracking_error: {middle:.3g} times smaller "
            f"(from {low:.3g} to {high:.3g})"
        )
        return "\n".join(lines)
