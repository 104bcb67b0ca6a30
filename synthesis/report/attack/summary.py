"""A worst attack, held against what the design's certificate proves."""

import dataclasses

import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.plot.curves import on_host
from jaxplatoon.rollout.results import Status
from synthesis.attacks.worst import WorstAttack
from synthesis.certificates.assumptions import uncovered_options
from synthesis.certificates.certify import certify
from synthesis.certificates.checker.certificate import Certificate
from synthesis.outcome import Findings, Outcome
from synthesis.report.certify.bounds import Bounds, Reach
from synthesis.report.certify.effects import Effects
from synthesis.report.simulate.answers import disturbances


@dataclasses.dataclass(frozen=True)
class AttackSummary:
    """The attacked run, and what the attack itself added to it.

    Attributes:
        reaches: the gap lost, the spacing error and the estimation error, each beside its bound.
        unproved: why each missing bound is missing.
        not_covered: options under which no bound is sure to hold.
        disturbances: what else moves the gaps, which the safe rate leaves out.
        certificate: None for a design that is too large to certify.
    """

    outcome: Outcome
    findings: Findings
    effects: Effects
    figures: dict[str, float]
    bounds: Bounds
    reaches: dict[str, Reach]
    unproved: list[str]
    not_covered: list[str]
    disturbances: list[str]
    certificate: Certificate | None

    @property
    def margin(self) -> float | None:
        """The gap that the safety filter is proved to keep, whatever the attack."""
        proved = self.certificate.proved if self.certificate else {}
        return proved.get("collision_freedom", {}).get("margin")

    @staticmethod
    def of(worst: WorstAttack) -> "AttackSummary":
        rollout, nominal, spec = worst.rollout, worst.unattacked.trajectory, worst.source.spec
        assert rollout.trajectory is not None and nominal is not None
        run, outcome = on_host(rollout.trajectory), Outcome.of(worst.source, rollout)
        bounds, certificate, unproved = _proved_bounds(worst)
        with np.errstate(all="ignore"):  # a diverged run overflows, and its status says so
            figures, effects = worst.figures, Effects.of(run, on_host(nominal))
        if outcome.status is not Status.OK:
            figures = dict.fromkeys(figures, np.nan)
        names = ["gap_loss", "spacing_error", *["estimation_error"] * spec.runs_observer]
        reaches = bounds.beside({name: figures[name] for name in names})
        return AttackSummary(
            outcome,
            Findings.of(run),
            effects,
            figures,
            bounds,
            reaches,
            unproved,
            uncovered_options(spec),
            disturbances(spec) + ["a leader that does not cruise"] * (spec.leader.kind != "cruise"),
            certificate,
        )


def _proved_bounds(worst: WorstAttack) -> tuple[Bounds, Certificate | None, list[str]]:
    try:
        certificate = certify(worst.source)
    except InputError as error:  # a design too large to certify can still be attacked
        return Bounds(worst.rate), None, [str(error)]
    bounds, claims = Bounds.of(certificate, worst.rate), certificate.claims
    proved = {"estimation_bound": bounds.estimation_error, "spacing_bound": bounds.gap_loss}
    unproved = [f"{name}: {claims[name].reason}" for name, bound in proved.items() if not bound]
    if 0 < bounds.covered < worst.source.spec.platoon.followers:
        unproved.append(
            f"spacing_bound: It covers only the first {bounds.covered} followers, which it holds "
            f"to a loss of {bounds.gap_loss or np.inf:.6g} m."
        )
        bounds = dataclasses.replace(bounds, gap_loss=None, spacing_error=None)
    if "collision_freedom" in certificate.failures:
        unproved.insert(0, f"collision_freedom: {claims['collision_freedom'].reason}")
    return bounds, certificate, unproved
