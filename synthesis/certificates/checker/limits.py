"""The largest designs that certificates cover. Past one of these, a design is refused at once."""

import math

from jaxplatoon.errors import InputError
from jaxplatoon.study.schema.tables import StudySpec

MOST_DWELL_TUPLES = 1000
MOST_DWELLS = 100
"""Over all places of the auxiliary cycle."""
MOST_AUXILIARY_SIZE = 12
"""States and outputs together."""
MOST_POWERTRAIN_MODES = 16


def require_within_limits(spec: StudySpec) -> None:
    if len(spec.platoon.lags) > MOST_POWERTRAIN_MODES:
        raise InputError(
            f"platoon.lags: certificates cover at most {MOST_POWERTRAIN_MODES} modes. "
            "Merge modes whose lags are close."
        )
    if not spec.runs_observer:
        return
    sizes = [len(set(dwells)) for dwells in spec.dwell_sets]
    if sum(sizes) > MOST_DWELLS or math.prod(sizes) > MOST_DWELL_TUPLES:
        raise InputError(
            f"observer.dwell_sets: certificates cover at most {MOST_DWELL_TUPLES:,} combinations "
            f"of dwells in a cycle, and {MOST_DWELLS} dwells in all. Use fewer dwells, or a "
            "shorter cycle."
        )
    if any(len(mode.A) + len(mode.C) > MOST_AUXILIARY_SIZE for mode in spec.observer.modes):
        raise InputError(
            f"observer.modes: certificates cover at most {MOST_AUXILIARY_SIZE} auxiliary states "
            "and outputs together. Three of each are enough to reveal an attack."
        )
