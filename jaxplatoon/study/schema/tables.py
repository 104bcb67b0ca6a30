"""The study file, format 1. `docs/study.md` describes each key."""

from typing import Annotated, Literal

from pydantic import Field

from jaxplatoon import limits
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
    class_or,
    one_of,
)
from jaxplatoon.study.schema.scenario import AttackSpec, CruiseSpec, LeaderSpec, Links
from jaxplatoon.study.schema.tuning import Distribution, TuneSpec

FORMAT = 1
FASTEST_SENSOR = 1e4
OPTIONAL_TABLES = ("radio", "sensor", "safety", "monitor", "uncertainty", "certify", "road")
Cycle = Annotated[list[Count], Field(min_length=1)]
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
    law: Annotated[str, class_or("sum", "mean", "ploeg", "acc")] = "sum"
    parameters: Parameters | None = None
    defence: Literal["observer", "none", "msr"] = "observer"
    gains: list[Triple] = []
    kp: Number = 0.2
    kd: Number = 0.7
    mode_delay: NonNegative = 0.0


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


class SensorSpec(Table):
    """The on-board range sensor. No reading is off by more than its error bound."""

    enabled: bool = True
    rate: Annotated[float, Field(ge=0.1, le=FASTEST_SENSOR)] = 20.0
    delay: Annotated[float, Field(ge=0, le=10)] = 0.0
    gap_error: NonNegative = 0.0
    speed_error: NonNegative = 0.0
    errors: Literal["random", "worst"] = "random"


class SafetySpec(_Replaceable):
    enabled: bool = True
    # The margin is positive, since a gap of zero is a collision.
    margin: Annotated[float, Field(ge=1e-3, le=limits.LARGEST)] = 0.5
    braking_ahead: Positive | None = None


class MonitorSpec(_Replaceable):
    enabled: bool = True


class FallbackSpec(Table):
    model: ClassName
    parameters: Parameters | None = None


class MetricSpec(FallbackSpec):
    """`weight` adds the metric's mean over the training runs to the loss of `tune`."""

    weight: Number | None = None


class UncertaintySpec(Table):
    """Each follower's lag may lie anywhere within this share of its nominal value, and drift."""

    lag: Annotated[float, Field(ge=0, lt=1)] = 0.0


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
    certify: CertifySpec | None = None
    run: RunSpec = RunSpec()
    vary: dict[str, Distribution] = {}
    tune: TuneSpec = TuneSpec()

    def reseeded(self, seed: int) -> "StudySpec":
        return self.model_copy(update={"run": self.run.model_copy(update={"seed": seed})})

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
        """Whether each follower hears only the vehicle ahead."""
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
        return self.sensor if self.sensor and self.sensor.enabled else None

    @property
    def active_safety(self) -> SafetySpec | None:
        return self.safety if self.safety and self.safety.enabled else None

    @property
    def runs_monitor(self) -> bool:
        return self.monitor is not None and self.monitor.enabled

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
        return self.controller.law in ("ploeg", "acc")

    @property
    def has_own_law(self) -> bool:
        return ":" in (self.controller.law or "")

    @property
    def reads_sensor(self) -> bool:
        """Whether the law may. The paper's reads only its links."""
        return self.is_baseline or self.has_own_law

    @property
    def runs_estimator(self) -> bool:
        return self.controller.defence == "observer" and not self.is_baseline

    @property
    def runs_observer(self) -> bool:
        """Whether the estimator is the paper's observer, and not a user's own."""
        return self.runs_estimator and self.observer.model is None
