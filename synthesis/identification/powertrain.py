"""A fitted powertrain, and the choice of its modes."""

import dataclasses

import numpy as np

from synthesis.identification.estimate import Estimate, Interval, fit
from synthesis.identification.experiment import LEAST_SECONDS, STEP, Experiment
from synthesis.identification.response import LAG_RANGE, Response
from synthesis.identification.stops import Stops
from synthesis.identification.terms import search

SHARP_SHARE, SHARP_SECONDS = 0.3, 0.06
"""A time is determined if its interval stays within this share of it, or within these seconds."""
CLEAR_IMPROVEMENT, LEAST_IMPROVEMENT, SIGNIFICANCE = 0.05, 0.01, 0.99
"""A value of its own for braking must lower the held-out error by the first share; or by the
second, and differ from driving's with that confidence."""
LEAST_MODE_SECONDS = 3.0


def is_sharp(time: Interval) -> bool:
    return time.spread <= max(SHARP_SHARE * time.value, SHARP_SECONDS)


@dataclasses.dataclass(frozen=True)
class Powertrain:
    """A lag for each of `modes`, in SI units. `delay` and `gain` are those of driving."""

    estimate: Estimate

    @property
    def lag_names(self) -> list[str]:
        """The model's parameter for each mode."""
        return self.estimate.model.lags + ["braking_lag"] * self.has("braking_lag")

    def has(self, term: str) -> bool:
        return term in self.estimate.model.values

    @property
    def modes(self) -> list[str]:
        response, braking = self.estimate.response, self.has("braking_lag")
        names = [response.experiment.modes[mode] or "unnamed" for mode in response.modes]
        return (names or ["driving" if braking else "all"]) + ["braking"] * braking

    @property
    def dwell(self) -> float:
        """The mean time between changes of mode in the log."""
        response = self.estimate.response
        mode = response.experiment.mode * bool(response.modes)
        sequence = np.where(self.has("braking_lag") & (response.command < 0), -1, mode)
        sequence = sequence[~response.left_out]
        return float(STEP * sequence.size / (np.count_nonzero(np.diff(sequence)) + 1))

    @property
    def lags(self) -> list[Interval]:
        return [self.estimate.interval(name, least=0) for name in self.lag_names]

    @property
    def delay(self) -> Interval:
        return self.estimate.interval("delay", least=0)

    @property
    def braking_delay(self) -> Interval:
        return self.estimate.interval(self.estimate.model.in_braking("delay"), least=0)

    def delay_name(self, lag_name: str) -> str:
        """The delay that goes with that lag."""
        return self.estimate.model.in_braking("delay") if lag_name == "braking_lag" else "delay"

    @property
    def response_times(self) -> list[Interval]:
        """Lag plus delay, which a log fixes better than either."""
        return [self.estimate.interval(self.delay_name(x), x, least=0) for x in self.lag_names]

    @property
    def gain(self) -> Interval:
        return self.estimate.interval("gain")

    @property
    def braking_gain(self) -> Interval:
        return self.estimate.interval(self.estimate.model.in_braking("gain"))

    @property
    def bias(self) -> Interval:
        return self.estimate.interval("bias")

    @property
    def separable(self) -> bool:
        """Whether lag and delay can be told apart."""
        return all(lag.spread <= SHARP_SHARE * lag.value for lag in self.lags)


@dataclasses.dataclass(frozen=True)
class Choice:
    """The simplest powertrain that predicts well, and each model's held-out error.

    Attributes:
        candidates: with driving and braking apart, in each form that the log leaves open. A
            difference too small to show must still lie within the study's ranges.
        undetermined: the logged modes that got no lag.
    """

    powertrain: Powertrain
    candidates: list[Powertrain]
    stops: Stops | None
    errors: dict[str, float]
    undetermined: list[str]

    @property
    def apart(self) -> Powertrain:
        """The candidate that predicts best."""
        return self.candidates[0]

    @property
    def experiment(self) -> Experiment:
        return self.powertrain.estimate.response.experiment


def choose_powertrain(experiment: Experiment) -> Choice:
    """A lag for each logged mode that the log determines, and values for braking where they pay."""
    seconds = STEP * np.bincount(
        experiment.mode[~experiment.left_out], minlength=len(experiment.modes)
    )
    seen = [mode for mode, time in enumerate(seconds) if time > 0]
    kept = [mode for mode in seen if seconds[mode] >= LEAST_MODE_SECONDS]
    found = None
    while found is None and len(kept) > 1:
        trimmed = experiment.without("a mode with too little data", ~np.isin(experiment.mode, kept))
        if trimmed.seconds_in(trimmed.usable) < LEAST_SECONDS:
            break
        tried = search(Response(trimmed, kept))
        is_determined = _determined(Powertrain(tried.fits[0]))
        sharp = [mode for place, mode in enumerate(kept) if is_determined[place]]
        found, kept = tried if sharp == kept else None, sharp
    if found is None:
        found, kept = search(Response(experiment, [])), []
    candidates = list(map(Powertrain, found.fits))
    best = _tied(candidates[0])
    undetermined = [experiment.modes[mode] for mode in seen if mode not in kept and seen[1:]]
    return Choice(best, candidates, found.stops, _errors(best, candidates[0]), undetermined)


def _determined(powertrain: Powertrain) -> list[bool]:
    return [
        is_sharp(time) and not powertrain.estimate.is_at(name, LAG_RANGE[0])
        for name, time in zip(powertrain.lag_names, powertrain.response_times, strict=True)
    ]


def _tied(powertrain: Powertrain) -> Powertrain:
    """Braking shares each value with driving, unless the log shows a difference."""
    for name in filter(powertrain.has, ("braking_delay", "braking_lag", "braking_gain")):
        own = powertrain.estimate
        tied = fit(own.response, own.model.without(name))
        needed = LEAST_IMPROVEMENT if _differs(own, name) else CLEAR_IMPROVEMENT
        pays = own.held_out_error < (1 - needed) * tied.held_out_error
        if not pays or (name == "braking_lag" and not _determined(powertrain)[-1]):
            powertrain = Powertrain(tied)
    return powertrain


def _differs(estimate: Estimate, name: str) -> bool:
    values = estimate.model.values
    others = estimate.model.lags if name == "braking_lag" else [name.removeprefix("braking_")]
    return any(
        abs(values[name] - values[other]) > estimate.spread({name: 1, other: -1}, SIGNIFICANCE)
        for other in others
    )


def _errors(best: Powertrain, apart: Powertrain) -> dict[str, float]:
    """Of the model that is kept with each choice of lags, and of the one that the ranges use."""
    response, model = best.estimate.response, best.estimate.model
    by_mode = model.without("braking_lag")
    braking = model.having({"braking_lag": best.lags[-1].value})
    if response.modes:
        models = {"one lag": by_mode.without(*model.lags[1:]), "a lag for each mode": by_mode}
        models["a lag for each mode and for braking"] = braking
    else:
        models = {"one lag": by_mode, "lags for driving and braking": braking}
    fits = {name: best.estimate if x == model else fit(response, x) for name, x in models.items()}
    fits["driving and braking apart"] = apart.estimate
    return {name: each.held_out_error for name, each in fits.items()}
