"""A certificate's claims in words. `verify` prints these, so nothing slow loads."""

import re
from collections.abc import Mapping
from typing import Any

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import options_on
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.coverage import first_gain, holds_as_it_stands
from synthesis.certificates.checker.exact import rational
from synthesis.certificates.checker.figures import at_most
from synthesis.certificates.checker.rules import RULES, rules_of
from synthesis.report.core.page import Cell, Notice, Table

STATUSES = {
    "proved": Cell("Proved", "good"),
    "refuted": Cell("Refuted", "bad"),
    "unknown": Cell("Unknown", "caution"),
    "not_applicable": Cell("Not applicable"),
}


def in_full(figure: float | None) -> str:
    """A proved value keeps all its digits: rounding again could take it to the unsafe side."""
    return "–" if figure is None else f"{figure:.6g}"


def scope_words(certificate: Certificate) -> list[str]:
    """Which claims hold with the study's options."""
    spec, proved = validate(certificate.design), certificate.proved
    if not (options := options_on(spec)) or certificate.format == 1:
        return []
    groups = {
        "hold for the study as it stands": [
            name for name in proved if holds_as_it_stands(spec, name, proved)
        ],
        "are about the ideal model only": [
            name for name in proved if not RULES[name].covers & options.keys()
        ],
    }
    return [f"These {words}: {', '.join(names)}." for words, names in groups.items() if names]


def over_platoon(spec: StudySpec, figures: Mapping[str, Any], name: str) -> float | None:
    """A string gain from the leader to the last follower, rounded up."""
    gain, first = figures[name], first_gain(spec, figures, name)
    if gain is None or first is None:
        return None
    return at_most(rational(first) * rational(gain) ** (spec.platoon.followers - 1)).written()


def strict_notice(certificate: Certificate, strict: bool) -> Notice:
    failed = strict and certificate.passes()
    gaps = [*certificate.not_covered, *(f"the claim {name}" for name in certificate.undecided)]
    gaps += ["the collision in the study's own run"] * bool(certificate.collision)
    return Notice("--strict fails, as these are not covered:", gaps * failed, "bad")


def failure_notice(certificate: Certificate) -> Notice:
    claims = certificate.claims
    points = [
        f"{name} ({STATUSES[claims[name].status].text.lower()}): {claims[name].reason}"
        for name in certificate.failures
        if not certificate.is_beyond_proof
    ]
    return Notice("These claims are not proved:", points, "bad")


def status_table(certificate: Certificate) -> Table:
    """The short form, for the terminal."""
    names, claims = rules_of(certificate.format), certificate.claims
    return Table(["", ""], [(name, STATUSES[claims[name].status]) for name in names])


def claims_table(certificate: Certificate) -> Table:
    claims = certificate.claims
    rows = [
        (f"{rule.statement} ({name})", STATUSES[claims[name].status], _joined(claims[name].reason))
        for name, rule in rules_of(certificate.format).items()
    ]
    caption = (
        "D is an attack's rate on one link: the norm of the time derivative of its false data. "
        "Refuted means that the property is false; unknown, that it was neither proved nor refuted."
    )
    return Table(["Claim", "Status", "Why"], rows, caption)


def _joined(reason: str) -> str:
    """No line ends between a number and its unit."""
    return re.sub(r"(?<=\d) (?=(D|/?s)\b)", "\u00a0", reason)


def figures_table(certificate: Certificate) -> Table:
    rows = []
    for name, claim in certificate.claims.items():
        figures = [
            f"{key}\u00a0=\u00a0{in_full(value)}"
            for key, value in claim.figures.items()
            if not isinstance(value, list)
        ]
        rows += [(Cell(name, code=True), ", ".join(figures))] * bool(figures)
    caption = (
        "As in certificate.json, each rounded in the safe direction. "
        "A dash stands where there is no bound of any use."
    )
    return Table(["Claim", "Values"], rows, caption)
