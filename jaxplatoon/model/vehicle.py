"""Third-order vehicles with a switched powertrain lag."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.order import larger, smaller

Each = Float[Array, "follower *batch"]
Motion = Sequence[Each] | Float[Array, "3 follower *batch"]
"""Position, speed and acceleration, as deviations from steady cruising.

What takes a `Motion` also runs a whole batch at once, if every leaf has that as its last axis.
"""


class Limits(eqx.Module):
    """Bounds on the command, in m/s², both positive."""

    acceleration: Float[Array, ""]
    braking: Float[Array, ""]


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
        ceiling = self.saturate(room / (2 * lag * self.gain))
        return jnp.where(command > ceiling, ceiling, command)

    def lag_range(self) -> tuple[Each, Each]:
        """The shortest and the longest lag that each follower can have."""
        shortest = self.lags.min(axis=0) * (1 - self.lag_uncertainty)
        longest = self.lags.max(axis=0) * (1 + self.lag_uncertainty)
        return shortest * self.lag_factors, longest * self.lag_factors

    def unconstrained(self) -> "Platoon":
        """Without saturation, the speed limit and standstill: linear in state and command."""
        return dataclasses.replace(self, limits=None, max_speed=None, reversing=True)

    def inverse_lag(self, mode: Float[Array, "#follower mode *batch"]) -> Each:
        """`mode` is one-hot."""
        return jnp.sum(mode / self.lags, axis=-self.lags.ndim) / self.lag_factors

    def jerk(
        self,
        inverse_lag: Each,
        acceleration: Each,
        command: Each,
        resting: Bool[Array, "follower *batch"] | None = None,
    ) -> Each:
        """From tau_p da/dt = K u - a. The brakes hold those that are `resting`."""
        jerk = inverse_lag * (self.gain * command - acceleration)
        if resting is None:
            return jerk
        return jnp.where(resting & (acceleration <= 0) & (jerk < 0), 0.0, jerk)

    def rate(
        self,
        mode: Float[Array, "#follower mode"],
        state: Float[Array, "follower 3"],
        command: Float[Array, " follower"],
    ) -> Float[Array, "follower 3"]:
        """dx/dt = A_p x + B_p u."""
        _, speed, acceleration = own = self.held(state.T)
        jerk = self.jerk(self.inverse_lag(mode), acceleration, command, self.resting(own))
        return jnp.stack([speed, acceleration, jerk], axis=-1)

    def resting(self, own: Motion) -> Bool[Array, "follower *batch"] | None:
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

    def frame_offsets(self) -> Float[Array, "vehicle 3"]:
        """Added to deviations, these give the paper's moving-frame states."""
        places = jnp.arange(self.lag_factors.shape[0] + 1)
        return jnp.outer(-places * (self.cruise_gap + self.length), jnp.array([1.0, 0.0, 0.0]))

    def frame(self, time: Float[Array, ""]) -> Float[Array, "3"]:
        """r_c(t). Added to moving-frame states, it gives road coordinates."""
        return self.cruise_speed * jnp.stack([time, 1.0, 0.0])
