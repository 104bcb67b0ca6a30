"""The on-board range sensor, which no attack reaches."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.vehicle import Platoon

Reading = Float[Array, "follower 2"]
"""The gap, and the road speed of the vehicle ahead."""


class RangeSensor(eqx.Module):
    """Reading k arrives at k * `period`, and is of the scene `delay` before that.

    Attributes:
        errors: each reading's errors, as shares of their bounds. The rows repeat.
    """

    delay: Float[Array, ""]
    gap_error: Float[Array, ""]
    speed_error: Float[Array, ""]
    errors: Float[Array, "reading follower 2"]
    period: float = eqx.field(static=True)

    def read(self, index: Int[Array, ""], scene: Reading) -> Reading:
        bounds = jnp.stack([self.gap_error, self.speed_error])
        return scene + bounds * self.errors[index % self.errors.shape[0]]


def scene_of(
    platoon: Platoon, ahead: Float[Array, "follower 3"], own: Float[Array, "follower 3"]
) -> Reading:
    """What a sensor with no error would read."""
    gap = platoon.cruise_gap + ahead[:, 0] - own[:, 0]
    return jnp.stack([gap, platoon.cruise_speed + ahead[:, 1]], axis=-1)


def ahead_of(
    platoon: Platoon, reading: Reading, own: Float[Array, "follower 3"]
) -> Float[Array, "follower 3"]:
    """The state of the vehicle ahead, as a reading shows it. It measures no acceleration."""
    gap, speed = reading.T
    position = own[:, 0] + gap - platoon.cruise_gap
    return jnp.stack([position, speed - platoon.cruise_speed, jnp.zeros_like(gap)], axis=-1)
