"""What it takes for a solver's time to count."""

from typing import Any

import numpy as np
from jaxtyping import Float

from scripts.peers import plain
from scripts.peers.numba_rk4 import numba_metrics
from scripts.peers.workload import METRICS, Constants, Members

ACCURACY = 1e-5
TOLERANCES = [10 ** -(k / 2) for k in range(8, 22)]


def error_of(result: Any, reference: Float[np.ndarray, "member 5"]) -> float:
    return float(np.max(np.abs(np.asarray(result) / reference[: len(result)] - 1)))


def require_agreement(name: str, error: float) -> None:
    if not error <= ACCURACY:
        raise SystemExit(f"{name} is off by {error:.1e}, so timing it would mean nothing.")


def reference_of(constants: Constants, members: Members) -> Float[np.ndarray, "member 5"]:
    """Runge-Kutta at 0.002 s, confirmed by SciPy at a tight tolerance on the first member."""
    reference = numba_metrics(constants, members, 50)
    if (
        error_of(plain.scipy_metrics(constants, members.first(1), 1e-10), reference)
        > ACCURACY / 100
    ):
        raise SystemExit("The two references disagree.")
    return reference


def with_extrema_of_the_motion(
    constants: Constants, members: Members, reference: Float[np.ndarray, "member 5"]
) -> Float[np.ndarray, "member 5"]:
    """Ours finds extrema between the output samples too. The peers are spared that work."""
    dense = constants._replace(
        output_step=constants.output_step / 50, samples=(constants.samples - 1) * 50 + 1
    )
    is_extremum = np.isin(METRICS, ["peak_tracking_error", "min_gap"])
    return np.where(is_extremum, numba_metrics(dense, members, 1), reference)
