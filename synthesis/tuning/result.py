"""What `tune` returns."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxplatoon.display import card
from jaxplatoon.files import write_text
from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.study import Study
from jaxplatoon.plot.curves import Curves, before_divergence
from jaxplatoon.study.build.modules import build, further_metrics
from jaxplatoon.study.build.parts import build_part
from jaxplatoon.study.io.plugins import Known, maker_of, plugin_for
from jaxplatoon.study.io.reader import Source, as_document
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.load import source_of
from jaxplatoon.study.schema.parts import ONBOARD, beyond_theorems, own_parts
from jaxplatoon.wording import printable
from synthesis.certificates.checker.certificate import Certificate
from synthesis.tuning.budgets import Budget
from synthesis.tuning.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class OwnParts:
    """The user's own law and attacks in a study. `Tuned.study` holds every part."""

    source: Source

    @property
    def controller(self) -> AbstractController | None:
        return build(self.source).controller if self.source.spec.has_own_law else None

    @property
    def attacks(self) -> tuple[AbstractInjection, ...]:
        return tuple(build_part(x, self.source) for x in own_parts(self.source.spec, "attacks"))

    def words(self) -> list[str]:
        parts = own_parts(self.source.spec, *ONBOARD, "attacks")
        return list(dict.fromkeys(part.words for part in parts))

    def __bool__(self) -> bool:
        return bool(self.words())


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
    certifiable_headway: float | None = None

    @property
    def study(self) -> Study:
        """The tuned study, ready for `simulate`, with any parts of your own."""
        return build(self.source)

    @property
    def own(self) -> OwnParts:
        """Your own law, as tuned, and attacks."""
        return OwnParts(self.source)

    @property
    def unmet(self) -> list[str]:
        """Each constraint that the design fails, in words. The one to fix first is first."""
        missed = [budget for budget in self.budgets.values() if not budget.met]
        missed.sort(key=lambda budget: -budget.share)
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
        if beyond_theorems(self.source.spec):
            return [k for k, x in self.certificate.claims.items() if x.status == "unknown"]
        status = self.certificate.claims["string_stability"].status
        is_missed = "controller" in self.source.spec.tune.free and status in ("refuted", "unknown")
        return self.certificate.failures or ["string_stability"] * is_missed

    @property
    def not_covered(self) -> list[str]:
        """What the proofs leave out of the study that was tuned, in words."""
        return list(self.certificate.not_covered)

    @property
    def certified(self) -> bool:
        """Whether every claim that applies is proved, within every budget.

        It is never true with a user's own law, vehicle, estimator or safety filter.
        """
        return self.certificate.certified and not self.unmet

    def passes(self, strict: bool = False) -> bool:
        """Whether no budget or claim fails and, if `strict`, the proofs leave nothing out."""
        is_sound = self.certificate.certified or self.certificate.is_beyond_proof
        return is_sound and not self.unmet and not (strict and self.not_covered)

    @property
    def verdict(self) -> str:
        """The certificate's verdict, unless a budget is missed or a part is your own."""
        if self.certificate.is_beyond_proof:
            return self.certificate.verdict
        if not self.certified:
            return "Not certified"
        if self.own.attacks:
            return "The design is proved, but your own attack is not covered by the proofs"
        return self.certificate.verdict

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the design as a whole study, headed by its verdict, with every tuned number.

        Attacks that were put in from Python are left out, since they are no part of the design.

        Warns:
            UserWarning: if a class of your own cannot make its part again from the file.
        """
        source, heading = self.source, f"{self.verdict}."
        if self.unmet:
            heading = "UNCERTIFIED: the best attempt, which fails these constraints."
        lines = [heading, *self.unmet, *(f"Not covered: {part}." for part in self.not_covered)]
        parts = own_parts(source.spec)
        known = [x for x in parts if isinstance(plugin_for(x, source.plugins), Known)]
        if gone := [part.table for part in known if part.field == "attacks"]:
            study = self.study
            kept = tuple(x for key, x in study.named_attacks().items() if key not in gone)
            source = source_of(dataclasses.replace(study, attacks=kept))
        for part in known:
            maker = maker_of(part, source.plugins)
            if part.field != "attacks" and not isinstance(maker, type):
                name = type(maker).__name__
                lines.append(
                    f"{name} cannot be made again from a file, so --plugin will not load this one. "
                    "Its fields that are not numbers must be the class's defaults, and the others "
                    f"have their shapes. In Python, pass the object: plugins=[{name}(...)]."
                )
                warnings.warn(f"{path}: {lines[-1]}", stacklevel=2)
        write_text(Path(path), study_text(as_document(source.spec), printable("\n".join(lines))))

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
        for case, own in self.after.own.items() if further_metrics(self.source) else ():
            rows += [(f"{case}, {name}", self.before.own[case][name], x) for name, x in own.items()]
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
