"""All that the claims rest on, and the system's matrices in rational numbers."""

import dataclasses
import itertools
from collections import defaultdict
from functools import cached_property

from flint import fmpq, fmpq_mat

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import as_document
from jaxplatoon.study.schema.consistency import require_design
from jaxplatoon.study.schema.plant import RandomDwellSpec
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.channel import Channel, channels_of
from synthesis.certificates.checker.exact import blocks, matrix, rational
from synthesis.certificates.checker.limits import require_within_limits

FORMAT = 3
"""Of the certificates that this release writes. It reads the earlier ones too."""
SCENARIO = ("initial", "leader", "attacks", "noise", "vary", "run", "events")
"""The tables that say what happens to a design. Format 1 holds none of them."""


def design_document(spec: StudySpec, version: int = FORMAT) -> Document:
    """The study that a certificate is about, with its defaults written out."""
    design = bare_design(spec, version)
    if version == 1:
        return design
    whole = as_document(spec)
    # An observer that does not run still sets how many numbers an attack has.
    return (
        {"observer": whole["observer"]}
        | design
        | {key: whole[key] for key in SCENARIO if key in whole}
    )


def bare_design(spec: StudySpec, version: int = FORMAT) -> Document:
    """The platoon and its defences, with nothing happening to them. It is a study too."""
    require_design(spec)
    require_within_limits(spec)
    if spec.cruise_speed < 0:
        raise InputError("leader.speed: a certificate needs a first speed of 0 or more.")
    whole = as_document(spec)
    design = {
        key: whole[key] for key in ("format", "platoon", "vehicles", "switching", "controller")
    }
    graph = (
        {"links": [list(link) for link in spec.links]}
        if spec.platoon.links
        else {"predecessors": spec.platoon.predecessors or 1}
    )
    design["platoon"] |= {"cruise_speed": spec.cruise_speed, **graph}
    design["switching"]["cycle"] = spec.cycle
    if spec.runs_estimator:
        schedule = {
            "cycle": spec.auxiliary_cycle,
            "dwell_sets": spec.dwell_sets,
            "dwells": spec.auxiliary_dwells,
        }
        design["observer"] = whole["observer"] | schedule
    others = ["radio"] if version == 1 else [key for key in whole if key not in design]
    for key in others:
        if key in whole and key not in (*SCENARIO, "observer", "tune", "metrics", "standards"):
            # A group may switch on a table that is off.
            design |= {key: whole[key]} if spec.fleet or whole[key].get("enabled", True) else {}
    return design


def ideal_model(spec: StudySpec) -> Document:
    """The bare design with every option off."""
    bare = bare_design(spec)
    ideal = {key: bare[key] for key in ("format", "platoon", "observer") if key in bare}
    law = {
        key: value
        for key, value in bare["controller"].items()
        if key not in ("set_speed", "sampled")
    }
    return ideal | {
        "switching": bare["switching"] | {"per_vehicle": False},
        "controller": law | {"mode_delay": 0.0},
    }


@dataclasses.dataclass(frozen=True)
class Follower:
    """u = k^T (weight * sum of (e_j + r_j - e_i) over senders) - k1 h hops e_v."""

    senders: list[int]
    weight: fmpq
    hops: fmpq

    @property
    def total_weight(self) -> fmpq:
        return self.weight * len(self.senders)


class Design:
    """A validated design. Modes count from 0 here, and from 1 in witnesses."""

    def __init__(self, spec: StudySpec, version: int = FORMAT) -> None:
        self.spec, self.version = spec, version
        self.lags = [rational(lag) for lag in spec.platoon.lags]
        self.headway = rational(spec.platoon.headway)
        self.gains = [[rational(k) for k in row] for row in spec.controller.gains]
        self.modes = range(len(self.lags))
        self.dwell_sets = [
            [rational(dwell) for dwell in sorted(set(each))] for each in spec.dwell_sets
        ]

    @property
    def stray_dwell(self) -> float | None:
        """The first of the study's auxiliary dwells that is not in the set of its place."""
        dwells = self.spec.auxiliary_dwells
        pairs = zip([] if dwells == "random" else dwells, itertools.cycle(self.spec.dwell_sets))
        return next((dwell for dwell, allowed in pairs if dwell not in allowed), None)

    @cached_property
    def followers(self) -> list[Follower]:
        senders: dict[int, list[int]] = defaultdict(list)
        for receiver, sender in self.spec.links:
            senders[receiver].append(sender)
        if self.spec.controller.law == "sum":
            return [Follower(heard, fmpq(1), fmpq(1)) for heard in senders.values()]
        return [
            Follower(heard, fmpq(1, len(heard)), i - fmpq(sum(heard), len(heard)))
            for i, heard in senders.items()
        ]

    @cached_property
    def distinct_followers(self) -> list[int]:
        """The first follower (from 1) with each diagonal block of the closed loop."""
        first: dict[tuple[fmpq, fmpq], int] = {}
        for number, follower in enumerate(self.followers, 1):
            first.setdefault((follower.total_weight, follower.hops), number)
        return list(first.values())

    @property
    def is_chain(self) -> bool:
        return all(each.senders == [i] for i, each in enumerate(self.followers))

    def feedback(self, mode: int) -> fmpq_mat:
        """B_p k_p^T."""
        return matrix([[0, 0, 0], [0, 0, 0], [k / self.lags[mode] for k in self.gains[mode]]])

    def block(self, mode: int, follower: Follower) -> fmpq_mat:
        lag, spacing = self.lags[mode], self.gains[mode][0] * self.headway * follower.hops
        free = matrix([[0, 1, 0], [0, 0, 1], [0, -spacing / lag, -1 / lag]])
        return free - self.feedback(mode) * follower.total_weight

    def closed_loop(self, mode: int, count: int) -> fmpq_mat:
        """A_c of the first `count` followers."""
        rows = [[fmpq_mat(3, 3)] * count for _ in range(count)]
        for i, follower in enumerate(self.followers[:count]):
            rows[i][i] = self.block(mode, follower)
            for sender in set(follower.senders) - {0}:
                rows[i][sender - 1] = self.feedback(mode) * follower.weight
        return blocks(rows)

    def link(self, mode: int) -> tuple[fmpq_mat, fmpq_mat]:
        """A^s and B^a, on [spacing error, relative speed, acceleration]."""
        k1, k2, k3 = (k / self.lags[mode] for k in self.gains[mode])
        rate = matrix([[0, 1, -self.headway], [0, 0, -1], [k1, k2, -k3 - 1 / self.lags[mode]]])
        return rate, matrix([[0], [1], [k3]])

    @cached_property
    def powertrain_cycle(self) -> list[tuple[int, fmpq]] | None:
        """Modes (from 0) and dwells, or None if the schedule is random."""
        dwell, cycle = self.spec.switching.dwell, self.spec.cycle
        if isinstance(dwell, RandomDwellSpec):
            return None
        dwells = dwell if isinstance(dwell, list) else [dwell] * len(cycle)
        return [(mode - 1, rational(each)) for mode, each in zip(cycle, dwells, strict=True)]

    @cached_property
    def switching_rate(self) -> tuple[fmpq, fmpq]:
        """1 / tau_a and N_0 of Assumption 2, for the study's schedule."""
        dwell, cycle = self.spec.switching.dwell, self.powertrain_cycle or []
        if isinstance(dwell, RandomDwellSpec):
            return 1 / rational(dwell.average), rational(dwell.chatter)
        ends = list(itertools.accumulate(dwell for _, dwell in cycle))
        times = [end for k, end in enumerate(ends) if cycle[k][0] != cycle[(k + 1) % len(cycle)][0]]
        rate = len(times) / ends[-1]
        if not times:
            return rate, fmpq(0)
        leads = [count - time * rate for count, time in enumerate(times)]
        return rate, 1 + max(leads) - min(leads)

    @cached_property
    def channels(self) -> list[Channel]:
        return channels_of(self.spec)

    @property
    def longest_cycle(self) -> fmpq:
        """T_rho."""
        return sum(map(max, self.dwell_sets), fmpq(0))
