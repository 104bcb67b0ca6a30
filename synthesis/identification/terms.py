"""Which terms a log shows: a slow load, drag, limits, and brakes that differ from the drive."""

import dataclasses
import math
import typing

import numpy as np
from jaxtyping import Float

from synthesis.identification.estimate import Estimate, fit, rms
from synthesis.identification.response import LEAST_LIMIT, Layout, Model, Response, Used
from synthesis.identification.slow_load import KNOT_SPACINGS
from synthesis.identification.stops import BRAKING_LIMITS, Stops

STARTS = ((0.1, 0.3), (0.4, 0.1), (0.3, 1.0))
"""Delays and lags to start from, since the error has local minima in the delay."""
FIRST_SPACING = 12.0
JERKS = ("command_jerk", "jerk")
DRIVING_LIMITS = ("max_acceleration", "power")
CLEAR_IMPROVEMENT, LEAST_IMPROVEMENT, LOCAL_IMPROVEMENT = 0.06, 0.02, 0.3
"""A limit must lower the held-out error by the first share; or by the second, and by the third
where it acts, and be known to within `SHARP_LIMIT`."""
SHARP_LIMIT = 0.2
DRAG_COST = 10
"""In coefficients of the slow load. A hill slows a vehicle too, and so can pass for drag."""
TIE = 0.01
"""Held-out errors within this share of each other do not tell two layouts apart."""


@dataclasses.dataclass(frozen=True)
class Search:
    """Fits with the load and the limits that the log shows, and with driving and braking apart.

    Attributes:
        fits: the best, and then those that the log cannot rule out.
    """

    fits: list[Estimate]
    stops: Stops | None


def search(response: Response, stops: Stops | None = None) -> Search:
    """`stops` are those that `response` already leaves out."""
    shared = {"gain": 1.0, "bias": 0.0}
    if response.experiment.grade.any():
        shared |= {"grade_share": 0.5, "grade_lead": 0.0}
    lags = [f"lag {mode}" for mode in range(max(len(response.modes), 1))]
    starts = ({"delay": delay} | shared | dict.fromkeys(lags, lag) for delay, lag in STARTS)
    fits = [fit(response, Model(start, knot_spacing=FIRST_SPACING)) for start in starts]
    best = min(fits, key=lambda each: each.fitted_error)
    # A limit must beat a braking gain of its own, or weak brakes would pass for saturated ones.
    best = _with_load(_layouts(best)[0])
    if stops is None and (leaps := Stops.leaping_past(best)):
        return search(Response(leaps.left_out(), response.modes), leaps)
    while limited := _with_a_limit(best):
        if found := Stops.shown_by(limited):
            stops = Stops(stops.experiment, min(stops.limit, found.limit)) if stops else found
            if stops.can_be_left_out(response):
                return search(Response(stops.left_out(), response.modes), stops)
        best = _with_load(_layouts(limited)[0])
    # A limit that was found early may have stood in for a later one.
    limits = [name for name in best.model.values if name in (*DRIVING_LIMITS, *JERKS)]
    for name in limits[:-1]:
        free = fit(response, best.model.without(name))
        best = best if _limit_pays(name, best, free) else free
    best, *others = _layouts(best)
    rivals = [each for each in others if each.held_out_error <= (1 + TIE) * best.held_out_error]
    # The spacing that predicts best leaves some load in the fit, where it biases gain and lag.
    closer = [each for each in KNOT_SPACINGS if each < (best.model.knot_spacing or 0)][:1]
    rivals += [fit(response, dataclasses.replace(best.model, knot_spacing=x)) for x in closer]
    return Search([best, *rivals], stops)


def _layouts(estimate: Estimate) -> list[Estimate]:
    """With driving and braking apart, the best first. Braking may follow logged modes' lags."""
    response, model = estimate.response, estimate.model
    values = model.values
    lag = float(np.median([values[name] for name in model.lags]))
    same = {"braking_gain": values["gain"], "braking_delay": values["delay"], "braking_lag": lag}
    model = model.having(same | values)
    starts = [dataclasses.replace(model, layout=layout) for layout in typing.get_args(Layout)]
    starts += [starts[0].without("braking_lag")] if response.modes else []
    return sorted((fit(response, start) for start in starts), key=lambda each: each.held_out_error)


def _with_load(estimate: Estimate) -> Estimate:
    """Drag and the knots' spacing, by Akaike's criterion with one independent sample a second."""
    response, model = estimate.response, estimate.model
    seconds = response.experiment.seconds_in(response.experiment.usable)
    bare = model.without("drag")
    drag = response.in_windows(response.load(bare) - response.load(bare.having({"drag": 1.0})))
    drag = drag if np.isfinite(drag).all() else np.zeros_like(drag)  # a log has no speed
    misfit = estimate.misfit + model.values.get("drag", 0.0) * drag
    others = estimate.sensitivity[:, [name != "drag" for name in model.values]]
    scores = []
    for spacing in (None, *KNOT_SPACINGS):
        columns = response.slow_load.removed(np.column_stack([misfit, drag, others]), spacing)
        cost = response.slow_load.coefficients(spacing)
        start = dataclasses.replace(bare, knot_spacing=spacing)
        error, _ = _regress(columns[:, 2:], columns[:, 0])
        scores.append((seconds * math.log(error) + cost, start))
        error, (slope, *_) = _regress(columns[:, 1:], columns[:, 0])
        if slope > 0:
            score = seconds * math.log(error) + cost + DRAG_COST
            scores.append((score, start.having({"drag": float(slope)})))
    return fit(response, min(scores, key=lambda each: each[0])[1])


def _regress(
    terms: Float[np.ndarray, "used term"], values: Used
) -> tuple[float, Float[np.ndarray, " term"]]:
    slopes = np.linalg.lstsq(terms, values)[0]
    return max(rms(values - terms @ slopes), 1e-12), slopes


def _with_a_limit(estimate: Estimate) -> Estimate | None:
    """The further limit that predicts best. Each value is first tried by a Gauss-Newton step."""
    response, model = estimate.response, estimate.model
    directions = np.linalg.qr(estimate.jacobian)[0]

    def error(trial: Model) -> float:
        # A limit changes what the gain does, so the trial's own response may be scaled too.
        columns = estimate.without_slow_load(np.column_stack([response.measured, response(trial)]))
        residual, scale = columns[:, 0] - columns[:, 1], columns[:, 1:]
        residual, scale = (x - directions @ (directions.T @ x) for x in (residual, scale))
        return _regress(scale, residual)[0]

    found = []
    for name, values in _trial_limits(response, model).items():
        least, value = min((error(model.having({name: x})), x) for x in values.tolist())
        if least < (1 - LEAST_IMPROVEMENT / 2) * estimate.fitted_error:
            limited = fit(response, model.having({name: value}))
            found += [limited] * _limit_pays(name, limited, estimate)
    return min(found, key=lambda each: each.held_out_error, default=None)


def _trial_limits(response: Response, model: Model) -> dict[str, Float[np.ndarray, " trial"]]:
    command = response.command[~response.left_out]
    power = model.values["gain"] * command * response.experiment.speed[~response.left_out]
    tops = {"max_acceleration": command.max(), "max_braking": -command.min(), "power": power.max()}
    tops["grip"] = -response.measured.min() / 0.9
    shares = np.linspace(0.3, 0.93, 8)
    trials = {
        name: (top * shares).clip(LEAST_LIMIT)
        for name, top in tops.items()
        if top > 2 * LEAST_LIMIT  # the power is NaN if a log has no speed
    }
    trials |= dict.fromkeys(JERKS, np.geomspace(0.3, 20, 10))
    kinds = [kind for kind in (JERKS, BRAKING_LIMITS) if model.values.keys() & kind]
    known = set(model.values).union(*kinds)
    return {name: values for name, values in trials.items() if name not in known}


def _limit_pays(name: str, limited: Estimate, free: Estimate) -> bool:
    response, model = limited.response, limited.model
    where = abs(response(model.without(name)) - response(model)) > limited.fitted_error
    if not where.any() or limited.is_at(name, LEAST_LIMIT):
        return False
    after, before = limited.held_out_residual, free.held_out_residual
    is_local = rms(after[where]) < (1 - LOCAL_IMPROVEMENT) * rms(before[where])
    is_local &= limited.interval(name).spread < SHARP_LIMIT * limited.model.values[name]
    return rms(after) < (1 - (LEAST_IMPROVEMENT if is_local else CLEAR_IMPROVEMENT)) * rms(before)
