"""A certificate's verdict and claims in words. `verify` prints these, so nothing slow loads."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.wording import counted
from synthesis.certificates.assumptions import active_attacks, options_on
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.coverage import first_gain, holds_as_it_stands
from synthesis.certificates.checker.exact import rational
from synthesis.certificates.checker.figures import at_most
from synthesis.certificates.checker.reasons import bound_words
from synthesis.certificates.checker.rules import RULES, rules_of
from synthesis.report.core.page import Cell, Notice, Table, Verdict

STATUSES = {
    "proved": Cell("Proved", "good"),
    "refuted": Cell("Refuted", "bad"),
    "unknown": Cell("Unknown", "caution"),
    "not_applicable": Cell("Not applicable"),
}
_UNPROVED = ("refuted", "unknown")


def in_full(figure: float | None) -> str:
    """A proved figure keeps all its digits: rounding again could take it to the unsafe side."""
    return "–" if figure is None else f"{figure:.6g}"


def ideal_only(options: Sequence[str]) -> list[str]:
    """The sentence that must come before any claim, if the proofs leave something out."""
    opening = "Proved claims hold for the model that each states. The proofs do not cover"
    return [f"{opening}: {'; '.join(options)}."] if options else []


def certificate_verdict(certificate: Certificate) -> Verdict:
    caution, proved = ideal_only(certificate.not_covered), len(certificate.proved)
    if not certificate.certified:
        tally = f"{counted(proved, 'claim')} proved, and {len(certificate.failures)} not."
        return Verdict("bad", certificate.verdict, [*caution, tally])
    tally = f"All {proved} claims that apply are proved, in exact and ball arithmetic."
    if idle := [name for name, claim in certificate.claims.items() if claim.status in _UNPROVED]:
        tally = (
            f"{counted(proved, 'claim')} proved, in exact and ball arithmetic. string_gain takes "
            f"the place of {', '.join(idle)}, which the ideal model does not pass at a gain of 1."
        )
    points = [*caution, tally, *_scope(certificate)]
    return Verdict("caution" if caution else "good", certificate.verdict, points)


def _scope(certificate: Certificate) -> list[str]:
    """Which claims hold with the study's options, and what a proof does not promise."""
    spec, proved, points = validate(certificate.design), certificate.proved, []
    if (options := options_on(spec)) and certificate.format > 1:
        whole = [name for name in proved if holds_as_it_stands(spec, name, proved)]
        points += [f"These hold for the study as it stands: {', '.join(whole)}."] * bool(whole)
        ideal = [name for name in proved if not RULES[name].covers & options.keys()]
        points += [f"These are about the ideal model only: {', '.join(ideal)}."] * bool(ideal)
    if "string_gain" in proved:
        points.append(_growth(spec, proved["string_gain"]))
    safe_rate = proved.get("spacing_bound", {}).get("safe_rate")
    if active_attacks(spec) and safe_rate is not None:
        points.append(
            "The bounds grow with an attack's rate. spacing_bound rules out a collision only in "
            f"steady cruising, at rates below {in_full(safe_rate)}."
        )
    if later := [name for name in RULES if name not in rules_of(certificate.format)]:
        points.append(
            f"This certificate has format {certificate.format}, which makes no claim about "
            f"{', '.join(later)}. Run `certify` again to have those decided."
        )
    return points


def over_platoon(spec: StudySpec, figures: Mapping[str, Any], name: str) -> float | None:
    """A string gain from the leader to the last follower, rounded up."""
    gain, first = figures[name], first_gain(spec, figures, name)
    if gain is None or first is None:
        return None
    return at_most(rational(first) * rational(gain) ** (spec.platoon.followers - 1)).written()


def _growth(spec: StudySpec, figures: Mapping[str, Any]) -> str:
    is_switched = figures["switched_gain"] is not None
    name = "switched_gain" if is_switched else "frozen_gain"
    return (
        f"{'Under switching' if is_switched else 'In a frozen mode'}, the string gain is at most "
        f"{in_full(figures[name])} a vehicle. Over {counted(spec.platoon.followers, 'follower')} "
        f"it has {bound_words(over_platoon(spec, figures, name))}."
    )


def strict_notice(certificate: Certificate, strict: bool) -> Notice:
    failed = strict and certificate.certified
    return Notice(
        "--strict fails, as these are not covered:", certificate.not_covered * failed, "bad"
    )


def failure_notice(certificate: Certificate) -> Notice:
    claims = certificate.claims
    points = [
        f"{name} ({STATUSES[claims[name].status].text.lower()}): {claims[name].reason}"
        for name in certificate.failures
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
    return Table(["Claim", "Figures"], rows, caption)
