"""The tables of a study that describe a follower's sensor and its software."""

from typing import Annotated, Literal

from pydantic import Field

from jaxplatoon import limits
from jaxplatoon.study.schema.fields import (
    AS_LIST,
    AS_WORD,
    ClassName,
    Cycle,
    Matrix,
    NonNegative,
    Number,
    Parameters,
    Positive,
    Replaceable,
    Seconds,
    Share,
    Table,
    Triple,
    class_or,
    one_of,
)

FASTEST_SENSOR = 1e4
DRIVERS = ("idm", "ovrv")
"""The laws that model other traffic."""
BASELINES = ("ploeg", "acc", *DRIVERS)


class ControllerSpec(Table):
    """The control law."""

    law: Annotated[str, class_or("sum", "mean", *BASELINES)] = "sum"
    """One of `sum`, `mean`, `ploeg`, `acc`, `idm` and `ovrv`, or your own `"module:Class"`."""
    parameters: Parameters | None = None
    """The fields of a law of your own."""
    defence: Literal["observer", "none", "msr"] = "observer"
    """What guards the links. `msr` drops the neighbour that deviates most. Only `sum` and `mean`
    take `msr`, and the other built-in laws run no observer.
    """
    gains: list[Triple] = []
    """`[k1, k2, k3]` for each lag, in 1/s², 1/s and no unit. `sum` and `mean` need them, except in
    `tune`.
    """
    kp: Number = 0.2
    """The gain on the spacing error in `ploeg`, `acc` and `ovrv`, in 1/s²."""
    kd: Number = 0.7
    """The gain on the speed error in those laws, in 1/s."""
    mode_delay: NonNegative = 0.0
    """How late the controller learns of a switch, in s."""
    sampled: bool | None = None
    """Whether each command is held until the sensor's next reading. With a safety filter it always
    is, and `export` sets it.
    """
    set_speed: Positive | None = None
    """The speed that a follower holds with nothing ahead and never asks to exceed, in m/s. By
    default it holds the speed that it had, and `idm` wants 120 km/h.
    """
    acceleration: Positive | None = None
    """The a of `idm`, in m/s². The default is 0.73."""
    deceleration: Positive | None = None
    """The b of `idm`, in m/s². The default is 1.67."""


class ObserverModeSpec(Table):
    """One auxiliary mode. A matrix is a list of rows, or a flat list for a diagonal."""

    A: Matrix
    """The auxiliary system's n × n state matrix. The first mode sets n, from 1 to 64."""
    B: Matrix
    """Its n × 3 input matrix."""
    C: Matrix
    """Its m × n output matrix. The first mode sets m, from 1 to 64."""
    Lz: Matrix | None = None
    """The observer's n × m gain on the auxiliary state. `tune` finds the gains that are left out.
    """
    Ly: Matrix | None = None
    """Its m × m gain on the false data in the auxiliary output."""
    Lx: Matrix | None = None
    """Its 3 × m gain on the false data in the state."""


class ObserverSpec(Replaceable):
    """The attack observer. An estimator of your own needs a `[radio]`."""

    cycle: Cycle | None = None
    """The order of the auxiliary modes. By default each comes in turn, and with no `modes` it is
    `[1, 2]`.
    """
    dwell_sets: list[Annotated[list[Seconds], Field(min_length=1)]] | None = None
    """The admissible dwells at each place in the cycle, in s. The default is `[0.3, 0.35, 0.4]` at
    each.
    """
    dwells: (
        Annotated[
            Annotated[list[Seconds], AS_LIST] | Annotated[Literal["random"], AS_WORD],
            one_of('a list or "random"'),
        ]
        | None
    ) = None
    """The dwells of a run, for one or more whole cycles, or `"random"` to draw them. The default is
    the longest of each set.
    """
    modes: Annotated[list[ObserverModeSpec], Field(max_length=limits.MODES)] = []
    """The auxiliary modes. Without them, `tune` finds two."""


class SensorSpec(Table):
    """The range sensor, such as a radar. Without it a law sees the vehicle ahead exactly.

    If there are events, every law but `idm` gets a sensor with these defaults.
    """

    enabled: bool = True
    """With `false`, a parent's sensor is turned off."""
    rate: Annotated[float, Field(ge=0.1, le=FASTEST_SENSOR)] = 20.0
    """The number of readings a second."""
    delay: Annotated[float, Field(ge=0, le=10)] = 0.0
    """The age of a reading when it arrives, in s."""
    gap_error: NonNegative = 0.0
    """No reading of the gap is off by more than this, in m."""
    speed_error: NonNegative = 0.0
    """No reading of the speed ahead is off by more than this, in m/s."""
    errors: Literal["random", "worst"] = "random"
    """`random` draws errors evenly within the bounds. With `worst`, the gap reads long and the
    speed high by the whole bound.
    """
    range: Annotated[float, Field(gt=0, le=1e5)] | None = None
    """The sensor sees nothing further away than this, in m."""
    dropout: Share | None = None
    """The share of readings that are missed."""
    cut_ins: bool | None = None
    """With `false`, a jump in the readings is not taken for a new target. The default is `true`."""


class SafetySpec(Replaceable):
    """This table turns the safety filter on. It needs a `[sensor]` and `vehicles.max_braking`."""

    enabled: bool = True
    """With `false`, a parent's filter is turned off."""
    # The margin is positive, since a gap of zero is a collision.
    margin: Annotated[float, Field(ge=1e-3, le=limits.LARGEST)] = 0.5
    """The gap that the filter keeps, in m."""
    braking_ahead: Positive | None = None
    """The hardest that the vehicle ahead may brake, in m/s². The default is `vehicles.max_braking`,
    or a group's braking if that is harder.
    """


class MonitorSpec(Replaceable):
    """This table turns the monitor on. It needs a `[sensor]`."""

    enabled: bool = True
    """With `false`, a parent's monitor is turned off."""
    checks: Literal["all", "stamps"] | None = None
    """With `stamps`, it raises the alarm only when the link is out. The default is `all`."""


class FallbackSpec(Table):
    """A backup controller of your own, which drives during an alarm."""

    model: ClassName
    """The class, as `"module:Class"`."""
    parameters: Parameters | None = None
    """The fields of that class."""
