"""The verb `verify`."""

import dataclasses
import os

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.plugins import read_plugins
from jaxplatoon.study.io.reader import PathLike, read_study, validate
from jaxplatoon.study.schema.consistency import check_consistency
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.wording import printable
from synthesis.certificates.assumptions import uncovered_options
from synthesis.certificates.checker.certificate import OWN_RUN, Certificate, Claim, read_certificate
from synthesis.certificates.checker.coverage import left_out
from synthesis.certificates.checker.design import FORMAT, Design, bare_design, design_document
from synthesis.certificates.checker.exact import Rejected, require
from synthesis.certificates.checker.figures import Figures, check_figures, written
from synthesis.certificates.checker.reasons import PROMISES, numbers_in
from synthesis.certificates.checker.rules import Rule, rules_of


@dataclasses.dataclass(frozen=True)
class Verification:
    """What `verify` found.

    Attributes:
        certificate: the one that was checked, with each proved claim in the checker's own words,
            and with what the checker finds that it leaves out of the study.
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

    def _repr_html_(self) -> str:
        if not self.problems:
            return card("Every claim stands as written.") + self.certificate._repr_html_()
        return card("The certificate is not valid.", ("Claim", "Problem"), self.problems.items())


def verify(
    certificate: Certificate | PathLike, design: PathLike | None = None, *, plugins: object = ()
) -> Verification:
    """Rebuilds every inequality from the design inside the certificate, with no solver.

    Args:
        certificate: a certificate, or the path of one.
        design: a study, which must have the very design that the certificate is about. Its
            attacks, noise and ranges may differ: what is not covered is then worked out for them.
        plugins: accepted as by the other verbs, but never run: no proof reads a user's code.

    Examples:
        >>> study = jaxplatoon.load("paper", {"platoon.followers": 1})
        >>> synthesis.certify(study).save("certificate.json")
        >>> synthesis.verify("certificate.json").problems
        {}
    """
    read_plugins(plugins)
    if not isinstance(certificate, Certificate | str | os.PathLike):
        raise InputError(f"verify takes a certificate or a path, not {type(certificate).__name__}.")
    if not isinstance(design, str | os.PathLike | None):
        raise InputError(f"`design` takes a path or a preset's name, not {type(design).__name__}.")
    problems: dict[str, str] = {}
    if not isinstance(certificate, Certificate):
        certificate, problems = read_certificate(certificate)
    version, study = certificate.format, None if design is None else read_study(design).spec
    theirs, rules = study and bare_design(study, version), rules_of(max(version, 1))
    problems |= dict.fromkeys(
        sorted(certificate.claims.keys() - rules.keys()), "there is no such claim"
    )
    try:
        exact = _exact_design(certificate)
    except (InputError, Rejected) as error:
        damage = dict.fromkeys(rules, f"its design is damaged: {error}")
        return Verification(certificate, problems | damage)
    if theirs and (keys := ", ".join(_differences(bare_design(exact.spec, version), theirs))):
        problems["design"] = f"{design} differs from the certified design in {keys}"
    checked, proved = _check_claims(certificate, exact, problems)
    if not problems and (omitted := _omitted(checked, left_out(exact.spec, checked.proved))):
        problems |= dict.fromkeys(rules, omitted)
    if study and not problems:
        try:
            checked = _for_study(checked, study, proved)
        except Rejected as error:
            problems["design"] = f"{design} has another start or leader: {error}"
    if problems:
        return Verification(checked, problems)
    # Format 1 holds no attacks, so with no study at hand its own list has to stand.
    stated = checked.not_covered if version == 1 and study is None else []
    if checked.design == certificate.design:  # only a run could check this entry
        stated = stated + [gap for gap in checked.not_covered if gap.startswith(OWN_RUN)]
    gaps = list(dict.fromkeys(stated + left_out(study or exact.spec, checked.proved)))
    return Verification(checked.model_copy(update={"not_covered": gaps}).sealed(), {})


def _check_claims(
    certificate: Certificate, exact: Design, problems: dict[str, str]
) -> tuple[Certificate, dict[str, Figures]]:
    """The certificate in the checker's words, and the proved figures. It adds to `problems`."""
    claims, proved, digest = dict(certificate.claims), {}, certificate.digester()
    for name, rule in rules_of(certificate.format).items():
        try:
            require(name in claims, "it is missing")
            claim = claims[name]
            figures = _check(exact, rule, claim, proved)
            if claim.status == "proved":
                proved[name] = figures
            check_figures(claim.figures, figures)
            unchanged = claim.digest == digest(name, claim)
            require(unchanged, "it, or the design, was changed after it was issued")
            if claim.status == "proved":
                # Another release may word a reason otherwise, but it quotes the same numbers.
                reason = PROMISES[name](claim.figures)
                quoted = numbers_in(claim.reason) == numbers_in(reason)
                require(quoted, "its reason misquotes its figures")
                claims[name] = claim.model_copy(update={"reason": reason})
        except (Rejected, TypeError, ValueError, RecursionError) as error:
            problems.setdefault(name, str(error))
    return certificate.model_copy(update={"claims": claims}), proved


def _for_study(
    certificate: Certificate, study: StudySpec, proved: dict[str, Figures]
) -> Certificate:
    """The certificate for another scenario of the same design."""
    if certificate.format == 1:
        return certificate
    document, claims = design_document(study, certificate.format), dict(certificate.claims)
    if document == certificate.design:
        return certificate
    design, proved = Design(validate(document), certificate.format), dict(proved)
    for name, rule in rules_of(certificate.format).items():
        if rule.reads_scenario and name in proved:
            try:
                proved[name] = _check(design, rule, claims[name], proved)
            except Rejected as error:
                raise Rejected(f"{name} is not shown for it ({error})") from None
            figures = written(proved[name])
            restated = {"figures": figures, "reason": PROMISES[name](figures)}
            claims[name] = claims[name].model_copy(update=restated)
    return certificate.model_copy(update={"design": document, "claims": claims})


def _omitted(certificate: Certificate, gaps: list[str]) -> str | None:
    """Format 1 had only options to list."""
    due = uncovered_options(validate(certificate.design)) if certificate.format == 1 else gaps
    missing = [gap for gap in due if gap not in certificate.not_covered]
    return f"`not_covered` omits {missing[0]}" if missing else None


def _exact_design(certificate: Certificate) -> Design:
    version = certificate.format
    require(1 <= version <= FORMAT, f"this release reads formats 1 to {FORMAT} only")
    spec = validate(certificate.design)
    check_consistency(spec)
    if keys := ", ".join(_differences(certificate.design, design_document(spec, version))):
        raise Rejected(f"these keys are missing or stray: {keys}")
    if omitted := _omitted(certificate, []):
        raise Rejected(omitted)
    return Design(spec, version)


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
