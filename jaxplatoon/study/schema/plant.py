"""The tables of a study that describe the plant: the platoon, its vehicles and the road."""

from typing import Annotated, Literal

from pydantic import Field

from jaxplatoon import limits
from jaxplatoon.study.schema.fields import (
    AS_LIST,
    AS_NUMBER,
    AS_TABLE,
    Count,
    Cycle,
    Link,
    NonNegative,
    Number,
    Positive,
    Replaceable,
    Seconds,
    Table,
    one_of,
)

Grade = Annotated[float, Field(ge=-0.5, le=0.5)]
LOAD_KEYS = (
    "mass",
    "drag_area",
    "rolling_resistance",
    "max_power",
    "load_compensation",
    "slipstream",
)
"""Those of `[vehicles]` that give the built-in vehicle its road load."""


class PlatoonSpec(Table):
    """The followers, their spacing policy and who receives from whom."""

    followers: Annotated[int, Field(ge=1, le=limits.FOLLOWERS)] = 7
    """The number of vehicles behind the leader."""
    lags: Annotated[list[Seconds], Field(min_length=1, max_length=limits.MODES)]
    """The powertrain's lag in each mode, in s."""
    headway: NonNegative
    """The time gap h, in s. The laws `ploeg` and `acc` need it to be positive."""
    standstill_gap: NonNegative = 5.0
    """The gap at rest, d, in m."""
    cruise_speed: NonNegative = 20.0
    """The speed at the start, in m/s. The first sample of a `trace` leader takes its place."""
    predecessors: Count | None = None
    """How many vehicles ahead each follower receives from. The default is 1."""
    links: Annotated[list[Link], Field(max_length=limits.LINKS)] | None = None
    """Any topology, in place of `predecessors`. Each follower needs at least one link, and only
    from vehicles ahead.
    """


class VehiclesSpec(Replaceable):
    """The followers' vehicles. None of these keys limits or delays the leader."""

    length: NonNegative = 0.0
    """The length of a vehicle, in m. Gaps are from bumper to bumper."""
    max_acceleration: Positive | None = None
    """The largest command, in m/s²."""
    max_braking: Positive | None = None
    """The size of the most negative command, in m/s²."""
    reversing: bool = True
    """With `false`, a vehicle that stops stays at rest."""
    actuator_delay: NonNegative = 0.0
    """The time from a command to the powertrain, in s. Until then the powertrain gets zero."""
    lag_factors: list[Annotated[float, Field(ge=0.01, le=100)]] = []
    """A factor on the lags of each follower in turn. The rest have 1."""
    gain: Annotated[float, Field(ge=0.01, le=100)] | None = None
    """The powertrain's steady acceleration over its command. The default is 1."""
    max_speed: Positive | None = None
    """The command is lowered near this speed, in m/s, so that the follower settles on it from
    below.
    """
    mass: Annotated[float, Field(ge=0.1, le=1e8)] | None = None
    """The mass in kg. It is needed with `drag_area` or `max_power`, and for the energy."""
    drag_area: Annotated[float, Field(ge=0, le=100)] | None = None
    """The drag coefficient times the frontal area, in m²."""
    rolling_resistance: Annotated[float, Field(ge=0, le=0.5)] | None = None
    """The coefficient of rolling resistance."""
    max_power: Positive | None = None
    """The greatest power at the wheels, in W."""
    load_compensation: Annotated[float, Field(ge=0, le=1)] | None = None
    """The share of the road load that an inner loop cancels. The default is 1."""
    slipstream: Literal["truck"] | None = None
    """With `"truck"`, drag falls as the gap closes."""
    max_jerk: Positive | None = None
    """The greatest rate of the law's command, in m/s³. The safety filter may exceed it."""
    tuned: list[Annotated[str, Field(pattern=r"^\w+$")]] | None = None
    """`tune` writes here which parameters of your own vehicle it moved. `--design` takes only
    those.
    """


class RoadSpec(Table):
    """The road's grade. A leader's recording may give it instead."""

    grade: Annotated[
        Annotated[Grade, AS_NUMBER] | Annotated[list[Grade], AS_LIST],
        one_of("a number from -0.5 to 0.5 (0.04 is 4%), or a list of them"),
    ] = 0.0
    """Rise over run, as one number or as one for each `position`."""
    position: list[Number] | None = None
    """Distances from the leader's start in m, at least 1 m apart. Straight lines join the grades,
    with corners rounded over 4 m, and the end values extend.
    """

    @property
    def grades(self) -> list[float]:
        return self.grade if isinstance(self.grade, list) else [self.grade]


class RandomDwellSpec(Table):
    """Random switching, with at most `chatter` + T / `average` switches in any time T."""

    average: Seconds
    """The average dwell time τ_a, in s. It is a bound, so the mean dwell of a draw is longer."""
    chatter: Annotated[float, Field(ge=1, le=1000)] = 1.0
    """The chatter bound N_0."""


class SwitchingSpec(Table):
    """When the powertrain changes its mode."""

    cycle: Cycle | None = None
    """The order of the modes. By default each comes in turn."""
    dwell: Annotated[
        Annotated[Seconds, AS_NUMBER]
        | Annotated[list[Seconds], AS_LIST]
        | Annotated[RandomDwellSpec, AS_TABLE],
        one_of("a number, a list, or { average = ..., chatter = ... }"),
    ] = 2.0
    """The time in each mode, in s. Give one number, one for each place in the cycle, or the table
    below.
    """
    per_vehicle: bool = False
    """Whether each follower has its own phase in the cycle, or its own random schedule."""


class InitialSpec(Table):
    """Offsets from equilibrium, with follower 1 first. Followers beyond a list have none."""

    position: list[Number] = []
    """The offsets of position, in m."""
    speed: list[Number] = []
    """The offsets of speed, in m/s."""
    acceleration: list[Number] = []
    """The initial accelerations, in m/s²."""


class UncertaintySpec(Table):
    """How far the true vehicle may be from the study's.

    The safety filter and the proofs allow for it. Runs use the nominal vehicle.
    """

    lag: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Each lag may lie anywhere within this share of its value, and may drift."""
    gain: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The powertrain's gain may be off by this share."""
    delay: Annotated[float, Field(ge=0, le=10)] | None = None
    """The actuator delay may be off by this constant amount, in s."""
    disturbance: NonNegative | None = None
    """The bound on an unknown acceleration that acts through the lag, in m/s².

    A slope or the wind acts at once, so add the lag times the rate at which its push changes.
    """
