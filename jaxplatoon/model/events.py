"""What other traffic, and faults on board, do to a platoon at set times."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.signal import AbstractSignal, safe_inverse


class AbstractEvent(AbstractSignal):
    """It is on from `start`."""

    start: Float[Array, ""]

    def is_on(self, time: Float[Array, ""]) -> Bool[Array, ""]:
        return time >= self.start

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return self.start[None]


class _Passing(AbstractEvent):
    """It concerns one follower, counted from 1, and is over at `end`."""

    end: Float[Array, ""]
    follower: Int[Array, ""]

    def is_on(self, time: Float[Array, ""]) -> Bool[Array, ""]:
        return (time >= self.start) & (time < self.end)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.stack([self.start, self.end])


class CutIn(_Passing):
    """A vehicle with no radio enters `gap` ahead of the follower, and holds its speed.

    From `braking_start`, or as it enters if that is later, it brakes to rest at `deceleration`.
    """

    gap: Float[Array, ""]
    speed: Float[Array, ""]
    deceleration: Float[Array, ""]
    braking_start: Float[Array, ""]

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.stack([self.start, self.end, self.braking_start])

    def motion(self, time: Float[Array, ""]) -> Float[Array, "3"]:
        """Over the road, from where it entered."""
        onset, braking = larger(self.start, self.braking_start), self.deceleration
        stop = jnp.where(braking > 0, self.speed * safe_inverse(braking), math.inf)
        slowing = smaller(larger(time - onset, 0.0), stop)
        distance = self.speed * (smaller(time, onset) - self.start + slowing)
        rate = -braking * ((time >= onset) & (time - onset < stop))
        return jnp.stack(
            [distance - braking * slowing**2 / 2, self.speed - braking * slowing, rate]
        )


class Obstacle(AbstractEvent):
    """Its rear stands at `position`, which counts from where the leader's front starts."""

    position: Float[Array, ""]

    def motion(self, time: Float[Array, ""]) -> Float[Array, "3"]:
        return jnp.zeros(3)


class CutOut(AbstractEvent):
    """The vehicle moves to an empty lane, and its radio stays on. The leader is vehicle 0."""

    vehicle: Int[Array, ""]


class SensorOutage(_Passing):
    """The follower's range sensor gives no readings."""


class Restart(AbstractEvent):
    """The follower's controller starts afresh."""

    follower: Int[Array, ""]


class Entry(eqx.Module):
    """Where a vehicle or an obstacle came into the lane. Until it has, these follow the platoon.

    Attributes:
        position: of its rear, on the road.
        is_behind: for each follower, whether it was behind that place.
        overlapped: whether there was no room for it.
    """

    has_happened: Bool[Array, ""]
    position: Float[Array, ""]
    is_behind: Bool[Array, " follower"]
    overlapped: Bool[Array, ""]

    @staticmethod
    def pending(followers: int) -> "Entry":
        no = jnp.array(False)
        return Entry(no, jnp.zeros(()), jnp.zeros(followers, bool), no)
