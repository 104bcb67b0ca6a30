"""The law that is kept for one follower, and the verdict on its string stability."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from synthesis.calibration.fit import Fit, fit_law
from synthesis.calibration.following import Following
from synthesis.calibration.laws import LAWS
from synthesis.calibration.string_gain import OMEGA, FrequencyResponse, magnitude, peak

TOLERANCE = 0.001
"""A gain that passes 1 by no more counts as 1."""
LEAST_ADVANTAGE = 0.1
"""The share by which two laws' held-out errors must differ, for one to be the better."""
LEAST_ORDER = 5
"""Of the excitation. About one speed, that many parameters shape either law's response."""
MOST_UNEXPLAINED = {("speed", "m/s"): 1 / 3, ("gap", "m"): 1 / 2}
"""The held-out error, as a share of the signal's standard deviation."""


class Estimate(NamedTuple):
    """With its 95% interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True, repr=False)
class Follower:
    """What the recording shows of one follower. With no fit, the estimates are None or empty.

    Attributes:
        number: its place behind the leader, from 1.
        string_gain: the greatest factor by which it passes on a swing in speed.
        doubts: why the fit is missing, or is not to be trusted.
        scores: the held-out error of each law that was tried.
    """

    number: int
    name: str
    following: Following
    doubts: list[str]
    fit: Fit | None = None
    response: FrequencyResponse | None = None
    string_gain: Estimate | None = None
    parameters: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    scores: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def verdict(self) -> Literal["stable", "unstable", "undecided"]:
        if self.doubts or self.string_gain is None:
            return "undecided"
        if self.string_gain.low > 1 + TOLERANCE:
            return "unstable"
        return "stable" if self.string_gain.high <= 1 + TOLERANCE else "undecided"

    @property
    def reasons(self) -> list[str]:
        """Why it is undecided."""
        if self.doubts or self.verdict != "undecided":
            return self.doubts
        return ["The interval of its string gain holds both 1 and larger gains."]

    def as_dict(self) -> dict[str, Any]:
        fit, response = self.fit, self.response
        record: dict[str, Any] = {
            "follower": self.number,
            "name": self.name,
            "verdict": self.verdict,
            "reasons": self.reasons,
            "law": fit and fit.law,
        }
        estimates = {"string_gain": self.string_gain, "time_gap": None} | self.parameters
        for name, found in estimates.items():
            record[name] = found and found.value
            record[f"{name}_interval"] = found and [found.low, found.high]
        amplifies = response is not None and peak(response.gain) > 1
        record["peak_frequency"] = response and amplifies * float(OMEGA[response.gain.argmax()])
        record["mean_speed"] = fit and self.following.mean_speed
        errors = fit and (fit.held_out_errors, fit.fitted_errors, fit.variations)
        for k, name in enumerate(("held_out_error", "fitted_error", "variation")):
            record[name] = errors and dict(zip(("speed", "gap"), errors[k].tolist(), strict=True))
        return record | {
            "law_errors": self.scores,
            "seconds_used": self.following.seconds,
            "seconds_left_out": self.following.left_out,
        }

    def __repr__(self) -> str:
        gain = (
            ", string gain {:.3f} ({:.3f} to {:.3f})".format(*x) if (x := self.string_gain) else ""
        )
        return " ".join([f"Follower {self.number}: {self.verdict}{gain}.", *self.reasons])


def calibrate_follower(
    number: int, name: str, following: Following, laws: Sequence[str]
) -> Follower:
    """Of `laws`, the first is kept unless another predicts clearly better."""
    if obstacle := following.obstacle():
        return Follower(number, name, following, [obstacle])
    fits = [fit_law(law, following) for law in laws]
    least = min(each.score for each in fits)
    fit, *rivals = (each for each in fits if (1 - LEAST_ADVANTAGE) * each.score <= least)
    response = FrequencyResponse.of(fit)
    # The recording cannot choose among laws that predict alike, so the interval holds each.
    gains = [peak(response.low), peak(response.high)]
    gains += [peak(magnitude(rival, rival.values)) for rival in rivals]
    gain = Estimate(peak(response.gain), min(gains), max(gains))
    scores = {each.law: each.score for each in fits}
    doubts = _doubts(fit, response)
    return Follower(number, name, following, doubts, fit, response, gain, _parameters(fit), scores)


def _parameters(fit: Fit) -> dict[str, Estimate]:
    spread = fit.spread(lambda values: values)
    rows = np.stack([fit.values, (fit.values - spread).clip(0), fit.values + spread], axis=1)
    return {name: Estimate(*row) for name, row in zip(LAWS[fit.law], rows.tolist(), strict=True)}


def _doubts(fit: Fit, response: FrequencyResponse) -> list[str]:
    doubts = [
        f"It predicts the {signal} badly: the held-out error is {error:.2g} {unit}, and the "
        f"{signal} varies by {variation:.2g} {unit}."
        for ((signal, unit), share), error, variation in zip(
            MOST_UNEXPLAINED.items(), fit.held_out_errors, fit.variations, strict=True
        )
        if not error <= share * variation
    ]
    if fit.following.excitation_order < LEAST_ORDER:
        doubts.append(
            "The speed ahead changes too smoothly, or at too few frequencies, to show how the "
            "follower answers the others."
        )
    for name, bound in fit.bounds_reached.items():
        parameter = LAWS[fit.law][name]
        doubts.append(
            f"Its {parameter.title} is at a bound of the search, {bound:.3g} {parameter.unit}."
        )
    if not response.settles:
        doubts.append("The fitted law does not settle, even behind a steady speed.")
    if not fit.has_converged:
        doubts.append("The search did not converge.")
    return doubts
