"""One law's output-error fit to one follower, with its held-out error and its uncertainty."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float

from synthesis.calibration.following import FOLDS, LEAD_IN, LEAST_NOISE, Following
from synthesis.calibration.laws import LAWS, Search, Values
from synthesis.calibration.recording import STEP
from synthesis.calibration.response import Unknowns, first_states, responses

Outputs = Float[np.ndarray, "used 2"]
"""The speed and the gap."""
Weights = Float[np.ndarray, " used"]

OUTPUT_WEIGHTS = np.array([1.0, 0.25])
"""A swing at 0.25 rad/s, which is usual in traffic, then counts alike in the speed and the gap."""
STATE_REACH = np.array([3.0, 1.0, 4.0])
"""How far a window's first gap, speed and acceleration may lie from the measured ones.

It makes up for noise and for the commands under way. With more, a wrong law could hide there.
"""
RESPONSE_BAND = 0.6
"""In rad/s. Errors below it disturb the estimates, and faster ones average out."""
NEAR_BOUND = 0.01
"""As a share of the parameter's usual value."""
MOST_EVALUATIONS = 150
_QUANTILE = float(scipy.special.stdtrit(FOLDS - 1, 0.975))


@dataclasses.dataclass(frozen=True)
class Fit:
    """The parameters that reproduce the follower's speed and gap best.

    Attributes:
        refits: the parameters with each fold left out.
        covariance: of the parameters, by Gauss and Newton.
        held_out: each fold as the refit without it predicts it. A lead-in is NaN.
    """

    search: Search
    following: Following
    values: Values
    refits: Float[np.ndarray, "fold parameter"]
    covariance: Float[np.ndarray, "parameter parameter"]
    fitted: Outputs
    held_out: Outputs
    has_converged: bool

    @property
    def law(self) -> str:
        return self.search.law

    @property
    def held_out_errors(self) -> Float[np.ndarray, "2"]:
        return self._rms(self.held_out - self.following.measured)

    @property
    def fitted_errors(self) -> Float[np.ndarray, "2"]:
        return self._rms(self.fitted - self.following.measured)

    @property
    def variations(self) -> Float[np.ndarray, "2"]:
        """The errors of taking the speed and the gap to be constant in each window."""
        windows = self.following.by_window(self.following.measured)
        return self._rms(np.concatenate([x - x[LEAD_IN:].mean(axis=0) for x in windows]))

    @property
    def score(self) -> float:
        """The held-out error as the fit weighs it, in m/s."""
        return float(np.linalg.norm(OUTPUT_WEIGHTS * self.held_out_errors))

    @property
    def bounds_reached(self) -> dict[str, float]:
        search, reached = self.search, {}
        for k, name in enumerate(LAWS[self.law]):
            for bound in (search.low[k], search.high[k]):
                if abs(self.values[k] - bound) < NEAR_BOUND * search.usual[k]:
                    reached[name] = float(bound)
        return reached

    def spread(
        self, function: Callable[[Values], Float[np.ndarray, " value"]]
    ) -> Float[np.ndarray, " value"]:
        """Half the 95% interval of each value.

        The jackknife sees where stretches disagree. It is blind where none of them determines a
        parameter, which the covariance sees. So the wider one counts.
        """
        jackknife = (FOLDS - 1) * np.var([function(each) for each in self.refits], axis=0)
        centre, steps = function(self.values), 1e-4 * self.search.usual
        slopes = np.stack([(function(self.values + x) - centre) / x.sum() for x in np.diag(steps)])
        linear = np.einsum("pv,pq,qv->v", slopes, self.covariance, slopes)
        return _QUANTILE * np.sqrt(np.maximum(jackknife, linear))

    def _rms(self, errors: Outputs) -> Float[np.ndarray, "2"]:
        return np.sqrt(np.mean(errors[self.following.fold >= 0] ** 2, axis=0))


def fit_law(law: str, following: Following) -> Fit:
    search, fold, count = Search.of(law, following), following.fold, len(LAWS[law])
    # The simulator starts with no command under way, so it is wrong for the first delay or so.
    weights = np.interp(following.age, [0.4 * LEAD_IN, LEAD_IN], [0.0, 1.0])
    states = first_states(following).ravel()
    tries = [_solve(search, following, weights, np.r_[start, states]) for start in search.starts]
    best = min(tries, key=lambda each: each.cost)
    fitted = _outputs(law, following, best.x)
    refits = [_solve(search, following, weights * (fold != k), best.x).x for k in range(FOLDS)]
    held_out = np.full_like(fitted, np.nan)
    for k, refit in enumerate(refits):
        held_out[fold == k] = _outputs(law, following, refit)[fold == k]
    noise = _noise_level(weights[:, None] * OUTPUT_WEIGHTS * (fitted - following.measured))
    # What the recording leaves open is still known to lie within the search.
    low, high = _bounds(search, following)
    precision = best.jac.T @ best.jac / noise + np.diag((high - low) ** -2.0)
    covariance = np.linalg.inv(precision)[:count, :count]
    return Fit(
        search,
        following,
        best.x[:count],
        np.stack(refits)[:, :count],
        covariance,
        fitted,
        held_out,
        best.success,
    )


def _outputs(law: str, following: Following, unknowns: Unknowns) -> Outputs:
    return np.concatenate([each.outputs for each in responses(law, following, unknowns)])


def _bounds(search: Search, following: Following) -> tuple[Unknowns, Unknowns]:
    states = first_states(following)
    return np.append(search.low, states - STATE_REACH), np.append(search.high, states + STATE_REACH)


def _solve(
    search: Search, following: Following, weights: Weights, start: Unknowns
) -> scipy.optimize.OptimizeResult:
    scales = following.by_window(weights[:, None] * OUTPUT_WEIGHTS)
    measured = following.by_window(following.measured)

    @functools.lru_cache(1)
    def linearised(*unknowns: float) -> Float[np.ndarray, "row unknown+1"]:
        """[J, r], with each window rotated to a triangle: the same problem in far fewer rows."""
        blocks, runs = [], responses(search.law, following, np.array(unknowns))
        for run, scale, target in zip(runs, scales, measured, strict=True):
            rows = scale[..., None] * np.dstack([run.jacobian, run.outputs - target])
            rows = np.nan_to_num(rows, nan=1e30).clip(-1e30, 1e30)  # a trial may diverge
            blocks.append(np.zeros((rows.shape[-1], start.size + 1)))
            blocks[-1][:, [*run.places, -1]] = np.linalg.qr(rows.reshape(-1, rows.shape[-1]), "r")
        return np.vstack(blocks)

    return scipy.optimize.least_squares(
        lambda unknowns: linearised(*unknowns)[:, -1],
        start,
        lambda unknowns: linearised(*unknowns)[:, :-1],  # pyright: ignore[reportArgumentType]
        _bounds(search, following),
        x_scale=np.append(search.usual, np.tile(STATE_REACH / 2, len(following.windows))),
        ftol=1e-6,
        max_nfev=MOST_EVALUATIONS,
    )


def _noise_level(residuals: Outputs) -> float:
    """The variance of the white noise that has as much power as these in `RESPONSE_BAND`."""
    power = abs(np.fft.rfft(residuals, axis=0)) ** 2 / len(residuals)
    omega = 2 * np.pi * np.fft.rfftfreq(len(residuals), STEP)
    return max(float(power[(omega > 0) & (omega <= RESPONSE_BAND)].mean()), LEAST_NOISE**2)
