"""The road, and a vehicle that feels its grade, the air and the limit on its power."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.constants import AIR_DENSITY, GRAVITY
from jaxplatoon.model.order import larger, smaller
from jaxplatoon.model.signal import entry, interval_of, safe_inverse
from jaxplatoon.model.vehicle import AbstractVehicle, Conditions, Surroundings

CORNER = 2.0
"""In m: how far to each side of a corner the grade is rounded, much as a wheelbase rounds it."""
CREEP_SPEED = 0.01
"""In m/s. Below it the limit on power is taken at this speed, where no command reaches it."""
NEAREST_GAP = 0.1
"""In m. Drag is taken at this gap in any that is shorter, or negative after a collision."""
TRUCK_DRAG = np.array(
    [[0.2241, 0.1369, 0.5016], [0.1522, 0.2111, 0.5260], [0.0726, 0.2842, 0.5794]]
)
"""a, b and c of a truck's drag ratio a gap^b + c (Hussein and Rakha, 2022): for a lone follower,
one with another behind it, and the last of several."""


class Road(eqx.Module):
    """The grade, as rise over run, on straight lines between positions. The end values extend."""

    position: Float[Array, " knot"]
    grade: Float[Array, " knot"]

    def grade_at(self, position: Float[Array, ""]) -> Float[Array, ""]:
        """Its corners are rounded. Its slope enters the vector field, which must not jump."""
        index = interval_of(self.position, position)
        index += 2 * position > entry(self.position, index) + entry(self.position, index + 1)
        before, corner, after = (entry(self, index + shift) for shift in (-1, 0, 1))
        spans = jnp.stack([corner.position - before.position, after.position - corner.position])
        rises = jnp.stack([corner.grade - before.grade, after.grade - corner.grade])
        (first, second), past = rises * safe_inverse(spans), position - corner.position
        reach = smaller(CORNER, smaller(*jnp.where(spans > 0, spans, jnp.inf)) / 2)
        rounded = jnp.where(past > reach, past, larger(past + reach, 0.0) ** 2 / (4 * reach))
        return corner.grade + first * past + (second - first) * rounded


class LoadedLag(AbstractVehicle):
    """dv/dt = p - r and tau dp/dt = min(K u + c r, P / m v) - p, where r is the road load.

    Both p and r are forces over the mass. Its state holds dv/dt, as every vehicle's does.

    Attributes:
        mass: in kg. It is None if the study has no drag and no limit on power, and gives none.
        drag_area: Cd A, in m².
        max_power: P at the wheels in W, or None.
        load_compensation: c, the share of the road load that an inner loop cancels.
    """

    mass: Float[Array, ""] | None
    drag_area: Float[Array, ""]
    rolling_resistance: Float[Array, ""]
    max_power: Float[Array, ""] | None
    load_compensation: Float[Array, ""]
    slipstream: Literal["truck"] | None = eqx.field(static=True)

    def drag_ratio(self, around: Surroundings) -> Float[Array, ""] | float:
        """Over the drag of a vehicle on its own."""
        if self.slipstream is None:
            return 1.0
        a, b, c = jnp.where(
            around.is_followed, TRUCK_DRAG[1], TRUCK_DRAG[2 * (around.followers > 1)]
        )
        return smaller(a * jnp.exp(b * jnp.log(larger(around.gap, NEAREST_GAP))) + c, 1.0)

    def road_load(self, speed: Float[Array, ""], around: Surroundings) -> Float[Array, ""]:
        drag = 0.0 if self.mass is None else AIR_DENSITY / 2 * self.drag_area / self.mass
        drag *= self.drag_ratio(around)
        cosine = 1 / jnp.sqrt(1 + around.grade**2)
        return drag * speed * abs(speed) + GRAVITY * cosine * (
            self.rolling_resistance + around.grade
        )

    def wheel_power(
        self, speed: Float[Array, ""], acceleration: Float[Array, ""], around: Surroundings
    ) -> Float[Array, ""]:
        """In W. It is negative under braking."""
        assert self.mass is not None
        return self.mass * (acceleration + self.road_load(speed, around)) * speed

    def vector_field(
        self, state: Float[Array, "3"], command: Float[Array, ""], conditions: Conditions
    ) -> Float[Array, "3"]:
        speed, around = conditions.speed, conditions.surroundings

        def load_after(time: Float[Array, ""]) -> Float[Array, ""]:
            return self.road_load(speed + time * state[2], around.after(time))

        load, load_rate = jax.jvp(load_after, (jnp.zeros(()),), (jnp.ones(()),))
        demand = conditions.gain * command + self.load_compensation * load
        if self.max_power is not None and self.mass is not None:
            demand = smaller(demand, self.max_power / (self.mass * larger(speed, CREEP_SPEED)))
        jerk = conditions.inverse_lag * (demand - load - state[2]) - load_rate
        return jnp.stack([state[1], state[2], jerk])
