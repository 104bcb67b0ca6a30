"""Where a study steps outside what the paper's theorems assume."""

import dataclasses
import itertools
import math
from collections.abc import Callable

from jaxplatoon.study.schema.scenario import AttackSpec
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.coverage import uncovered_options

_FORGERIES = {
    "freeze": "repeats an old packet, so its rate depends on how the platoon moves",
    "replay": "sends old packets, so it jumps, and its rate depends on how the platoon moves",
    "scale": "scales the sender's acceleration, so it jumps whenever that does",
}


@dataclasses.dataclass(frozen=True)
class Caveats:
    """Each is a list of plain sentences or phrases, and is empty if nothing applies."""

    unbounded_rates: list[str]
    stray_dwells: list[str]
    options: list[str]


def caveats_of(*specs: StudySpec) -> Caveats:
    """What applies to any of the studies, each said once."""

    def gathered(find: Callable[[StudySpec], list[str]]) -> list[str]:
        return list(dict.fromkeys(point for spec in specs for point in find(spec)))

    return Caveats(gathered(unbounded_rates), gathered(stray_dwells), gathered(uncovered_options))


def unbounded_rates(spec: StudySpec) -> list[str]:
    """The attacks that break Assumption 3 within this run, each with the reason."""
    return [
        f"Attack {number} ({attack.kind}) {reason}."
        for number, attack in enumerate(spec.attacks, 1)
        if attack.start < spec.duration and attack.links
        for reason in _rate_breaches(attack, spec.duration)
    ]


def _rate_breaches(attack: AttackSpec, duration: float) -> list[str]:
    if attack.kind in _FORGERIES:
        return [_FORGERIES[attack.kind]]
    if attack.kind == "random":
        return [f"jumps to a new value every {attack.period:g} s"]
    reasons, end = [], min(attack.end or duration, duration)
    # The assumption allows any initial value, so an attack that is on from the start has no jump.
    if attack.start > 0 and _starts_abruptly(attack):
        reasons.append(f"jumps as it starts, at {attack.start:g} s")
    if (attack.kind == "sine" or attack.kind == "ramp") and attack.onset == "cubic":
        risen = attack.start + attack.rise
        if attack.start < risen < end:
            reasons.append(f"has a cubic onset, so its false acceleration jumps at {risen:g} s")
    if end < duration and not _has_died_out(attack, end - attack.start):
        reasons.append(f"stops at once, at {end:g} s")
    return reasons


def _starts_abruptly(attack: AttackSpec) -> bool:
    if attack.kind == "recorded":
        return any(values[0] for values in attack.columns.values())
    return getattr(attack, "rise", 0.0) == 0


def _has_died_out(attack: AttackSpec, elapsed: float) -> bool:
    if attack.kind != "recorded" or elapsed < attack.time[-1]:
        return False
    return not any(values[-1] for values in attack.columns.values())


def stray_dwells(spec: StudySpec) -> list[str]:
    """The auxiliary dwells of this run that lie outside their admissible sets (Assumption 4)."""
    dwells = spec.auxiliary_dwells
    if not spec.runs_observer or dwells == "random":
        return []
    return [
        f"Entry {number} of observer.dwells is {dwell:g} s, and its set is "
        f"{{{', '.join(f'{each:g}' for each in allowed)}}} s."
        for number, (dwell, allowed) in enumerate(zip(dwells, itertools.cycle(spec.dwell_sets)), 1)
        if not any(math.isclose(dwell, each) for each in allowed)
    ]
