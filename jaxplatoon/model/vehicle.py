"""Third-order vehicles with a switched powertrain lag."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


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
    reversing: bool = eqx.field(static=True)

    @property
    def cruise_gap(self) -> Float[Array, ""]:
        return self.standstill_gap + self.headway * self.cruise_speed

    def saturate(self, command: Float[Array, " follower"]) -> Float[Array, " follower"]:
        if self.limits is None:
            return command
        return jnp.clip(command, -self.limits.braking, self.limits.acceleration)

    def rate(
        self,
        mode: Float[Array, "#follower mode"],
        state: Float[Array, "follower 3"],
        command: Float[Array, " follower"],
    ) -> Float[Array, "follower 3"]:
        """dx/dt = A_p x + B_p u. `mode` is one-hot, or the share of a step spent in each mode."""
        inverse_lag = jnp.sum(mode / self.lags, axis=-1) / self.lag_factors
        _, speed, acceleration = self.hold_at_rest(state).T
        jerk = inverse_lag * (self.gain * command - acceleration)
        return jnp.stack([speed, acceleration, jerk], axis=-1)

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
