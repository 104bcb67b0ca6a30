"""The road's grade in a vehicle's log."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxplatoon.traces import columns, headings
from jaxplatoon.traces.grade import STEEPEST, choose_grade, grade_columns, rise_over_run
from jaxplatoon.traces.joined import require_overlap
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Signal
from jaxplatoon.traces.table import Table
from jaxplatoon.traces.timeline import mend_timeline
from synthesis.identification.settings import LogSpec
from synthesis.identification.slow_load import KNOT_SPACINGS, SlowLoad
from synthesis.log_settings import KEY

Samples = Float[np.ndarray, " sample"]

_NOD_WINDOW = 0.5
"""In seconds: over which pitch and acceleration are compared."""
_FAINT = 0.01
"""In m/s². An acceleration that varies by less shows no nodding."""


@dataclasses.dataclass(frozen=True)
class GradeColumn:
    """`is_named` says whether a setting asked for it, so that a fault in it is an error."""

    column: int
    unit: str
    is_named: bool


def find_grade(
    table: Table, taken: set[int], spec: LogSpec
) -> tuple[GradeColumn | None, list[str]]:
    """With its warnings. The fit can do without a grade, so an unclear one is passed over."""
    if spec.grade_column is None:
        likely = grade_columns(table, taken)
    elif isinstance(spec.grade_column, list):
        return None, []
    else:
        likely = [columns.named_column(table, spec.grade_column, f"{KEY}.grade_column")]
    if not likely:
        if spec.grade_unit:
            raise table.lack(f"shows no grade for {KEY}.grade_unit. Set {KEY}.grade_column.")
        return None, []
    asks = Questions(table.path, KEY)
    column, unit = choose_grade(table, likely, spec.grade_unit, asks)
    if asks.asked:
        listed, options = columns.listed(table, likely), " ".join(asks.asked)
        return None, [table.warning(f"no grade is taken from {listed}. To use it, add {options}.")]
    is_named = spec.grade_column is not None or spec.grade_unit is not None
    return GradeColumn(column, unit or "ratio", is_named), []


def read_grade(
    signal: Signal, found: GradeColumn, response: Signal, time: Samples, speed: Samples
) -> tuple[Samples | None, list[str]]:
    """Rise over run at each `time`, and what was understood."""
    require_overlap(response, signal)
    values = signal.values()
    timeline = mend_timeline(signal.table, signal.seconds, np.isfinite(values), from_zero=False)
    grade = np.interp(time, timeline.time, rise_over_run(values[timeline.kept], found.unit))
    if abs(grade).max() > STEEPEST:
        fault = (
            f"{signal.label}, with the unit {found.unit!r}, is steeper than any road. Give its "
            f"unit with --set {KEY}.grade_unit=UNIT."
        )
        if found.is_named:
            raise signal.table.error(fault)
        return None, [signal.table.warning(f"no grade is used. {fault}")]
    if headings.has_word("pitch|nickwinkel", signal.heading):
        grade = _without_nodding(grade, time, speed)
    note = f"The grade is from {signal.label}: from {grade.min():.1%} to {grade.max():.1%}."
    return grade, [note, *timeline.warnings]


def _without_nodding(pitch: Samples, time: Samples, speed: Samples) -> Samples:
    """A body pitches with its acceleration. Taken for a grade, that would raise the gain."""
    ends = time - _NOD_WINDOW / 2, time + _NOD_WINDOW / 2
    integral = np.cumsum(np.append(0.0, np.diff(time) * (pitch[1:] + pitch[:-1]) / 2))
    means = np.column_stack(
        [np.interp(ends[1], time, x) - np.interp(ends[0], time, x) for x in (integral, speed)]
    )
    means /= (np.minimum(ends[1], time[-1]) - np.maximum(ends[0], time[0]))[:, None]
    quick = SlowLoad(time, []).removed(means - means.mean(axis=0), KNOT_SPACINGS[-1])
    nod = quick[:, 0] @ quick[:, 1] / (quick[:, 1] @ quick[:, 1] + time.size * _FAINT**2)
    return means[:, 0] - nod * means[:, 1]
