"""The on-board range sensor, which no attack reaches."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.vehicle import Each, Motion, Platoon


class Reading(NamedTuple):
    """The gap, and the road speed of the vehicle ahead."""

    gap: Each
    speed: Each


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

    def error(self, index: Int[Array, "*step"]) -> Reading:
        """What that reading adds to its scene."""
        shares = self.errors[index % self.errors.shape[0]]
        return Reading(self.gap_error * shares[..., 0], self.speed_error * shares[..., 1])


def scene_of(platoon: Platoon, ahead: Motion, own: Motion) -> Reading:
    """What a sensor with no error would read."""
    return Reading(platoon.cruise_gap + ahead[0] - own[0], platoon.cruise_speed + ahead[1])


def ahead_of(
    platoon: Platoon, reading: Reading, own: Float[Array, "follower 3"]
) -> Float[Array, "follower 3"]:
    """The state of the vehicle ahead, as a reading shows it. It measures no acceleration."""
    gap, speed = reading
    position = own[:, 0] + gap - platoon.cruise_gap
    return jnp.stack([position, speed - platoon.cruise_speed, jnp.zeros_like(gap)], axis=-1)
