"""The verb `verify`."""

import dataclasses
import os

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import PathLike, read_study, validate
from jaxplatoon.study.schema.consistency import check_consistency
from jaxplatoon.wording import printable
from synthesis.certificates.checker.certificate import FORMAT, Certificate, Claim, read_certificate
from synthesis.certificates.checker.design import Design, design_document
from synthesis.certificates.checker.exact import Rejected, require
from synthesis.certificates.checker.figures import Figures, check_figures
from synthesis.certificates.checker.reasons import PROMISES, numbers_in
from synthesis.certificates.checker.rules import RULES, Rule
from synthesis.certificates.coverage import uncovered_options

DESIGN_KEYS = ("format", "platoon", "vehicles", "switching", "controller", "observer", "radio")


@dataclasses.dataclass(frozen=True)
class Verification:
    """What `verify` found.

    Attributes:
        certificate: the one that was checked, with each proved claim in the checker's own words.
        problems: maps a claim (or "design") to why it does not stand as written.
    """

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
        return printable("The certificate is not valid." + "".join(lines))


def verify(certificate: Certificate | PathLike, design: PathLike | None = None) -> Verification:
    """Rebuilds every inequality from the design inside the certificate, with no solver.

    Args:
        certificate: a certificate, or the path of one.
        design: a study, which must be the very design that the certificate is about.
    """
    if not isinstance(certificate, Certificate | str | os.PathLike):
        raise InputError(f"verify takes a certificate or a path, not {type(certificate).__name__}.")
    if not isinstance(design, str | os.PathLike | None):
        raise InputError(f"`design` takes a path or a preset's name, not {type(design).__name__}.")
    problems: dict[str, str] = {}
    if not isinstance(certificate, Certificate):
        certificate, problems = read_certificate(certificate)
    if design is not None:
        theirs = design_document(read_study(design).spec)
        if keys := ", ".join(_differences(certificate.design, theirs)):
            problems["design"] = f"{os.fspath(design)} differs from the certified design in {keys}"
    problems |= dict.fromkeys(
        sorted(certificate.claims.keys() - RULES.keys()), "there is no such claim"
    )
    try:
        exact = _exact_design(certificate)
    except (InputError, Rejected) as error:
        damage = dict.fromkeys(RULES, f"its design is damaged: {error}")
        return Verification(certificate, problems | damage)
    proved: dict[str, Figures] = {}
    claims = dict(certificate.claims)
    for name, rule in RULES.items():
        try:
            require(name in claims, "it is missing")
            claim = claims[name]
            figures = _check(exact, rule, claim, proved)
            if claim.status == "proved":
                proved[name] = figures
            check_figures(claim.figures, figures)
            unchanged = claim.digest == certificate.digest_of(name, claim)
            require(unchanged, "it, or the design, was changed after it was issued")
            if claim.status == "proved":
                claims[name] = _in_own_words(certificate, name)
        except (Rejected, TypeError, ValueError, RecursionError) as error:
            problems.setdefault(name, str(error))
    return Verification(certificate.model_copy(update={"claims": claims}), problems)


def _in_own_words(certificate: Certificate, name: str) -> Claim:
    """Another release may word a reason otherwise, but it quotes the same numbers."""
    claim = certificate.claims[name]
    reason = PROMISES[name](claim.figures)
    require(numbers_in(claim.reason) == numbers_in(reason), "its reason misquotes its figures")
    claim = claim.model_copy(update={"reason": reason})
    return claim.model_copy(update={"digest": certificate.digest_of(name, claim)})


def _exact_design(certificate: Certificate) -> Design:
    require(certificate.format == FORMAT, f"this release reads format {FORMAT} only")
    require(certificate.design.keys() <= set(DESIGN_KEYS), "it holds more than a design")
    spec = validate(certificate.design)
    check_consistency(spec)
    if keys := ", ".join(_differences(certificate.design, design_document(spec))):
        raise Rejected(f"these keys are missing or stray: {keys}")
    if omitted := [each for each in uncovered_options(spec) if each not in certificate.not_covered]:
        raise Rejected(f"`not_covered` omits {omitted[0]}")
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
        elif ours != theirs or ours is None:
            keys.append(prefix + key)
    return keys
