"""A platoon, its design and a run, as one pytree."""

import dataclasses
import math
from collections.abc import Hashable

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
from jaxplatoon.model.observer import Observer
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.vehicle import Platoon


@dataclasses.dataclass(frozen=True)
class Run:
    """The figures that fix the sizes of a rollout's arrays.

    Attributes:
        stiffness: the fastest dynamics that the steps must resolve, in 1/s.
        bandwidth: the fastest attack or manoeuvre that they must resolve, in rad/s.
        lookback: the longest delay that the run must remember, in s.
        step: the longest Runge-Kutta step, if the user set one.
        tolerance: of the adaptive path.
    """

    duration: float
    output_step: float
    stiffness: float
    bandwidth: float
    lookback: float
    step: float | None
    tolerance: float
    method: str

    @property
    def samples(self) -> int:
        return math.floor(self.duration / self.output_step + 1e-9) + 1

    @property
    def end(self) -> float:
        return round((self.samples - 1) * self.output_step, 9)

    def output_times(self) -> Float[np.ndarray, " time"]:
        # Rounded as switches are, so that a sample that falls on one sees what follows it.
        return np.round(np.arange(self.samples) * self.output_step, 9)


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

    @property
    def injections(self) -> tuple[AbstractInjection, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, AbstractInjection))

    @property
    def forgeries(self) -> tuple[Forgery, ...]:
        return tuple(attack for attack in self.attacks if isinstance(attack, Forgery))

    @property
    def is_ode(self) -> bool:
        """Whether the loop is free of packets, delays and resets."""
        remembers = self.platoon.actuator_delay is not None or self.forgeries
        return self.radio is None and not remembers and self.platoon.reversing

    @property
    def is_linear(self) -> bool:
        """Whether the loop is linear between switches that the whole fleet makes together."""
        linear_law = self.controller.is_linear
        in_step = self.switching.times.ndim == 1 and self.mode_delay is None
        return self.is_ode and linear_law and in_step and self.platoon.limits is None

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        """Where the leader or an attack is not smooth."""
        return jnp.concatenate([signal.breakpoints() for signal in (self.leader, *self.injections)])

    def attack_sources(self, time: Float[Array, ""]) -> Float[Array, "source packet"]:
        empty = jnp.zeros((0, self.packet_size))
        return jnp.concatenate([empty, *(attack.sources(time) for attack in self.injections)])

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
