"""What a certificate's report draws. All of it is floating point, and no proof rests on it."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import expm

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.parts import beyond_theorems
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.channel import channels_of
from synthesis.certificates.checker.design import Design
from synthesis.certificates.search.linear_law import Law, law_of
from synthesis.certificates.search.mean_square import bearable_loss
from synthesis.certificates.search.response import FREQUENCIES, Delays, all_pass, shortest_for
from synthesis.certificates.search.studied import Responses


@dataclasses.dataclass(frozen=True)
class HeadwayCurves:
    """Each law's shortest headway against the link's delay, and at the study's `own` delays."""

    own: Delays
    link_delays: Float[np.ndarray, " delay"]
    least: dict[Law, Float[np.ndarray, " delay"]]
    least_at_own: dict[Law, float]
    passes_at_own: dict[Law, bool]

    @staticmethod
    def of(spec: StudySpec) -> "HeadwayCurves":
        own, headway = Delays.of(spec), spec.platoon.headway
        link_delays = max(0.5, 1.5 * own.link) * np.linspace(0, 1, 13) ** 1.5
        laws: list[Law] = ["ploeg", "acc"] if spec.is_baseline else ["paper", "ploeg", "acc"]
        studied: dict[Law, Responses] = {law: Responses(spec, law) for law in laws}

        def curve(responses: Responses) -> Float[np.ndarray, " delay"]:
            delays = link_delays[:1] if responses.law == "acc" else link_delays
            aged = [functools.partial(responses, ages={x, x + own.period}) for x in delays]
            return np.resize([shortest_for(each) for each in aged], link_delays.size)

        return HeadwayCurves(
            own,
            link_delays,
            {law: curve(each) for law, each in studied.items()},
            {law: shortest_for(each) for law, each in studied.items()},
            {law: all_pass(each(FREQUENCIES), headway) for law, each in studied.items()},
        )


@dataclasses.dataclass(frozen=True)
class ModeResponse:
    """The gain from a vehicle to its follower in one mode: the worst over lags and ages."""

    lag: float
    is_stable: bool
    frequency: Float[np.ndarray, " frequency"]
    gain: Float[np.ndarray, " frequency"]


@dataclasses.dataclass(frozen=True)
class Evidence:
    """`spec` is the certified design. What does not apply to it is empty, or None."""

    spec: StudySpec
    responses: list[ModeResponse]
    headways: HeadwayCurves | None
    eigenvalues: list[Complex[np.ndarray, "cycle eigenvalue"]]
    bearable_loss: float | None = None

    @staticmethod
    def of(certificate: Certificate) -> "Evidence":
        spec = validate(certificate.design)
        is_chain = (spec.is_baseline or spec.is_chain) and not beyond_theorems(spec)
        stated = certificate.proved.get("string_gain", {}).get("mean_square_gain")
        witness = stated and spec.active_radio and certificate.claims["string_gain"].witness
        return Evidence(
            spec,
            mode_responses(spec) if is_chain else [],
            HeadwayCurves.of(spec) if is_chain else None,
            monodromy_eigenvalues(spec) if spec.runs_observer else [],
            bearable_loss(Design(spec), witness["mean_square"]) if witness else None,
        )

    @property
    def spectral_radii(self) -> Float[np.ndarray, " cycle"]:
        return np.max([abs(channel).max(axis=1) for channel in self.eigenvalues], axis=0)


def mode_responses(spec: StudySpec) -> list[ModeResponse]:
    responses, headway = Responses(spec, law_of(spec)), spec.platoon.headway
    cases, found = list(zip(responses.cases, responses(FREQUENCIES), strict=True)), []
    for mode, lag in enumerate(spec.platoon.lags):
        own = [transfer for case, transfer in cases if case.mode == mode]
        worst = np.max([each.gain(headway) for each in own], axis=0)
        found.append(ModeResponse(lag, all(x.is_stable(headway) for x in own), FREQUENCIES, worst))
    return found


def monodromy_eigenvalues(spec: StudySpec) -> list[Complex[np.ndarray, "cycle eigenvalue"]]:
    """For each channel, over every admissible cycle of dwells. Empty if any of them overflows."""
    eigenvalues = []
    for channel in channels_of(spec):
        with np.errstate(all="ignore"):
            flows = [
                [expm(as_floats(mode.error) * dwell) for dwell in sorted(set(dwells))]
                for mode, dwells in zip(channel.places, spec.dwell_sets, strict=True)
            ]
            cycles = np.array(
                [functools.reduce(np.matmul, steps[::-1]) for steps in itertools.product(*flows)]
            )
        if not (abs(cycles) < 1e12).all():
            return []
        eigenvalues.append(np.linalg.eigvals(cycles))
    return eigenvalues
