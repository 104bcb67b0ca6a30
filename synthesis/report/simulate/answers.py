"""What runs show of safety and string stability. They can refute the first, and prove neither."""

from collections.abc import Iterable

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import active_attacks
from synthesis.report.core.page import Answer, Step
from synthesis.report.core.provenance import Provenance
from synthesis.scenarios import has_offsets

CRUISING = Answer(
    "plain", "Not tested", "The leader cruises, so it sends no disturbance down the string."
)


def disturbances(spec: StudySpec) -> list[str]:
    """What moves the followers, besides the leader and the attacks."""
    return ["initial offsets"] * has_offsets(spec) + ["noise"] * spec.noise.enabled


def amplification_answer(specs: Iterable[StudySpec], largest: float, found: str) -> Answer:
    """`found` gives the values in a sentence, and `largest` is the greatest of them."""
    specs = list(specs)
    if all(spec.leader.kind == "cruise" for spec in specs):
        return CRUISING
    if largest < 1.0005:  # it is shown to four digits
        return Answer("plain", "No growth seen", f"{found} Another manoeuvre may grow.")
    causes = [
        cause
        for spec in specs
        for cause in ["attacks"] * bool(active_attacks(spec)) + disturbances(spec)
    ]
    if causes:
        found += f" The {' and '.join(dict.fromkeys(causes))} add to it, so it refutes nothing."
    return Answer("caution", "Growth seen", found)


def certify_step(provenance: Provenance) -> Step:
    return Step("See what can be proved of this design:", provenance.on_study("certify"))
