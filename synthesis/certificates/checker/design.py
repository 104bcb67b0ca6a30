"""All that the claims rest on, and the system's matrices in rational numbers."""

import dataclasses
import itertools
import math
from collections import defaultdict
from functools import cached_property
from typing import Any

from flint import fmpq, fmpq_mat

from jaxplatoon.errors import InputError
from jaxplatoon.study.consistency import require_design
from jaxplatoon.study.document import Document
from jaxplatoon.study.reader import as_document
from jaxplatoon.study.schema import RandomDwellSpec, StudySpec
from synthesis.certificates.checker.exact import blocks, identity, matrix, rational

MOST_DWELL_TUPLES = 1000


def design_document(spec: StudySpec) -> Document:
    """The part of a study that a certificate is about, with defaults written out. It is a study."""
    require_design(spec)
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
    if spec.runs_observer:
        require_few_tuples(spec.dwell_sets)
        schedule = {
            "cycle": spec.auxiliary_cycle,
            "dwell_sets": spec.dwell_sets,
            "dwells": spec.auxiliary_dwells,
        }
        design["observer"] = whole["observer"] | schedule
    if spec.active_radio:
        design["radio"] = whole["radio"]
    return design


def require_few_tuples(dwell_sets: list[list[Any]]) -> None:
    if (
        math.prod(len(set(dwells)) for dwells in dwell_sets) > MOST_DWELL_TUPLES
        or len(dwell_sets) > 64
    ):
        raise InputError(
            f"observer.dwell_sets: certificates cover at most {MOST_DWELL_TUPLES:,} combinations "
            "of dwells in a cycle, and 64 places. Use fewer dwells, or a shorter cycle."
        )


@dataclasses.dataclass(frozen=True)
class AuxiliaryMode:
    A: fmpq_mat
    B: fmpq_mat
    C: fmpq_mat
    L: fmpq_mat

    @property
    def drift(self) -> fmpq_mat:
        """The augmented system's matrix, on [z, y^a, x^a]."""
        z, y, x = self.A.nrows(), self.C.nrows(), self.B.ncols()
        return blocks([[blocks([[self.A, fmpq_mat(z, y), -self.B]])], [fmpq_mat(y + x, z + y + x)]])

    @property
    def output(self) -> fmpq_mat:
        y = self.C.nrows()
        return blocks([[self.C, identity(y), fmpq_mat(y, self.B.ncols())]])

    @property
    def error(self) -> fmpq_mat:
        return self.drift - self.L * self.output


@dataclasses.dataclass(frozen=True)
class Channel:
    """A part of the observer that evolves apart from the rest, with its mode at each place."""

    places: list[AuxiliaryMode]

    @property
    def size(self) -> int:
        return self.places[0].L.nrows()

    @property
    def attack_rates(self) -> fmpq_mat:
        """D: how the rates of y^a and x^a enter."""
        states = self.places[0].A.nrows()
        return blocks([[fmpq_mat(states, self.size - states)], [identity(self.size - states)]])

    @property
    def state_attack(self) -> fmpq_mat:
        """Picks x^a."""
        count = self.places[0].B.ncols()
        return blocks([[fmpq_mat(count, self.size - count), identity(count)]])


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
    def __init__(self, spec: StudySpec) -> None:
        self.spec = spec
        self.lags = [rational(lag) for lag in spec.platoon.lags]
        self.headway = rational(spec.platoon.headway)
        self.gains = [[rational(k) for k in row] for row in spec.controller.gains]
        self.modes = range(len(self.lags))
        self.dwell_sets = [
            [rational(dwell) for dwell in sorted(set(each))] for each in spec.dwell_sets
        ]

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
        leads = [count - time * rate for count, time in enumerate(times)]
        return rate, 1 + max(leads) - min(leads) if times else fmpq(0)

    @cached_property
    def channels(self) -> list[Channel]:
        """Three, if every matrix is diagonal; otherwise the whole observer."""
        names = ("A", "B", "C", "Lz", "Ly", "Lx")
        modes = [
            [_full(getattr(mode, name)) for name in names] for mode in self.spec.observer.modes
        ]
        versions = [modes]
        if all(_is_diagonal(each) for mode in modes for each in mode):
            versions = [
                [[fmpq_mat([[each[c, c]]]) for each in mode] for mode in modes] for c in range(3)
            ]
        return [
            Channel(
                [
                    AuxiliaryMode(A, B, C, blocks([[gain] for gain in gains]))
                    for A, B, C, *gains in (version[mode - 1] for mode in self.spec.auxiliary_cycle)
                ]
            )
            for version in versions
        ]

    @property
    def longest_cycle(self) -> fmpq:
        """T_rho."""
        return sum(map(max, self.dwell_sets), fmpq(0))


def _full(given: list[Any]) -> fmpq_mat:
    if isinstance(given[0], list):
        return matrix(given)
    return matrix(
        [[value if i == j else 0 for j in range(len(given))] for i, value in enumerate(given)]
    )


def _is_diagonal(square: fmpq_mat) -> bool:
    shape = (square.nrows(), square.ncols())
    return shape == (3, 3) and not any(square[i, j] for i, j in itertools.permutations(range(3), 2))
