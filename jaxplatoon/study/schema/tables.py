"""The study file, format 1. The docstrings here make the reference of keys."""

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


class _Replaceable(Table):
    """`model` names a user's own class to take the built-in part's place."""

    model: ClassName | None = None
    """A class of your own, as `"module:Class"`, which replaces the built-in part."""
    parameters: Parameters | None = None
    """The fields of that class. `--set` and `[vary]` reach each of them."""


class VehiclesSpec(_Replaceable):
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


class ObserverSpec(_Replaceable):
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


class InitialSpec(Table):
    """Offsets from equilibrium, with follower 1 first. Followers beyond a list have none."""

    position: list[Number] = []
    """The offsets of position, in m."""
    speed: list[Number] = []
    """The offsets of speed, in m/s."""
    acceleration: list[Number] = []
    """The initial accelerations, in m/s²."""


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


class SafetySpec(_Replaceable):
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


class MonitorSpec(_Replaceable):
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


class MetricSpec(FallbackSpec):
    """A metric of your own."""

    weight: Number | None = None
    """`tune` adds this times the metric's mean over the training runs to its loss. A negative
    weight rewards the metric.
    """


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
