"""What `tune` returns."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxplatoon.display import card
from jaxplatoon.files import write_text
from jaxplatoon.model.study import Study
from jaxplatoon.plot.curves import Curves, before_divergence
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.load import NO_OWN_PARTS, OwnParts
from jaxplatoon.wording import printable
from synthesis.certificates.checker.certificate import Certificate
from synthesis.tuning.budgets import Budget
from synthesis.tuning.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
        own: the user's own law, as tuned, and attacks. `source` holds neither.
        certifiable_headway: if no gains were found at the study's headway, the shortest longer
            one at which some are certified.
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
    own: OwnParts = NO_OWN_PARTS
    certifiable_headway: float | None = None

    @property
    def study(self) -> Study:
        """The tuned study, ready for `simulate`, with any law and attacks of your own."""
        return self.own.added_to(build(self.source))

    @property
    def unmet(self) -> list[str]:
        """Each constraint that the design fails, in words. The one to fix first is first."""
        missed = [budget for budget in self.budgets.values() if not budget.met]
        missed.sort(key=lambda budget: -budget.value / budget.limit)
        unmet = [f"{name}: {self.certificate.claims[name].reason}" for name in self._failures]
        if self.certifiable_headway is None:
            return [*map(str, missed), *unmet]
        headway = (
            f"No gains were found that can be certified at a headway of "
            f"{self.source.spec.platoon.headway:g} s. The shortest that can be certified is "
            f"{self.certifiable_headway:g} s (platoon.headway)"
        )
        return [headway, *unmet, *map(str, missed)]

    @property
    def _failures(self) -> list[str]:
        """Gains that move are held to the string LMI, so no other claim may stand in for it."""
        if self.own.controller is not None:
            return []
        status = self.certificate.claims["string_stability"].status
        is_missed = "controller" in self.source.spec.tune.free and status in ("refuted", "unknown")
        return self.certificate.failures or ["string_stability"] * is_missed

    @property
    def not_covered(self) -> list[str]:
        """What the proofs leave out of the study that was tuned, in words."""
        return list(dict.fromkeys([*self.own.words(), *self.certificate.not_covered]))

    @property
    def certified(self) -> bool:
        """Whether every claim that applies is proved, within every budget.

        It is never true of a user's own law.
        """
        return self.certificate.certified and not self.unmet

    @property
    def verdict(self) -> str:
        """The certificate's verdict, unless a budget is missed or a part is your own."""
        if self.own.controller is not None:
            return "Not covered by the proofs"
        if not self.certified:
            return "Not certified"
        if self.own.attacks:
            return "The design is proved, but your own attack is not covered by the proofs"
        return self.certificate.verdict

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the design as a whole study, headed by its verdict.

        No study file holds a user's own law. Its numbers go in the heading, and the gains of the
        law that it replaced are left out.
        """
        heading, document = f"{self.verdict}.", as_document(self.source.spec)
        if self.unmet:
            heading = "UNCERTIFIED: the best attempt, which fails these constraints."
        lines = [heading, *self.unmet, *(f"Not covered: {part}." for part in self.not_covered)]
        if self.own.controller is not None:
            document["controller"]["gains"] = []
            lines += self._tuned_fields()
        write_text(Path(path), study_text(document, printable("\n".join(lines))))

    def _tuned_fields(self) -> list[str]:
        law = self.own.controller
        return [
            f"{type(law).__name__}.{name}{jax.tree_util.keystr(path)} = {leaf.tolist()}"
            for name in (() if law is None else law.tunable)
            for path, leaf in jax.tree.leaves_with_path(getattr(law, name))
            if eqx.is_inexact_array(leaf)
        ]

    def plot(self) -> "Figure":
        """The tuned design under the low-frequency attack, or in the study's own scenario."""
        from jaxplatoon.plot.rollout import plot_curves  # matplotlib is slow to import

        run = self.after.runs.get("study") or self.after.runs["low_frequency"]
        return plot_curves(Curves.of(before_divergence(run)))

    def _overview(self) -> tuple[list[str], list[tuple[str, float, float]], str]:
        """What qualifies the verdict, the metrics before and after, and the held-out attacks."""
        notes = [f"unmet: {constraint}" for constraint in self.unmet]
        notes += [f"not covered: {part}" for part in self.not_covered]
        metrics = {
            "low_frequency": "late_rms_tracking_error",
            "ramp": "late_rms_tracking_error",
            "braking": "rms_spacing_error",
            "drive_cycle": "rms_spacing_error",
        }
        rows = [
            (f"{case}, {name}", self.before.cases[case][name], self.after.cases[case][name])
            for case, name in metrics.items()
        ]
        rows += [(name, self.before.budgeted[name], x) for name, x in self.after.budgeted.items()]
        gains = (
            self.before.held_out["rms_tracking_error"] / self.after.held_out["rms_tracking_error"]
        )
        low, middle, high = np.quantile(gains, [0, 0.5, 1])
        held_out = (
            f"held-out attacks, rms_tracking_error: {middle:.3g} times smaller "
            f"(from {low:.3g} to {high:.3g})"
        )
        return notes, rows, held_out

    def __repr__(self) -> str:
        notes, rows, held_out = self._overview()
        changes = [f"{name}: {before:.4g} -> {after:.4g}" for name, before, after in rows]
        return "\n  ".join([self.verdict, *notes, *changes, held_out])

    def _repr_html_(self) -> str:
        notes, rows, held_out = self._overview()
        return card(self.verdict, ("Metric", "Before", "After"), rows, [*notes, held_out])
