"""A fitted powertrain, and the choice of its modes."""

import dataclasses

import numpy as np

from synthesis.identification.estimate import Estimate, Interval, estimate
from synthesis.identification.experiment import STEP, Experiment
from synthesis.identification.response import BIAS, DELAY, GAIN, LAGS, Response

SHARP_SHARE, SHARP_SECONDS = 0.3, 0.06
"""A time is determined if its interval stays within this share of it, or within these seconds."""
BRAKING_GAIN = 0.05
"""The share by which a lag for braking must lower the held-out error to be kept."""
LEAST_MODE_SECONDS = 3.0
LEAST_SECONDS = 20.0
"""Of usable log, below which no fit is tried."""


def is_sharp(time: Interval) -> bool:
    return time.spread <= max(SHARP_SHARE * time.value, SHARP_SECONDS)


@dataclasses.dataclass(frozen=True)
class Powertrain:
    """τ_p ȧ = K u(t − θ) + bias − a, with a lag for each of `modes`, in SI units.

    Attributes:
        dwell: the mean time between changes of mode in the log.
    """

    modes: list[str]
    estimate: Estimate
    dwell: float

    @property
    def lags(self) -> list[Interval]:
        return [self.estimate.interval(LAGS + p, least=0) for p in range(len(self.modes))]

    @property
    def delay(self) -> Interval:
        return self.estimate.interval(DELAY, least=0)

    @property
    def response_times(self) -> list[Interval]:
        """Lag plus delay, which a log fixes better than either."""
        return [self.estimate.interval(DELAY, LAGS + p, least=0) for p in range(len(self.modes))]

    @property
    def gain(self) -> Interval:
        return self.estimate.interval(GAIN)

    @property
    def bias(self) -> Interval:
        return self.estimate.interval(BIAS)

    @property
    def separable(self) -> bool:
        """Whether lag and delay can be told apart."""
        return all(lag.spread <= SHARP_SHARE * lag.value for lag in self.lags)


@dataclasses.dataclass(frozen=True)
class Choice:
    """The powertrain that is kept, the data behind it, and each model's held-out error."""

    powertrain: Powertrain
    experiment: Experiment
    errors: dict[str, float]
    undetermined: list[str]
    """The logged modes that got no lag."""


def choose_powertrain(experiment: Experiment) -> Choice:
    """A lag for each logged mode that the log determines, and one for braking if that pays."""
    seconds = STEP * np.bincount(
        experiment.mode[~experiment.left_out], minlength=len(experiment.modes)
    )
    seen = [mode for mode, time in enumerate(seconds) if time > 0]
    kept = [mode for mode in seen if seconds[mode] >= LEAST_MODE_SECONDS]
    trimmed, best = experiment, None
    while best is None and len(kept) > 1:
        trimmed = experiment.without("a mode with too little data", ~np.isin(experiment.mode, kept))
        if trimmed.seconds_in(trimmed.usable) < LEAST_SECONDS:
            break
        fit = _fit(trimmed, kept, braking=False)
        sharp = [
            mode for mode, time in zip(kept, fit.response_times, strict=True) if is_sharp(time)
        ]
        best, kept = fit if sharp == kept else None, sharp
    if best is None:
        trimmed, kept = experiment, []
    single = _fit(trimmed, [], braking=False)
    errors = {"one lag": single.estimate.held_out_error}
    if best is not None:
        errors["a lag for each mode"] = best.estimate.held_out_error
    best, split = best or single, _fit(trimmed, kept, braking=True)
    name = "a lag for each mode and for braking" if kept else "lags for driving and braking"
    errors[name] = split.estimate.held_out_error
    pays = errors[name] < (1 - BRAKING_GAIN) * best.estimate.held_out_error
    best = split if pays and all(map(is_sharp, split.response_times)) else best
    undetermined = [experiment.modes[mode] for mode in seen if mode not in kept and seen[1:]]
    return Choice(best, trimmed, errors, undetermined)


def _fit(experiment: Experiment, modes: list[int], *, braking: bool) -> Powertrain:
    """With no `modes`, the logged ones share a lag."""
    names = [experiment.modes[mode] or "unnamed" for mode in modes]
    names = names or ["driving" if braking else "all"]
    mode = np.searchsorted(modes, experiment.mode).clip(max=len(names) - 1)
    response = Response.of(experiment, mode, len(names) if braking else -1)
    used = ~experiment.left_out
    sequence = np.where(braking & (experiment.command < 0), len(names), mode)[used]
    dwell = STEP * sequence.size / (np.count_nonzero(np.diff(sequence)) + 1)
    names += ["braking"] * braking
    return Powertrain(names, estimate(experiment, response, len(names)), float(dwell))
