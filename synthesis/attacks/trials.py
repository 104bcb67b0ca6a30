"""What `assess` runs: the defences, and each attack at each onset in each manoeuvre."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import Source, as_document, read_study
from jaxplatoon.study.schema.consistency import missing_design
from jaxplatoon.study.schema.parts import ONBOARD, own_parts
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.attacks.catalogue import Threat, threats
from synthesis.baselines import BASELINES, DEFENCES, WITH_GUARD, candidate, named_sources

GUARDED = "guarded"
USUAL_DEFENCES = ("none", "msr", "ploeg", "acc", "observer", GUARDED)
DURATION, OUTPUT_STEP = 60.0, 0.05
BRAKING_START = 20.0
ONSETS = (5.0, 19.5)
"""In s: long before the leader brakes, and just before."""
MANOEUVRES = ("cruising", "braking")
BRAKING_SHARE, HARDEST_BRAKING = 0.75, 6.0
"""The leader sheds this share of its speed, at this share of the braking limit or at 6 m/s²."""
COMPROMISED = 2
"""The vehicle whose packets are false, if the platoon is long enough. The leader is vehicle 0."""
MSR_NEIGHBOURS = 3


@dataclasses.dataclass(frozen=True)
class Trial:
    """One run, under any defence. `onset` is None when there is no attack."""

    threat: Threat
    manoeuvre: str
    onset: float | None

    def settings(self, spec: StudySpec) -> dict[str, Any]:
        """What turns a defence's study, which cruises with no attack, into this run."""
        links = [[to, sender] for to, sender in spec.links if sender == compromised_vehicle(spec)]
        leader = {"leader": braking_leader(spec)} if self.manoeuvre == "braking" else {}
        return leader | self.threat.settings(links, self.onset or 0.0)


def require_suite(suite: str, against: Sequence[str]) -> None:
    if suite not in ("attacks", "standards"):
        raise InputError(f"suite: should be 'attacks' or 'standards', not {suite!r}.")
    if suite == "standards" and against:
        raise InputError("--with: the standards suite judges one design. Name it with --design.")


def trials(spec: StudySpec) -> list[Trial]:
    """With no radio there are no packets to jam."""
    return [
        Trial(threat, manoeuvre, onset)
        for threat in threats(spec)
        if spec.active_radio or not threat.jams
        for manoeuvre in MANOEUVRES
        for onset in (ONSETS if threat.tables else (None,))
    ]


def compromised_vehicle(spec: StudySpec) -> int:
    return max(sender for _, sender in spec.links if sender <= COMPROMISED)


def braking_leader(spec: StudySpec) -> dict[str, Any]:
    limit = BRAKING_SHARE * (spec.vehicles.max_braking or 2 * HARDEST_BRAKING)
    return {
        "kind": "brake",
        "start": BRAKING_START,
        "deceleration": min(limit, HARDEST_BRAKING),
        "speed_drop": BRAKING_SHARE * spec.platoon.cruise_speed,
    }


def defences(
    own: Source, wanted: Sequence[str], with_design: Callable[[str], Source]
) -> list[Source]:
    """The study's own design and those that are wanted, or else the usual six. Each cruises.

    Unlike in `compare`, a controller's word means that controller alone, with no monitor or filter.
    """
    if own.spec.platoon.cruise_speed <= 0:
        raise InputError(
            "platoon.cruise_speed: is 0. Set the speed at which to assess the platoon."
        )

    def resolve(entry: str) -> Source:
        if entry == GUARDED or entry.endswith(WITH_GUARD):
            bare = "observer" if entry == GUARDED else entry.removesuffix(WITH_GUARD)
            return _guarded(candidate(own, bare, with_design))
        if entry in BASELINES + DEFENCES:
            return _bare(candidate(own, entry, with_design))
        return candidate(own, entry, with_design)

    if wanted or not own_parts(own.spec, *ONBOARD):
        sources = named_sources(own if wanted else None, wanted or USUAL_DEFENCES, resolve)
    else:  # a study with its own law need not hold the paper's gains or observer
        usual = [each for each in USUAL_DEFENCES if not missing_design(resolve(each).spec)]
        sources = named_sources(own, usual, resolve)
    return [_cruising(source) for source in sources]


def _bare(source: Source) -> Source:
    """MSR needs neighbours to vote among, so on a chain it gets those of the paper's comparison."""
    spec, changes = source.spec, {"monitor": None, "safety": None}
    if spec.controller.defence == "msr" and len(spec.links) == spec.platoon.followers:
        graph = {"platoon.links": None, "platoon.predecessors": MSR_NEIGHBOURS}
        changes |= graph | {"controller.law": "mean"}
    for number in range(1, len(spec.fleet or []) + 1):
        changes |= {f"fleet.{number}.monitor": None, f"fleet.{number}.safety": None}
    return source.changed(
        changes if spec.fleet or spec.reads_sensor else changes | {"sensor": None}
    )


def _guarded(source: Source) -> Source:
    """What the guard needs and the study lacks comes from the preset."""
    spec, preset = source.spec, as_document(read_study(GUARDED).spec)
    changes = {"monitor.enabled": spec.is_chain, "safety.enabled": True}
    if spec.active_sensor is None:
        changes["sensor"] = preset["sensor"]
    if spec.vehicles.max_braking is None:
        limits = ("max_braking", "max_acceleration", "reversing")
        given = {"max_acceleration": spec.vehicles.max_acceleration}
        changes |= {f"vehicles.{key}": given.get(key) or preset["vehicles"][key] for key in limits}
    return source.changed(changes)


def _cruising(source: Source) -> Source:
    nominal = {"leader": {"kind": "cruise"}, "attacks": [], "vary": {}, "run.method": "auto"}
    nominal["events"] = None
    nominal |= {"run.duration": DURATION, "run.output_step": OUTPUT_STEP}
    return source.changed(nominal | ({"radio.outages": []} if source.spec.radio else {}))
