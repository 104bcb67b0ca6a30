"""The limits that a design must keep, and the keys that set them."""

import dataclasses
import math

from jaxplatoon.study.schema.tuning import BudgetSpec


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

    @property
    def share(self) -> float:
        """Of the limit that is used. A count that must be 0 uses none or all."""
        return self.value / self.limit if self.limit else float(self.value > 0)

    def __str__(self) -> str:
        return f"{self.words} is {self.value:.4g}, against a limit of {self.limit:.4g} ({self.key})"


@dataclasses.dataclass(frozen=True)
class Kind:
    """A budget that is measured against the reference design.

    Attributes:
        ratio, absolute: its keys in `[tune.budget]`. The second replaces the first.
        aim: the share of the limit that the optimiser aims for.
    """

    words: str
    ratio: str
    absolute: str
    aim: float

    def is_set(self, budget: BudgetSpec) -> bool:
        return bool(getattr(budget, self.absolute) or getattr(budget, self.ratio))

    def key(self, budget: BudgetSpec) -> str:
        return f"tune.budget.{self.absolute if getattr(budget, self.absolute) else self.ratio}"


# Noise metrics vary by about 1% with the seed, and must keep to the budget on any.
KINDS = {
    "estimation_noise": Kind(
        "The RMS estimation error under noise", "noise", "max_estimation_noise", 0.975
    ),
    "acceleration_noise": Kind(
        "The RMS acceleration under noise", "noise", "max_acceleration_noise", 0.965
    ),
    "command": Kind("The largest command from the initial offsets", "command", "max_command", 0.99),
    "low_frequency_acceleration": Kind(
        "The late RMS acceleration under the low-frequency attack",
        "attack_acceleration",
        "max_attack_acceleration",
        0.96,
    ),
    "ramp_acceleration": Kind(
        "The late RMS acceleration under the ramp attack",
        "attack_acceleration",
        "max_attack_acceleration",
        0.96,
    ),
    "shortest_headway": Kind(
        "The shortest string-stable headway of the gains", "headway", "max_headway", 1.0
    ),
}
DEFAULT_AIMS = {"attack_acceleration": 3.5, "headway": 1.2}
"""The ratios to aim for when the study sets neither key. Missing one is no failure.

Ratios of 1 would cost the paper's platoon most of what tuning gains; `docs/tuning.md` shows how.
"""
NEGLIGIBLE = 1e-9
"""A metric that the reference design leaves below this, or not finite, sets no limit."""


def limits_of(budget: BudgetSpec, reference: dict[str, float]) -> dict[str, float]:
    """A budget that the study does not set has an infinite limit."""
    return {
        name: getattr(budget, KINDS[name].absolute)
        or _scaled(value, getattr(budget, KINDS[name].ratio))
        for name, value in reference.items()
    }


def default_aims(budget: BudgetSpec, reference: dict[str, float]) -> dict[str, float]:
    """What to aim for, among the budgets that the study does not set."""
    return {
        name: _scaled(value, DEFAULT_AIMS[KINDS[name].ratio])
        for name, value in reference.items()
        if not KINDS[name].is_set(budget)
    }


def _scaled(value: float, ratio: float | None) -> float:
    return ratio * value if ratio and value > NEGLIGIBLE else math.inf


def budgets_of(
    budget: BudgetSpec, limits: dict[str, float], reached: dict[str, float]
) -> dict[str, Budget]:
    """`reached` may hold `contraction` and `controller_gain` too, whose limits are absolute."""
    budgets = {
        name: Budget(kind.words, kind.key(budget), limits[name], reached[name])
        for name, kind in KINDS.items()
        if name in limits
    }
    absolute = {
        "contraction": "The contraction q",
        "controller_gain": "The largest controller gain",
    }
    return budgets | {
        name: Budget(words, f"tune.budget.{name}", limit, reached[name])
        for name, words in absolute.items()
        if name in reached and (limit := getattr(budget, name))
    }
