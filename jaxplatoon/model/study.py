"""A platoon, its design and a run, as one pytree."""

import dataclasses
import math
from collections.abc import Hashable, Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.channel import Noise, Radio
from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.leader import AbstractLeader
from jaxplatoon.model.monitor import Monitor
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.safety import SafetyFilter
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.sensor import RangeSensor
from jaxplatoon.model.vehicle import Platoon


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


class Study(eqx.Module):
    """Everything that a rollout depends on. Numbers are leaves; structure is static.

    Attributes:
        switching: the powertrain modes, for the fleet or with a row for each follower.
        mode_delay: how late the controller learns of a mode change, or None.
        observer: None when the defence is not the observer.
        initial: each follower's offset from equilibrium.
        source: the validated file that this came from. Rollouts never read it.
    """

    platoon: Platoon
    graph: Graph
    switching: Schedule
    controller: AbstractController
    mode_delay: Float[Array, ""] | None
    observer: Observer | None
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
    monitor: Monitor | None = None
    safety: SafetyFilter | None = None

    @property
    def injections(self) -> tuple[AbstractInjection, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, AbstractInjection))

    @property
    def forgeries(self) -> tuple[Forgery, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, Forgery))

    def named_attacks(self) -> dict[str, AbstractInjection | Forgery]:
        return {f"attacks.{number}": attack for number, attack in enumerate(self.attacks, 1)}

    @property
    def has_insider(self) -> bool:
        return any(attack.insider for attack in self.injections)

    def sampled_parts(self) -> list[str]:
        """In words, what makes the loop more than an ODE: whatever samples or remembers."""
        parts = {
            "packets": self.radio,
            "a range sensor": self.sensor,
            "an actuator delay": self.platoon.actuator_delay is not None,
            "frozen or replayed messages": any(each.recalls for each in self.forgeries),
        }
        return [words for words, is_on in parts.items() if is_on]

    def nonlinear_parts(self) -> list[str]:
        """In words, what keeps the loop from being the paper's linear one."""
        platoon = self.platoon
        parts = {
            "a law that is not linear state feedback": not self.controller.is_linear,
            "saturation": platoon.limits,
            "a speed limit": platoon.max_speed is not None,
            "vehicles that stop": not platoon.reversing,
            "a mode signal for each vehicle": self.switching.times.ndim > 1,
            "a controller that learns of modes late": self.mode_delay is not None,
            "forged messages": self.forgeries,
            "a sender that lies": self.has_insider,
        }
        return self.sampled_parts() + [words for words, is_on in parts.items() if is_on]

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

    def attack_sources(
        self, time: Float[Array, ""], skews: Mapping[str, float] | None = None
    ) -> Float[Array, "source packet"]:
        sources = [
            attack.sources(time - skews[name] if skews and name in skews else time)
            for name, attack in self.named_attacks().items()
            if isinstance(attack, AbstractInjection)
        ]
        return jnp.concatenate([jnp.zeros((0, self.packet_size)), *sources])

    def attack_weights(self) -> Float[Array, "source link"]:
        empty = jnp.zeros((0, len(self.graph.links)))
        return jnp.concatenate([empty, *(attack.weights for attack in self.injections)])

    def injection(self, time: Float[Array, ""]) -> Float[Array, "link packet"]:
        """What the attacks add to each link's packet."""
        return self.attack_weights().T @ self.attack_sources(time)

    def noise_at(self, time: Float[Array, ""]) -> Float[Array, "link packet"]:
        if self.noise is None:
            return jnp.zeros((len(self.graph.links), self.packet_size))
        return self.noise.line_at(time)[0]


def is_own(part: object) -> bool:
    """Whether its class is a user's. A subclass of ours may do anything, so it counts."""
    return not type(part).__module__.startswith("jaxplatoon.")
