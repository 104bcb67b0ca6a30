"""The `[tune]` and `[vary]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxplatoon.study.schema.fields import Count, NonNegative, Number, Positive, Range, Table
from jaxplatoon.study.schema.scenario import LeaderSpec

Values = Annotated[list[int | Number], Field(min_length=1)]


class Distribution(Table):
    """Each quoted, dotted key of `[vary]` names a number, and gives exactly one of these.

    `sweep` samples it, `tune` trains on it, and `simulate` ignores it.
    """

    uniform: Range | None = None
    """A range `[low, high]`."""
    log_uniform: Range | None = None
    """A positive range that is even in the logarithm."""
    normal: Range | None = None
    """`[mean, deviation]`, with no bounds."""
    choice: Values | None = None
    """Values to draw from. It also suits whole numbers."""
    grid: Values | None = None
    """Values to run in turn, in every combination with other grids. It also suits whole numbers."""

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
    """Constraints on the design. A ratio is to the reference design, which is the study's own.

    If that one cannot be certified, a modest one stands in, and the default aims are dropped.
    """

    poles: Range = [-2.0, -0.5]
    """The range of the auxiliary system's poles, in 1/s."""
    signal_gain: Positive = 1.55
    """The limit on the largest C times the largest B / A, in each channel."""
    observer_gain: Positive = 10.0
    """The limit on each entry of Lz, Ly and Lx."""
    controller_gain: Positive = 10.0
    """The limit on each of k1, k2 and k3."""
    contraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The limit on the proved q. By default `tune` aims for the decay rate of q = 0.59 in 0.8 s."""
    noise: Positive = 1.05
    """The ratio of the steady-state RMS estimation error and acceleration under noise alone."""
    command: Positive = 1.1
    """The ratio of the largest command from the initial offsets. A study with none is given a metre
    either way.
    """
    attack_acceleration: Positive | None = None
    """The ratio of the steady-state RMS acceleration under the paper's two attacks. By default
    `tune` aims for 3.5.
    """
    headway: Positive | None = None
    """The ratio of the shortest time gap at which the gains are string stable. By default `tune`
    aims for 1.2.
    """
    max_estimation_noise: Positive | None = None
    """The limit on the estimation error under noise itself, in place of its ratio."""
    max_acceleration_noise: Positive | None = None
    """The same for the acceleration under noise, in m/s²."""
    max_command: Positive | None = None
    """The same for the command, in m/s²."""
    max_attack_acceleration: Positive | None = None
    """The same for the acceleration under attack, in m/s²."""
    max_headway: Positive | None = None
    """The same for the time gap, in s."""

    @model_validator(mode="after")
    def _has_stable_poles(self) -> Self:
        if not self.poles[0] <= self.poles[1] < 0:
            raise ValueError("write poles as [low, high], both negative")
        return self


class WeightsSpec(Table):
    """The weights of the loss. Each term is the logarithm of a ratio to the reference design."""

    tracking: NonNegative = 1.0
    """The weight of the tracking error under attack, over the run and over its second half."""
    estimation: NonNegative = 0.1
    """The weight of the estimation error under attack."""
    spacing: NonNegative = 0.3
    """The weight of the spacing error in manoeuvres."""
    recovery: NonNegative = 0.5
    """The weight of the spacing error from the initial offsets."""
    comfort: NonNegative = 0.3
    """The weight of acceleration and jerk in manoeuvres."""
    command: NonNegative = 0.1
    """The weight of the largest command in manoeuvres."""
    gap: NonNegative = 0.1
    """The weight of the minimum gap in manoeuvres. 5 m count as a factor of e."""
    energy: NonNegative | None = None
    """The weight of the energy in manoeuvres. It needs `vehicles.mass`."""

    @model_validator(mode="after")
    def _weighs_something(self) -> Self:
        if not any(weight for _, weight in self):
            raise ValueError("at least one weight must be positive")
        return self


class TrainingAttacksSpec(Table):
    """The ranges of the training and held-out attacks, which are even in the logarithm.

    About half of the attacks reach only some links, and about half run on random dwells.
    """

    kinds: Annotated[list[Literal["sine", "ramp", "constant"]], Field(min_length=1)] = [
        "sine",
        "ramp",
        "constant",
    ]
    """The kinds take turns, and the first comes twice as often."""
    omega: Range = [0.02, 0.3]
    """The frequency of a sine, in rad/s."""
    amplitude: Range = [5.0, 30.0]
    """The size of a sine or a constant, in m."""
    slope: Range = [0.1, 1.0]
    """The slope of a ramp, in m/s."""
    auxiliary: NonNegative = 0.25
    """The largest auxiliary injection, as a share of the attack's size. 70% of the attacks have
    one.
    """

    @model_validator(mode="after")
    def _has_positive_ranges(self) -> Self:
        if not all(0 < low <= high for low, high in (self.omega, self.amplitude, self.slope)):
            raise ValueError("write omega, amplitude and slope as [low, high], both positive")
        return self


class TuneSpec(Table):
    """How `tune` searches."""

    free: Annotated[list[Literal["controller", "observer", "auxiliary"]], Field(min_length=1)] = [
        "controller",
        "observer",
        "auxiliary",
    ]
    """What may move. The study must give the rest."""
    steps: Annotated[int, Field(ge=1, le=100_000)] = 120
    """The number of gradient steps. Up to 80 more are taken if a budget is still missed."""
    starts: Annotated[int, Field(ge=1, le=4096)] = 8
    """The number of starting points, which are searched as one batch."""
    scenarios: Annotated[Count, Field(le=4096)] = 24
    """At least this many attacks are drawn for training."""
    risk: Literal["mean", "tail"] = "mean"
    """Whether the loss is the mean over the scenarios, or over the worst of them."""
    tail: Annotated[float, Field(gt=0, le=1)] = 0.25
    """The share of the scenarios that count as the worst."""
    budget: BudgetSpec = BudgetSpec()
    """The constraints, as below."""
    weights: WeightsSpec = WeightsSpec()
    """The weights of the loss, as below."""
    attacks: TrainingAttacksSpec = TrainingAttacksSpec()
    """The attacks to train on, as below."""
    leaders: list[LeaderSpec] | None = None
    """The manoeuvres to train on, with the keys of `[leader]`. The default is two stops, a sine and
    a drive cycle.
    """
    suite: Literal["standards"] | None = None
    """With `"standards"`, that suite's requirements are constraints."""
