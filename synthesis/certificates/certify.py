"""The verb `certify`."""

from collections.abc import Callable, Iterator
from string import Template
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError

from jaxplatoon.model.study import Study
from jaxplatoon.study.io.reader import PathLike, Source, validate
from jaxplatoon.study.load import source_of
from synthesis.certificates.assumptions import options_on
from synthesis.certificates.checker.certificate import Certificate, Claim
from synthesis.certificates.checker.coverage import left_out
from synthesis.certificates.checker.design import FORMAT, Design, design_document
from synthesis.certificates.checker.exact import Rejected
from synthesis.certificates.checker.figures import Figures, written
from synthesis.certificates.checker.reasons import PROMISES, shown
from synthesis.certificates.checker.rules import LOOP_OPTIONS, RULES
from synthesis.certificates.own_run import with_own_run
from synthesis.certificates.search import (
    collision,
    contraction,
    estimation,
    frequency,
    frozen,
    observability,
    platoon,
    sampled,
    spacing,
    string,
    string_gain,
)
from synthesis.certificates.search.finding import Finding
from synthesis.certificates.search.system import System

SEARCHES: dict[str, Callable[[System, dict[str, Figures]], Iterator[Finding]]] = {
    "collision_freedom": collision.find,
    "observability": observability.find,
    "observer_contraction": contraction.find,
    "estimation_bound": estimation.find,
    "frozen_stability": frozen.find_stability,
    "platoon_stability": platoon.find,
    "frozen_string_stability": frozen.find_string,
    "string_stability": string.find_nominal,
    "residual_gain": string.find_residual,
    "spacing_bound": spacing.find,
    "sampled_observer_contraction": contraction.find_sampled,
    "auxiliary_stability": contraction.find_auxiliary,
    "loop_stability": frequency.find_stability,
    "string_gain": string_gain.find,
    "sampled_stability": sampled.find,
}


def certify(study: Study | Source | PathLike = "paper", *, plugins: Any = ()) -> Certificate:
    """Proves or refutes each claim about a design. The manual says what each promises.

    A claim is proved or refuted only if the exact checker accepts the witness that was found.
    `plugins` hold the classes that the study names, as for `jaxplatoon.load`.

    Examples:
        >>> synthesis.certify(jaxplatoon.load("paper", {"platoon.followers": 1})).verdict
        'Certified'
    """
    source = source_of(study, plugins)
    document = design_document(source.spec)
    design = Design(validate(document))
    system, claims, proved = System(design), {}, {}
    for name, rule in RULES.items():
        if obstacle := rule.obstacle(design):
            claims[name] = Claim(status="not_applicable", reason=obstacle)
        else:
            claims[name] = _settle(name, system, proved)
    gaps = left_out(design.spec, {name: claims[name].figures for name in proved})
    certificate = Certificate(format=FORMAT, design=document, not_covered=gaps, claims=claims)
    return with_own_run(certificate.sealed(), source)


def _settle(name: str, system: System, proved: dict[str, Figures]) -> Claim:
    """The first finding that the checker accepts. A proof's figures are added to `proved`."""
    rule, trouble = RULES[name], "The solver found no witness."
    missing = [premise for premise in rule.premises if premise not in proved]
    # Without its premises a claim cannot be proved, but it may still be refuted.
    findings = () if missing and not rule.refute else SEARCHES[name](system, proved)
    try:
        with np.errstate(all="ignore"):
            for finding in findings:
                if finding.status == "unknown":
                    return Claim(status="unknown", reason=finding.reason)
                try:
                    figures = rule.decide(system.design, finding.status, finding.witness, proved)
                except Rejected as error:
                    trouble = f"The exact check rejected what the solver found: {error}."
                    continue
                if finding.status == "proved":
                    proved[name] = figures
                return _claim(name, finding, written(figures), system.design)
    except (Rejected, ArithmeticError, ValueError, ArpackError) as error:  # as after an overflow
        trouble = f"The search broke down ({error})."
    if missing:
        trouble, remedy = f"It rests on {' and '.join(missing)}.", "Fix that first."
    else:
        remedy = (
            "The design may be very stiff, or at the edge of what holds; `tune` leaves a margin."
        )
    return Claim(status="unknown", reason=f"{trouble} {remedy}")


def _claim(name: str, finding: Finding, stated: dict[str, Any], design: Design) -> Claim:
    if finding.status == "proved":
        reason = PROMISES[name](stated)
    else:
        reason = Template(finding.reason).substitute({key: shown(x) for key, x in stated.items()})
        if (LOOP_OPTIONS - RULES[name].covers) & options_on(design.spec).keys():
            reason += " This is about the ideal model, whose vehicles are not the study's."
    return Claim(
        status=finding.status,
        reason=reason,
        figures=stated,
        witness=finding.witness,
        replay=finding.replay,
    )
