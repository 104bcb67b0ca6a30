"""The numbers that the paper prints of its certificates, each beside the one that we compute."""

import math

import numpy as np

from jaxplatoon.study.io.reader import PRESETS, validate
from synthesis.certificates.certify import certify
from synthesis.certificates.checker.certificate import Certificate, Claim
from synthesis.certificates.checker.design import Design
from synthesis.certificates.search.contraction import monodromies
from synthesis.certificates.search.system import System
from synthesis.paper.printed import Group, Printed, Rule

PUBLISHED_DECAY = "0.25"


def published_certificate() -> Certificate:
    return certify(PRESETS / "paper.toml")


def certificate_numbers(certificate: Certificate) -> Group:
    system = System.of(Design(validate(certificate.design)))
    observer = _observer(certificate.claims["observer_contraction"], system)
    return Group(
        "certificates", observer + _platoon(certificate.claims["platoon_stability"], system)
    )


def _proved(claim: Claim, figure: str) -> float:
    """NaN for a claim that is not proved, which then agrees with nothing."""
    return claim.figures[figure] if claim.status == "proved" else math.nan


def _observer(claim: Claim, system: System) -> list[Printed]:
    by_channel = [abs(np.linalg.eigvals(cycles)).max(axis=-1) for cycles in monodromies(system)]
    radii, q = np.max(by_channel, axis=0), _proved(claim, "q")
    note = f"Our search proves {q:.4f}. It finds no certificate for the printed value itself."
    return [
        Printed("monodromies", "Admissible cycles", "9", radii.size, Rule.EXACT),
        Printed("least_radius", "Least spectral radius of a monodromy", "0.53", radii.min()),
        Printed("largest_radius", "Largest spectral radius of a monodromy", "0.79", radii.max()),
        Printed("q", "Contraction q", "0.79", q, Rule.ROUNDED_DOWN, note),
        Printed("lambda_e", "Observer decay λ_e (1/s)", "0.29", _proved(claim, "lambda_e")),
    ]


def _platoon(claim: Claim, system: System) -> list[Printed]:
    def row(name: str, quantity: str, paper: str, rule: Rule, note: str = "") -> Printed:
        return Printed(name, quantity, paper, _proved(claim, name), rule, note)

    feasible = "The paper's is one feasible rate among many. Proving a faster one confirms it."
    scaled = (
        "Its size depends on the scale of the matrix that a solver returns. Only its sign counts."
    )
    return [
        row("lambda_c", "Platoon decay λ_c (1/s)", PUBLISHED_DECAY, Rule.AT_LEAST, feasible),
        row("xi_c", "Net decay ξ_c (1/s)", "0.125", Rule.AT_LEAST),
        row("mu_c", "Jump at a switch μ_c", "1", Rule.EXACT),
        row("min_average_dwell", "Least average dwell (s)", "0", Rule.EXACT),
        Printed(
            "residual",
            "Residual of the platoon's LMI",
            "-0.0267",
            _residual(claim, system),
            Rule.NOT_COMPARABLE,
            scaled,
        ),
    ]


def _residual(claim: Claim, system: System) -> float:
    """The largest eigenvalue of AᵀP + PA + λP over the modes, with our P and the paper's λ."""
    if "P" not in claim.witness:
        return math.nan
    P, decay = np.array(claim.witness["P"], float), float(PUBLISHED_DECAY)
    rates = system.closed_loop(len(P) // 3)
    return max(np.linalg.eigvalsh(A.T @ P + P @ A + decay * P).max() for A in rates)
