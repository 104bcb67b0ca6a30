"""The claim `string_gain`: what a follower passes on of the acceleration ahead, as studied."""

from flint import arb, fmpq

from synthesis.certificates.checker import frequency, frozen_gain, mean_square, switched_gain
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Witness, rational, require
from synthesis.certificates.checker.figures import Figures, at_least, at_most

LEADER_GAINS = {"leader_gain": True, "trace_gain": False}
"""The figures of Ploeg's first follower, and whether the leader's command then holds its jerk."""


def accepted_gain(design: Design) -> fmpq:
    return 1 + rational(design.spec.string_tolerance)


def is_time_invariant(design: Design) -> bool:
    return len(design.modes) == 1 and not design.spec.lag_uncertainty


def _frozen(links: list[frozen_gain.Link], stated: object) -> fmpq:
    gain = rational(stated)
    for link in dict.fromkeys(links):
        frozen_gain.require_gain(link, gain)
    return gain


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    """`min_dwell` is None unless the platoon is proved stable under switching."""
    law, gain = design.spec.controller.law, _frozen(frozen_gain.links(design), witness["frozen"])
    require(gain <= accepted_gain(design), "the frozen gain exceeds certify.string_tolerance")
    if law == "ploeg":  # its links leave out the first follower
        frequency.prove_stability(design, {}, earlier)
    figures: Figures = {"frozen_gain": at_most(gain), "switched_gain": None, "min_dwell": None}
    if is_time_invariant(design):
        figures |= {"switched_gain": at_most(gain), "min_dwell": at_most(0)}
    elif "switched" in witness:
        gain, dwell = switched_gain.proved_gain(design, witness["switched"], None)
        # That storage leaves out Ploeg's feedforward, so for that law it shows stability alone.
        figures["switched_gain"] = None if law == "ploeg" else at_most(gain)
        figures["min_dwell"] = at_most(dwell)
    for name, with_jerk in LEADER_GAINS.items() if law == "ploeg" else ():
        links, stated = frozen_gain.leader_links(design, with_jerk=with_jerk), witness.get(name)
        figures[name] = at_most(_frozen(links, stated)) if stated else None
    if design.spec.active_radio and law != "acc":
        figures |= {"max_age": at_most(frozen_gain.ages(design)[1]), **_sampled(design, witness)}
    if has_mean_square(design):
        given = witness.get("mean_square")
        figures["mean_square_gain"] = (
            at_most(mean_square.proved_gain(design, given)) if given else None
        )
    return figures


def has_mean_square(design: Design) -> bool:
    spec = design.spec
    is_sampled = spec.holds_commands or spec.active_radio is not None
    return design.version >= 3 and is_sampled and not spec.is_baseline


def _sampled(design: Design, witness: Witness) -> Figures:
    if "sampled" not in witness or design.spec.is_baseline:
        return {"sampled_gain": None, "jerk_weight": None}
    weight = rational(witness["sampled"]["jerk_weight"])
    require(weight > 0 and at_most(weight).written() == float(weight), "the weight is out of range")
    gain, _ = switched_gain.proved_gain(design, witness["sampled"], weight)
    return {"sampled_gain": at_most(gain), "jerk_weight": at_most(weight)}


def refute(design: Design, witness: Witness) -> Figures:
    """A follower is unstable, or amplifies a wave by more than the tolerance."""
    if "frequency" not in witness:
        return frequency.refute_stability(design, witness)
    gain = frozen_gain.amplification(design, witness)
    require(gain > arb(accepted_gain(design)), "that frequency is not amplified")
    stated = witness.get("frozen")
    ceiling = at_most(_frozen(frozen_gain.links(design), stated)) if stated else None
    return {"amplification": at_least(gain), "frozen_gain": ceiling}
