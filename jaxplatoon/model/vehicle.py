"""Third-order vehicles with a switched powertrain lag."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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

    def saturate(self, command: Float[Array, " follower"]) -> Float[Array, " follower"]:
        if self.limits is None:
            return command
        return jnp.clip(command, -self.limits.braking, self.limits.acceleration)

    def governed(
        self, command: Float[Array, " follower"], state: Float[Array, "follower 3"]
    ) -> Float[Array, " follower"]:
        """Keeps K u <= (v_max - v - T a) / 2T, where T is lag plus delay. That is overdamped."""
        if self.max_speed is None:
            return command
        lag = self.lag_range()[1] + (0.0 if self.actuator_delay is None else self.actuator_delay)
        room = self.max_speed - self.cruise_speed - state[:, 1] - lag * state[:, 2]
        ceiling = self.saturate(room / (2 * lag * self.gain))
        return jnp.where(command > ceiling, ceiling, command)

    def lag_range(self) -> tuple[Float[Array, " follower"], Float[Array, " follower"]]:
        """The shortest and the longest lag that each follower can have."""
        shortest = self.lags.min() * (1 - self.lag_uncertainty)
        longest = self.lags.max() * (1 + self.lag_uncertainty)
        return shortest * self.lag_factors, longest * self.lag_factors

    def unconstrained(self) -> "Platoon":
        """Without saturation, the speed limit and standstill: linear in state and command."""
        return dataclasses.replace(self, limits=None, max_speed=None, reversing=True)

    def rate(
        self,
        mode: Float[Array, "#follower mode"],
        state: Float[Array, "follower 3"],
        command: Float[Array, " follower"],
        resting: Bool[Array, " follower"] | None = None,
    ) -> Float[Array, "follower 3"]:
        """dx/dt = A_p x + B_p u, from tau_p da/dt = K u - a. `mode` is one-hot.

        The brakes hold those that are `resting`. An integrator that locates stops says which
        those are; by default the state does.
        """
        inverse_lag = jnp.sum(mode / self.lags, axis=-1) / self.lag_factors
        if resting is None and not self.reversing:
            state, resting = self.hold_at_rest(state), self.is_resting(state)
        _, speed, acceleration = state.T
        jerk = inverse_lag * (self.gain * command - acceleration)
        if resting is not None:
            jerk = jnp.where(resting & (acceleration <= 0) & (jerk < 0), 0.0, jerk)
        return jnp.stack([speed, acceleration, jerk], axis=-1)

    def is_resting(self, state: Float[Array, "follower 3"]) -> Bool[Array, " follower"]:
        return (state[:, 1] <= -self.cruise_speed) & (state[:, 2] <= 0)

    def hold_at_rest(self, state: Float[Array, "follower 3"]) -> Float[Array, "follower 3"]:
        """Brakes stop a vehicle; they do not drive it backwards, unless `reversing` is on."""
        if self.reversing:
            return state
        position, speed, acceleration = state.T
        stopped = speed <= -self.cruise_speed
        speed = jnp.where(stopped, -self.cruise_speed, speed)
        acceleration = jnp.where(stopped & (acceleration < 0), 0.0, acceleration)
        return jnp.stack([position, speed, acceleration], axis=-1)

    def frame_offsets(self) -> Float[Array, "vehicle 3"]:
        """Added to deviations, these give the paper's moving-frame states."""
        places = jnp.arange(self.lag_factors.shape[0] + 1)
        return jnp.outer(-places * (self.cruise_gap + self.length), jnp.array([1.0, 0.0, 0.0]))

    def frame(self, time: Float[Array, ""]) -> Float[Array, "3"]:
        """r_c(t). Added to moving-frame states, it gives road coordinates."""
        return self.cruise_speed * jnp.stack([time, 1.0, 0.0])
