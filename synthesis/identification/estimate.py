"""Output-error least squares, with cross-validation and intervals from the same refits."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy.ndimage import median_filter
from scipy.optimize import least_squares, lsq_linear
from scipy.special import stdtrit

from synthesis.identification.experiment import WINDOW
from synthesis.identification.response import Model, Response, Used, search_range
from synthesis.identification.slow_load import Columns

Parameters = Float[np.ndarray, " parameter"]
Jacobian = Float[np.ndarray, "used parameter"]
Covariance = Float[np.ndarray, "parameter parameter"]

FOLDS = 8
CONFIDENCE = 0.95
OUTLIER = 0.3
"""In m/s². Larger errors count in proportion and not squared, so a glitch pulls little."""
LEAST_NOISE = 1e-3
"""In m/s². Even a log with no noise does not fix what its command never excites."""
LASTING = 1.0
"""In seconds. A median over this long removes noise and glitches, and keeps what lasts."""
_NUDGE = 1e-6


@dataclasses.dataclass(frozen=True)
class Interval:
    """An estimate and its confidence interval, which is of 95% unless it is said otherwise."""

    value: float
    low: float
    high: float

    @property
    def spread(self) -> float:
        return max(self.high - self.value, self.value - self.low)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A fitted model.

    Attributes:
        misfit: measured less predicted, with the slow load still in it.
    """

    response: Response
    model: Model
    misfit: Used

    def without_slow_load(self, values: Columns) -> Columns:
        return self.response.slow_load.removed(values, self.model.knot_spacing)

    @functools.cached_property
    def residual(self) -> Used:
        return self.without_slow_load(self.misfit)

    @functools.cached_property
    def sensitivity(self) -> Jacobian:
        """Of the response, with the slow load held."""
        return _sensitivity(self.response, self.model, self.response.measured - self.misfit)

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        return self.without_slow_load(self.sensitivity)

    @property
    def fitted_error(self) -> float:
        return rms(self.residual)

    @property
    def held_out_residual(self) -> Used:
        """Of each window, under a fit that did not see it."""
        return self._refits[0]

    @property
    def held_out_error(self) -> float:
        return rms(self.held_out_residual)

    def interval(
        self, *names: str, least: float = -np.inf, confidence: float = CONFIDENCE
    ) -> Interval:
        """Of the sum of these parameters."""
        value = sum(self.model.values[name] for name in names)
        spread = self.spread(dict.fromkeys(names, 1.0), confidence)
        if any(name.endswith("delay") for name in names):
            spread += self.response.experiment.timing_doubt
        return Interval(value, max(value - spread, least), value + spread)

    def spread(self, weights: Mapping[str, float], confidence: float = CONFIDENCE) -> float:
        """Of a weighted sum of parameters, by whichever covariance makes it wider."""
        row = np.array([weights.get(name, 0.0) for name in self.model.values])
        variance = max(0, *(row @ covariance @ row for covariance in self._covariances))
        return float(stdtrit(FOLDS - 1, (1 + confidence) / 2) * np.sqrt(variance))

    def is_at(self, name: str, bound: float) -> bool:
        return abs(self.model.values[name] - bound) <= max(0.01 * bound, 1e-3)

    @functools.cached_property
    def _covariances(self) -> tuple[Covariance, Covariance]:
        jackknife = (FOLDS - 1) * np.cov(self._refits[1].T, bias=True)
        return jackknife, _gauss_newton_covariance(self.jacobian, self.residual)

    @functools.cached_property
    def _refits(self) -> tuple[Used, Float[np.ndarray, "fold parameter"]]:
        """Leaves out each of `FOLDS` stretches in turn. A refit is one Gauss-Newton step."""
        start, end = self.response.start, self.response.end
        weight = (1 + (self.residual / OUTLIER) ** 2) ** -0.25
        rows = weight[:, None] * np.column_stack([self.jacobian, self.residual])
        room = tuple(_bounds(self.model) - _vector(self.model))
        # What only the stretch left out excites stays where it is.
        anchor = 1e-3 * np.eye(rows.shape[1] - 1, rows.shape[1])
        held_out, steps = self.residual.copy(), []
        for fold in np.array_split(np.arange(start.size), FOLDS):
            seen = (end < start[fold[0]] - WINDOW) | (start > end[fold[-1]] + WINDOW)
            reduced = np.asarray(np.linalg.qr(np.vstack([rows[seen], anchor]), mode="r"))
            steps.append(lsq_linear(reduced[:, :-1], reduced[:, -1], room, method="bvls").x)
            held_out[fold] -= self.jacobian[fold] @ steps[-1]
        return held_out, np.array(steps)


def rms(values: Used) -> float:
    return float(np.sqrt(np.mean(values**2)))


def lasting(estimate: Estimate, values: Used) -> Used:
    step = float(np.median(np.diff(estimate.response.start)))
    return median_filter(values, 2 * round(LASTING / step / 2) + 1, mode="mirror")


def fit(response: Response, start: Model) -> Estimate:
    """The values of the terms that `start` has."""

    @functools.lru_cache(maxsize=1)
    def at(point: bytes) -> tuple[Model, Used]:
        model = start.having(dict(zip(start.values, np.frombuffer(point).tolist(), strict=True)))
        return model, response(model)

    removed = functools.partial(response.slow_load.removed, spacing=start.knot_spacing)
    bounds = _bounds(start)
    solution = least_squares(
        lambda point: removed(at(point.tobytes())[1] - response.measured),
        _vector(start).clip(*bounds),
        lambda point: removed(_sensitivity(response, *at(point.tobytes()))),  # pyright: ignore
        bounds=tuple(bounds),
        loss="soft_l1",
        f_scale=OUTLIER,
        ftol=1e-5,
        xtol=1e-5,
        max_nfev=40,
    )
    model, predicted = at(solution.x.tobytes())
    return Estimate(response, model, response.measured - predicted)


def _vector(model: Model) -> Parameters:
    return np.array(list(model.values.values()))


def _bounds(model: Model) -> Float[np.ndarray, "2 parameter"]:
    return np.array([search_range(name) for name in model.values]).T


def _sensitivity(response: Response, model: Model, predicted: Used) -> Jacobian:
    """By differences, since each set of terms would need a compilation of its own."""
    nudged = (model.having({name: value + _NUDGE}) for name, value in model.values.items())
    return np.array([response(each) - predicted for each in nudged]).T / _NUDGE


def _gauss_newton_covariance(jacobian: Jacobian, residual: Used) -> Covariance:
    """σ² (JᵀJ)⁻¹, times the number of windows over which the residual stays correlated.

    The jackknife sees no doubt in a parameter that no refit moves: one on its bound, or one
    that the log does not excite. This does.
    """
    power = abs(np.fft.rfft(residual, 2 * residual.size)) ** 2
    covariance = np.fft.irfft(power)[: residual.size] / residual.size
    correlated = covariance[1 : np.argmax(np.append(covariance, 0) <= 0)]
    variance = max(covariance[0] + 2 * correlated.sum(), LEAST_NOISE**2)
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    return variance * directions.T @ (directions / np.maximum(singular, 1e-6)[:, None] ** 2)
