"""A design's numbers, as tables and as arrays for MATLAB."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.checker.certificate import Certificate
from synthesis.report.core.exports import write_mat
from synthesis.report.core.page import Block, Cell, Section, Table
from synthesis.report.core.scenario import platoon_rows

_MATRICES = ("A", "B", "C", "Lz", "Ly", "Lx")


def design_section(spec: StudySpec) -> Section:
    blocks: list[Block] = [Table(["", ""], platoon_rows(spec))]
    blocks += gains_tables(spec)
    return Section("The design", blocks + ([_observer_table(spec)] if spec.runs_observer else []))


def gains_tables(spec: StudySpec) -> list[Table]:
    return [] if spec.has_own_law or spec.controller.law == "idm" else [_gains_table(spec)]


def _gains_table(spec: StudySpec) -> Table:
    if spec.is_baseline:
        return Table(["kp (1/s²)", "kd (1/s)"], [(spec.controller.kp, spec.controller.kd)])
    modes = enumerate(zip(spec.platoon.lags, spec.controller.gains, strict=True), 1)
    return Table(
        ["Powertrain mode", "Lag (s)", "k1 (1/s²)", "k2 (1/s)", "k3"],
        [(f"Mode {mode}", *map(repr, [lag, *gains])) for mode, (lag, gains) in modes],
        "Use every digit: with rounded gains, the proof of string stability no longer holds.",
    )


def _observer_table(spec: StudySpec) -> Table:
    modes = spec.observer.modes
    rows = [
        (name, *(Cell(str(getattr(mode, name)), code=True) for mode in modes)) for name in _MATRICES
    ]
    places = [
        f"mode {mode} for {' or '.join(f'{dwell:g}' for dwell in dwells)} s"
        for mode, dwells in zip(spec.auxiliary_cycle, spec.dwell_sets, strict=True)
    ]
    return Table(
        ["Matrix", *(f"Auxiliary mode {mode}" for mode in range(1, len(modes) + 1))],
        rows,
        f"A flat list is a diagonal. The cycle is {', then '.join(places)}.",
    )


def write_design_mat(path: Path, spec: StudySpec, verdict: str, certificate: Certificate) -> None:
    """The design for MATLAB, as doubles and text.

    - `lags` and `gains` have a row for each powertrain mode. A baseline has `kp` and `kd` in place
      of `gains`.
    - `headway`, `standstill_gap`, `links` and `cycle` are as in the study.
    - If an observer runs, `A`, `B`, `C`, `Lz`, `Ly` and `Lx` are full matrices with a page for each
      auxiliary mode. `auxiliary_cycle` and `dwell_sets` have a row for each place in the cycle,
      padded with NaN.
    - `law`, `defence`, `verdict` and `not_covered` are text.
    """
    platoon, controller = spec.platoon, spec.controller
    numbers: dict[str, Any] = {
        "lags": platoon.lags,
        "headway": platoon.headway,
        "standstill_gap": platoon.standstill_gap,
        "links": spec.links,
        "cycle": spec.cycle,
    }
    baseline = {"kp": controller.kp, "kd": controller.kd}
    if not spec.has_own_law:
        numbers |= baseline if spec.is_baseline else {"gains": controller.gains}
    if spec.runs_observer:
        longest = max(map(len, spec.dwell_sets))
        padded = [dwells + [np.nan] * (longest - len(dwells)) for dwells in spec.dwell_sets]
        numbers |= {"auxiliary_cycle": spec.auxiliary_cycle, "dwell_sets": padded}
        for name in _MATRICES:
            given = [np.array(getattr(mode, name)) for mode in spec.observer.modes]
            numbers[name] = np.dstack([np.diag(each) if each.ndim == 1 else each for each in given])
    words = {
        "law": controller.law,
        "defence": controller.defence,
        "verdict": verdict,
        "not_covered": "; ".join(certificate.not_covered),
    }
    write_mat(path, {name: np.asarray(value, float) for name, value in numbers.items()} | words)
