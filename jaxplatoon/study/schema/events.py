"""The `[[events]]` tables, and the limits that `assess --suite standards` holds a follower to."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from jaxplatoon.study.schema.fields import Count, NonNegative, Positive, Table

Pair = Annotated[list[Positive], Field(min_length=2, max_length=2)]


class CutInSpec(Table):
    kind: Literal["cut_in"]
    start: NonNegative
    follower: Count
    gap: Positive
    speed: NonNegative
    end: NonNegative | None = None
    deceleration: NonNegative = 0.0
    braking_start: NonNegative | None = None


class CutOutSpec(Table):
    kind: Literal["cut_out"]
    start: NonNegative
    vehicle: Annotated[int, Field(ge=0)]


class ObstacleSpec(Table):
    kind: Literal["obstacle"]
    start: NonNegative = 0.0
    position: Positive


class SensorOutageSpec(Table):
    kind: Literal["sensor_outage"]
    start: NonNegative
    follower: Count
    end: NonNegative | None = None


class RestartSpec(Table):
    kind: Literal["restart"]
    start: NonNegative
    follower: Count


EventSpec = Annotated[
    CutInSpec | CutOutSpec | ObstacleSpec | SensorOutageSpec | RestartSpec,
    Field(discriminator="kind"),
]
LANE_CHANGES = ("cut_in", "cut_out", "obstacle")


class StandardsSpec(Table):
    """Each pair holds the limit at the two `speeds`. The defaults are after ISO 15622."""

    speeds: Pair = [5.0, 20.0]
    acceleration: Pair = [4.0, 2.0]
    deceleration: Pair = [5.0, 3.5]
    jerk: Pair = [5.0, 2.5]
    time_gap: NonNegative = 0.8
    gap: NonNegative = 0.0
    overshoot: NonNegative = 0.1

    @model_validator(mode="after")
    def _has_rising_speeds(self) -> Self:
        if self.speeds[0] >= self.speeds[1]:
            raise ValueError("write speeds as [low, high]")
        return self
