"""A clock that may be read wrongly once, or be set, and a caller that may be late."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.codegen.outline import outlined

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
LARGEST_TIME = 1e12
"""In s. It keeps a packet's number a whole one in double precision."""
LONGEST_PAUSE = 2.5
"""In s. A reading that is further from the last is wild, until the next one bears it out."""
LATE = 1.5
"""In periods: the longest time between two steps that is no fault."""
ROLLING = 2.0
"""In m/s. Above it, the distance since the last step shows how long ago that was."""


class Clock(eqx.Module):
    """What a follower believes of the time.

    Attributes:
        time: the one that is believed, as of the last step.
        reading, position: as the last step was given them.
        was_outlier: whether that reading was wild.
        is_running: whether there has been a step.
    """

    time: Scalar
    reading: Scalar
    position: Scalar
    was_outlier: Flag
    is_running: Flag

    @staticmethod
    def is_time(time: Scalar) -> Flag:
        return abs(time) < LARGEST_TIME

    @staticmethod
    def at(time: Scalar) -> "Clock":
        time, no = jnp.where(Clock.is_time(time), time, 0.0), jnp.array(False)
        return Clock(time, time, jnp.zeros(()), no, no)

    def believed(self, reading: Scalar) -> Scalar:
        """Between two steps."""
        is_near = abs(reading - self.time) < LONGEST_PAUSE
        return jnp.where(
            jnp.where(self.is_running, is_near, Clock.is_time(reading)), reading, self.time
        )

    def skipped(self, period: float) -> "Clock":
        """After a step whose inputs were of no use."""
        return dataclasses.replace(self, time=self.time + period, reading=self.reading + period)

    @outlined("read_clock", "clock", "is_late", "leap", is_wide=True)
    def ticked(
        self, reading: Scalar, own: Float[Array, "3"], period: float
    ) -> tuple["Clock", Flag, Scalar]:
        """The clock at a step, whether the step is late, and by how much the clock has been set."""

        def is_one_period(elapsed: Scalar) -> Flag:
            return (elapsed > 0) & (elapsed <= LATE * period)

        elapsed, moved, step = reading - self.time, own[0] - self.position, own[1] * period
        is_steady = is_one_period(elapsed) | ~self.is_running
        is_set = ~is_steady & self.was_outlier & is_one_period(reading - self.reading)
        by_distance = jnp.where(own[1] > ROLLING, moved > 1.25 * step, elapsed < LONGEST_PAUSE)
        is_late = ~(is_steady | is_set) & (elapsed > 0) & (by_distance | self.was_outlier)
        is_believed = is_steady | is_set | is_late
        time = jnp.where(is_believed, reading, self.time + period)
        clock = Clock(time, reading, own[0], ~is_believed, jnp.array(True))
        return clock, is_late, jnp.where(is_set, elapsed - period, 0.0)
