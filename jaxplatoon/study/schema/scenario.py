"""The tables of a study that say what happens to the platoon: leaders and attacks."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, Field

from jaxplatoon.study.schema.fields import (
    AS_ROWS,
    AS_WORD,
    ClassName,
    Link,
    NonNegative,
    Number,
    Parameters,
    Positive,
    Seconds,
    Table,
    Triple,
    one_of,
)

Links = Annotated[
    Annotated[Literal["all"], AS_WORD] | Annotated[list[Link], AS_ROWS],
    one_of('"all" or a list of [receiver, sender]'),
]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "d"]


def _is_wanted(value: Any) -> Any:
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(each, str | int | float) for each in values):
        raise ValueError("give the text or the number that the column holds, or a list of them")
    return value


Where = dict[str, Annotated[Any, AfterValidator(_is_wanted)]]


class CruiseSpec(Table):
    """The leader holds `platoon.cruise_speed`. This is the default."""

    kind: Literal["cruise"] = "cruise"


class SineLeaderSpec(Table):
    """The leader's speed swings about the cruise speed."""

    kind: Literal["sine"]
    amplitude: Number = 1.0
    """The swing in speed, in m/s."""
    omega: Positive = 0.5
    """Its frequency, in rad/s."""
    start: NonNegative = 0.0
    """When it begins, in s."""


class BrakeSpec(Table):
    """The leader brakes once."""

    kind: Literal["brake"]
    start: NonNegative = 10.0
    """When it begins, in s."""
    deceleration: Positive = 4.0
    """How hard it brakes, in m/s²."""
    speed_drop: Positive = 10.0
    """The speed that it sheds, in m/s. It is at most the cruise speed."""
    rise: NonNegative = 0.5
    """How long the brakes take to go on, and to come off, in s."""


class TraceSpec(Table):
    """The leader follows a recorded speed, along straight lines, and then holds the last.

    Reading the study replaces `file` and its settings by `time` and `speed`.
    """

    kind: Literal["trace"]
    file: str | None = None
    """The recording, relative to the study."""
    column: str | int | None = None
    """The speed's heading, or its column's number from 1."""
    time_column: str | int | None = None
    """The time's heading, or its column's number from 1."""
    unit: str | None = None
    """The speed's unit, if the file does not give it: `m/s`, `km/h`, `mph` or `ft/s`."""
    time_unit: TimeUnit | None = None
    """The time's unit, if the file does not give it and it is not seconds."""
    smoothing: NonNegative | None = None
    """The window of a centred moving average, in s. By default only a noisy speed is averaged, over
    1 or 2 s.
    """
    max_gap: Seconds | None = None
    """The longest gap between samples that is bridged, in s. The default is 5 s, or five usual
    steps if that is longer.
    """
    where: Where | None = None
    """Keeps the rows that hold these values, as in `{ vehicle_id = "lead" }`. A list allows any of
    its entries.
    """
    step: Seconds | None = None
    """The time between samples in s, for a file that has a counter or no time."""
    dbc: str | list[str] | None = None
    """The DBC file or files that decode a CAN log, relative to the study."""
    grade_column: str | int | None = None
    """The signal that gives the road's grade."""
    grade_unit: Literal["ratio", "%", "deg", "rad"] | None = None
    """That signal's unit, if the file does not give it."""
    time: list[NonNegative] = []
    """The times of samples that take the place of a file, in s. They rise from 0."""
    speed: list[Number] = []
    """The speeds at those times, in m/s."""


LeaderSpec = Annotated[
    CruiseSpec | SineLeaderSpec | BrakeSpec | TraceSpec, Field(discriminator="kind")
]


class _Window(Table):
    links: Links = "all"
    """The links that it acts on, as `[receiver, sender]`."""
    start: NonNegative = 0.0
    """When it begins, in s."""
    end: NonNegative | None = None
    """When it stops, at once, in s. By default it never does."""


class _Injection(_Window):
    link_growth: Number = 0.0
    """The attack on the links into follower i is scaled by 1 + link_growth · (i − 1)."""
    insider: bool | None = None
    """Whether the sender itself lies, so that the false state drives its auxiliary system too."""


class _Smooth(_Injection):
    rise: NonNegative = 2.0
    """How long the onset takes to go from 0 to 1, in s."""
    onset: Literal["quintic", "cubic"] = "quintic"
    """The polynomial that the onset follows."""
    auxiliary: list[Number] | None = None
    """The size of the same signal on each auxiliary output. The default is zero."""


class SineAttackSpec(_Smooth):
    """Adds a sine to the position, and its derivatives to the speed and the acceleration."""

    kind: Literal["sine"]
    amplitude: Number
    """The amplitude, in m."""
    omega: Number
    """The frequency, in rad/s."""


class RampAttackSpec(_Smooth):
    """Adds a ramp to the position, and its derivatives to the speed and the acceleration."""

    kind: Literal["ramp"]
    slope: Number
    """The slope, in m/s."""


class ConstantAttackSpec(_Smooth):
    """Adds an offset that sets in smoothly."""

    kind: Literal["constant"]
    state: Triple = [0.0, 0.0, 0.0]
    """The offsets of position, speed and acceleration."""


class StepAttackSpec(_Injection):
    """Adds an offset at once."""

    kind: Literal["step"]
    state: Triple = [0.0, 0.0, 0.0]
    """The offsets of position, speed and acceleration."""
    auxiliary: list[Number] | None = None
    """The offset of each auxiliary output. The default is zero."""


class RandomAttackSpec(_Injection):
    """Adds offsets that are drawn evenly, and anew for each link and period."""

    kind: Literal["random"]
    state: Triple = [0.0, 0.0, 0.0]
    """The bounds on the offsets of position, speed and acceleration."""
    least: Annotated[float, Field(ge=0, le=1)] | None = None
    """No offset is smaller than this share of its bound."""
    auxiliary: list[Number] | None = None
    """The bound for each auxiliary output. The default is zero."""
    period: Seconds = 0.1
    """The time between draws, in s."""


class RecordedAttackSpec(_Injection):
    """Adds recorded false data. Reading the study replaces `file` by `time` and `columns`."""

    kind: Literal["recorded"]
    file: str | None = None
    """A table of the false data, relative to the study."""
    time_unit: TimeUnit | None = None
    """The unit of its time, if it is not seconds."""
    time: list[NonNegative] = []
    """The times since `start` of samples that take the place of a file, in s."""
    columns: dict[str, list[Number]] = {}
    """The samples, by the names `position`, `speed`, `acceleration`, `auxiliary1` and so on. A name
    such as `speed_4_3` is for one link alone.
    """


class FreezeAttackSpec(_Window):
    """Repeats the packet of the time `start`."""

    kind: Literal["freeze"]


class ReplayAttackSpec(_Window):
    """Sends an earlier packet. Before time 0, that is the first one moved back at cruise speed."""

    kind: Literal["replay"]
    delay: Seconds
    """How much earlier, in s."""


class ScaleAttackSpec(_Window):
    """Multiplies the acceleration and the command."""

    kind: Literal["scale"]
    factor: Number = -1.0
    """What they are multiplied by."""
    when: Literal["always", "accelerating"] | None = None
    """With `accelerating`, it acts only while the sender speeds up."""


class RescaleAttackSpec(_Window):
    """Multiplies the whole packet, in the moving frame."""

    kind: Literal["rescale"]
    factor: Number
    """What it is multiplied by in the end."""
    rise: NonNegative = 2.0
    """How long the factor takes to move there from 1, in s."""


class OverwriteAttackSpec(_Window):
    """Sends a fixed speed, a fixed acceleration, or both."""

    kind: Literal["overwrite"]
    speed: Number | None = None
    """The speed over the road, in m/s."""
    acceleration: Number | None = None
    """The acceleration and the command, in m/s²."""


class ImpersonateAttackSpec(_Window):
    """Sends the packet of the nearest sender ahead. The leader's links stay honest."""

    kind: Literal["impersonate"]


class OwnAttackSpec(Table):
    """An attack of your own. The proofs take it to act everywhere and always."""

    kind: Literal["own"]
    model: ClassName
    """The class, as `"module:Class"`."""
    parameters: Parameters | None = None
    """The fields of that class, with its weights, start and end."""
    links: ClassVar[Literal["all"]] = "all"
    start: ClassVar[float] = 0.0
    end: ClassVar[None] = None


ForgerySpec = (
    FreezeAttackSpec
    | ReplayAttackSpec
    | ScaleAttackSpec
    | RescaleAttackSpec
    | OverwriteAttackSpec
    | ImpersonateAttackSpec
)
InjectionSpec = (
    SineAttackSpec
    | RampAttackSpec
    | ConstantAttackSpec
    | StepAttackSpec
    | RandomAttackSpec
    | RecordedAttackSpec
)
AttackSpec = Annotated[InjectionSpec | ForgerySpec | OwnAttackSpec, Field(discriminator="kind")]
