"""The report that sets the paper's numbers and figures beside ours."""

import math
from collections.abc import Iterable, Mapping

from matplotlib.figure import Figure

from jaxplatoon.wording import number
from synthesis.certificates.checker.certificate import Certificate
from synthesis.paper.printed import Printed, Reproduction, Rule
from synthesis.report.certify import answers
from synthesis.report.core.metrics import MIXED_UNITS
from synthesis.report.core.page import (
    Answer,
    Answers,
    Cell,
    Heading,
    Highlight,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance

_TITLES = {
    "setup": "Setup",
    "certificates": "Certificates",
    "low_frequency": "Low-frequency attack on every link",
    "ramp": "Ramp attack on every link",
    "single_link": "One attacked link",
    "msr": "Against MSR filtering",
}
_CAPTIONS = {
    "low_frequency": {
        "low-frequency-attack": "What is injected on link [4, 3], and the observer's estimate.",
        "low-frequency-response": "With no defence and with the observer, on one scale.",
    },
    "ramp": {"ramp-attack": "The false position on link [4, 3] grows; the estimate keeps pace."},
    "single_link": {
        "single-link-propagation": "Above, the acceleration with the attack on link [4, 3] less "
        "that without it. Below, its RMS from 30 s on, as a share of vehicle 4's.",
    },
    "msr": {
        "msr-comparison": "The worst follower at each moment. Each has up to three links, "
        "and every link lies, so MSR has no honest packet to keep.",
    },
}
_FIRST = "low-frequency-response"
_METHOD = (
    "Every number of ours is computed in this run, from the presets and the noise realisation that "
    "the authors published. A number agrees if ours lies within half a unit of the paper's last "
    "digit, unless its row says otherwise."
)


def reproduction_page(
    result: Reproduction,
    certificate: Certificate,
    figures: Mapping[str, Figure],
    provenance: Provenance,
) -> Page:
    sections = [
        Section(
            _TITLES[group.name],
            [
                numbers_table(group.numbers),
                *(
                    Picture(figures[name], caption)
                    for name, caption in _CAPTIONS.get(group.name, {}).items()
                ),
            ],
        )
        for group in result.groups
    ]
    notes = [
        f"{_TITLES[group.name]}: {each.quantity}. {each.note}"
        for group in result.groups
        for each in group.numbers
        if each.note
    ]
    return Page(
        kind="Reproduction",
        name="paper",
        heading=Heading("The simulations of Eslami and Yu"),
        verdict=_verdict(result, certificate),
        notices=[Notice("Where the printed digits need care:", notes, "plain")],
        highlights=[
            Highlight("Printed numbers that agree", str(len(result.with_agreement(True)))),
            Highlight("Printed numbers that differ", str(len(result.with_agreement(False)))),
        ],
        lead=[Picture(figures[_FIRST], f"The low-frequency attack. {MIXED_UNITS}")],
        folded=sections,
        provenance=provenance,
    )


def _answers(result: Reproduction, certificate: Certificate) -> Answers:
    resilient, undefended = (
        result.numbers()[f"ramp.{run}_final_tracking_error"].ours
        for run in ("resilient", "uncompensated")
    )
    reason = (
        f"Under the ramp attack, the final tracking error is {number(resilient)} with the "
        f"published observer, and {number(undefended)} with no defence."
    )
    if resilient < undefended:
        better = Answer("good", "Better than no defence", reason)
    else:
        better = Answer("caution", "No", reason)
    return Answers(
        answers.safety(certificate),
        answers.string_stability(certificate),
        better,
        [_METHOD, *answers.assumptions(certificate)],
        [Step("Tune the same platoon, and compare:", "jaxplatoon tune paper")],
    )


def _verdict(result: Reproduction, certificate: Certificate) -> Verdict:
    agreed, differing, apart = (len(result.with_agreement(each)) for each in (True, False, None))
    details = [f"{apart} more cannot be compared."] * bool(apart)
    given = _answers(result, certificate)
    if differing:
        headline = f"Not reproduced: {differing} of {agreed + differing} numbers differ"
        return Verdict("bad", headline, details, given)
    cut = sum(each.rule is Rule.ROUNDED_DOWN for each in result.numbers().values())
    but = f", {cut} of them by rounding down" if cut else ""
    return Verdict("good", f"Reproduced: {agreed} numbers agree{but}", details, given)


def numbers_table(numbers: Iterable[Printed]) -> Table:
    rows = [(each.quantity, each.paper, _ours(each), _agreement(each)) for each in numbers]
    return Table(["Quantity", "Paper", "Ours", "Agreement"], rows)


def _ours(printed: Printed) -> str:
    if not math.isfinite(printed.ours):
        return "–"
    if printed.rule is Rule.EXACT:
        return f"{printed.ours:g}"
    return f"{printed.ours:.{max(printed.decimals + 1, 4)}f}"


def _agreement(printed: Printed) -> Cell:
    if printed.agrees is None:
        return Cell("Solver-dependent", "caution")
    if not printed.agrees:
        return Cell("Differs", "bad")
    if printed.rule is Rule.ROUNDED_DOWN:
        return Cell("Paper rounds down", "caution")
    return Cell("Feasible" if printed.rule is Rule.AT_LEAST else "Agrees", "good")
