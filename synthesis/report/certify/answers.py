"""A certificate in three lines: collision-free, stable and string stable, and on what they rest."""

from collections.abc import Callable, Sequence

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.parts import IN_THE_LOOP, beyond_theorems, own_parts
from jaxplatoon.wording import counted
from synthesis.certificates.attack_rate import attack_rate
from synthesis.certificates.checker import coverage
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.collision import premises
from synthesis.certificates.checker.reasons import bound_words
from synthesis.report.certify.claims import in_full, over_platoon
from synthesis.report.core.page import Answer, Answers, Step, Verdict

_STRING_CLAIMS = ("string_gain", "frozen_string_stability", "string_stability")
_LOOP_CLAIMS = ("sampled_stability", "loop_stability")
_STABILITY_CLAIMS = (
    *_LOOP_CLAIMS,
    *("frozen_stability", "observer_contraction", "sampled_observer_contraction"),
    *("auxiliary_stability", "platoon_stability"),
)


def certificate_verdict(
    certificate: Certificate, steps: Sequence[Step] = (), better: Answer | None = None
) -> Verdict:
    given = safety(certificate), string_stability(certificate), better, assumptions(certificate)
    answers, details = Answers(*given, steps, stability(certificate)), []
    if later := certificate.undecided:
        details.append(
            f"This certificate has format {certificate.format}. Certify the design again to have "
            f"{', '.join(later)} decided."
        )
    is_bad = certificate.collision or not (certificate.certified or certificate.is_beyond_proof)
    tone = "bad" if is_bad else "good" if certificate.verdict == "Certified" else "caution"
    return Verdict(tone, certificate.verdict, details, answers)


def _proved(reason: str, left_out: Sequence[str]) -> Answer:
    return Answer("caution" if left_out else "good", "Proved", reason, left_out)


def _unknown(reason: str) -> Answer:
    return Answer("caution", "Unknown", reason)


def _failure(certificate: Certificate, names: Sequence[str]) -> Answer | None:
    """The first of these claims that is refuted, or else the first that is not proved."""
    claims, failed = certificate.claims, [x for x in names if x in certificate.failures]
    for name in (each for each in failed if claims[each].status == "refuted"):
        return Answer("bad", "Refuted", claims[name].reason)
    if missing := [name for name in names if name in certificate.undecided]:
        return _unknown(f"The certificate makes no claim about {', '.join(missing)}.")
    return _unknown(claims[failed[0]].reason) if failed else None


def safety(certificate: Certificate) -> Answer:
    spec, proved = validate(certificate.design), certificate.proved
    if collision := certificate.collision:
        return Answer("bad", "Refuted", f"In the study's own run, {collision}.")
    if stated := proved.get("collision_freedom"):
        reason = f"No gap falls below {in_full(stated['margin'])} m, whatever the packets hold."
        return _proved(reason, coverage.left_out_of_margin(spec))
    if "collision_freedom" in certificate.undecided:
        return _unknown("The certificate makes no claim about collision_freedom.")
    if certificate.format > 1 and (spec.active_safety or own_parts(spec, "vehicle")):
        return _unknown(certificate.claims["collision_freedom"].reason)
    reason = "With no safety filter, a sender that lies or a hard stop can close a gap."
    if (safe_rate := proved.get("spacing_bound", {}).get("safe_rate")) is not None:
        reason += (
            " In the ideal model, cruising from equilibrium, no attack of a rate below "
            f"{in_full(safe_rate)} does."
        )
        if (rate := attack_rate(spec)) > safe_rate:
            reason += f" The study's attack has a rate of {rate:.3g}."
    return _unknown(reason)


def stability(certificate: Certificate) -> Answer:
    spec, proved = validate(certificate.design), certificate.proved
    if certificate.is_beyond_proof:
        is_own = own_parts(spec, *IN_THE_LOOP)
        cause = "a part of your own" if is_own else " and ".join(beyond_theorems(spec).values())
        return _unknown(f"No proof of stability covers {cause}.")
    if failure := _failure(certificate, _STABILITY_CLAIMS):
        return failure
    gain = proved.get("string_gain", {})
    if gain.get("mean_square_gain"):
        reason = "Errors die out in mean square, with the study's losses, delays and held commands."
    elif gain.get("min_dwell") is not None or "platoon_stability" in proved:
        reason = "Errors die out under the study's switching."
        reason += " In each mode, they do with held commands too." * ("sampled_stability" in proved)
    elif proved.keys() & _LOOP_CLAIMS:
        return _unknown("Each frozen mode is stable, but switching between them is not proved so.")
    else:
        return _unknown(certificate.claims["platoon_stability"].reason)
    return _proved(reason, coverage.left_out_of_stability(spec, proved))


def string_stability(certificate: Certificate) -> Answer:
    spec, proved = validate(certificate.design), certificate.proved
    if unstable := _failure(certificate, _LOOP_CLAIMS):
        return Answer(unstable.tone, unstable.short, "It needs a stable loop.")
    if failure := _failure(certificate, _STRING_CLAIMS):
        return failure
    if not (stated := proved.get("string_gain")):
        if "string_stability" not in proved:
            return _unknown(certificate.claims["string_stability"].reason)
        return _proved(_no_growth(1.0, "L2"), coverage.left_out_of_string(spec, proved))
    accepted, switched = 1 + spec.string_tolerance, stated["switched_gain"]
    if (lossy := stated.get("mean_square_gain")) and lossy > accepted:
        return _unknown(
            f"As the link runs, the mean-square gain has {bound_words(lossy)} per vehicle. With "
            f"no loss or hold, each frozen mode has {bound_words(stated['frozen_gain'])}."
        )
    if not lossy and (switched is None or switched > accepted):
        return _unknown(
            f"In each frozen mode the L2 gain is at most {in_full(stated['frozen_gain'])} per "
            f"vehicle. Under switching it has {bound_words(switched)}."
        )
    name, norm = ("mean_square_gain", "mean-square") if lossy else ("switched_gain", "L2")
    reason, whole = _no_growth(stated[name], norm), over_platoon(spec, stated, name)
    if whole != 1:
        reason += (
            f" Over {counted(spec.platoon.followers, 'follower')} it has {bound_words(whole)}."
        )
    answer = _proved(reason, coverage.left_out_of_string(spec, proved))
    return answer if whole == 1 else Answer("caution", "Proved", reason, answer.leaves_out)


def _no_growth(gain: float, norm: str) -> str:
    if gain == 1:
        return f"A disturbance does not grow along the platoon ({norm} gain ≤ 1)."
    return f"The {norm} gain is at most {in_full(gain)} per vehicle, which is within the tolerance."


def margin_assumptions(certificate: Certificate) -> list[str]:
    is_proved = "collision_freedom" in certificate.proved
    return premises(validate(certificate.design)) if is_proved else []


def assumptions(certificate: Certificate) -> list[str]:
    proved = certificate.proved
    points = ["The vehicles obey the study's model, in one lane.", *margin_assumptions(certificate)]
    if proved.keys() & _STRING_CLAIMS:
        points.append("The string gain counts from equilibrium, with no attack or noise.")
    if proved.get("string_gain", {}).get("mean_square_gain"):
        points.append(
            "The mean-square gain is averaged over packet losses and the observer's random "
            "switching times. Its norm adds 1 s² times the squared jerk to the squared "
            "acceleration, so it does not apply while the acceleration ahead jumps. No link is "
            "out for 15 s."
        )
        if late := validate(certificate.design).controller.mode_delay:
            points.append(f"That gain is for motion that starts after the first {late:g} s.")
    if "estimation_bound" in proved:
        points.append(
            "The bounds under attack need false data that starts from zero, at a bounded rate."
        )
    return points


def certified_steps(certificate: Certificate, command: Callable[..., str]) -> list[Step]:
    """`command(verb, *options)` is that command on the certified study."""
    spec = validate(certificate.design)
    guard = Step(
        "To prove a margin, add [sensor], [safety], vehicles.max_braking and "
        "vehicles.reversing = false, as in the preset `guarded`."
    )
    steps = [] if spec.active_safety or own_parts(spec, "vehicle") else [guard]
    if certificate.not_covered:
        steps.append(Step("Run it with what the proofs leave out:", command("simulate")))
    return [*steps, Step("Export the controller:", command("export", "--format", "fmu"))]
