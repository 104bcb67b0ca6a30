"""Collision freedom needs no search: its conditions are in closed form."""

from collections.abc import Iterator

from synthesis.certificates.checker.collision import broken_conditions
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.system import System


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    broken = next(broken_conditions(system.design), None)
    yield proof() if broken is None else unknown(broken)
