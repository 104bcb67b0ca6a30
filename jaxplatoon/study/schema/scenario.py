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
    kind: Literal["cruise"] = "cruise"


class SineLeaderSpec(Table):
    kind: Literal["sine"]
    amplitude: Number = 1.0
    omega: Positive = 0.5
    start: NonNegative = 0.0


class BrakeSpec(Table):
    kind: Literal["brake"]
    start: NonNegative = 10.0
    deceleration: Positive = 4.0
    speed_drop: Positive = 10.0
    rise: NonNegative = 0.5


class TraceSpec(Table):
    """Reading the study replaces `file`, and the settings for it, by `time` and `speed`."""

    kind: Literal["trace"]
    file: str | None = None
    column: str | int | None = None
    time_column: str | int | None = None
    unit: str | None = None
    time_unit: TimeUnit | None = None
    smoothing: NonNegative | None = None
    max_gap: Seconds | None = None
    where: Where | None = None
    step: Seconds | None = None
    dbc: str | list[str] | None = None
    grade_column: str | int | None = None
    grade_unit: Literal["ratio", "%", "deg", "rad"] | None = None
    time: list[NonNegative] = []
    speed: list[Number] = []


LeaderSpec = Annotated[
    CruiseSpec | SineLeaderSpec | BrakeSpec | TraceSpec, Field(discriminator="kind")
]


class _Window(Table):
    links: Links = "all"
    start: NonNegative = 0.0
    end: NonNegative | None = None


class _Injection(_Window):
    link_growth: Number = 0.0
    insider: bool | None = None


class _Smooth(_Injection):
    rise: NonNegative = 2.0
    onset: Literal["quintic", "cubic"] = "quintic"
    auxiliary: list[Number] | None = None


class SineAttackSpec(_Smooth):
    kind: Literal["sine"]
    amplitude: Number
    omega: Number


class RampAttackSpec(_Smooth):
    kind: Literal["ramp"]
    slope: Number


class ConstantAttackSpec(_Smooth):
    kind: Literal["constant"]
    state: Triple = [0.0, 0.0, 0.0]


class StepAttackSpec(_Injection):
    kind: Literal["step"]
    state: Triple = [0.0, 0.0, 0.0]
    auxiliary: list[Number] | None = None


class RandomAttackSpec(_Injection):
    """Offsets drawn evenly within plus or minus `state` and `auxiliary`, anew each `period`.

    None is smaller than the share `least` of its bound.
    """

    kind: Literal["random"]
    state: Triple = [0.0, 0.0, 0.0]
    least: Annotated[float, Field(ge=0, le=1)] | None = None
    auxiliary: list[Number] | None = None
    period: Seconds = 0.1


class RecordedAttackSpec(_Injection):
    """Reading the study replaces `file` by `time` and `columns`."""

    kind: Literal["recorded"]
    file: str | None = None
    time_unit: TimeUnit | None = None
    time: list[NonNegative] = []
    columns: dict[str, list[Number]] = {}


class FreezeAttackSpec(_Window):
    kind: Literal["freeze"]


class ReplayAttackSpec(_Window):
    kind: Literal["replay"]
    delay: Seconds


class ScaleAttackSpec(_Window):
    kind: Literal["scale"]
    factor: Number = -1.0
    when: Literal["always", "accelerating"] | None = None


class RescaleAttackSpec(_Window):
    kind: Literal["rescale"]
    factor: Number
    rise: NonNegative = 2.0


class OverwriteAttackSpec(_Window):
    kind: Literal["overwrite"]
    speed: Number | None = None
    acceleration: Number | None = None


class ImpersonateAttackSpec(_Window):
    kind: Literal["impersonate"]


class OwnAttackSpec(Table):
    """Only its code knows where and when it acts, so it counts as acting everywhere, always."""

    kind: Literal["own"]
    model: ClassName
    parameters: Parameters | None = None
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
