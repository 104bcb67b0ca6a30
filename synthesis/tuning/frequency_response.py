"""The frozen string gain of the platoon as studied, as a differentiable function of the gains.

With the mode frozen, a follower passes on the motion of the vehicle ahead through

    Γ(s) = e^{-θs} N(s) / D(s),    N = e^{-αs} k_heard · E(α) x(s),
                                   D = s² (τs + 1) / K - e^{-θs} k_own · x(s),

where x(s) = [1, s, s²], θ is the actuator delay, α the packet's age, and E(α) the receiver's
extrapolation. The rows k and the vehicle's coefficients come from differentiating the model.
This is a grid over frequency, which steers the tuner. The certificate decides.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxplatoon.model.controller import AbstractController
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.linear import carried_forward, law_slopes, vehicle_matrices
from jaxplatoon.model.vehicle import Platoon
from jaxplatoon.study.schema.tables import StudySpec

FREQUENCIES = np.concatenate(
    [
        np.geomspace(1e-3, 0.1, 12, False),
        np.geomspace(0.1, 30, 132, False),
        np.geomspace(30, 3e3, 16),
    ]
)
"""In rad/s. They are 4% apart where vehicles resonate."""
AGES = 5
"""How many packet ages stand for the range from a packet's arrival to the next one's."""


def _squared(value: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return value.real**2 + value.imag**2


class FrozenLink(eqx.Module):
    """One follower of a chain, over all the lags, delays and packet ages that the study allows.

    Attributes:
        platoon: its two followers have the least and the greatest lag factor.
        actuator: e^{-θs}, for each delay between a command and the powertrain.
        packets: e^{-αs} E(α) x(s), for each age.
    """

    platoon: Platoon
    actuator: Complex[np.ndarray, "delay frequency"]
    packets: Complex[np.ndarray, "age frequency 3"]

    @staticmethod
    def of(spec: StudySpec, platoon: Platoon) -> "FrozenLink":
        """`platoon` is the study's own. `spec` may have more followers."""
        count, spread = spec.platoon.followers, spec.lag_uncertainty
        factors = (spec.vehicles.lag_factors + [1.0] * count)[:count]
        ends = np.array([min(factors) * (1 - spread), max(factors) * (1 + spread)])
        radio, sensor, s = spec.active_radio, spec.active_sensor, 1j * FREQUENCIES
        # A command that is held acts from no time to a whole period later.
        holds = [0.0, 1 / sensor.rate] if sensor and spec.holds_commands else [0.0]
        delays = spec.vehicles.actuator_delay + np.array(holds)
        ages = radio.delay + np.linspace(0, 1 / radio.rate, AGES) if radio else np.zeros(1)
        carried = np.stack([carried_forward(age).T for age in ages])
        packets = np.exp(-np.outer(ages, s))[..., None] * (_powers() @ carried)
        pair = dataclasses.replace(platoon.unconstrained(), lag_factors=ends)
        return FrozenLink(pair, np.exp(-np.outer(delays, s)), packets)

    @property
    def is_ideal(self) -> bool:
        """Whether this is the paper's follower: no delay, no packets, and the nominal lags."""
        is_nominal = self.platoon.gain == 1 and (self.platoon.lag_factors == 1).all()
        return bool(is_nominal and (self.actuator == 1).all() and len(self.packets) == 1)

    def excess(
        self, controller: AbstractController, headway: Float[Array, ""]
    ) -> tuple[Float[Array, " mode"], Bool[Array, " mode"]]:
        """The peak of (|Γ|² - 1) (1 + 1 / (ωT)²) in each mode, and whether the mode is stable.

        |Γ(0)| is always 1, so the weight is what lets a margin be asked for at low frequency.
        T² = h D'(0) / D(0) makes the result change about as fast as the logarithm of the headway.
        """
        platoon, x = dataclasses.replace(self.platoon, headway=headway), jnp.asarray(_powers())
        law, jerk = law_slopes(controller, platoon, _PAIR), vehicle_matrices(platoon)[:, :, 2]
        own, heard = law.own[:, 0, 0], law.heard[:, 0, 0]
        vehicle = (x[:, 1] * x[:, 2] - jerk[..., :3] @ x.T) / jerk[..., 3:]
        loop = vehicle[:, :, None] - (own @ x.T)[:, None, None] * self.actuator
        # D is affine in the lag, so over a range of lags it is a segment of the complex plane.
        short, span = loop[:, 0], loop[:, 1] - loop[:, 0]
        share = jnp.clip(-(short * span.conj()).real / (_squared(span) + 1e-300), 0, 1)
        least = _squared(short + jax.lax.stop_gradient(share) * span).min(axis=1)
        greatest = _squared(jnp.matmul(self.packets, heard.T)).max(axis=0).T
        period_squared = abs(headway * own[:, 1:2] / own[:, :1])
        weighted = (greatest / least - 1) * (1 + 1 / (FREQUENCIES**2 * period_squared))
        return weighted.max(axis=1), _is_stable(loop).all(axis=(1, 2))

    def constraint(
        self, controller: AbstractController, headway: Float[Array, ""]
    ) -> Float[Array, " mode"]:
        """At most 0 in each mode that is stable and amplifies nothing."""
        excess, is_stable = self.excess(controller, headway)
        # Near an unstable pole the peak is unbounded, and would swamp every other gradient.
        return jnp.where(is_stable, jnp.arcsinh(excess), 10.0)


_PAIR = Graph(2, ((1, 0), (2, 1)))


def _powers() -> Complex[np.ndarray, "frequency 3"]:
    """x(jω)."""
    return (1j * FREQUENCIES[:, None]) ** np.arange(3)


def _is_stable(loop: Complex[Array, "*shape frequency"]) -> Bool[Array, "*shape"]:
    """Mikhailov's criterion: D(jω) starts on the positive real axis and turns by +3π/2.

    It then crosses the real axis anticlockwise once more than clockwise.
    """
    before, after = loop[..., :-1], loop[..., 1:]
    crosses = (before.imag > 0) != (after.imag > 0)
    turns = jnp.sum(crosses * jnp.sign((before.conj() * after).imag), axis=-1)
    return (loop[..., 0].real > 0) & (turns == (loop[..., 0].imag > 0))
