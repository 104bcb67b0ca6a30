"""The study file as a whole, format 1. Its tables' docstrings make the reference of keys."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxplatoon import limits
from jaxplatoon.study.schema.events import LANE_CHANGES, EventSpec, StandardsSpec
from jaxplatoon.study.schema.fields import (
    Count,
    NonNegative,
    Number,
    Seconds,
    Table,
    changes_to,
)
from jaxplatoon.study.schema.links import NoiseSpec, RadioSpec
from jaxplatoon.study.schema.onboard import (
    BASELINES,
    ControllerSpec,
    FallbackSpec,
    MonitorSpec,
    ObserverSpec,
    SafetySpec,
    SensorSpec,
)
from jaxplatoon.study.schema.plant import (
    LOAD_KEYS,
    InitialSpec,
    PlatoonSpec,
    RoadSpec,
    SwitchingSpec,
    UncertaintySpec,
    VehiclesSpec,
)
from jaxplatoon.study.schema.scenario import AttackSpec, CruiseSpec, LeaderSpec
from jaxplatoon.study.schema.tuning import Distribution, TuneSpec

FORMAT = 1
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


class MetricSpec(FallbackSpec):
    """A metric of your own."""

    weight: Number | None = None
    """`tune` adds this times the metric's mean over the training runs to its loss. A negative
    weight rewards the metric.
    """


_Platoon = changes_to(PlatoonSpec, only=("lags", "headway", "standstill_gap"))
_Vehicles = changes_to(VehiclesSpec, but=("reversing", "lag_factors", "tuned"))
_Controller = changes_to(ControllerSpec, but=("mode_delay", "sampled"))
_Sensor = changes_to(SensorSpec, but=("rate", "delay", "errors", "cut_ins"))
_Safety, _Monitor, _Uncertainty = map(changes_to, (SafetySpec, MonitorSpec, UncertaintySpec))


class GroupSpec(Table):
    """Followers that differ from the rest. Its tables hold only the keys that differ."""

    followers: Annotated[list[Count], Field(min_length=1)]
    """Their numbers. A follower is in one group at most."""
    connected: bool = True
    """With `false`, they have no radios."""
    platoon: _Platoon | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold `headway`, `standstill_gap` and `lags`, with one lag for each mode or one for
    all.
    """
    vehicles: _Vehicles | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key but `reversing` and `lag_factors`."""
    controller: _Controller | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key but `mode_delay` and `sampled`. With no key but `set_speed`, the group
    follows the study's design and its tuning.
    """
    sensor: _Sensor | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key but `rate`, `delay`, `errors` and `cut_ins`."""
    safety: _Safety | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key of `[safety]`."""
    monitor: _Monitor | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key of `[monitor]`."""
    uncertainty: _Uncertainty | None = None  # pyright: ignore[reportInvalidTypeForm]
    """It may hold any key of `[uncertainty]`."""
    fallback: FallbackSpec | None = None
    """It may hold any key of `[fallback]`."""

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
    """What a certificate accepts."""

    string_tolerance: NonNegative = 0.0
    """A proved string gain of up to 1 plus this passes."""


class RunSpec(Table):
    """How the study is simulated."""

    duration: Seconds | None = None
    """The length of the run, in s. The default is 35 s, or the length of the leader's trace."""
    output_step: Seconds = 0.02
    """The time between output samples, in s. The last one is at `duration`."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of noise, losses, random schedules, random attacks and `[vary]`."""
    method: Literal["auto", "tabulated", "gridded", "direct", "stepped", "adaptive"] = "auto"
    """The integrator. `auto` and `stepped` take Runge–Kutta steps between events, and `adaptive` is
    diffrax with error control. The other three take only the paper's linear loop, in steps of at
    most 0.02 s.
    """
    generator: Literal["numpy", "counter"] | None = None
    """`numpy`, the default, draws random numbers into tables before the run. `counter` draws them
    within each step, which needs no memory and suits a GPU. A seed gives other draws under each.
    """
    step: Seconds | None = None
    """The integrator's longest step, in s. By default it follows from the dynamics."""
    tolerance: Annotated[float, Field(ge=1e-13, le=1e-2)] = 1e-9
    """The tolerance of `adaptive`."""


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
