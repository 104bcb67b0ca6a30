"""Each follower's spacing policy, and its place in steady cruising."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.order import larger

Values = Float[Array, "*follower"]
"""One number if the followers are alike."""
LEAST_ROOM = 0.01
"""Of 1 - (v / v0)⁴. At its desired speed a human driver would want an infinite gap."""


class Formation(eqx.Module):
    """The gap that a follower wants is (d + h v) / sqrt(1 - (v / v0)⁴), where v0 may be infinite.

    Attributes:
        cruise_gap: d + h v*. Deviations count from a platoon with these gaps.
        length_ahead: of the vehicle ahead of each.
        inverse_free_speed: 1 / v0, or None if every policy is a constant time gap.
    """

    cruise_speed: Float[Array, ""]
    cruise_gap: Values
    headway: Values
    length_ahead: Values
    inverse_free_speed: Values | None
    followers: int = eqx.field(static=True)

    def offsets(self) -> Float[Array, "vehicle 3"]:
        """Added to the deviations, they give each front bumper's state in the moving frame."""
        position = jnp.append(0.0, -self._running_sum(self.cruise_gap + self.length_ahead))
        return jnp.stack([position, *[jnp.zeros_like(position)] * 2], axis=-1)

    def extra_gap(self, speed: Values) -> Values:
        """What each wants beyond `cruise_gap`, at this deviation of the speed."""
        extra = self.headway * speed
        if self.inverse_free_speed is None:
            return extra
        room = larger(1 - ((self.cruise_speed + speed) * self.inverse_free_speed) ** 4, LEAST_ROOM)
        return extra + (self.cruise_gap + extra) * (jax.lax.rsqrt(room) - 1)

    def places(self, speed: Float[Array, ""]) -> Float[Array, " follower"]:
        """The deviations of position at which all are in equilibrium behind a leader at `speed`."""
        if self.inverse_free_speed is None:
            return -self._running_sum(self.headway) * speed
        return -self._running_sum(self.extra_gap(speed))

    def _running_sum(self, values: Values) -> Float[Array, " follower"]:
        return (
            jnp.cumsum(values) if jnp.ndim(values) else values * jnp.arange(1, self.followers + 1)
        )
