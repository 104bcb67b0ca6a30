"""Output-error least squares, with cross-validation and intervals from the same refits."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares
from scipy.special import stdtrit

from synthesis.identification.experiment import LONGEST_DELAY, WINDOW, Experiment, Windows
from synthesis.identification.response import DELAY, LAGS, Response, linearised

Parameters = Float[np.ndarray, " parameter"]
Chosen = Bool[np.ndarray, " window"]

FOLDS = 8
CONFIDENCE = 0.95
LAG_RANGE, GAIN_RANGE, LARGEST_BIAS = (0.02, 5.0), (0.02, 20.0), 10.0
STARTS = ((0.1, 0.3), (0.4, 0.1), (0.3, 1.0))
"""Delays and lags to start from, since the error has local minima in the delay."""
OUTLIER = 0.3
"""In m/s². Larger errors count in proportion and not squared, so a glitch pulls little."""
LEAST_NOISE = 1e-3
"""In m/s². Even a log with no noise does not fix what its command never excites."""


@dataclasses.dataclass(frozen=True)
class Interval:
    """An estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @property
    def spread(self) -> float:
        return max(self.high - self.value, self.value - self.low)


@dataclasses.dataclass(frozen=True)
class Estimate:
    """`held_out` is each window as predicted by a fit that did not see it, and NaN if unused."""

    parameters: Parameters
    covariances: tuple[Float[np.ndarray, "parameter parameter"], ...]
    timing_doubt: float
    held_out: Windows
    held_out_error: float
    fitted_error: float

    def interval(self, *places: int, least: float = -np.inf) -> Interval:
        """Of the sum of these parameters, by whichever covariance makes it wider."""
        weights = np.isin(np.arange(self.parameters.size), places).astype(float)
        variance = max(0, *(weights @ covariance @ weights for covariance in self.covariances))
        spread = float(stdtrit(FOLDS - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance))
        spread += self.timing_doubt * (DELAY in places)
        value = float(weights @ self.parameters)
        return Interval(value, max(value - spread, least), value + spread)


def rms(values: Windows) -> float:
    return float(np.sqrt(np.mean(values**2)))


def predict(response: Response, parameters: Parameters) -> Windows:
    return linearised(response, parameters)[1]


def best_fit(experiment: Experiment, response: Response, lags: int) -> Parameters:
    starts = (np.array([delay, 1.0, 0.0, *[lag] * lags]) for delay, lag in STARTS)
    fits = [_solve(response, experiment.measured, experiment.usable, start) for start in starts]
    return min(fits, key=lambda fit: fit[1])[0]


def estimate(experiment: Experiment, response: Response, lags: int) -> Estimate:
    """Leaves out each of `FOLDS` stretches in turn. The refits' scatter is a block jackknife."""
    usable, measured = experiment.usable, experiment.measured
    parameters = best_fit(experiment, response, lags)
    held_out, refits = np.full(measured.size, np.nan), []
    for fold in np.array_split(np.flatnonzero(usable), FOLDS):
        first, last = experiment.start[fold[0]] - WINDOW, experiment.end[fold[-1]] + WINDOW
        seen = usable & ((experiment.end < first) | (experiment.start > last))
        refits.append(_solve(response, measured, seen, parameters)[0])
        held_out[fold] = predict(response, refits[-1])[fold]
    jackknife = (FOLDS - 1) * np.cov(np.array(refits).T, bias=True)
    jacobian, fitted = (each[usable] for each in linearised(response, parameters))
    residual = fitted - measured[usable]
    covariances = (jackknife, _gauss_newton_covariance(jacobian, residual))
    error = rms((held_out - measured)[usable])
    return Estimate(
        parameters, covariances, experiment.timing_doubt, held_out, error, rms(residual)
    )


def _gauss_newton_covariance(
    jacobian: Float[np.ndarray, "window parameter"], residual: Windows
) -> Float[np.ndarray, "parameter parameter"]:
    """σ² (JᵀJ)⁻¹, times the number of windows over which the residual stays correlated.

    The jackknife sees no doubt in a parameter that no refit moves: one on its bound, or one
    that the log does not excite. This does.
    """
    power = abs(np.fft.rfft(residual, 2 * residual.size)) ** 2
    covariance = np.fft.irfft(power)[: residual.size] / residual.size
    correlated = covariance[1 : np.argmax(np.append(covariance, 0) <= 0)]
    variance = max(covariance[0] + 2 * correlated.sum(), LEAST_NOISE**2)
    _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
    return variance * directions.T @ (directions / np.maximum(singular, 1e-9)[:, None] ** 2)


def _solve(
    response: Response, measured: Windows, seen: Chosen, start: Parameters
) -> tuple[Parameters, float]:
    @functools.lru_cache(maxsize=1)
    def at(point: bytes) -> list[np.ndarray]:
        return [each[seen] for each in linearised(response, np.frombuffer(point))]

    ranges = [(0, LONGEST_DELAY), GAIN_RANGE, (-LARGEST_BIAS, LARGEST_BIAS)]
    solution = least_squares(
        lambda point: at(point.tobytes())[1] - measured[seen],
        start,
        lambda point: at(point.tobytes())[0],  # pyright: ignore[reportArgumentType]
        bounds=tuple(zip(*ranges, *[LAG_RANGE] * (start.size - LAGS), strict=True)),
        loss="soft_l1",
        f_scale=OUTLIER,
        ftol=1e-7,
        xtol=1e-5,
        max_nfev=60,
    )
    return solution.x, float(solution.cost)
