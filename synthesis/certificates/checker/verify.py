"""The verb `verify`."""

import dataclasses
import os

from jaxplatoon.errors import InputError
from jaxplatoon.study.consistency import check_consistency
from jaxplatoon.study.document import Document
from jaxplatoon.study.reader import PathLike, read_study, validate
from synthesis.certificates.checker.certificate import Certificate, Claim, read_certificate
from synthesis.certificates.checker.design import Design, design_document
from synthesis.certificates.checker.exact import Rejected, require
from synthesis.certificates.checker.figures import Figures, check_figures
from synthesis.certificates.checker.rules import RULES, Rule
from synthesis.certificates.coverage import uncovered_options


@dataclasses.dataclass(frozen=True)
class Verification:
    """`problems` maps a claim (or "design") to why it does not stand as written."""

    certificate: Certificate
    problems: dict[str, str]

    @property
    def certified(self) -> bool:
        """Whether the certificate is sound, and proves every claim that applies."""
        return not self.problems and self.certificate.certified

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        if not self.problems:
            return f"Every claim stands as written. {self.certificate!r}"
        lines = (f"\n  {name}: {problem}" for name, problem in self.problems.items())
        return "The certificate is not valid." + "".join(lines)


def verify(certificate: Certificate | PathLike, design: PathLike | None = None) -> Verification:
    """Rebuilds every inequality from the design inside the certificate, with no solver.

    Args:
        certificate: a certificate, or the path of one.
        design: a study, which must be the very design that the certificate is about.
    """
    problems: dict[str, str] = {}
    if not isinstance(certificate, Certificate):
        certificate, problems = read_certificate(certificate)
    if design is not None:
        differences = _differences(certificate.design, design_document(read_study(design).spec))
        if differences:
            problems["design"] = (
                f"{os.fspath(design)} differs from the certified design in {', '.join(differences)}"
            )
    problems |= dict.fromkeys(certificate.claims.keys() - RULES.keys(), "there is no such claim")
    try:
        exact = _exact_design(certificate)
    except (InputError, Rejected) as error:
        return Verification(
            certificate, problems | dict.fromkeys(RULES, f"its design is damaged: {error}")
        )
    proved: dict[str, Figures] = {}
    for name, rule in RULES.items():
        try:
            require(name in certificate.claims, "it is missing")
            claim = certificate.claims[name]
            figures = _check(exact, rule, claim, proved)
            if claim.status == "proved":
                proved[name] = figures
            check_figures(claim.figures, figures)
            unchanged = claim.digest == certificate.digest_of(name, claim)
            require(unchanged, "it, or the design, was changed after it was issued")
        except (Rejected, TypeError, ValueError, RecursionError) as error:
            problems.setdefault(name, str(error))
    return Verification(certificate, problems)


def _exact_design(certificate: Certificate) -> Design:
    spec = validate(certificate.design)
    check_consistency(spec)
    require(
        not _differences(certificate.design, design_document(spec)), "keys are missing or stray"
    )
    require(
        set(uncovered_options(spec)) <= set(certificate.not_covered),
        "`not_covered` omits an option",
    )
    return Design(spec)


def _check(design: Design, rule: Rule, claim: Claim, proved: dict[str, Figures]) -> Figures:
    obstacle = rule.obstacle(design)
    require(
        (obstacle is not None) == (claim.status == "not_applicable"),
        obstacle or "it does apply to this design",
    )
    if claim.status in ("proved", "refuted"):
        return rule.decide(design, claim.status, claim.witness, proved)
    return {}


def _differences(first: Document, second: Document, prefix: str = "") -> list[str]:
    keys = []
    for key in sorted(first.keys() | second.keys()):
        ours, theirs = first.get(key), second.get(key)
        if isinstance(ours, dict) and isinstance(theirs, dict):
            keys += _differences(ours, theirs, f"{prefix}{key}.")
        elif ours != theirs:
            keys.append(prefix + key)
    return keys
