"""The tables of a study that describe the links: their noise and their packets."""

from typing import Annotated, Literal

from pydantic import Field

from jaxplatoon.study.schema.fields import (
    NonNegative,
    Seconds,
    Share,
    Table,
)
from jaxplatoon.study.schema.scenario import Links


class NoiseSpec(Table):
    """Gaussian noise on what each link carries."""

    enabled: bool = False
    """Whether there is any noise."""
    state: Annotated[list[NonNegative], Field(min_length=3, max_length=3)] = [0.02, 0.01, 0.005]
    """The standard deviations of position, speed and acceleration, in m, m/s and m/s²."""
    auxiliary: list[NonNegative] | None = None
    """One for each auxiliary output. By default they are those of `state`, with the last repeated.
    """
    period: Seconds = 0.02
    """The time between samples, in s. Straight lines join them."""
    correlation_time: NonNegative = 0.05
    """The correlation time, in s. With 0 the samples are independent."""


class OutageSpec(Table):
    """A time in which every packet is lost."""

    links: Links = "all"
    """The links that are out."""
    start: NonNegative
    """When it begins, in s."""
    end: NonNegative
    """When it ends, in s."""


class RadioSpec(Table):
    """With this table the links carry packets. Without it they are continuous."""

    enabled: bool = True
    """With `false`, a parent's radio is turned off."""
    rate: Annotated[float, Field(ge=0.1, le=1e5)] = 10.0
    """The number of packets a second."""
    delay: NonNegative = 0.0
    """The time from sender to receiver, in s."""
    loss: Share = 0.0
    """The share of packets that are lost."""
    burst: Annotated[float, Field(ge=1, le=1e6)] | None = None
    """The mean number of packets in a run of losses, in Gilbert's two-state model. `loss` is then
    at most burst / (1 + burst). By default losses are independent.
    """
    outages: list[OutageSpec] = []
    """Times in which every packet is lost."""
    message: Literal["cam", "bsm"] | None = None
    """Send ETSI's CAM or SAE's BSM, with their resolution and timing. They have no auxiliary
    outputs, so the paper's observer does not run.
    """
    position_error: Annotated[float, Field(ge=0, le=100)] | None = None
    """The bound on each vehicle's slowly drifting error of position, in m."""
    clock_error: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """The bound on each vehicle's slowly drifting error of time, in s."""
