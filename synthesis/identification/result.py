"""What `identify` returns."""

import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.files import write_text
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import PathLike, Source, as_document, validate
from jaxplatoon.study.io.writer import study_text
from synthesis.identification.cautions import cautions
from synthesis.identification.coverage import Coverage
from synthesis.identification.diagnosis import noise, trivial_error
from synthesis.identification.estimate import Interval
from synthesis.identification.experiment import STEP, Experiment
from synthesis.identification.plot import plot_fit
from synthesis.identification.powertrain import Choice, Powertrain
from synthesis.identification.study import fitted_study, given_vehicle, limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Identified:
    """A fit and its verdict. `powertrain` and `study` are refused unless it is `ok`.

    Attributes:
        coverage: the ranges that the study's `[uncertainty]` must hold, if the fit is `ok`.
        problems: why the logs do not determine the model.
        misfit: whether that is for something other than too little excitation.
        notes: what was understood of the files.
    """

    experiment: Experiment
    choice: Choice | None
    coverage: Coverage | None
    problems: list[str]
    misfit: bool
    notes: list[str]
    changes: dict[str, Any]

    @property
    def ok(self) -> bool:
        """Whether the logs determine the model."""
        return not self.problems

    @property
    def name(self) -> str:
        """That of the first log's file."""
        return Path(self.experiment.spans[0][0]).stem

    @property
    def powertrain(self) -> Powertrain:
        """The fit. Its `lags`, `delay`, `gain` and the like have a `value`, `low` and `high`."""
        if self.choice is None or not self.ok:
            raise InputError(f"{self.verdict}. {' '.join(self.problems)}")
        return self.choice.powertrain

    @property
    def limits(self) -> dict[str, float]:
        """`max_acceleration` and `max_braking`, where the logs saturate or they were given."""
        return limits(self.coverage, given_vehicle(self.changes)) if self.coverage else {}

    @property
    def cautions(self) -> list[str]:
        """Where the study may not hold the true vehicle, though the fit is `ok`."""
        if self.choice is None or self.coverage is None:
            return []
        return cautions(self.choice, self.coverage, self.source.spec)

    @property
    def verdict(self) -> str:
        """The estimates in words, or why there are none."""
        if not self.ok:
            cause = "does not fit the model" if self.misfit else "has too little excitation"
            return f"Not identified: the log {cause}"
        fit = self.powertrain
        lags = ", ".join(f"{lag.value:.2f}" for lag in fit.lags)
        braking = [
            *[f"delay {fit.braking_delay.value:.2f} s"] * fit.has("braking_delay"),
            *[f"gain {fit.braking_gain.value:.2f}"] * fit.has("braking_gain"),
        ]
        return (
            f"Identified: lag{'s' * (len(fit.lags) > 1)} {lags} s, "
            f"delay {fit.delay.value:.2f} s, gain {fit.gain.value:.2f}"
        ) + f"; in braking, {', '.join(braking)}" * bool(braking)

    @functools.cached_property
    def source(self) -> Source:
        """The study that `save` writes."""
        powertrain = self.powertrain
        assert self.coverage is not None
        source = fitted_study(powertrain, self.coverage, self.changes, self.name)
        return dataclasses.replace(source, notes=(*self.notes, *source.notes))

    @property
    def study(self) -> Study:
        """A platoon of the fitted vehicle. It has no gains yet: `tune` finds them."""
        return build(self.source)

    @property
    def left_out(self) -> dict[str, float]:
        """Seconds by their first reason. `settling` is what borders on the rest."""
        experiment, seconds = self.experiment, {}
        counted = np.ones(experiment.mode.size, bool)
        for _, zero, end in experiment.spans:
            counted[(experiment.time >= zero) & (experiment.time < end)] = False
        total = STEP * (~counted).sum()
        for reason, cells in experiment.excluded.items():
            seconds[reason], counted = STEP * (cells & ~counted).sum(), counted | cells
        seconds["settling"] = (
            total - sum(seconds.values()) - experiment.seconds_in(experiment.usable)
        )
        return {reason: round(float(time), 1) for reason, time in seconds.items() if time >= 0.05}

    def as_dict(self) -> dict[str, Any]:
        """The verdict and the estimates. Each estimate has a 95% interval, as in `delay_interval`.

        - `status` is `ok` or `not_identified`. `verdict`, `problems` and `cautions` say why.
          Unless it is `ok`, the estimates are null.
        - `modes`, `lags`, `delay`, `gain`, `braking_delay`, `braking_gain` and `bias` are the fit.
          `response_times` are the sums of lag and delay, and `separable` says whether those two can
          be told apart.
        - `limits`, `specific_power` (W/kg) and `max_jerk` are the limits that the log shows, and
          `uncertainty` has the study's ranges.
        - `road_load` has `drag` and `rolling`, for a deceleration of `drag` v² + g `rolling`. Its
          `felt_share` is the share of the true load that this is.
        - `held_out_error`, `fitted_error`, `trivial_error` (of the model a = u), `noise` and
          `model_errors` are RMS values in m/s².
        - `seconds_used` and `seconds_left_out` account for the log.
        """
        experiment, choice = self.experiment, self.choice
        estimate = choice and choice.powertrain.estimate
        fit = self.powertrain if self.ok else None
        record: dict[str, Any] = {
            "status": "ok" if fit else "not_identified",
            "verdict": self.verdict,
            "problems": self.problems,
            "cautions": self.cautions,
            "modes": fit and fit.modes,
        }
        names = ("lags", "delay", "gain", "braking_delay", "braking_gain", "bias", "response_times")
        for name in names:
            record[name], record[f"{name}_interval"] = _split(fit and getattr(fit, name))
        return record | {
            "separable": fit and fit.separable,
            "limits": fit and self.limits,
            "uncertainty": fit and as_document(self.source.spec)["uncertainty"],
            "specific_power": self.coverage and self.coverage.power,
            "max_jerk": self.coverage and self.coverage.jerk,
            "road_load": self.coverage and dataclasses.asdict(self.coverage.road_load),
            "held_out_error": estimate and estimate.held_out_error,
            "fitted_error": estimate and estimate.fitted_error,
            "trivial_error": estimate and trivial_error(estimate),
            "noise": estimate and noise(estimate),
            "model_errors": choice and choice.errors,
            "seconds_used": round(experiment.seconds_in(experiment.usable), 1),
            "seconds_left_out": self.left_out,
        }

    def save(self, path: PathLike) -> None:
        """Writes the study, headed by the fit's intervals."""
        fit, spec = self.powertrain, self.source.spec
        required = {"lags": spec.platoon.lags, "headway": spec.platoon.headway}
        lines = [f"Fitted to {', '.join(span[0] for span in self.experiment.spans)}."]
        lines += [
            f"Mode {p} ({name}): lag {lag.low:.3f} to {lag.high:.3f} s, with 95% confidence."
            for p, (name, lag) in enumerate(zip(fit.modes, fit.lags, strict=True), 1)
        ]
        sides = {"Driving": (fit.delay, fit.gain), "Braking": (fit.braking_delay, fit.braking_gain)}
        lines += [
            f"{side}: delay {delay.low:.3f} to {delay.high:.3f} s; "
            f"gain {gain.low:.3f} to {gain.high:.3f}."
            for side, (delay, gain) in sides.items()
        ]
        lines += [
            *self.cautions,
            "The headway is a choice, not a measurement. `jaxplatoon tune` finds the gains.",
        ]
        document = _departures(as_document(spec), as_document(validate({"platoon": required})))
        head = {"format": spec.format, "platoon": required | document.pop("platoon", {})}
        write_text(Path(path), study_text(head | document, "\n".join(lines)))

    def plot(self, log: int = 1) -> "Figure":
        """Measured against predicted acceleration in that log, counting from 1."""
        if not 1 <= log <= len(self.experiment.spans):
            raise InputError(f"log: should be from 1 to {len(self.experiment.spans)}, not {log}.")
        predicted = None
        if self.choice is not None:
            estimate = self.choice.powertrain.estimate
            predicted = np.full(self.experiment.measured.size, np.nan)
            predicted[self.experiment.usable] = (
                estimate.response.measured - estimate.held_out_residual
            )
        return plot_fit(self.experiment, predicted, log - 1)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.problems, *self.cautions])

    def _repr_html_(self) -> str:
        fitted: dict[str, Interval] = {}
        if self.ok:
            fit = self.powertrain
            fitted = {f"lag, {name} (s)": x for name, x in zip(fit.modes, fit.lags, strict=True)}
            fitted |= {"delay (s)": fit.delay, "gain": fit.gain}
            fitted |= {"delay, braking (s)": fit.braking_delay} if fit.has("braking_delay") else {}
            fitted |= {"gain, braking": fit.braking_gain} if fit.has("braking_gain") else {}
        rows = [(name, x.value, x.low, x.high) for name, x in fitted.items()]
        headings = ("Parameter", "Estimate", "95% interval, from", "to")
        return card(self.verdict, headings, rows, self.problems + self.cautions + self.notes)


def _departures(document: Document, defaults: Document) -> Document:
    """The keys that are not at their defaults, so that the file stays short enough to edit."""
    changed = {key: value for key, value in document.items() if value != defaults.get(key)}
    return {
        key: _departures(value, defaults[key])
        if isinstance(value, dict) and isinstance(defaults.get(key), dict)
        else value
        for key, value in changed.items()
    }


def _split(found: Interval | list[Interval] | None) -> tuple[Any, Any]:
    if isinstance(found, list):
        return [each.value for each in found], [[each.low, each.high] for each in found]
    return (found.value, [found.low, found.high]) if found else (None, None)
