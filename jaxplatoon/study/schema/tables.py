"""The study file, format 1. `docs/study.md` describes each key."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxplatoon import limits
from jaxplatoon.study.schema.events import LANE_CHANGES, EventSpec, StandardsSpec
from jaxplatoon.study.schema.fields import (
    AS_LIST,
    AS_NUMBER,
    AS_TABLE,
    AS_WORD,
    ClassName,
    Count,
    Link,
    Matrix,
    NonNegative,
    Number,
    Parameters,
    Positive,
    Seconds,
    Share,
    Table,
    Triple,
    changes_to,
    class_or,
    one_of,
)
from jaxplatoon.study.schema.scenario import AttackSpec, CruiseSpec, LeaderSpec, Links
from jaxplatoon.study.schema.tuning import Distribution, TuneSpec

FORMAT = 1
FASTEST_SENSOR = 1e4
OPTIONAL_TABLES = (
    "radio",
    "sensor",
    "safety",
    "monitor",
    "uncertainty",
    "certify",
    "road",
    "standards",
)
Cycle = Annotated[list[Count], Field(min_length=1)]
Grade = Annotated[float, Field(ge=-0.5, le=0.5)]
DRIVERS = ("idm", "ovrv")
"""The laws that model other traffic."""
BASELINES = ("ploeg", "acc", *DRIVERS)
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
    followers: Annotated[int, Field(ge=1, le=limits.FOLLOWERS)] = 7
    lags: Annotated[list[Seconds], Field(min_length=1, max_length=limits.MODES)]
    headway: NonNegative
    standstill_gap: NonNegative = 5.0
    cruise_speed: NonNegative = 20.0
    predecessors: Count | None = None
    links: Annotated[list[Link], Field(max_length=limits.LINKS)] | None = None


class _Replaceable(Table):
    """`model` names a user's own class to take the built-in part's place."""

    model: ClassName | None = None
    parameters: Parameters | None = None


class VehiclesSpec(_Replaceable):
    length: NonNegative = 0.0
    max_acceleration: Positive | None = None
    max_braking: Positive | None = None
    reversing: bool = True
    actuator_delay: NonNegative = 0.0
    lag_factors: list[Annotated[float, Field(ge=0.01, le=100)]] = []
    gain: Annotated[float, Field(ge=0.01, le=100)] | None = None
    max_speed: Positive | None = None
    mass: Annotated[float, Field(ge=0.1, le=1e8)] | None = None
    drag_area: Annotated[float, Field(ge=0, le=100)] | None = None
    rolling_resistance: Annotated[float, Field(ge=0, le=0.5)] | None = None
    max_power: Positive | None = None
    load_compensation: Annotated[float, Field(ge=0, le=1)] | None = None
    slipstream: Literal["truck"] | None = None
    max_jerk: Positive | None = None
    tuned: list[Annotated[str, Field(pattern=r"^\w+$")]] | None = None


class RoadSpec(Table):
    """Positions count from where the leader starts."""

    grade: Annotated[
        Annotated[Grade, AS_NUMBER] | Annotated[list[Grade], AS_LIST],
        one_of("a number from -0.5 to 0.5 (0.04 is 4%), or a list of them"),
    ] = 0.0
    position: list[Number] | None = None

    @property
    def grades(self) -> list[float]:
        return self.grade if isinstance(self.grade, list) else [self.grade]


class RandomDwellSpec(Table):
    """Assumption 2: `average` is tau_a and `chatter` is N_0."""

    average: Seconds
    chatter: Annotated[float, Field(ge=1, le=1000)] = 1.0


class SwitchingSpec(Table):
    cycle: Cycle | None = None
    dwell: Annotated[
        Annotated[Seconds, AS_NUMBER]
        | Annotated[list[Seconds], AS_LIST]
        | Annotated[RandomDwellSpec, AS_TABLE],
        one_of("a number, a list, or { average = ..., chatter = ... }"),
    ] = 2.0
    per_vehicle: bool = False


class ControllerSpec(Table):
    law: Annotated[str, class_or("sum", "mean", *BASELINES)] = "sum"
    parameters: Parameters | None = None
    defence: Literal["observer", "none", "msr"] = "observer"
    gains: list[Triple] = []
    kp: Number = 0.2
    kd: Number = 0.7
    mode_delay: NonNegative = 0.0
    sampled: bool | None = None
    set_speed: Positive | None = None
    acceleration: Positive | None = None
    deceleration: Positive | None = None


class ObserverModeSpec(Table):
    A: Matrix
    B: Matrix
    C: Matrix
    Lz: Matrix | None = None
    Ly: Matrix | None = None
    Lx: Matrix | None = None


class ObserverSpec(_Replaceable):
    cycle: Cycle | None = None
    dwell_sets: list[Annotated[list[Seconds], Field(min_length=1)]] | None = None
    dwells: (
        Annotated[
            Annotated[list[Seconds], AS_LIST] | Annotated[Literal["random"], AS_WORD],
            one_of('a list or "random"'),
        ]
        | None
    ) = None
    modes: Annotated[list[ObserverModeSpec], Field(max_length=limits.MODES)] = []


class InitialSpec(Table):
    position: list[Number] = []
    speed: list[Number] = []
    acceleration: list[Number] = []


class NoiseSpec(Table):
    enabled: bool = False
    state: Annotated[list[NonNegative], Field(min_length=3, max_length=3)] = [0.02, 0.01, 0.005]
    auxiliary: list[NonNegative] | None = None
    period: Seconds = 0.02
    correlation_time: NonNegative = 0.05


class OutageSpec(Table):
    links: Links = "all"
    start: NonNegative
    end: NonNegative


class RadioSpec(Table):
    """A `[radio]` table switches the radio on, unless it says `enabled = false`."""

    enabled: bool = True
    rate: Annotated[float, Field(ge=0.1, le=1e5)] = 10.0
    delay: NonNegative = 0.0
    loss: Share = 0.0
    burst: Annotated[float, Field(ge=1, le=1e6)] | None = None
    outages: list[OutageSpec] = []
    message: Literal["cam", "bsm"] | None = None
    position_error: Annotated[float, Field(ge=0, le=100)] | None = None
    clock_error: Annotated[float, Field(ge=0, le=0.5)] | None = None


class SensorSpec(Table):
    """The on-board range sensor. No reading is off by more than its error bound."""

    enabled: bool = True
    rate: Annotated[float, Field(ge=0.1, le=FASTEST_SENSOR)] = 20.0
    delay: Annotated[float, Field(ge=0, le=10)] = 0.0
    gap_error: NonNegative = 0.0
    speed_error: NonNegative = 0.0
    errors: Literal["random", "worst"] = "random"
    range: Annotated[float, Field(gt=0, le=1e5)] | None = None
    dropout: Share | None = None
    cut_ins: bool | None = None


class SafetySpec(_Replaceable):
    enabled: bool = True
    # The margin is positive, since a gap of zero is a collision.
    margin: Annotated[float, Field(ge=1e-3, le=limits.LARGEST)] = 0.5
    braking_ahead: Positive | None = None


class MonitorSpec(_Replaceable):
    enabled: bool = True
    checks: Literal["all", "stamps"] | None = None


class FallbackSpec(Table):
    model: ClassName
    parameters: Parameters | None = None


class MetricSpec(FallbackSpec):
    """`weight` adds the metric's mean over the training runs to the loss of `tune`."""

    weight: Number | None = None


class UncertaintySpec(Table):
    """How far the true vehicle may be from the study's. `lag` and `gain` are shares."""

    lag: Annotated[float, Field(ge=0, lt=1)] = 0.0
    gain: Annotated[float, Field(ge=0, lt=1)] | None = None
    delay: Annotated[float, Field(ge=0, le=10)] | None = None
    disturbance: NonNegative | None = None


_Platoon = changes_to(PlatoonSpec, only=("lags", "headway", "standstill_gap"))
_Vehicles = changes_to(VehiclesSpec, but=("reversing", "lag_factors", "tuned"))
_Controller = changes_to(ControllerSpec, but=("mode_delay", "sampled"))
_Sensor = changes_to(SensorSpec, but=("rate", "delay", "errors", "cut_ins"))
_Safety, _Monitor, _Uncertainty = map(changes_to, (SafetySpec, MonitorSpec, UncertaintySpec))


class GroupSpec(Table):
    """Followers that differ from the rest. Its tables hold only the keys that differ."""

    followers: Annotated[list[Count], Field(min_length=1)]
    connected: bool = True
    platoon: _Platoon | None = None  # pyright: ignore[reportInvalidTypeForm]
    vehicles: _Vehicles | None = None  # pyright: ignore[reportInvalidTypeForm]
    controller: _Controller | None = None  # pyright: ignore[reportInvalidTypeForm]
    sensor: _Sensor | None = None  # pyright: ignore[reportInvalidTypeForm]
    safety: _Safety | None = None  # pyright: ignore[reportInvalidTypeForm]
    monitor: _Monitor | None = None  # pyright: ignore[reportInvalidTypeForm]
    uncertainty: _Uncertainty | None = None  # pyright: ignore[reportInvalidTypeForm]
    fallback: FallbackSpec | None = None

    def changes(self, table: str) -> dict[str, Any]:
        return {key: value for key, value in getattr(self, table) or () if value is not None}

    def applied_to(self, spec: "StudySpec") -> "StudySpec":
        """The study as it would be if all the followers were like these."""
        tables: dict[str, Any] = {"fleet": None, "fallback": self.fallback or spec.fallback}
        for name, kind in _CHANGED.items():
            if getattr(self, name) is None:
                continue
            changes, old = self.changes(name), getattr(spec, name) or kind()
            if any(
                changes.get(key, getattr(old, key, None)) != getattr(old, key, None)
                for key in ("law", "model")
            ):
                changes = {"parameters": None} | changes  # they were another class's
            if lags := changes.get("lags"):
                changes["lags"] = lags * (len(old.lags) // len(lags))
            is_switch = "enabled" in kind.model_fields
            tables[name] = old.model_copy(
                update={"enabled": True} | changes if is_switch else changes
            )
        return spec.model_copy(update=tables | ({} if self.connected else {"monitor": None}))


_CHANGED: dict[str, Any] = {
    "platoon": PlatoonSpec,
    "vehicles": VehiclesSpec,
    "controller": ControllerSpec,
    "sensor": SensorSpec,
    "safety": SafetySpec,
    "monitor": MonitorSpec,
    "uncertainty": UncertaintySpec,
}


class CertifySpec(Table):
    string_tolerance: NonNegative = 0.0


class RunSpec(Table):
    duration: Seconds | None = None
    output_step: Seconds = 0.02
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    method: Literal["auto", "tabulated", "gridded", "direct", "stepped", "adaptive"] = "auto"
    generator: Literal["numpy", "counter"] | None = None
    step: Seconds | None = None
    tolerance: Annotated[float, Field(ge=1e-13, le=1e-2)] = 1e-9


class StudySpec(Table):
    """A whole study. Its properties give the values whose defaults depend on other keys.

    A key that is newer than the first release defaults to None, so that it stays out of the
    digests in stored certificates and checkpoints.
    """

    format: Literal[1] = FORMAT
    platoon: PlatoonSpec
    vehicles: VehiclesSpec = VehiclesSpec()
    road: RoadSpec | None = None
    switching: SwitchingSpec = SwitchingSpec()
    controller: ControllerSpec = ControllerSpec()
    observer: ObserverSpec = ObserverSpec()
    initial: InitialSpec = InitialSpec()
    leader: LeaderSpec = CruiseSpec()
    attacks: Annotated[list[AttackSpec], Field(max_length=limits.ATTACKS)] = []
    noise: NoiseSpec = NoiseSpec()
    radio: RadioSpec | None = None
    sensor: SensorSpec | None = None
    safety: SafetySpec | None = None
    monitor: MonitorSpec | None = None
    fallback: FallbackSpec | None = None
    metrics: list[MetricSpec] | None = None
    uncertainty: UncertaintySpec | None = None
    fleet: Annotated[list[GroupSpec], Field(max_length=limits.GROUPS)] | None = None
    events: Annotated[list[EventSpec], Field(max_length=limits.EVENTS)] | None = None
    standards: StandardsSpec | None = None
    certify: CertifySpec | None = None
    run: RunSpec = RunSpec()
    vary: dict[str, Distribution] = {}
    tune: TuneSpec = TuneSpec()

    def reseeded(self, seed: int) -> "StudySpec":
        return self.model_copy(update={"run": self.run.model_copy(update={"seed": seed})})

    @property
    def variants(self) -> list["StudySpec"]:
        """This study without its groups, and then as it would be if all were like each group."""
        if not self.fleet:
            return [self]
        plain = self.model_copy(update={"fleet": None})
        return [plain, *(group.applied_to(plain) for group in self.fleet)]

    def of_follower(self, follower: int) -> "StudySpec":
        """As it would be if all the followers were like that one, from 1."""
        homes = (k for k, group in enumerate(self.fleet or [], 1) if follower in group.followers)
        return self.variants[next(homes, 0)]

    @property
    def links(self) -> list[tuple[int, int]]:
        """(receiver, sender), sorted."""
        if self.platoon.links is not None:
            return sorted((receiver, sender) for receiver, sender in self.platoon.links)
        reach = self.platoon.predecessors or 1
        followers = range(1, self.platoon.followers + 1)
        return [(i, j) for i in followers for j in range(max(i - reach, 0), i)]

    @property
    def is_chain(self) -> bool:
        """Whether each follower receives only from the vehicle ahead."""
        return all(receiver == sender + 1 for receiver, sender in self.links)

    @property
    def cycle(self) -> list[int]:
        return self.switching.cycle or list(range(1, len(self.platoon.lags) + 1))

    @property
    def auxiliary_cycle(self) -> list[int]:
        return self.observer.cycle or list(range(1, (len(self.observer.modes) or 2) + 1))

    @property
    def dwell_sets(self) -> list[list[float]]:
        return self.observer.dwell_sets or [[0.3, 0.35, 0.4] for _ in self.auxiliary_cycle]

    @property
    def auxiliary_dwells(self) -> list[float] | Literal["random"]:
        return self.observer.dwells or [max(dwells) for dwells in self.dwell_sets]

    @property
    def auxiliary_outputs(self) -> int:
        return len(self.observer.modes[0].C) if self.observer.modes else 3

    @property
    def auxiliary_noise(self) -> list[float]:
        """By default, output k is as noisy as component k of the state packet."""
        if self.noise.auxiliary is not None:
            return self.noise.auxiliary
        return [self.noise.state[min(k, 2)] for k in range(self.auxiliary_outputs)]

    @property
    def duration(self) -> float:
        if self.run.duration is not None:
            return self.run.duration
        return self.leader.time[-1] if self.leader.kind == "trace" else 35.0

    @property
    def cruise_speed(self) -> float:
        return self.leader.speed[0] if self.leader.kind == "trace" else self.platoon.cruise_speed

    @property
    def active_radio(self) -> RadioSpec | None:
        return self.radio if self.radio and self.radio.enabled else None

    @property
    def active_sensor(self) -> SensorSpec | None:
        """A controller meets events through a sensor, so with no table it has an ideal one."""
        if self.sensor is not None:
            return self.sensor if self.sensor.enabled else None
        kinds, is_human = {each.kind for each in self.events or []}, self.controller.law == "idm"
        is_needed = "sensor_outage" in kinds or (
            not is_human and not kinds.isdisjoint(LANE_CHANGES)
        )
        return SensorSpec() if is_needed else None

    @property
    def any_sensor(self) -> SensorSpec | None:
        """That of the first group that has one. All share its rate and its delay."""
        return next(filter(None, (each.active_sensor for each in self.variants)), None)

    @property
    def active_safety(self) -> SafetySpec | None:
        return self.safety if self.safety and self.safety.enabled else None

    @property
    def runs_monitor(self) -> bool:
        return self.monitor is not None and self.monitor.enabled

    @property
    def checks_stamps_only(self) -> bool:
        return (
            self.monitor is not None and self.monitor.checks == "stamps" and not self.monitor.model
        )

    @property
    def holds_commands(self) -> bool:
        return bool(self.active_safety or (self.controller.sampled and self.active_sensor))

    @property
    def gain_uncertainty(self) -> float:
        return (self.uncertainty and self.uncertainty.gain) or 0.0

    @property
    def delay_uncertainty(self) -> float:
        return (self.uncertainty and self.uncertainty.delay) or 0.0

    @property
    def has_road_load(self) -> bool:
        """Whether it has a road, or any key of a vehicle's load or power."""
        return bool(self.road) or any(getattr(self.vehicles, key) is not None for key in LOAD_KEYS)

    @property
    def draws_in_step(self) -> bool:
        return self.run.generator == "counter"

    @property
    def powertrain_gain(self) -> float:
        return self.vehicles.gain or 1.0

    @property
    def lag_uncertainty(self) -> float:
        return self.uncertainty.lag if self.uncertainty else 0.0

    @property
    def string_tolerance(self) -> float:
        return self.certify.string_tolerance if self.certify else 0.0

    @property
    def is_baseline(self) -> bool:
        return self.controller.law in BASELINES

    @property
    def has_own_law(self) -> bool:
        return ":" in (self.controller.law or "")

    @property
    def reads_sensor(self) -> bool:
        """Whether the law may. The paper's reads only its links."""
        return self.is_baseline or self.has_own_law

    @property
    def runs_estimator(self) -> bool:
        """Whether some follower does."""
        if self.active_radio and self.active_radio.message and self.observer.model is None:
            return False  # a standard message has no room for the observer's outputs
        return any(x.controller.defence == "observer" and not x.is_baseline for x in self.variants)

    @property
    def runs_observer(self) -> bool:
        """Whether the estimator is the paper's observer, and not a user's own."""
        return self.runs_estimator and self.observer.model is None
