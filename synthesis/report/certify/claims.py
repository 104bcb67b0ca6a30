"""A certificate's verdict and claims in words. `verify` prints these, so nothing slow loads."""

import re
from collections.abc import Sequence

from jaxplatoon.wording import counted
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.rules import RULES
from synthesis.report.core.page import Cell, Notice, Table, Verdict

STATUSES = {
    "proved": Cell("Proved", "good"),
    "refuted": Cell("Refuted", "bad"),
    "unknown": Cell("Unknown", "caution"),
    "not_applicable": Cell("Not applicable"),
}


def in_full(figure: float | None) -> str:
    """A proved figure keeps all its digits: rounding again could take it to the unsafe side."""
    return "–" if figure is None else f"{figure:.6g}"


def ideal_only(options: Sequence[str]) -> list[str]:
    """The sentence that must come before any claim, if there are options that none covers."""
    opening = "Proved claims hold for the ideal model only. No theorem covers these options"
    return [f"{opening}, which are on: {'; '.join(options)}."] if options else []


def certificate_verdict(certificate: Certificate) -> Verdict:
    caution = ideal_only(certificate.not_covered)
    proved = sum(claim.status == "proved" for claim in certificate.claims.values())
    if not certificate.certified:
        tally = f"{counted(proved, 'claim')} proved, and {len(certificate.failures)} not."
        return Verdict("bad", certificate.verdict, [*caution, tally])
    tally = f"All {proved} claims that apply are proved, in exact and ball arithmetic."
    return Verdict("caution" if caution else "good", certificate.verdict, [*caution, tally])


def failure_notice(certificate: Certificate) -> Notice:
    claims = certificate.claims
    points = [
        f"{name} ({STATUSES[claims[name].status].text.lower()}): {claims[name].reason}"
        for name in certificate.failures
    ]
    return Notice("These claims are not proved:", points, "bad")


def status_table(certificate: Certificate) -> Table:
    """The short form, for the terminal."""
    return Table(["", ""], [(name, STATUSES[certificate.claims[name].status]) for name in RULES])


def claims_table(certificate: Certificate) -> Table:
    claims = certificate.claims
    rows = [
        (f"{rule.statement} ({name})", STATUSES[claims[name].status], _joined(claims[name].reason))
        for name, rule in RULES.items()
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
    return Table(["Claim", "Figures"], rows, caption)
