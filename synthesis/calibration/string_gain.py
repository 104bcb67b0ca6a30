"""How a fitted follower passes on a swing in its predecessor's speed, at each frequency."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.linearisation.linearise import linearise
from jaxplatoon.linearisation.system import Linearisation
from synthesis.calibration.fit import Fit
from synthesis.calibration.laws import Values, one_follower
from synthesis.calibration.recording import STEP

Curve = Float[np.ndarray, " omega"]

OMEGA = np.geomspace(0.005, 5.0, 300)
"""In rad/s."""
PADE_ORDER = 4


@dataclasses.dataclass(frozen=True)
class FrequencyResponse:
    """|G(jω)| at `OMEGA` about the follower's mean speed, with a 95% interval at each frequency.

    Attributes:
        settles: whether the follower's own loop is stable. If not, G is no steady response.
    """

    gain: Curve
    low: Curve
    high: Curve
    settles: bool

    @staticmethod
    def of(fit: Fit) -> "FrequencyResponse":
        gain = magnitude(fit, fit.values)
        # Straight lines join the predecessor's samples, which weakens a swing by this share.
        sampling = (OMEGA * STEP) ** 2 / 12
        spread = fit.spread(lambda values: magnitude(fit, values)) + sampling * gain
        settles = bool(np.real(_system(fit, fit.values).poles()).max() < 0)
        return FrequencyResponse(gain, (gain - spread).clip(0), gain + spread, settles)


def peak(curve: Curve) -> float:
    """A follower ends at its predecessor's speed, so |G(0)| = 1."""
    return max(float(curve.max()), 1.0)


def magnitude(fit: Fit, values: Values) -> Curve:
    return abs(_system(fit, values).frequency_response(OMEGA)[0, 0])


def _system(fit: Fit, values: Values) -> Linearisation:
    study = one_follower(fit.law, values, fit.following.mean_speed)
    return linearise(study, pade=PADE_ORDER)["acceleration_1", "leader_acceleration"]
