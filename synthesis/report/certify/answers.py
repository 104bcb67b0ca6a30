"""What a certificate says of safety and string stability, and on what that rests."""

from collections.abc import Callable, Sequence

from jaxplatoon.study.io.reader import validate
from jaxplatoon.study.schema.parts import IN_THE_LOOP, beyond_theorems, own_parts
from jaxplatoon.wording import counted
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.collision import premises
from synthesis.certificates.checker.coverage import holds_as_it_stands
from synthesis.certificates.checker.reasons import bound_words
from synthesis.report.certify.claims import in_full, not_covered_words, over_platoon
from synthesis.report.core.page import Answer, Answers, Step, Verdict

_STRING_CLAIMS = ("string_gain", "frozen_string_stability", "string_stability")
_NOT_ABOUT_STRINGS = ("attack", "noise")
"""How those entries of `not_covered` begin that string stability leaves out by definition."""


def certificate_verdict(
    certificate: Certificate, steps: Sequence[Step] = (), better: Answer | None = None
) -> Verdict:
    caution, proved = not_covered_words(certificate.not_covered), len(certificate.proved)
    answers = Answers(
        safety(certificate), string_stability(certificate), better, assumptions(certificate), steps
    )
    if certificate.is_beyond_proof:
        is_own = own_parts(spec := validate(certificate.design), *IN_THE_LOOP)
        cause = (
            "a part of your own in the loop"
            if is_own
            else " and ".join(beyond_theorems(spec).values())
        )
        tally = f"With {cause}, stability is neither proved nor refuted."
        return Verdict("caution", certificate.verdict, [*caution, tally], answers)
    if not certificate.certified:
        tally = f"{counted(proved, 'claim')} proved, and {len(certificate.failures)} not."
        return Verdict("bad", certificate.verdict, [*caution, tally], answers)
    tally = f"All {proved} claims that apply are proved, in exact and ball arithmetic."
    claims = certificate.claims
    if idle := [name for name in claims if claims[name].status in ("refuted", "unknown")]:
        tally = (
            f"{counted(proved, 'claim')} proved, in exact and ball arithmetic. string_gain takes "
            f"the place of {', '.join(idle)}, which the ideal model does not pass at a gain of 1."
        )
    details = [*caution, tally]
    if later := certificate.undecided:
        details.append(
            f"This certificate has format {certificate.format}, which makes no claim about "
            f"{', '.join(later)}. Certify the design again to have those decided."
        )
    return Verdict("caution" if caution or later else "good", certificate.verdict, details, answers)


def safety(certificate: Certificate) -> Answer:
    spec, proved = validate(certificate.design), certificate.proved
    if stated := proved.get("collision_freedom"):
        reason = f"No gap falls below {in_full(stated['margin'])} m, whatever the packets hold."
        if holds_as_it_stands(spec, "collision_freedom", proved):
            return Answer("good", "Proved", reason)
        return Answer("caution", "Proved in part", f"{reason} The ranges in [vary] are left out.")
    if (
        "collision_freedom" in certificate.failures
        or spec.active_safety
        or own_parts(spec, "vehicle")
    ):
        tone = "caution" if certificate.is_beyond_proof or certificate.certified else "bad"
        return Answer(tone, "Not proved", certificate.claims["collision_freedom"].reason)
    reason = "With no safety filter, a sender that lies or a hard stop can close a gap."
    if (safe_rate := proved.get("spacing_bound", {}).get("safe_rate")) is not None:
        reason += (
            " In the ideal model, cruising from equilibrium, no attack of a rate below "
            f"{in_full(safe_rate)} does."
        )
    return Answer("caution", "Not proved", reason)


def string_stability(certificate: Certificate) -> Answer:
    claims, proved = certificate.claims, certificate.proved
    failed = [name for name in _STRING_CLAIMS if name in certificate.failures]
    for name in failed:
        if claims[name].status == "refuted":
            where = "" if name == "string_gain" else "In the ideal model: "
            return Answer("bad", "Refuted", where + claims[name].reason)
    gaps = [gap for gap in certificate.not_covered if not gap.startswith(_NOT_ABOUT_STRINGS)]
    if stated := proved.get("string_gain"):
        spec, is_switched = validate(certificate.design), stated["switched_gain"] is not None
        name = "switched_gain" if is_switched else "frozen_gain"
        whole = over_platoon(spec, stated, name)
        reason = (
            f"{'Under switching' if is_switched else 'In a frozen mode'}, the string gain is at "
            f"most {in_full(stated[name])} per vehicle. Over "
            f"{counted(spec.platoon.followers, 'follower')} it has {bound_words(whole)}."
        )
        if not is_switched or stated[name] > 1 + spec.string_tolerance:
            frozen = f"In each frozen mode it is at most {in_full(stated['frozen_gain'])}."
            rest = frozen if is_switched else "Under switching it has no proved bound."
            return Answer("caution", "In each mode only", f"{reason} {rest}")
        if not gaps and (whole is None or whole > 1):
            return Answer("caution", "Within the tolerance", reason)
    elif "string_stability" in proved:
        reason = "In the ideal model, the string gain is at most 1 under any switching."
    else:
        return Answer("caution", "Not proved", claims[(failed or ["string_stability"])[0]].reason)
    if gaps:
        return Answer(
            "caution", "Proved in part", f"{reason} The proof leaves out what is listed above."
        )
    return Answer("good", "Proved", reason)


def margin_assumptions(certificate: Certificate) -> list[str]:
    is_proved = "collision_freedom" in certificate.proved
    return premises(validate(certificate.design)) if is_proved else []


def assumptions(certificate: Certificate) -> list[str]:
    proved = certificate.proved
    points = ["The vehicles obey the study's model, in one lane.", *margin_assumptions(certificate)]
    if proved.keys() & _STRING_CLAIMS:
        points.append(
            "The string gain is in L2, from equilibrium, with no attack, noise, packet loss or "
            "saturation."
        )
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
