"""A platoon, its design and a run, as one pytree."""

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.channel import CounterNoise, Noise, Radio
from jaxplatoon.model.controller import AbstractController, AbstractLaw
from jaxplatoon.model.estimator import AbstractEstimator
from jaxplatoon.model.events import AbstractEvent, CutIn, CutOut, Obstacle, Restart
from jaxplatoon.model.fallback import AbstractFallback, SensorOnly, fallback_headway
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.formation import Formation
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.leader import AbstractLeader
from jaxplatoon.model.monitor import AbstractDetector, Watchdog
from jaxplatoon.model.observer import Auxiliary, Observer
from jaxplatoon.model.part import is_own
from jaxplatoon.model.road import LoadedLag, Road
from jaxplatoon.model.safety import AbstractSafetyFilter
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.sensor import RangeSensor
from jaxplatoon.model.vehicle import AbstractVehicle, Platoon

if TYPE_CHECKING:
    from jaxplatoon.rollout.metrics import AbstractMetric

Members = Int[np.ndarray, " member"]
"""Followers, counted from 0."""


@dataclasses.dataclass(frozen=True)
class Run:
    """The numbers that fix the sizes of a rollout's arrays.

    Attributes:
        stiffness: the fastest dynamics that the steps must resolve, in 1/s.
        vehicle_stiffness: the same without the observer, whose motion no metric follows.
        bandwidth: the fastest attack or manoeuvre that they must resolve, in rad/s.
        lookback: the longest delay that the run must remember, in s.
        longest_actuation: the longest actuator delay that the safety filter can plan for, in s.
        step: the longest step, if the user set one.
        tolerance: of diffrax's step-size controller.
    """

    BOUNDS: ClassVar = (
        "stiffness",
        "vehicle_stiffness",
        "bandwidth",
        "lookback",
        "longest_actuation",
    )
    """The fields of which a batch takes the largest."""

    duration: float
    output_step: float
    stiffness: float
    vehicle_stiffness: float
    bandwidth: float
    lookback: float
    longest_actuation: float
    step: float | None
    tolerance: float
    method: str

    @property
    def samples(self) -> int:
        return math.ceil((self.end - 1e-9) / self.output_step - 1e-9) + 1

    @property
    def end(self) -> float:
        return round(self.duration, 9)

    def output_times(self) -> Float[np.ndarray, " time"]:
        """Every `output_step`, and then the end of the run."""
        # Rounded as switches are, so that a sample that falls on one sees what follows it.
        return np.append(np.round(np.arange(self.samples - 1) * self.output_step, 9), self.end)


class Group(eqx.Module):
    """Followers, counted from 1, that differ from the rest. A part that is None is the study's.

    In a study with groups, every law must be an `AbstractLaw`.

    Attributes:
        platoon, sensor: the fields of the study's `platoon` and `sensor` that differ, by name.
        without: those of "monitor", "safety", "sensor" and "observer" that these followers lack.
        connected: whether they have a radio.
    """

    PARTS: ClassVar = ("controller", "vehicle", "monitor", "fallback", "safety")
    SHARED: ClassVar = ("cruise_speed", "lag_factors", "reversing", "period", "delay")
    """The fields of `platoon` and `sensor` that all the followers have in common."""

    followers: tuple[int, ...] = eqx.field(static=True, converter=tuple)
    controller: AbstractLaw | None = None
    vehicle: AbstractVehicle | None = None
    monitor: AbstractDetector | None = None
    fallback: AbstractFallback | None = None
    safety: AbstractSafetyFilter | None = None
    platoon: dict[str, Any] = dataclasses.field(default_factory=dict)
    sensor: dict[str, Any] = dataclasses.field(default_factory=dict)
    without: tuple[str, ...] = eqx.field(static=True, converter=tuple, default=())
    connected: bool = eqx.field(static=True, default=True)

    def applied_to(self, study: "Study") -> "Study":
        parts = {name: getattr(self, name) for name in self.PARTS}
        parts = {name: part for name, part in parts.items() if part is not None}
        for name in ("platoon", "sensor"):
            if (fields := getattr(self, name)) and getattr(study, name):
                parts[name] = dataclasses.replace(getattr(study, name), **fields)
        return dataclasses.replace(study, **parts | dict.fromkeys(self.without))


class Actuator(NamedTuple):
    """A group's delay, its name among the delays, and whether the commands that enter are held."""

    name: str
    delay: Float[Array, ""]
    members: Members
    is_held: bool


class Study(eqx.Module):
    """Everything that a rollout depends on. Numbers are leaves; structure is static.

    Attributes:
        switching: the powertrain modes, for the fleet or with a row for each follower.
        mode_delay: how late the controller learns of a mode change, or None.
        observer: the estimator on each link, or None.
        monitor: the detector, or None.
        vehicle, fallback: None stands for the built-in one.
        groups: followers whose parts differ from these.
        metrics: those to compute beside the built-in ones.
        road: its grade, or None if it is level.
        events: other traffic, and faults on board.
        is_sampled: whether followers with a sensor run their law only at its readings.
        hears_ahead: false in the studies of `by_group` whose followers hear nothing from ahead.
        initial: each follower's offset from equilibrium.
        source: the validated file that this came from. Rollouts never read it.
    """

    platoon: Platoon
    graph: Graph
    switching: Schedule
    controller: AbstractController
    mode_delay: Float[Array, ""] | None
    observer: AbstractEstimator | None
    auxiliary_switching: Schedule
    attacks: tuple[AbstractInjection | Forgery, ...]
    leader: AbstractLeader
    noise: Noise | None
    radio: Radio | None
    initial: Float[Array, "follower 3"]
    run: Run = eqx.field(static=True)
    packet_size: int = eqx.field(static=True)
    source: Hashable = eqx.field(static=True, default=None, repr=False)
    sensor: RangeSensor | None = None
    monitor: AbstractDetector | None = None
    safety: AbstractSafetyFilter | None = None
    vehicle: AbstractVehicle | None = None
    fallback: AbstractFallback | None = None
    groups: tuple[Group, ...] = ()
    metrics: tuple["AbstractMetric", ...] = ()
    road: Road | None = None
    events: tuple[AbstractEvent, ...] = ()
    is_sampled: bool = eqx.field(static=True, default=False)
    hears_ahead: bool = eqx.field(static=True, default=True)

    def variants(self) -> list[tuple[Members, "Study"]]:
        """Each group and then the rest, with the study as it would be if all were like them.

        It reads no number, so it serves for a tree of shapes too.
        """
        rest = np.arange(self.graph.followers)
        if not self.groups:
            return [(rest, self)]
        plain, groups = dataclasses.replace(self, groups=()), []
        for group in self.groups:
            members = np.array(group.followers, int) - 1
            groups.append((members, group.applied_to(plain)))
            rest = np.setdiff1d(rest, members)
        return [each for each in [*groups, (rest, plain)] if each[0].size]

    def by_group(self) -> list[tuple[Members, "Study"]]:
        """`variants`, with those apart that hear nothing from ahead, and so drive on the sensor."""
        if self.live_links is None:
            return self.variants()
        hears = self._has_radio()[:-1] & np.isin(
            np.arange(1, self.graph.followers + 1), self.graph.receivers[self.live_links]
        )
        groups = []
        for members, alike in self.variants():
            deaf = members[~hears[members]]
            groups += [(members[hears[members]], alike)] * bool(hears[members].any())
            groups += [(deaf, alike._on_sensor(deaf))] if deaf.size else []
        return groups

    def _on_sensor(self, members: Members) -> "Study":
        """A user's own law stays, since it is shown which of its links are dead."""
        deaf = dataclasses.replace(self, monitor=None, fallback=None, hears_ahead=False)
        if is_own(self.controller) or not self.controller.uses_link:
            return deaf
        headway = fallback_headway(self.platoon, self.sensor)[members].max()
        platoon = dataclasses.replace(self.platoon, headway=headway)
        return dataclasses.replace(deaf, controller=SensorOnly(), platoon=platoon)

    def _has_radio(self) -> Bool[np.ndarray, " vehicle"]:
        silent = [k for group in self.groups if not group.connected for k in group.followers]
        return ~np.isin(np.arange(self.graph.followers + 1), silent)

    @property
    def live_links(self) -> Bool[np.ndarray, " link"] | None:
        """Those with a radio at both ends, or None if all have."""
        if all(group.connected for group in self.groups):
            return None
        return self._has_radio()[self.graph.receivers] & self._has_radio()[self.graph.senders]

    def having(self, part: str) -> Bool[np.ndarray, " follower"]:
        """Which followers have that part, as in `having("safety")`."""
        found = np.zeros(self.graph.followers, bool)
        for members, alike in self.variants():
            found[members] = getattr(alike, part) is not None
        return found

    @property
    def holds(self) -> bool:
        """Whether each command is held from one reading to the next."""
        return self.safety is not None or (self.is_sampled and self.sensor is not None)

    def holding(self) -> Bool[np.ndarray, " follower"]:
        return self.having("safety") | (self.having("sensor") & self.is_sampled)

    def per_follower(self, read: Callable[["Study"], Any]) -> Float[Array, "*follower"]:
        """A number of each follower's study. With no groups it is one number."""
        if not self.groups:
            return jnp.asarray(read(self))
        groups, index = self.by_group(), np.zeros(self.graph.followers, int)
        for number, (members, _) in enumerate(groups):
            index[members] = number
        return jnp.stack([jnp.asarray(read(alike), float) for _, alike in groups])[index]

    def formation(self) -> Formation:
        def inverse_free_speed(alike: Study) -> Any:
            speed = alike.controller.free_speed(alike.platoon)
            return 0.0 if speed is None else 1 / speed

        length = self.per_follower(lambda alike: alike.platoon.length)
        return Formation(
            self.platoon.cruise_speed,
            self.per_follower(lambda alike: alike.platoon.cruise_gap),
            self.per_follower(lambda alike: alike.platoon.headway),
            jnp.append(self.platoon.length, length[:-1]) if self.groups else length,
            self.per_follower(inverse_free_speed) if self.has_humans else None,
            self.graph.followers,
        )

    def actuators(self) -> list[Actuator]:
        """Of the groups whose commands are delayed."""
        own = {
            group.followers[0] - 1: f"actuator_delay.{number}"
            for number, group in enumerate(self.groups, 1)
            if group.followers and "actuator_delay" in group.platoon
        }
        return [
            Actuator(own.get(members[0], "actuator_delay"), delay, members, alike.holds)
            for members, alike in self.variants()
            if (delay := alike.platoon.actuator_delay) is not None
        ]

    def require_runnable(self) -> None:
        """Raises an `InputError` if its parts do not fit together, so that none is ignored."""
        places = [place for group in self.groups for place in group.followers]
        for place in places:
            if places.count(place) > 1 or place not in range(1, self.graph.followers + 1):
                raise InputError(
                    f"groups: follower {place} is named twice, or is not in the platoon."
                )
        for group in self.groups:
            for name in set(Group.SHARED) & {*group.platoon, *group.sensor}:
                raise InputError(f"groups: {name} is the same for all the followers.")
        for _, alike in self.variants():
            if fault := self._fault_of(alike):
                raise InputError(fault)

    def _fault_of(self, group: "Study") -> str | None:
        law, estimator = type(group.controller), type(self.observer)
        if self.groups and law.__call__ is not AbstractLaw.__call__:
            return f"groups: {law.__name__} is for the whole platoon. Make it an AbstractLaw."
        if group.safety and not group.platoon.limits:
            return "A safety filter plans with the brakes' limit. Give vehicles.max_braking."
        if (group.monitor or group.safety) and not group.sensor:
            return "A monitor or a safety filter needs a range sensor. Add a [sensor] table."
        if group.monitor and not (self.graph.is_chain or isinstance(group.monitor, Watchdog)):
            return "A monitor needs each follower to receive only from the vehicle ahead."
        if group.fallback and not (group.monitor or self.monitor or group.has_traffic):
            return "A fallback runs only behind a monitor. Add a [monitor] table."
        if self.observer and not self.radio and type(self.observer).update is not Observer.update:
            return f"{estimator.__name__} runs on packets, and there are none. Add a [radio] table."
        if group.vehicle and type(self.platoon).rate is not Platoon.rate:
            return "The study has both a vehicle and a Platoon with a `rate` of its own. Keep one."
        if self.road and not group.vehicle:
            return "The paper's vehicle feels no grade. Load the study with its [road] table."
        return None

    @property
    def auxiliary(self) -> Auxiliary | None:
        """The system that each sender runs for the paper's observer."""
        return self.observer.auxiliary if isinstance(self.observer, Observer) else None

    @property
    def has_other_dynamics(self) -> bool:
        """Whether some vehicle is not the paper's, or the followers differ in their parts."""
        return self.vehicle is not None or is_own(self.platoon) or bool(self.groups)

    @property
    def has_masses(self) -> bool:
        """Whether every follower has one, and so has a power at its wheels."""
        vehicles = (alike.vehicle for _, alike in self.variants())
        return all(isinstance(each, LoadedLag) and each.mass is not None for each in vehicles)

    @property
    def has_humans(self) -> bool:
        """Whether some follower's spacing policy is not a constant time gap."""
        return any(x.controller.free_speed(x.platoon) is not None for _, x in self.variants())

    @property
    def has_lane_changes(self) -> bool:
        return any(isinstance(each, CutIn | CutOut | Obstacle) for each in self.events)

    @property
    def has_restarts(self) -> bool:
        return any(isinstance(each, Restart) for each in self.events)

    @property
    def has_traffic(self) -> bool:
        """Whether a sensor may lose its target or find another, so that it is tracked."""
        if self.sensor is None:
            return False
        limits = (
            self.sensor.range,
            self.sensor.dropout,
            self.platoon.set_speed,
            self.radio and self.radio.drift,
        )
        return bool(self.events) or any(each is not None for each in limits)

    @property
    def is_uniform(self) -> bool:
        """Whether each follower keeps the same constant time gap to the one before it."""
        return not (self.groups or self.has_humans or self.has_lane_changes)

    @property
    def slews(self) -> bool:
        """Whether some command is limited in its rate between readings."""
        return any(x.platoon.max_jerk is not None and not x.holds for _, x in self.variants())

    @property
    def injections(self) -> tuple[AbstractInjection, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, AbstractInjection))

    @property
    def forgeries(self) -> tuple[Forgery, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, Forgery))

    def named_attacks(self) -> dict[str, AbstractInjection | Forgery]:
        return {f"attacks.{number}": attack for number, attack in enumerate(self.attacks, 1)}

    def named_events(self) -> dict[str, AbstractEvent]:
        return {f"events.{number}": event for number, event in enumerate(self.events, 1)}

    @property
    def has_insider(self) -> bool:
        return any(attack.insider for attack in self.injections)

    def sampled_parts(self) -> list[str]:
        """In words, what makes the loop more than an ODE: whatever samples or remembers."""
        parts = {
            "packets": self.radio,
            "a range sensor": self.sensor,
            "an actuator delay": self.actuators(),
            "a jerk limit": self.slews,
            "events": self.events,
            "frozen or replayed messages": any(each.recalls for each in self.forgeries),
            "noise from the counter generator": isinstance(self.noise, CounterNoise),
        }
        return [words for words, is_on in parts.items() if is_on]

    def nonlinear_parts(self) -> list[str]:
        """In words, what keeps the loop from being the paper's linear one."""
        platoon = self.platoon
        parts = {
            "a law that is not linear state feedback": not self.controller.is_linear,
            "road load, a vehicle of your own, or groups": self.has_other_dynamics,
            "an estimator of your own": is_own(self.observer),
            "saturation": platoon.limits,
            "a speed limit": platoon.max_speed is not None or platoon.set_speed is not None,
            "vehicles that stop": not platoon.reversing,
            "a mode signal for each vehicle": self.switching.times.ndim > 1,
            "a controller that learns of modes late": self.mode_delay is not None,
            "forged messages": self.forgeries,
            "a sender that lies": self.has_insider,
        }
        return self.sampled_parts() + [words for words, is_on in parts.items() if is_on]

    @property
    def takes_long_steps(self) -> bool:
        """Between packets, a linear law's loop is linear but for its limits."""
        is_bounded = self.has_traffic or self.slews or self.platoon.set_speed is not None
        is_smooth = self.controller.is_linear and (self.holds or not is_bounded)
        return bool(self.radio) and is_smooth and not self.has_other_dynamics

    @property
    def is_ode(self) -> bool:
        """Whether the loop is free of sampling, delays and resets."""
        return not self.sampled_parts() and self.platoon.reversing

    @property
    def is_linear(self) -> bool:
        """Whether the loop is linear between switches that the whole fleet makes together."""
        return not self.nonlinear_parts()

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        """Where the leader or an attack is not smooth."""
        return jnp.concatenate([signal.breakpoints() for signal in (self.leader, *self.attacks)])

    def injection(self, time: Float[Array, ""]) -> Float[Array, "link packet"]:
        """What the attacks add to each link's packet."""
        silence = jnp.zeros((len(self.graph.links), self.packet_size))
        return sum((each.weights.T @ each.sources(time) for each in self.injections), silence)

    def noise_at(self, time: Float[Array, ""]) -> Float[Array, "link packet"]:
        if self.noise is None:
            return jnp.zeros((len(self.graph.links), self.packet_size))
        return self.noise.line_at(time)[1]
