"""Switching signals: the paper's sigma (powertrain) and rho (auxiliary system)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.signal import passed

NEVER = 1e9
"""A time past the end of any run. It is finite, so that differences of times stay finite."""


class Schedule(eqx.Module):
    """A right-continuous signal: `modes[k]` holds until `times[k]`. Spare times are `NEVER`."""

    times: Float[Array, "*signal switch"]
    modes: Int[Array, "*signal switch+1"]

    def mode_at(self, time: Float[Array, "*time"]) -> Int[Array, "*time"]:
        return jnp.asarray(self.modes)[passed(self.times, time)]

    def shares(
        self, start: Float[Array, "*time"], length: float, modes: int
    ) -> Float[Array, "*time mode"]:
        """The part of [start, start + length] spent in each mode, for steps that hold a switch."""
        index = jnp.searchsorted(self.times, start, side="right")
        following = jnp.append(self.times, NEVER)[index]
        before = jnp.clip((following - start) / length, 0.0, 1.0)[..., None]
        first = jax.nn.one_hot(self.modes[index], modes)
        last = jax.nn.one_hot(self.mode_at(start + length), modes)
        return before * first + (1 - before) * last
