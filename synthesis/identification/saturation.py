"""Finds the commands beyond which the vehicle gives no more, and leaves them out."""

import numpy as np
from scipy.optimize import least_squares

from synthesis.identification.estimate import Parameters, best_fit, predict
from synthesis.identification.experiment import STEP, Experiment, Windows
from synthesis.identification.powertrain import LEAST_SECONDS
from synthesis.identification.response import BIAS, GAIN, Response, linearised

SIDES = {"max_acceleration": 1.0, "max_braking": -1.0}
PLATEAU_SLOPE = 0.5
"""Past a limit, the response rises by less than this share of its slope below it."""
LEAST_IMPROVEMENT = 0.15
"""The share of the squared error that a limit must explain."""
LEAST_SECONDS_WITHIN = 3.0
"""Of commands between `LEAST_LIMIT` and a limit, to show that the vehicle obeys those."""
LEAST_LIMIT = 0.3
"""In m/s². A bend nearer to zero is the change from driving to braking."""
MARGIN = 0.9
"""Commands are left out from this share of a limit, since a real one sets in gradually."""
ROUNDS = 4
"""A saturated stretch biases the fit that finds it, and an engine's limit falls with speed."""


def leave_out_saturation(
    experiment: Experiment, given: dict[str, float]
) -> tuple[Experiment, dict[str, float]]:
    """The experiment without saturated stretches, and the limits on the command by their keys."""
    knees, parameters = dict(given), None
    trimmed = _without(experiment, knees)
    for _ in range(ROUNDS):
        if trimmed.seconds_in(trimmed.usable) < LEAST_SECONDS:
            break
        response, usable = _one_lag(trimmed), trimmed.usable
        parameters = best_fit(trimmed, response, 1)
        lagged = (predict(response, parameters)[usable] - parameters[BIAS]) / parameters[GAIN]
        bends = {key: _knee(s * lagged, s * trimmed.measured[usable]) for key, s in SIDES.items()}
        if not any(bends.values()):
            unknown = [key for key in SIDES if key not in knees]
            bends = {key: _clip(trimmed, response, parameters, key) for key in unknown}
        if not any(bends.values()):
            break
        knees |= {key: knee for key, knee in bends.items() if knee is not None}
        trimmed = _without(experiment, knees)
    if parameters is None or knees == given:
        return trimmed, knees
    return trimmed, _fit_limits(experiment, parameters, knees) | given


def _one_lag(experiment: Experiment) -> Response:
    return Response.of(experiment, np.zeros_like(experiment.mode), -1)


def _limited(experiment: Experiment, response: Response, limits: dict[str, float]) -> Response:
    widths, limits = np.diff(experiment.edges), dict.fromkeys(SIDES, np.inf) | limits
    held = np.diff(experiment.impulse) / np.maximum(widths, 1e-12)
    clipped = held.clip(-limits["max_braking"], limits["max_acceleration"])
    return response.with_impulse(np.cumsum(np.pad(clipped * widths, (1, 0))))


def _clip(
    experiment: Experiment, response: Response, parameters: Parameters, key: str
) -> float | None:
    """A limit that the command leaps past, as in an emergency stop, so that no plateau shows.

    Each limit is scored after a Gauss-Newton step. It must also beat a gain of that side's own,
    so that brakes which are merely weak do not pass for saturated ones.
    """
    usable, commands = experiment.usable, SIDES[key] * experiment.command[~experiment.left_out]
    if (top := MARGIN * commands.max()) <= LEAST_LIMIT:
        return None

    def error(limit: float, *terms: Windows) -> float:
        jacobian, predicted = linearised(_limited(experiment, response, {key: limit}), parameters)
        matrix = np.column_stack([jacobian, *terms])[usable]
        residual = (experiment.measured - predicted)[usable]
        return float(np.mean((matrix @ np.linalg.lstsq(matrix, residual)[0] - residual) ** 2))

    least, limit = min((error(each), each) for each in np.linspace(LEAST_LIMIT, top, 12))
    other_side = predict(_limited(experiment, response, {key: 0.0}), parameters)
    explains = least < min((1 - LEAST_IMPROVEMENT) * error(np.inf), error(np.inf, other_side))
    within = STEP * np.count_nonzero((commands > LEAST_LIMIT) & (commands < MARGIN * limit))
    return float(limit) if explains and within >= LEAST_SECONDS_WITHIN else None


def _fit_limits(
    experiment: Experiment, parameters: Parameters, knees: dict[str, float]
) -> dict[str, float]:
    """The clipping that best explains the saturated stretches. The lag puts each knee below it."""
    response, usable = _one_lag(experiment), experiment.usable

    def errors(values: Parameters) -> Windows:
        limited = _limited(experiment, response, dict(zip(knees, values, strict=True)))
        return (predict(limited, parameters) - experiment.measured)[usable]

    start = np.array(list(knees.values()))
    fitted = least_squares(errors, start, bounds=(start / 2, 2 * start), diff_step=1e-3, xtol=1e-3)
    return dict(zip(knees, fitted.x.tolist(), strict=True))


def _without(experiment: Experiment, limits: dict[str, float]) -> Experiment:
    for key, limit in limits.items():
        experiment = experiment.without(
            "saturation", SIDES[key] * experiment.command > MARGIN * limit
        )
    return experiment


def _knee(command: Windows, measured: Windows) -> float | None:
    """Where a line with one bend levels off, if it fits much better than a straight one."""

    def regress(*terms: Windows) -> tuple[float, np.ndarray]:
        matrix = np.stack([np.ones_like(command), *terms], axis=1)
        slopes = np.linalg.lstsq(matrix, measured)[0]
        return float(np.mean((matrix @ slopes - measured) ** 2)), slopes[1:]

    top = 0.9 * np.quantile(command, 0.995)
    if top <= LEAST_LIMIT:
        return None
    # The other side may saturate too, so it gets a slope of its own.
    base = (command, np.minimum(command - 0.5 * min(command.min(), 0), 0))
    knees = np.linspace(LEAST_LIMIT, top, 40)
    bent = [regress(*base, np.maximum(command - knee, 0)) for knee in knees]
    best = int(np.argmin([error for error, _ in bent]))
    error, (slope, _, change) = bent[best]
    levels_off = slope > 0 and slope + change < PLATEAU_SLOPE * slope
    explains = error < (1 - LEAST_IMPROVEMENT) * regress(*base)[0]
    return float(knees[best]) if levels_off and explains and best > 0 else None
