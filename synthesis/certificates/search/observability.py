"""Proposition 1 needs no solver; its failure may come with an attack that stays hidden."""

from collections.abc import Iterator

from flint import fmpq, fmpq_mat

from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.observability import broken_condition, hidden_directions
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.system import System


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    design = system.design
    broken = broken_condition(design)
    if broken is None:
        yield proof()
        return
    hidden = [_null_vector(hidden_directions(channel)) for channel in design.channels]
    if any(map(any, hidden)):
        # Channels are joined into [z, y^a, x^a]. The constant attack in it is never found.
        state = [float(part[k]) for k in range(len(hidden[0])) for part in hidden]
        outputs = design.spec.auxiliary_outputs
        attack = {"kind": "constant", "state": state[-3:], "auxiliary": state[-3 - outputs : -3]}
        yield Finding(
            "refuted",
            f"{broken} As it is, some error never shows in the auxiliary output.",
            {"hidden": [[str(x) for x in part] for part in hidden]},
            {"attacks": [attack], "run.duration": 60.0} if any(state[-3 - outputs :]) else {},
        )
    yield unknown(broken)


def _null_vector(echelon: fmpq_mat) -> list[fmpq]:
    """A vector that these rows, in reduced echelon form, send to zero. Zero if there is none."""
    rows, size = echelon.tolist(), echelon.ncols()
    pivots = [next(k for k, x in enumerate(row) if x) for row in rows]
    vector = [fmpq(0)] * size
    if free := sorted(set(range(size)) - set(pivots)):
        vector[free[-1]] = fmpq(1)
        for pivot, row in zip(pivots, rows, strict=True):
            vector[pivot] = -row[free[-1]]
    return vector
