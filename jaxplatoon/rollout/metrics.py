"""The metrics, each defined once for runs, sweeps, tuning and reports."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


class Metrics(eqx.Module):
    """`docs/outputs.md` defines them. Means are over the output samples; extrema are the motion's.

    With no collision, `collision_time` is infinite and `collision_follower` is 0. With no alarm,
    `first_alarm_time` is infinite.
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

    def as_dict(self) -> dict[str, np.ndarray]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}


def squared_tracking_error(
    followers: Float[Array, "3 *axes"] | list[Array],
    leader: Float[Array, "3 *#axes"] | list[Array],
    time_gaps: Float[Array, "*#axes"],
) -> Float[Array, "*axes"]:
    """Of x_i - [s_0 - i (d + h v_0), v_0, a_0], from deviations. `time_gaps` is i h."""
    position = time_gaps * leader[1] + followers[0] - leader[0]
    return position**2 + (followers[1] - leader[1]) ** 2 + (followers[2] - leader[2]) ** 2
