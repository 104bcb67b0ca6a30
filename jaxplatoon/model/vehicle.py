"""Third-order vehicles with a switched powertrain lag."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.part import AbstractPart

Each = Float[Array, "*follower"]
Motion = Sequence[Each] | Float[Array, "3 *follower"]
"""Position, speed and acceleration, as deviations from steady cruising."""
NO_SET_SPEED = 1e6
"""In m/s. A set speed that may be given as the car drives has this value until it is."""


class Surroundings(eqx.Module):
    """The road under one follower, and the traffic around it.

    Attributes:
        grade, grade_rate: rise over run, and its rate in time as the follower drives on.
        gap, gap_rate: to the vehicle ahead, in m and m/s.
        is_followed: whether another vehicle is behind it.
        followers: how many the platoon has.
    """

    grade: Float[Array, "*follower"]
    grade_rate: Float[Array, "*follower"]
    gap: Float[Array, "*follower"]
    gap_rate: Float[Array, "*follower"]
    is_followed: Bool[Array, "*follower"]
    followers: int = eqx.field(static=True)

    def after(self, time: Float[Array, ""]) -> "Surroundings":
        """To the first order."""
        grade, gap = self.grade + time * self.grade_rate, self.gap + time * self.gap_rate
        return dataclasses.replace(self, grade=grade, gap=gap)


class Conditions(eqx.Module):
    """What a vehicle's dynamics may depend on, beside its state and its command.

    Attributes:
        speed: over the road, in m/s.
        mode: the powertrain's, one-hot.
        inverse_lag: 1 / tau for this vehicle in that mode, by the study's lags.
        gain: the study's `vehicles.gain`.
    """

    speed: Float[Array, ""]
    mode: Float[Array, " mode"]
    inverse_lag: Float[Array, ""]
    gain: Float[Array, ""]
    surroundings: Surroundings


class AbstractVehicle(AbstractPart):
    """The dynamics of one follower.

    Its state starts with its position, speed and acceleration, as deviations from steady
    cruising. The command that it gets has passed the limits and the actuator's delay, and its
    brakes hold it at rest. The safety filter plans with the study's lags and limits, so the margin
    holds only for a vehicle that keeps within those.
    """

    def initial_state(self, motion: Float[Array, "3"]) -> Float[Array, " state"]:
        """The motion, followed by any states of its own."""
        return motion

    @abstractmethod
    def vector_field(
        self, state: Float[Array, " state"], command: Float[Array, ""], conditions: Conditions
    ) -> Float[Array, " state"]:
        """The rate of the state."""


class SwitchedLag(AbstractVehicle):
    """The paper's vehicle: tau_p da/dt = K u - a."""

    def vector_field(
        self, state: Float[Array, "3"], command: Float[Array, ""], conditions: Conditions
    ) -> Float[Array, "3"]:
        jerk = conditions.inverse_lag * (conditions.gain * command - state[2])
        return jnp.stack([state[1], state[2], jerk])


class Limits(eqx.Module):
    """Bounds on the command, in m/s², both positive."""

    acceleration: Float[Array, ""]
    braking: Float[Array, ""]


class Uncertainty(eqx.Module):
    """How far the true vehicle may be from the nominal one. The safety filter allows for it.

    Attributes:
        gain: a share of the nominal gain.
        earlier, later: than the nominal delay, in s.
        push, drag: the most that a disturbance adds to K u, and takes from it, in m/s².
        speed_ceiling: the speed up to which those two bound the road load, in m/s.
    """

    gain: Float[Array, ""]
    earlier: Float[Array, ""]
    later: Float[Array, ""]
    push: Float[Array, ""]
    drag: Float[Array, ""]
    speed_ceiling: Float[Array, ""]


def highest_target(gain: Float[Array, ""], uncertainty: Uncertainty | None, command: Each) -> Each:
    """The most that a command can make the acceleration tend to."""
    if uncertainty is None:
        return gain * command
    return gain * (command + uncertainty.gain * abs(command)) + uncertainty.push


class Platoon(eqx.Module):
    """The followers and their spacing policy.

    Attributes:
        lags: tau_p, one for each powertrain mode.
        headway: h.
        standstill_gap: d, bumper to bumper.
        cruise_speed: v*, which is also the speed of the moving frame.
        lag_factors: what each follower's lags are multiplied by.
        actuator_delay: from a command to the powertrain, or None for no delay.
        gain: K, the steady acceleration over the command.
        lag_uncertainty: the share by which a true lag may differ. Runs use the nominal ones.
        set_speed: what a follower drives at with nothing ahead, and never asks to exceed.
        max_jerk: the limit on the rate of the law's command, in m/s³.
        uncertainty: beyond that of the lags, or None. Runs use the nominal vehicle.
    """

    lags: Float[Array, " mode"]
    headway: Float[Array, ""]
    standstill_gap: Float[Array, ""]
    cruise_speed: Float[Array, ""]
    length: Float[Array, ""]
    lag_factors: Float[Array, " follower"]
    limits: Limits | None
    actuator_delay: Float[Array, ""] | None
    gain: Float[Array, ""]
    max_speed: Float[Array, ""] | None
    lag_uncertainty: Float[Array, ""]
    reversing: bool = eqx.field(static=True)
    set_speed: Float[Array, ""] | None = None
    max_jerk: Float[Array, ""] | None = None
    uncertainty: Uncertainty | None = None

    @property
    def cruise_gap(self) -> Float[Array, ""]:
        return self.standstill_gap + self.headway * self.cruise_speed

    @property
    def dead_time(self) -> Float[Array, ""] | float:
        """The actuator's delay, which is 0 if there is none."""
        return 0.0 if self.actuator_delay is None else self.actuator_delay

    def saturate(self, command: Each) -> Each:
        if self.limits is None:
            return command
        return smaller(larger(command, -self.limits.braking), self.limits.acceleration)

    def governed(self, command: Each, own: Motion) -> Each:
        """Keeps K u <= (v_max - v - T a) / 2T, where T is lag plus delay. That is overdamped."""
        if self.max_speed is None:
            return command
        lag = self.lag_range()[1] + self.dead_time
        room = self.max_speed - self.cruise_speed - own[1] - lag * own[2]
        ceiling = self.saturate(room * (1 / (2 * lag * self.gain)))
        return jnp.where(command > ceiling, ceiling, command)

    def lag_range(self) -> tuple[Each, Each]:
        """The shortest and the longest lag that each follower can have."""
        shortest = self.lags.min() * (1 - self.lag_uncertainty)
        longest = self.lags.max() * (1 + self.lag_uncertainty)
        return shortest * self.lag_factors, longest * self.lag_factors

    def braking_range(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The steady deceleration that full braking is sure to give, and the most that it can."""
        assert self.limits is not None
        nominal, uncertainty = self.gain * self.limits.braking, self.uncertainty
        hardest = (
            nominal if uncertainty is None else nominal * (1 + uncertainty.gain) + uncertainty.drag
        )
        return -highest_target(self.gain, uncertainty, -self.limits.braking), hardest

    def unconstrained(self) -> "Platoon":
        """Without saturation, the speed limit and standstill: linear in state and command."""
        return dataclasses.replace(self, limits=None, max_speed=None, max_jerk=None, reversing=True)

    def conditions(
        self, mode: Float[Array, " mode"], speed: Float[Array, ""], around: Any = None
    ) -> Conditions:
        """Of a platoon that stands for one follower, whose `lag_factors` is one number."""
        inverse_lag = jnp.sum(mode * (1 / self.lags)) * (1 / self.lag_factors)
        return Conditions(self.cruise_speed + speed, mode, inverse_lag, self.gain, around)

    def rate(
        self,
        mode: Float[Array, "#follower mode"],
        state: Float[Array, "follower 3"],
        command: Float[Array, " follower"],
    ) -> Float[Array, "follower 3"]:
        """dx/dt = A_p x + B_p u. If a subclass overrides it, that is the followers' dynamics."""

        def one(factor: Array, mode: Array, state: Array, command: Array) -> Float[Array, "3"]:
            conditions = dataclasses.replace(self, lag_factors=factor).conditions(mode, state[1])
            return SwitchedLag().vector_field(state, command, conditions)

        state, modes = self.hold_at_rest(state), jnp.broadcast_to(mode, (len(state), mode.shape[1]))
        rates = jax.vmap(one)(jnp.asarray(self.lag_factors), modes, state, command)
        return self.braked(rates, state, self.resting(state.T))

    def braked(
        self,
        rate: Float[Array, "follower 3"],
        state: Float[Array, "follower 3"],
        resting: Bool[Array, " follower"] | None,
    ) -> Float[Array, "follower 3"]:
        """The brakes hold those that are `resting`."""
        if resting is None:
            return rate
        speed, acceleration, jerk = rate.T
        acceleration = jnp.where(resting & (acceleration < 0), 0.0, acceleration)
        jerk = jnp.where(resting & (state[:, 2] <= 0) & (jerk < 0), 0.0, jerk)
        return jnp.stack([speed, acceleration, jerk], axis=-1)

    def resting(self, own: Motion) -> Bool[Array, "*follower"] | None:
        """Those that stand still, or None if vehicles may reverse."""
        return None if self.reversing else (own[1] <= -self.cruise_speed) & (own[2] <= 0)

    def held(self, own: Motion) -> list[Each]:
        """Brakes stop a vehicle; they do not drive it backwards, unless `reversing` is on."""
        position, speed, acceleration = own
        if not self.reversing:
            stopped = speed <= -self.cruise_speed
            speed = jnp.where(stopped, -self.cruise_speed, speed)
            acceleration = jnp.where(stopped & (acceleration < 0), 0.0, acceleration)
        return [position, speed, acceleration]

    def hold_at_rest(self, state: Float[Array, "follower 3"]) -> Float[Array, "follower 3"]:
        return state if self.reversing else jnp.stack(self.held(state.T), axis=-1)

    def frame_offset(self, place: Int[Array, "*vehicle"] | int) -> Float[Array, "*vehicle 3"]:
        """Added to a vehicle's deviations, it gives the paper's moving-frame state."""
        position = -jnp.asarray(place) * (self.cruise_gap + self.length)
        return jnp.stack([position, *[jnp.zeros_like(position)] * 2], axis=-1)

    def frame_offsets(self) -> Float[Array, "vehicle 3"]:
        """For followers that are all alike. `Formation.offsets` is for any."""
        return self.frame_offset(jnp.arange(self.lag_factors.shape[0] + 1))

    def frame(self, time: Float[Array, ""]) -> Float[Array, "3"]:
        """r_c(t). Added to moving-frame states, it gives road coordinates."""
        return self.cruise_speed * jnp.stack([time, 1.0, 0.0])
