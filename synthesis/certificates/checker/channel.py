"""The observer's matrices in rational numbers, split into the parts that evolve apart."""

import dataclasses
import itertools
from typing import Any

from flint import fmpq_mat

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.exact import blocks, identity, matrix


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

    @property
    def intake(self) -> fmpq_mat:
        """How noise on the auxiliary output, and on the state packet, drives the observer."""
        rest = fmpq_mat(self.L.nrows() - self.B.nrows(), self.B.ncols())
        return blocks([[self.L, blocks([[self.B], [rest]])]])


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


def channels_of(spec: StudySpec) -> list[Channel]:
    """Three, if every matrix is diagonal; otherwise the whole observer."""
    names = ("A", "B", "C", "Lz", "Ly", "Lx")
    modes = [[_full(getattr(mode, name)) for name in names] for mode in spec.observer.modes]

    def channel(matrices: list[list[fmpq_mat]]) -> Channel:
        built = [AuxiliaryMode(A, B, C, blocks([[L] for L in Ls])) for A, B, C, *Ls in matrices]
        return Channel([built[number - 1] for number in spec.auxiliary_cycle])

    if not all(_is_diagonal(each) for mode in modes for each in mode):
        return [channel(modes)]
    return [
        channel([[fmpq_mat([[each[c, c]]]) for each in mode] for mode in modes]) for c in range(3)
    ]


def _full(given: list[Any]) -> fmpq_mat:
    if isinstance(given[0], list):
        return matrix(given)
    return matrix(
        [[value if i == j else 0 for j in range(len(given))] for i, value in enumerate(given)]
    )


def _is_diagonal(square: fmpq_mat) -> bool:
    shape = (square.nrows(), square.ncols())
    return shape == (3, 3) and not any(square[i, j] for i, j in itertools.permutations(range(3), 2))
