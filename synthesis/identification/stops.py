"""Stops in which the brakes saturate: they are left out of the fit, and give the braking limit.

How brakes wind up and let go at their limit differs from car to car. In the fit, those few large
errors would outweigh all the rest of the log.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from synthesis.identification.estimate import Estimate, fit, lasting
from synthesis.identification.experiment import (
    LEAST_SECONDS,
    LONGEST_DELAY,
    STEP,
    WINDOW,
    Cells,
    Experiment,
)
from synthesis.identification.response import LEAST_LIMIT, Model, Response, Used

BRAKING_LIMITS = ("max_braking", "grip")
"""One ahead of the lag, and one after it."""
SATURATED_SHARE = 0.9
"""Commands are left out from this share of a limit, since a real one sets in gradually."""
HARD_BRAKING = 3.0
"""In m/s². No tyres on a dry road give less."""
LEAST_SHORTFALL = 0.03
"""The share by which the hardest braking must lower the gain to count as saturated."""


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

    @staticmethod
    def leaping_past(estimate: Estimate) -> "Stops | None":
        """Emergency stops show no bend. They show as a lower gain than gentler braking has."""
        response, gain = estimate.response, estimate.model.values["braking_gain"]
        hardest = -float(response.command[~response.left_out].min())
        hard = Stops(response.experiment, hardest / 2)
        if hardest < HARD_BRAKING or not hard.can_be_left_out(response):
            return None
        gentle = fit(Response(hard.left_out(), response.modes), estimate.model)
        true_gain = gentle.interval("braking_gain", confidence=0.99)
        found = Stops(response.experiment, hardest * gain / true_gain.value)
        falls_short = gain < (1 - LEAST_SHORTFALL) * true_gain.low
        return found if falls_short and found.can_be_left_out(response) else None

    def can_be_left_out(self, response: Response) -> bool:
        """Whether that takes more from `response`, and leaves enough for a fit."""
        rest = self.left_out()
        usable = rest.usable
        return rest.seconds_in(usable) >= LEAST_SECONDS and 20 <= usable.sum() < response.start.size

    @property
    def cells(self) -> Cells:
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

        def errors(limits: Float[np.ndarray, " limit"], names: tuple[str, ...]) -> Used:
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
