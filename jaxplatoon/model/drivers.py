"""Models of the other traffic: a human driver, and a commercial adaptive cruise control."""

from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.constants import FREE_SPEED, GRAVITY
from jaxplatoon.model.controller import AbstractLaw, Perception
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.order import larger
from jaxplatoon.model.vehicle import Platoon

NEAREST_GAP = 0.01
"""In m. A shorter gap, or a negative one after a collision, counts as this."""


class IntelligentDriver(AbstractLaw):
    """The intelligent driver model (IDM) of Treiber, Hennecke and Helbing.

    u = a (1 - (v / v0)⁴ - (s* / s)²), where s* = d + max(0, h v + v Δv / 2 sqrt(a b)), s is the gap
    and Δv the closing speed. v0 is the set speed. It never asks for more braking than 1 g.
    """

    uses_link: ClassVar[bool] = False
    is_eased: ClassVar[bool] = False
    acceleration: Float[Array, ""]
    deceleration: Float[Array, ""]

    def free_speed(self, platoon: Platoon) -> Float[Array, ""] | float:
        return FREE_SPEED if platoon.set_speed is None else platoon.set_speed

    def command(self, seen: Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        platoon, speed = seen.platoon, seen.platoon.cruise_speed + seen.own[1]
        gap = larger(platoon.cruise_gap + seen.ahead[0] - seen.own[0], NEAREST_GAP)
        scale = 0.5 / jnp.sqrt(self.acceleration * self.deceleration)
        time_gap = platoon.headway + (seen.own[1] - seen.ahead[1]) * scale
        wanted = platoon.standstill_gap + larger(speed * time_gap, 0.0)
        share = 1 - (speed * (1 / self.free_speed(platoon))) ** 4 - (wanted / gap) ** 2
        return larger(self.acceleration * share, -GRAVITY), jnp.zeros_like(seen.memory)


class CommercialAcc(AbstractLaw):
    """The optimal velocity model with relative velocity (OVRV): u = kp (s - d - h v) - kd Δv."""

    tunable: ClassVar[tuple[str, ...]] = ("kp", "kd")
    uses_link: ClassVar[bool] = False
    is_eased: ClassVar[bool] = False
    kp: Float[Array, ""]
    kd: Float[Array, ""]

    def rate_bound(self, platoon: Platoon, graph: Graph, xp: ModuleType = jnp) -> Any:
        """From the coefficients of tau s³ + s² + (kd + h kp) s + kp."""
        if type(self) is not CommercialAcc:
            return None
        lag = platoon.lags.min() * platoon.lag_factors.min()
        kp, kd = (platoon.gain * abs(gain) / lag for gain in (self.kp, self.kd))
        return xp.stack([1 / lag, (kd + platoon.headway * kp) ** 0.5, kp ** (1 / 3)]).max()

    def command(self, seen: Perception) -> tuple[Float[Array, ""], Float[Array, ""]]:
        gap, opening = seen.ahead[:2] - seen.own[:2]
        error = gap - seen.platoon.headway * seen.own[1]
        return self.kp * error + self.kd * opening, jnp.zeros_like(seen.memory)
