"""Standard V2V messages, and the errors of each vehicle's position and clock."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Motions = Float[Array, "vehicle 3"]


class Standard(NamedTuple):
    """A message type. Neither has room for auxiliary outputs or a command.

    Attributes:
        resolution: of the position, speed and acceleration. 1e-7° of latitude is 11.1 mm.
        wrap: the time after which its stamp starts again, in s.
        is_triggered: whether it goes only after 4 m, a change of 0.5 m/s, or 1 s.
    """

    resolution: tuple[float, float, float]
    largest_acceleration: float
    wrap: float
    is_triggered: bool

    def rounded(self, motion: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
        """In road coordinates. The gradient is that of the motion itself, not of the staircase."""
        limit, step = (
            jnp.array([math.inf, math.inf, self.largest_acceleration]),
            jnp.array(self.resolution),
        )
        motion = jnp.where(
            abs(motion) > limit, jnp.sign(motion) * self.largest_acceleration, motion
        )
        # Off the half, since round numbers would tie there, and rounding errors would then decide.
        return motion + jax.lax.stop_gradient(jnp.floor(motion / step + 0.5001) * step - motion)

    def is_due(
        self,
        motion: Float[Array, "... 3"],
        last: Float[Array, "... 3"],
        waited: Float[Array, "..."],
    ) -> Bool[Array, "..."]:
        """`last` is the motion in the last message, which went `waited` ago."""
        change = abs(motion - last)
        has_changed = (change[..., 0] > 4.001) | (change[..., 1] > 0.501)
        return has_changed | (waited > 0.999) | (not self.is_triggered)


STANDARDS = {
    "cam": Standard((0.0111, 0.01, 0.1), 16.0, 65.536, True),
    "bsm": Standard((0.0111, 0.02, 0.01), 20.0, 60.0, False),
}
"""ETSI's cooperative awareness message, and SAE's basic safety message."""


class Drift(eqx.Module):
    """Each vehicle's errors of position and of time swing slowly between their bounds.

    Attributes:
        bounds: in m and in s.
        rates, phases: of the sines, in rad/s and rad.
    """

    bounds: Float[Array, "2"]
    rates: Float[Array, "2 vehicle"]
    phases: Float[Array, "2 vehicle"]

    def errors(self, time: Float[Array, ""]) -> Float[Array, "2 vehicle"]:
        return self.bounds[:, None] * jnp.sin(self.rates * time + self.phases)
