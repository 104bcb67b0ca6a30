"""What a certificate's report draws. All of it is floating point, and no proof rests on it."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import expm

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.channel import channels_of
from synthesis.report.certify.delay import FREQUENCIES, Delays, HeadwayCurves, Law, transfers


@dataclasses.dataclass(frozen=True)
class ModeResponse:
    """The gain from a vehicle to its follower in one powertrain mode, with no delay."""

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

    @staticmethod
    def of(certificate: Certificate) -> "Evidence":
        spec = validate(certificate.design)
        is_chain = len(spec.links) == spec.platoon.followers and all(
            receiver == sender + 1 for receiver, sender in spec.links
        )
        return Evidence(
            spec,
            mode_responses(spec) if is_chain else [],
            HeadwayCurves.of(spec) if is_chain else None,
            monodromy_eigenvalues(spec) if spec.runs_observer else [],
        )

    @property
    def spectral_radii(self) -> Float[np.ndarray, " cycle"]:
        return np.max([abs(channel).max(axis=1) for channel in self.eigenvalues], axis=0)


def mode_responses(spec: StudySpec) -> list[ModeResponse]:
    name, headway = spec.controller.law, spec.platoon.headway
    law: Law = name if name == "ploeg" or name == "acc" else "paper"
    return [
        ModeResponse(lag, mode.is_stable(headway), FREQUENCIES, mode.gain(headway))
        for lag, mode in zip(spec.platoon.lags, transfers(spec, law, Delays()), strict=True)
    ]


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
