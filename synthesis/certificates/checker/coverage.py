"""What the proved claims leave out of a study. The checker works it out; a file only repeats it."""

from collections.abc import Mapping
from typing import Any

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import active_attacks, options_on, uncovered_scenario
from synthesis.certificates.checker.rules import RULES

Proved = Mapping[str, Mapping[str, Any]]
"""The stated figures of each proved claim."""
NO_STRING_CLAIM = "string stability, which is not shown for this graph"


def left_out(spec: StudySpec, proved: Proved) -> list[str]:
    """In words. An option counts as covered once the platoon is proved stable with it."""
    options, covered = options_on(spec), _stable_with(proved)
    gaps = [words for name, words in options.items() if name not in covered]
    gaps += uncovered_scenario(spec)
    if active_attacks(spec) and spec.controller.law != "acc":
        if "platoon_stability" not in proved:
            gaps.append("attacks, whose effect no proved claim bounds")
        elif options.keys() & covered:
            gaps.append("attacks, whose effect is bounded for the ideal model only")
    is_chain = all(receiver == sender + 1 for receiver, sender in spec.links)
    return gaps + [NO_STRING_CLAIM] * (not is_chain and not spec.is_baseline)


def _stable_with(proved: Proved) -> frozenset[str]:
    return RULES["platoon_stability"].covers if "platoon_stability" in proved else frozenset()


def holds_as_it_stands(spec: StudySpec, name: str) -> bool:
    """Whether a claim covers every option that is on, and the study's attacks, noise and ranges."""
    rule, scenario = RULES[name], uncovered_scenario(spec.model_copy(update={"vary": {}}))
    is_varied = bool(spec.vary.keys() - {"run.seed"})
    is_covered = options_on(spec).keys() <= rule.covers
    return is_covered and not is_varied and (rule.any_packets or not scenario)


def is_ideal_only(spec: StudySpec, proved: Proved, gaps: list[str]) -> bool:
    """Whether some option is left out, and no claim about the platoon's motion covers any."""
    options = options_on(spec).keys()
    beyond = any(RULES[name].reads_scenario for name in proved if name in RULES)
    others = {NO_STRING_CLAIM, *uncovered_scenario(spec)}
    return not (beyond or options & _stable_with(proved)) and bool(set(gaps) - others)
