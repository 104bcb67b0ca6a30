"""What a command that proves nothing says of the proofs, in the words of `certify`."""

import dataclasses
from collections.abc import Callable

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.assumptions import stray_dwells, unbounded_rates
from synthesis.certificates.checker.coverage import beyond_any_proof


@dataclasses.dataclass(frozen=True)
class Caveats:
    """Each is a list of plain sentences or phrases, and is empty if nothing applies."""

    unbounded_rates: list[str]
    stray_dwells: list[str]
    options: list[str]
    uneven_gaps: list[str]


def caveats_of(*specs: StudySpec) -> Caveats:
    """What applies to any of the studies, each said once."""

    def gathered(find: Callable[[StudySpec], list[str]]) -> list[str]:
        return list(dict.fromkeys(point for spec in specs for point in find(spec)))

    return Caveats(*map(gathered, (unbounded_rates, stray_dwells, beyond_any_proof, uneven_gaps)))


def uneven_gaps(spec: StudySpec) -> list[str]:
    is_off_cruise = spec.leader.kind != "cruise"
    if spec.controller.law != "sum" or spec.is_chain or not is_off_cruise:
        return []
    return [
        'The law "sum" counts the time gap once, however many links a follower has. So away '
        f"from {spec.cruise_speed:g} m/s the gaps settle unevenly. With controller.law = "
        '"mean", each keeps its time gap at any speed.'
    ]
