"""A tuned design against the one that it started from: where it gains, and where it loses."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from synthesis.tuning.budgets import Budget
from synthesis.tuning.result import Tuned

DIVERGED = 1e6
"""A metric past this comes from a run that diverged."""
NOTICEABLE, NEGLIGIBLE = 1e-3, 1e-6
"""A metric is worse if it differs by this share, and by more than this much."""
NEARLY_USED = 0.95


def finite_or_nan(metric: float) -> float:
    return float(metric) if abs(metric) < DIVERGED else math.nan


@dataclasses.dataclass(frozen=True)
class Change:
    """One metric under both designs. That of a run that diverged is NaN."""

    before: float
    after: float
    more_is_better: bool = False

    @staticmethod
    def of(name: str, before: float, after: float) -> "Change":
        return Change(finite_or_nan(before), finite_or_nan(after), name == "min_gap")

    @property
    def loss(self) -> float:
        """How much worse it has become. It is negative for a gain."""
        if math.isnan(self.before) or math.isnan(self.after):
            return (math.isnan(self.after) - math.isnan(self.before)) * DIVERGED
        return self.before - self.after if self.more_is_better else self.after - self.before

    @property
    def threshold(self) -> float:
        return max(NEGLIGIBLE, NOTICEABLE * abs(np.nan_to_num(self.before)))

    @property
    def is_worse(self) -> bool:
        return self.loss > self.threshold

    @property
    def is_better(self) -> bool:
        return -self.loss > self.threshold

    @property
    def ratio(self) -> float:
        """After over before. It is NaN unless both are positive, and not both negligible."""
        if self.before < NEGLIGIBLE and self.after < NEGLIGIBLE:
            return math.nan
        return self.after / self.before if self.before > 0 and self.after > 0 else math.nan


def _changes(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, Change]:
    return {name: Change.of(name, before[name], after[name]) for name in after}


@dataclasses.dataclass(frozen=True)
class Setback:
    """A metric that is worse. `where` is a case, "budgeted", "worst_attack" or "held_out".

    For "held_out", `attacks` numbers the ones that are worse from 1, and `change` is their worst.
    """

    where: str
    metric: str
    change: Change
    attacks: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Improvement:
    """Every metric of a tuning's two evaluations, in pairs."""

    cases: dict[str, dict[str, Change]]
    budgeted: dict[str, Change]
    worst_attack: dict[str, Change]
    held_out: dict[str, list[Change]]

    @staticmethod
    def of(tuned: Tuned) -> "Improvement":
        before, after = tuned.before, tuned.after
        held_out = {
            name: [Change.of(name, *pair) for pair in zip(before.held_out[name], each, strict=True)]
            for name, each in after.held_out.items()
        }
        return Improvement(
            {case: _changes(before.cases[case], each) for case, each in after.cases.items()},
            _changes(before.budgeted, after.budgeted),
            _changes(tuned.worst_attack["before"], tuned.worst_attack["after"]),
            held_out,
        )

    @property
    def _groups(self) -> dict[str, dict[str, Change]]:
        return {"worst_attack": self.worst_attack, "budgeted": self.budgeted, **self.cases}

    @property
    def metric_count(self) -> int:
        """A held-out metric counts once, as it does among the setbacks."""
        return sum(map(len, self._groups.values())) + len(self.held_out)

    @property
    def crashes(self) -> list[Setback]:
        """The runs in which the new design collides or diverges, whatever the old one did."""
        gaps = [(case, each["min_gap"], ()) for case, each in self.cases.items()]
        gaps += [("held_out", each, (k,)) for k, each in enumerate(self.held_out["min_gap"], 1)]
        return [Setback(where, "min_gap", gap, k) for where, gap, k in gaps if not gap.after > 0]

    @property
    def setbacks(self) -> list[Setback]:
        found = [
            Setback(where, name, change)
            for where, changes in self._groups.items()
            for name, change in changes.items()
            if change.is_worse
        ]
        for name, changes in self.held_out.items():
            worse = {number: each for number, each in enumerate(changes, 1) if each.is_worse}
            if worse:
                worst = max(worse.values(), key=lambda each: each.loss / each.threshold)
                found.append(Setback("held_out", name, worst, tuple(worse)))
        return found

    def spread(self, name: str) -> list[float]:
        """The least, median and greatest ratio over the held-out attacks that have one."""
        ratios = [each.ratio for each in self.held_out[name] if math.isfinite(each.ratio)]
        return np.quantile(ratios, [0, 0.5, 1]).tolist() if ratios else [math.nan] * 3


def used_share(budget: Budget) -> float:
    return budget.share if math.isfinite(budget.value) else math.nan
