"""Switching signals: the paper's sigma (powertrain) and rho (auxiliary system)."""

import equinox as eqx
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
