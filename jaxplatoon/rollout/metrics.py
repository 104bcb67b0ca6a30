"""The metrics, each defined once for runs, sweeps, tuning and reports."""

import dataclasses
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxplatoon.errors import InputError
from jaxplatoon.model.order import largest

AT_REST = 1e-6
"""In SI units. A smaller RMS acceleration, or closing speed over gap, is rounding and no motion."""


class Metrics(eqx.Module):
    """`docs/outputs.md` defines them. Means are over the output samples; extrema are the motion's.

    With no collision, `collision_time` is infinite and `collision_follower` is 0. With no alarm,
    `first_alarm_time` is infinite, and so is `min_time_to_collision` if no gap ever closes.
    """

    final_tracking_error: Float[Array, "*batch"]
    peak_tracking_error: Float[Array, "*batch"]
    rms_tracking_error: Float[Array, "*batch"]
    min_gap: Float[Array, "*batch"]
    rms_estimation_error: Float[Array, "*batch"]
    peak_acceleration: Float[Array, "*batch"]
    collision_time: Float[Array, "*batch"]
    collision_follower: Int[Array, "*batch"]
    intervention_share: Float[Array, "*batch"] | None = None
    alarms: Int[Array, "*batch"] | None = None
    first_alarm_time: Float[Array, "*batch"] | None = None
    rms_spacing_error: Float[Array, "*batch"] | None = None
    peak_spacing_error: Float[Array, "*batch"] | None = None
    amplification: Float[Array, "*batch"] | None = None
    min_time_to_collision: Float[Array, "*batch"] | None = None
    peak_jerk: Float[Array, "*batch"] | None = None

    @staticmethod
    def other_than(names: Iterable[str]) -> tuple[str, ...]:
        """Those that a run may leave out if it is asked for these. It always finds a collision."""
        known = [field.name for field in dataclasses.fields(Metrics)]
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"metrics: there is no {unknown[0]!r}. Choose from {', '.join(known)}."
            )
        return tuple(name for name in known if name not in names and "collision_" not in name)

    def as_dict(self) -> dict[str, np.ndarray]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def squared_tracking_error(
    followers: Float[Array, "3 *axes"] | list[Array],
    leader: Float[Array, "3 *#axes"] | list[Array],
    time_gaps: Float[Array, "*#axes"],
) -> Float[Array, "*axes"]:
    """Of x_i - [s_0 - i (d + h v_0), v_0, a_0], from deviations. `time_gaps` is i h."""
    position = time_gaps * leader[1] + followers[0] - leader[0]
    return position**2 + (followers[1] - leader[1]) ** 2 + (followers[2] - leader[2]) ** 2


def spacing_error(
    gap: Float[Array, "*axes"], speed: Float[Array, "*axes"], headway: Float[Array, "*#axes"]
) -> Float[Array, "*axes"]:
    """gap - d - h v, from the deviations of the gap and of the follower's speed."""
    return gap - headway * speed


def amplification(mean_squares: Float[Array, "vehicle *batch"]) -> Float[Array, "*batch"]:
    """The largest ratio of a follower's RMS acceleration to that of the vehicle ahead.

    A follower of a vehicle that never accelerates amplifies nothing, and counts as 0.
    """
    moves = ~(mean_squares[:-1] <= AT_REST**2)
    ratios = jnp.where(moves, mean_squares[1:] / jnp.where(moves, mean_squares[:-1], 1.0), 0.0)
    return safe_sqrt(largest(ratios, 0))


def closing_rate(
    gap: Float[Array, "*axes"], closing_speed: Float[Array, "*axes"]
) -> Float[Array, "*axes"]:
    """The inverse of the time to collision. It stays finite as a gap stops closing."""
    return closing_speed / jnp.where(gap > 0, gap, jnp.inf)


def time_to_collision(
    peak_closing_rate: Float[Array, "*batch"], min_gap: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The minimum of gap / closing speed. It is 0 after a collision."""
    closes = ~(peak_closing_rate <= AT_REST)
    time = jnp.where(closes, 1 / jnp.where(closes, peak_closing_rate, 1.0), jnp.inf)
    return jnp.where(min_gap <= 0, 0.0, time)
