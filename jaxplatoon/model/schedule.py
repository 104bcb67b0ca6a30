"""Switching signals: the paper's sigma (powertrain) and rho (auxiliary system)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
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

    def repeating(
        self, duration: float
    ) -> tuple[Float[np.ndarray, " switch"], Int[np.ndarray, " place"]]:
        """The switches of one period, and the cycle of modes, for a signal that goes on for ever.

        Dwells that never repeat are taken for the whole cycles that outlast `duration`.
        """
        times, modes = np.asarray(self.times), np.asarray(self.modes)
        dwells = np.diff(times, prepend=0.0)

        def repeats(values: np.ndarray, shift: int) -> bool:
            return np.allclose(values[shift:], values[:-shift], rtol=0, atol=1e-8)

        places = next((k for k in range(1, modes.size) if repeats(modes, k)), modes.size)
        shifts = range(places, times.size // 2 + 1, places)
        laps = np.searchsorted(times[places - 1 :: places], duration, "right") + 1
        switches = next((k for k in shifts if repeats(dwells, k)), places * laps)
        return times[: min(switches, times.size - times.size % places)], modes[:places]
