"""A load that no column gives, as from hills or wind: a cubic spline in time for each log.

It is linear in its coefficients, so the fit projects it out in place of searching for it.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import SuperLU, splu

KNOT_SPACINGS = (48.0, 24.0, 12.0, 8.0, 5.0, 3.0)
"""In seconds. Closer knots would take the response to a step for a load."""

Columns = Float[np.ndarray, " sample *column"]


class SlowLoad:
    def __init__(self, time: Float[np.ndarray, " sample"], ends: Sequence[float]) -> None:
        """`ends` part the logs, each of which has a road of its own."""
        self._times = [part for part in np.split(time, np.searchsorted(time, ends)) if part.size]
        self._bases: dict[float, tuple[sparse.csr_array, SuperLU]] = {}

    def removed(self, values: Columns, spacing: float | None) -> Columns:
        """What the spline cannot follow. The mean stays, for the bias to explain."""
        if spacing is None:
            return values
        basis, normal = self._basis(spacing)
        return values - basis @ normal.solve(basis.T @ values) + values.mean(axis=0)

    def rate(
        self, values: Float[np.ndarray, " sample"], spacing: float | None
    ) -> Float[np.ndarray, " sample"]:
        """Of the spline that follows them."""
        ends = np.cumsum([time.size for time in self._times])[:-1]
        spline = values - self.removed(values, spacing)
        parts = zip(np.split(spline, ends), self._times, strict=True)
        return np.concatenate([np.gradient(x, time) if x.size > 1 else 0 * x for x, time in parts])

    def coefficients(self, spacing: float | None) -> int:
        return 0 if spacing is None else int(np.count_nonzero(self._basis(spacing)[0].sum(axis=0)))

    def _basis(self, spacing: float) -> tuple[sparse.csr_array, SuperLU]:
        if spacing not in self._bases:
            basis = sparse.csr_array(sparse.block_diag([_splines(t, spacing) for t in self._times]))
            # A spline that lies in a gap has no samples.
            normal = basis.T @ basis
            self._bases[spacing] = (
                basis,
                splu((normal + 1e-9 * sparse.eye(normal.shape[0])).tocsc()),
            )
        return self._bases[spacing]


def _splines(time: Float[np.ndarray, " sample"], spacing: float) -> sparse.csr_array:
    span = max(time[-1] - time[0], spacing)
    pieces = math.ceil(span / spacing)
    place = ((time - time[0]) * (pieces / span)).clip(max=pieces)
    return BSpline.design_matrix(place, np.arange(-3.0, pieces + 4), 3)
