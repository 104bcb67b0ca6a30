"""Stops in which the brakes saturate: they are left out of the fit, and give the braking limit.

How brakes wind up and let go at their limit differs from car to car. In the fit, those few large
errors would outweigh all the rest of the log.
"""

import dataclasses
import math

import numpy as np
from scipy.optimize import least_squares

from synthesis.identification.estimate import Estimate, lasting
from synthesis.identification.experiment import LONGEST_DELAY, STEP, WINDOW, Experiment
from synthesis.identification.response import LEAST_LIMIT, Model, Response, Used

BRAKING_LIMITS = ("max_braking", "grip")
"""One ahead of the lag, and one after it."""
SATURATED_SHARE = 0.9
"""Commands are left out from this share of a limit, since a real one sets in gradually."""


@dataclasses.dataclass(frozen=True)
class Stops:
    """An experiment that still has them, and a first estimate of the limit on its command."""

    experiment: Experiment
    limit: float

    @staticmethod
    def shown_by(estimate: Estimate) -> "Stops | None":
        values = estimate.model.values
        if (reach := _reach(estimate.model)) == math.inf:
            return None
        # The stops pull the braking gain down, which would hide some of them.
        gain = max(values["gain"], values["braking_gain"])
        return Stops(estimate.response.experiment, reach / gain)

    @property
    def cells(self) -> np.ndarray:
        return self.experiment.command < -SATURATED_SHARE * self.limit

    def left_out(self) -> Experiment:
        """Without them, and without the time in which their commands may still be on the way."""
        trailing = np.convolve(self.cells, np.ones(round(LONGEST_DELAY / STEP)))
        return self.experiment.without("saturation", trailing[: self.cells.size] > 0)

    def sure_deceleration(self, estimate: Estimate) -> float:
        """The limit that fits the stops, less its doubt and the most that one falls short of it.

        `estimate` gives the dynamics, so a stop need not last until the brakes have settled.
        """
        response, model = Response(self.experiment, estimate.response.modes), estimate.model
        slow_load = estimate.misfit - estimate.residual
        measured = response.measured - np.interp(response.start, estimate.response.start, slow_load)
        stopping = self.cells[(response.end / STEP).astype(int)]
        stopping &= self.cells[(response.start / STEP).astype(int)]
        if not stopping.any():  # each is shorter than a window
            stopping = response.in_windows(self.cells.astype(float)) > 0

        def errors(limits: np.ndarray, names: tuple[str, ...]) -> Used:
            limited = model.without(*BRAKING_LIMITS).having(dict(zip(names, limits, strict=True)))
            return (measured - response(limited))[stopping]

        gain, fits = model.values["braking_gain"], []
        hardest = -float(measured[stopping].min())
        for start in (
            {"max_braking": self.limit},
            {"max_braking": 1.2 * max(self.limit, hardest / gain), "grip": 0.95 * hardest},
        ):
            found = least_squares(errors, list(start.values()), args=(tuple(start),), xtol=1e-4)
            fits.append((found, model.having(dict(zip(start, found.x.tolist(), strict=True)))))
        found, limited = min(fits, key=lambda each: each[0].cost)
        shortfall = lasting(estimate, found.fun).max(initial=0)
        independent = max(STEP * np.count_nonzero(self.cells) / WINDOW, 1)
        doubt = 3 * estimate.held_out_error / math.sqrt(independent)
        return max(_reach(limited) - float(shortfall) - doubt, LEAST_LIMIT)


def _reach(model: Model) -> float:
    before, after = (model.values.get(name, math.inf) for name in BRAKING_LIMITS)
    return min(model.values["braking_gain"] * before, after)
