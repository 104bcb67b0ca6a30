"""The loop's delays and holds, as Padé approximants."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import matrix_balance
from scipy.signal import tf2ss

from jaxplatoon.model.study import Actuator, Members, Study

HIGHEST_ORDER = 8
"""Above this, the approximant's coefficients span too many digits to improve on it."""


class Pade(eqx.Module):
    """exp(-s T) as T dx/dt = A x + B u, y = C x + D u: one filter for each entry of a signal."""

    A: Float[np.ndarray, "order order"]
    B: Float[np.ndarray, " order"]
    C: Float[np.ndarray, " order"]
    D: Float[np.ndarray, ""]

    @staticmethod
    def of(order: int) -> "Pade":
        """q(-s) / q(s), where q has the coefficients (2n - k)! / (k! (n - k)!)."""
        q = np.array(
            [math.perm(2 * order - k, order) / math.factorial(k) for k in range(order + 1)]
        )
        A, B, C, D = tf2ss((q * (-1) ** np.arange(order + 1))[::-1], q[::-1])
        A, scaling = matrix_balance(A, permute=False)
        return Pade(A, B[:, 0] / np.diag(scaling), C[0] * np.diag(scaling), D[0, 0, ...])

    def __call__(
        self, delay: Float[Array, ""], state: Float[Array, "... order"], signal: Float[Array, "..."]
    ) -> tuple[Float[Array, "... order"], Float[Array, "..."]]:
        """The state's rate, and the delayed signal."""
        rate = (state @ self.A.T + signal[..., None] * self.B) / delay
        return rate, state @ self.C + self.D * signal


def mean_delays(study: Study) -> dict[str, float]:
    """In s, for each path that has one. A zero-order hold counts as half its period.

    A safety filter reads the law at the sensor's samples only, so the command is made from
    fresher signals than those that drive the law's own state. Theirs are the `sampled` paths.
    """
    radio, sensor, holds = study.radio, study.sensor, study.holding().any()
    delays = {_path_of(each): float(each.delay) for each in study.actuators()}
    if radio:
        delays["packet"] = float(radio.delay) + radio.period / 2
    if sensor:
        delays["reading"] = float(sensor.delay) + sensor.period / 2
    if sensor and holds:
        delays |= {"hold": sensor.period / 2, "sampled_reading": float(sensor.delay)}
    if sensor and holds and radio:
        delays["sampled_packet"] = _sampled_age(float(radio.delay), radio.period, sensor.period)
    return {path: delay for path, delay in delays.items() if delay > 1e-9}


def followers_on(study: Study, path: str) -> Members:
    """Those whose commands pass through that delay."""
    if path == "hold":
        return np.flatnonzero(study.holding())
    return np.sort(np.concatenate([x.members for x in study.actuators() if _path_of(x) == path]))


def _path_of(actuator: Actuator) -> str:
    return actuator.name.replace("_delay", "").replace(".", "_group")


def _sampled_age(delay: float, period: float, sample_period: float) -> float:
    """The mean age of the newest packet, at the multiples of `sample_period`."""
    # This count is a multiple of every short cycle in which the two clocks can meet again.
    times = sample_period * np.arange(math.lcm(*range(1, 11)))
    return float(np.mean(times - period * np.floor((times - delay) / period + 1e-9)))
