"""The `[tune]` and `[vary]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxplatoon.study.schema.fields import Count, NonNegative, Number, Positive, Range, Table
from jaxplatoon.study.schema.scenario import LeaderSpec

Values = Annotated[list[int | Number], Field(min_length=1)]


class Distribution(Table):
    """One of: a range, [mean, deviation], values to draw from, or values to run in turn."""

    uniform: Range | None = None
    log_uniform: Range | None = None
    normal: Range | None = None
    choice: Values | None = None
    grid: Values | None = None

    @model_validator(mode="after")
    def _is_one_distribution(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError(f"give exactly one of {', '.join(type(self).model_fields)}")
        bounds = self.uniform or self.log_uniform
        if bounds and bounds[0] > bounds[1]:
            raise ValueError("write the range as [low, high]")
        if self.log_uniform and self.log_uniform[0] <= 0:
            raise ValueError("a log_uniform range must be positive")
        if self.normal and self.normal[1] < 0:
            raise ValueError("write normal as [mean, deviation], with a deviation of 0 or more")
        return self


class BudgetSpec(Table):
    """From `noise` to `headway` are ratios to the reference design; `max_` keys replace them."""

    poles: Range = [-2.0, -0.5]
    signal_gain: Positive = 1.55
    observer_gain: Positive = 10.0
    controller_gain: Positive = 10.0
    contraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    noise: Positive = 1.05
    command: Positive = 1.1
    attack_acceleration: Positive | None = None
    headway: Positive | None = None
    max_estimation_noise: Positive | None = None
    max_acceleration_noise: Positive | None = None
    max_command: Positive | None = None
    max_attack_acceleration: Positive | None = None
    max_headway: Positive | None = None

    @model_validator(mode="after")
    def _has_stable_poles(self) -> Self:
        if not self.poles[0] <= self.poles[1] < 0:
            raise ValueError("write poles as [low, high], both negative")
        return self


class WeightsSpec(Table):
    tracking: NonNegative = 1.0
    estimation: NonNegative = 0.1
    spacing: NonNegative = 0.3
    recovery: NonNegative = 0.5
    comfort: NonNegative = 0.3
    command: NonNegative = 0.1
    gap: NonNegative = 0.1
    energy: NonNegative | None = None

    @model_validator(mode="after")
    def _weighs_something(self) -> Self:
        if not any(weight for _, weight in self):
            raise ValueError("at least one weight must be positive")
        return self


class TrainingAttacksSpec(Table):
    """The ranges that training and held-out attacks are drawn from."""

    kinds: Annotated[list[Literal["sine", "ramp", "constant"]], Field(min_length=1)] = [
        "sine",
        "ramp",
        "constant",
    ]
    omega: Range = [0.02, 0.3]
    amplitude: Range = [5.0, 30.0]
    slope: Range = [0.1, 1.0]
    auxiliary: NonNegative = 0.25

    @model_validator(mode="after")
    def _has_positive_ranges(self) -> Self:
        if not all(0 < low <= high for low, high in (self.omega, self.amplitude, self.slope)):
            raise ValueError("write omega, amplitude and slope as [low, high], both positive")
        return self


class TuneSpec(Table):
    free: Annotated[list[Literal["controller", "observer", "auxiliary"]], Field(min_length=1)] = [
        "controller",
        "observer",
        "auxiliary",
    ]
    steps: Annotated[int, Field(ge=1, le=100_000)] = 120
    starts: Annotated[int, Field(ge=1, le=4096)] = 8
    scenarios: Annotated[Count, Field(le=4096)] = 24
    risk: Literal["mean", "tail"] = "mean"
    tail: Annotated[float, Field(gt=0, le=1)] = 0.25
    budget: BudgetSpec = BudgetSpec()
    weights: WeightsSpec = WeightsSpec()
    attacks: TrainingAttacksSpec = TrainingAttacksSpec()
    leaders: list[LeaderSpec] | None = None
    suite: Literal["standards"] | None = None
