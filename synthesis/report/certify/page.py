"""The report of `certify`. That of `tune` shares its sections."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxplatoon.study.io.reader import Source, validate
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.wording import counted, number
from synthesis.certificates.caveats import caveats_of
from synthesis.certificates.checker.certificate import Certificate
from synthesis.report.certify import figures
from synthesis.report.certify.answers import certificate_verdict, certified_steps
from synthesis.report.certify.bounds import Bounds
from synthesis.report.certify.claims import (
    claims_table,
    failure_notice,
    figures_table,
    in_full,
    over_platoon,
    scope_words,
)
from synthesis.report.certify.design import design_section
from synthesis.report.certify.effects import Effects
from synthesis.report.certify.evidence import Evidence, HeadwayCurves
from synthesis.report.core.page import (
    Block,
    Code,
    Highlight,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import caveat_notices, platoon_heading

MOST_COLUMNS = 8
"""Followers in the table of bounds. A longer platoon is sampled."""
SPACING_ASSUMPTIONS = (
    "Each follower receives only from the vehicle ahead, over an ideal link.",
    "The leader cruises, and the platoon starts at equilibrium.",
    "On every link, the attack starts from zero and changes at a rate of at most D.",
    "The powertrain may switch in any way, and the auxiliary dwells may be any admissible ones.",
)
STRING_ASSUMPTIONS = (
    "The platoon starts at equilibrium, with no attack and no noise.",
    "No packet is lost, except in the mean-square bound.",
    "No command saturates and no vehicle stands still. Past a limit, the loop is no longer linear.",
)
_GUARD = "collision_freedom"
"""No choice of gains bears on it."""
_STRING_GAINS = {
    "frozen_gain": "In each frozen mode",
    "switched_gain": "Under switching",
    "sampled_gain": "With sampled packets, in a norm that includes jerk",
    "mean_square_gain": "As it runs, with loss and held commands, in the mean of that norm",
}


def certification_page(
    source: Source,
    certificate: Certificate,
    evidence: Evidence,
    probed: Effects | None,
    replays: Mapping[str, str],
    provenance: Provenance,
) -> Page:
    """`replays` maps each refuted claim to the command that replays its counterexample."""
    return Page(
        kind="Certificate",
        name=source.name,
        heading=platoon_heading(source.spec),
        verdict=certificate_verdict(certificate, _steps(source.spec, certificate, provenance)),
        highlights=proved_highlights(certificate, evidence),
        lead=response_pictures(evidence),
        notices=[failure_notice(certificate), *assumption_notices(source.spec)],
        sections=[
            design_section(evidence.spec),
            claims_section(certificate, replays),
            Section("Proved bounds", bound_sections(certificate)),
            Section(
                "Numerical evidence, on which no proof rests",
                [
                    *evidence_sections(certificate, evidence),
                    Section("An attack against the bounds", _probe(certificate, probed)),
                ],
            ),
        ],
        provenance=provenance,
        to_sign=True,
    )


def proved_highlights(certificate: Certificate, evidence: Evidence) -> list[Highlight]:
    proved = certificate.proved
    gains, found = proved.get("string_gain", {}), []
    if margin := proved.get("collision_freedom"):
        found.append(Highlight("Proved minimum gap", in_full(margin["margin"]), "m"))
    names = {"mean_square_gain": "mean-square string gain", "switched_gain": "L2 string gain"}
    if name := next((each for each in names if gains.get(each)), None):
        found.append(Highlight(f"Proved {names[name]}", f"≤ {in_full(gains[name])}"))
    if (loss := evidence.bearable_loss) is not None:
        found.append(Highlight("Bearable packet loss (numerical)", f"{100 * loss:.0f}", "%"))
    if rate := proved.get("spacing_bound", {}).get("safe_rate"):
        found += [Highlight("Safe attack rate, ideal model in cruising", in_full(rate))] * (
            not margin
        )
    return [Highlight("Time gap", f"{evidence.spec.platoon.headway:g}", "s"), *found]


def _steps(spec: StudySpec, certificate: Certificate, provenance: Provenance) -> list[Step]:
    if certificate.certified or certificate.is_beyond_proof:
        return certified_steps(certificate, provenance.on_study)
    steps = [Step("Read why each claim fails, below.")]
    if spec.runs_observer and spec.platoon.headway > 0 and certificate.failures != [_GUARD]:
        steps.append(Step("Search for gains that pass:", provenance.on_study("tune")))
    return steps


def assumption_notices(spec: StudySpec) -> list[Notice]:
    """Less the options that no theorem covers, which the verdict has already listed."""
    return caveat_notices(dataclasses.replace(caveats_of(spec), options=[]))


def claims_section(certificate: Certificate, replays: Mapping[str, str]) -> Section:
    blocks: list[Block] = [*scope_words(certificate), claims_table(certificate)]
    for name, command in replays.items():
        blocks += [f"This replays the counterexample to {name}:", Code(command)]
    return Section("Claims", blocks)


def bound_sections(certificate: Certificate) -> list[Section]:
    stated = figures_table(certificate)
    return [
        Section("String gain", _string_gain(certificate)),
        Section("Estimation error under attack", _estimation(certificate)),
        Section("Gap lost under attack", _spacing(certificate)),
        Section("Every value in the certificate", [stated] if stated.rows else []),
    ]


def evidence_sections(certificate: Certificate, evidence: Evidence) -> list[Section]:
    headways = evidence.headways
    return [
        Section("Packet loss", _bearable_loss(certificate, evidence)),
        Section("Time gap against delay", _headways(headways, evidence.spec) if headways else []),
        Section(
            "Monodromy eigenvalues",
            _eigenvalues(certificate, evidence) if evidence.eigenvalues else [],
        ),
    ]


def _string_gain(certificate: Certificate) -> list[Block]:
    if not (stated := certificate.proved.get("string_gain")):
        return []
    spec = validate(certificate.design)
    followers = spec.platoon.followers
    rows = [
        (words, in_full(stated[name]), in_full(over_platoon(spec, stated, name)))
        for name, words in _STRING_GAINS.items()
        if name in stated
    ]
    caption = (
        "Proved bounds on a follower's acceleration over that of the vehicle ahead, in L2. At 1, "
        "no disturbance grows along the platoon. A dash stands where no bound is proved."
    )
    return [
        Table(["", "For each vehicle", f"Over {counted(followers, 'follower')}"], rows, caption),
        Notice("This assumes that:", STRING_ASSUMPTIONS, "plain"),
    ]


def _estimation(certificate: Certificate) -> list[Block]:
    claim = certificate.claims["estimation_bound"]
    if claim.status != "proved":
        return []
    row = [in_full(claim.figures[name]) for name in ("c_e", "gain", "attained")]
    headings = ["The paper's formula (s)", "Our proved bound (s)", "Attained by an attack (s)"]
    caption = (
        "The greatest estimation error for each unit of attack rate, over every admissible dwell "
        "sequence. The true worst case lies between the last two."
    )
    useless = " A dash is a bound too large to be of use." * ("–" in row)
    return [Table(["", *headings], [["Error ÷ D", *row]], caption + useless)]


def _spacing(certificate: Certificate) -> list[Block]:
    claim, bounds = certificate.claims["spacing_bound"], Bounds.of(certificate)
    if claim.status != "proved":
        return []
    spread = np.geomspace(1, bounds.covered, MOST_COLUMNS).round().astype(int).tolist()
    shown = sorted({*spread}) if bounds.covered > MOST_COLUMNS else range(1, bounds.covered + 1)
    rows = [
        (words, *(in_full(claim.figures[name][follower - 1]) for follower in shown))
        for name, words in (("gap_loss", "Gap lost (m)"), ("spacing_error", "Spacing error (m)"))
    ]
    followers = [str(follower) for follower in shown]
    speed = certificate.design["platoon"]["cruise_speed"]
    safe = (
        f"At the study's cruise speed of {speed:g} m/s, no gap closes while the attack's rate D "
        f"stays below {in_full(bounds.safe_rate)}."
        if bounds.safe_rate is not None
        else f"The bound covers the first {bounds.covered} followers. Further back no useful bound "
        "is known, so no rate is proved safe for the whole platoon."
    )
    caption = "Bounds on what attacks of unit rate can do. For another rate, multiply by D."
    if bounds.covered > MOST_COLUMNS:
        caption += " Far back, the bounds grow in proportion to the number of followers."
    return [
        safe,
        Table(["Follower", *followers], rows, caption),
        *_noise_in_gaps(claim.figures),
        Notice("This assumes that:", SPACING_ASSUMPTIONS, "plain"),
    ]


def _noise_in_gaps(stated: Mapping[str, Any]) -> list[Block]:
    if "noise_gap_rms" not in stated:
        return []
    return [
        f"The study's noise adds at most {in_full(stated['noise_gap_rms'])} m to each of these "
        "gaps, in RMS. It is Gaussian, so its peak has no bound, and the safe rate leaves it out."
    ]


def _probe(certificate: Certificate, probed: Effects | None) -> list[Block]:
    if probed is None:
        return []
    caption = (
        "An attack of rate D = 1 on every link, timed to the auxiliary cycle so that it keeps "
        "pushing each follower forward. The run is of the ideal model, with "
        f"{counted(probed.gap_loss.shape[1], 'follower')}. Other attacks may do more: the attack "
        "command searches for the worst."
    )
    bounds = Bounds.of(certificate, front=probed.gap_loss.shape[1])
    return [Picture(figures.effects_figure(probed, bounds), caption)]


def _bearable_loss(certificate: Certificate, evidence: Evidence) -> list[Block]:
    if (loss := evidence.bearable_loss) is None:
        return []
    gain = in_full(certificate.proved["string_gain"]["mean_square_gain"])
    return [
        f"The mean-square gain stays at {gain} or less with up to {100 * loss:.0f}% of packets "
        "lost independently. Bursts do more harm: to prove a bound, set radio.loss and "
        "radio.burst."
    ]


def response_pictures(evidence: Evidence) -> list[Block]:
    if not evidence.responses:
        return []
    caption = (
        "The gain from a vehicle's acceleration to its follower's, in each powertrain mode, with "
        "the study's delays and at its worst lag and packet age. Above 1, a disturbance of that "
        "frequency grows along the platoon."
    )
    if not all(mode.is_stable for mode in evidence.responses):
        caption += " An unstable mode never settles, so its curve promises nothing."
    return [Picture(figures.response_figure(evidence.responses), caption)]


def _headways(curves: HeadwayCurves, spec: StudySpec) -> list[Block]:
    own, headway = curves.own, spec.platoon.headway
    link = f"packets every {own.period:.3g} s" if own.period else "a continuous link"
    rows = [
        (
            figures.LAWS[law],
            least if math.isfinite(least) else "None",
            "Yes" if curves.passes_at_own[law] else "No",
        )
        for law, least in curves.least_at_own.items()
    ]
    headings = [f"With a link delay of {own.link:g} s", "Shortest time gap (s)"]
    caption = (
        "The shortest time gap at which no frozen mode amplifies any frequency, from a sweep "
        f"over frequency, with {link}, no loss, and an actuator delay of {own.actuator:g} s. "
        f"It takes the worst lag and packet age. The baselines have the same vehicles, with "
        f"kp = {spec.controller.kp:g} and kd = {spec.controller.kd:g}."
    )
    return [
        Picture(figures.headway_figure(curves, headway), caption),
        Table([*headings, f"Passes at the study's {headway:g} s"], rows),
    ]


def _eigenvalues(certificate: Certificate, evidence: Evidence) -> list[Block]:
    claim, radii = certificate.claims["observer_contraction"], evidence.spectral_radii
    q = claim.figures["q"] if claim.status == "proved" else None
    caption = (
        f"What one auxiliary cycle does to the estimation error, for each of {radii.size:,} "
        f"admissible choices of dwells. Spectral radii run from {number(radii.min())} to "
        f"{number(radii.max())}. Lying inside the unit circle is not enough, since stable cycles "
        "can diverge when mixed; a proved q covers every mixture."
    )
    return [Picture(figures.eigenvalue_figure(evidence.eigenvalues, q), caption)]
