"""What the proved claims leave out of a study. The checker works it out; a file only repeats it."""

import contextlib
from collections.abc import Mapping
from typing import Any

from jaxplatoon.study.schema.consistency import missing_design
from jaxplatoon.study.schema.parts import beyond_theorems
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import active_attacks, options_on, uncovered_scenario
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, rational
from synthesis.certificates.checker.jump_linear import Schedule
from synthesis.certificates.checker.reasons import bound_words, shown
from synthesis.certificates.checker.rules import RULES
from synthesis.certificates.checker.string_gain import has_mean_square

Proved = Mapping[str, Mapping[str, Any]]
"""The stated figures of each proved claim."""
NO_STRING_CLAIM = "string stability, which is not shown for this graph"


AS_IT_RUNS = frozenset({"packets", "loss", "hold"})
"""The options that the mean-square gain adds to those of `string_gain`."""
FILTER_LOWERS = "commands that the safety filter lowers"
"""What is left of the option `safety` once its hold is covered."""


def left_out(spec: StudySpec, proved: Proved) -> list[str]:
    """In words. An option counts as covered once the platoon is proved stable with it."""
    covered = _covered(spec, proved, for_string=True)
    gaps = _words(spec, covered) + uncovered_scenario(spec)
    if beyond_theorems(spec):  # that leaves out attacks and string stability too
        return gaps
    return gaps + _attack_gaps(spec, proved, covered) + _string_gaps(spec, proved)


def left_out_of_margin(spec: StudySpec) -> list[str]:
    return _words(spec, RULES["collision_freedom"].covers) + _ranges(spec)


def left_out_of_stability(spec: StudySpec, proved: Proved) -> list[str]:
    covered = _covered(spec, proved, for_string=False)
    return _words(spec, covered) + uncovered_scenario(spec) + _attack_gaps(spec, proved, covered)


def left_out_of_string(spec: StudySpec, proved: Proved) -> list[str]:
    """Attacks and noise are no part of string stability."""
    covered = _covered(spec, proved, for_string=True) | {"forgery"}
    return _words(spec, covered) + _ranges(spec) + _string_gaps(spec, proved)


def beyond_any_proof(spec: StudySpec) -> list[str]:
    """The options that `left_out` lists even if every claim that applies is proved."""
    has_gain = spec.is_baseline or (spec.is_chain and spec.controller.defence != "msr")
    if beyond_theorems(spec) or missing_design(spec) or not has_gain:
        return _words(spec, frozenset())
    best = {"min_dwell": 0.0, "mean_square_gain": None}
    with contextlib.suppress(Rejected):
        if has_mean_square(design := Design(spec)) and Schedule(design).periods():
            best["mean_square_gain"] = 1.0
    return _words(spec, _covered(spec, {"string_gain": best}, for_string=True))


def _words(spec: StudySpec, covered: frozenset[str]) -> list[str]:
    options = {name: words for name, words in options_on(spec).items() if name not in covered}
    if "safety" in options and "hold" in covered:
        options["safety"] = FILTER_LOWERS
    return list(options.values())


def _ranges(spec: StudySpec) -> list[str]:
    return [gap for gap in uncovered_scenario(spec) if gap.endswith("in [vary]")]


def _attack_gaps(spec: StudySpec, proved: Proved, covered: frozenset[str]) -> list[str]:
    if not active_attacks(spec) or spec.controller.law == "acc":
        return []
    if "platoon_stability" not in proved:
        return ["attacks, whose effect no proved claim bounds"]
    is_robust = bool(options_on(spec).keys() & covered)
    return ["attacks, whose effect is bounded for the ideal model only"] * is_robust


def _covered(spec: StudySpec, proved: Proved, for_string: bool) -> frozenset[str]:
    """The options with which the platoon is proved stable under switching, or string stable."""
    figures, options = proved.get("string_gain", {}), RULES["string_gain"].covers
    gain = figures.get("mean_square_gain")
    if gain and (_is_accepted(spec, gain) or not for_string):
        return options | AS_IT_RUNS
    if figures.get("min_dwell") is None:
        return frozenset()
    return options | ({"packets", "loss", "outages"} if spec.controller.law == "acc" else set())


def _is_accepted(spec: StudySpec, gain: float | None) -> bool:
    return gain is not None and rational(gain) <= 1 + rational(spec.string_tolerance)


def _string_gaps(spec: StudySpec, proved: Proved) -> list[str]:
    if not spec.is_baseline and any(receiver != sender + 1 for receiver, sender in spec.links):
        return [NO_STRING_CLAIM]
    if "string_gain" not in proved:
        return []
    figures, gaps = proved["string_gain"], []
    if _is_accepted(spec, figures.get("mean_square_gain")):
        pass  # it holds under the study's switching
    elif figures["min_dwell"] is None:
        gaps.append("stability under switching, which is shown only in each frozen mode")
    elif not _is_accepted(spec, figures["switched_gain"]):
        frozen, switched = shown(figures["frozen_gain"]), bound_words(figures["switched_gain"])
        gaps.append(
            f"string stability under switching (the frozen gain is {frozen}, and the switched "
            f"gain has {switched})"
        )
    if not _is_accepted(spec, first := first_gain(spec, figures, "frozen_gain")):
        gaps.append(
            "string stability of the first follower behind the leader (its gain has "
            f"{bound_words(first)})"
        )
    return gaps


def first_gain(spec: StudySpec, figures: Mapping[str, Any], name: str) -> float | None:
    """A string gain of the first follower. Under Ploeg's law it depends on the leader."""
    if spec.controller.law != "ploeg":
        return figures[name]
    leader = spec.leader
    if leader.kind == "cruise" or (leader.kind == "brake" and leader.rise > 0):
        return figures.get("leader_gain")
    # A sine sends its jerk, but not that of its first jump, so neither figure is about it.
    return figures.get("trace_gain") if leader.kind in ("trace", "brake") else None


def superseded(spec: StudySpec, proved: Proved) -> list[str]:
    """The claims about the ideal string that need not be proved, since `string_gain` is.

    Either its switched gain is within the tolerance, or no follower of the study is the ideal one.
    """
    if "string_gain" not in proved or {"frozen_string_stability", "string_stability"} <= {*proved}:
        return []
    factors = (spec.vehicles.lag_factors + [1] * spec.platoon.followers)[: spec.platoon.followers]
    differs = options_on(spec).keys() & {"actuator_delay", "powertrain_gain", "packets"}
    figures, drift = proved["string_gain"], rational(spec.lag_uncertainty)
    may_be_ideal = any(abs(1 / rational(factor) - 1) <= drift for factor in factors)
    is_another = (differs or not may_be_ideal) and figures["min_dwell"] is not None
    if is_another or _is_accepted(spec, figures["switched_gain"]):
        return ["frozen_string_stability", "string_stability", "residual_gain"]
    return []


def holds_as_it_stands(spec: StudySpec, name: str, proved: Proved) -> bool:
    """Whether a claim covers every option that is on, and the study's attacks, noise and ranges."""
    if name == "string_gain" and _string_gaps(spec, proved):
        return False
    rule, scenario = RULES[name], uncovered_scenario(spec.model_copy(update={"vary": {}}))
    is_varied = bool(spec.vary.keys() - {"run.seed"})
    covers = _covered(spec, proved, for_string=True) if name == "string_gain" else frozenset()
    is_covered = options_on(spec).keys() <= rule.covers | covers
    return is_covered and not is_varied and (rule.any_packets or not scenario)


def is_ideal_only(spec: StudySpec, proved: Proved, gaps: list[str]) -> bool:
    """Whether some option is left out, and no claim about the platoon's motion covers any."""
    options = options_on(spec).keys()
    beyond = any(rule.any_law and rule.any_packets for k, rule in RULES.items() if k in proved)
    others = {*_string_gaps(spec, proved), *uncovered_scenario(spec)}
    return not (beyond or options & _covered(spec, proved, for_string=True)) and bool(
        set(gaps) - others
    )
