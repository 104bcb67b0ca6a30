"""The `[[events]]` tables, and the limits that `assess --suite standards` holds a follower to."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxplatoon.study.schema.fields import Count, NonNegative, Positive, Table

Pair = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class CutInSpec(Table):
    """A vehicle with no radio enters the lane. If it would overlap another, that is an error."""

    kind: Literal["cut_in"]
    start: NonNegative
    """When it enters, in s."""
    follower: Count
    """The follower that it enters ahead of."""
    gap: Positive
    """How far ahead, in m."""
    speed: NonNegative
    """Its speed, in m/s."""
    end: NonNegative | None = None
    """When it leaves, in s. By default it stays."""
    deceleration: NonNegative = 0.0
    """It brakes to rest at this rate, in m/s²."""
    braking_start: NonNegative | None = None
    """When it begins to brake, in s. The default is `start`."""


class CutOutSpec(Table):
    """A vehicle leaves for an empty lane, and still sends."""

    kind: Literal["cut_out"]
    start: NonNegative
    """When it leaves, in s."""
    vehicle: Annotated[int, Field(ge=0)]
    """Its number. The leader is 0."""


class ObstacleSpec(Table):
    """Something stands in the lane."""

    kind: Literal["obstacle"]
    start: NonNegative = 0.0
    """When it appears, in s."""
    position: Positive
    """Its distance from the leader's start, in m."""


class SensorOutageSpec(Table):
    """A follower's sensor gives no readings."""

    kind: Literal["sensor_outage"]
    start: NonNegative
    """When that begins, in s."""
    follower: Count
    """The follower's number."""
    end: NonNegative | None = None
    """When it ends, in s. By default it never does."""


class RestartSpec(Table):
    """A follower's controller starts afresh."""

    kind: Literal["restart"]
    start: NonNegative
    """When it does, in s."""
    follower: Count
    """The follower's number."""


EventSpec = Annotated[
    CutInSpec | CutOutSpec | ObstacleSpec | SensorOutageSpec | RestartSpec,
    Field(discriminator="kind"),
]
LANE_CHANGES = ("cut_in", "cut_out", "obstacle")


class StandardsSpec(Table):
    """The limits of `assess --suite standards`. The defaults are after ISO 15622.

    Each pair holds the limit at the two `speeds`, and a straight line joins them.
    """

    speeds: Pair = [5.0, 20.0]
    """The speeds at which the pairs hold, in m/s. Their end values extend."""
    acceleration: Pair = [4.0, 2.0]
    """The greatest acceleration, in m/s²."""
    deceleration: Pair = [5.0, 3.5]
    """The greatest deceleration, as a mean over 2 s, in m/s²."""
    jerk: Pair = [5.0, 2.5]
    """The greatest braking jerk, as a mean over 1 s, in m/s³."""
    time_gap: NonNegative = 0.8
    """The least gap over speed in steady following, in s."""
    gap: NonNegative = 0.0
    """The least gap, in m."""
    overshoot: NonNegative = 0.1
    """The most that the speed may pass the set speed by, in m/s."""

    @model_validator(mode="after")
    def _has_rising_speeds(self) -> Self:
        if self.speeds[0] >= self.speeds[1]:
            raise ValueError("write speeds as [low, high]")
        return self
