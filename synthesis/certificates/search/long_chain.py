"""Storages for the distant links of a long chain, made for each of a ladder of lengths."""

import itertools
import math

import cvxpy as cp
import numpy as np
from flint import fmpq_mat
from jaxtyping import Float

from synthesis.certificates.checker import long_chain
from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, matrix
from synthesis.certificates.search import sdp

GROWTH = 1.5
"""rho to the power of the length that a storage is made for is e to this."""
SHORTEST, RUNG = 16, 3
"""The first length of the ladder, and each length over the one before."""
DISCOUNTS = (0.9, 0.5, 0.1)
"""Shares of the largest alpha that rho allows, tried in turn."""
DEEPEST = 2000.0
"""Distant links hardly move the spacing error, and an exact optimum is badly conditioned."""


def _storage(chain: list[long_chain.Rates], rho: float, alpha: float, headway: float) -> Witness:
    """The one that holds the spacing error best; with no headway, the gap. Empty if none does."""
    Ps = [sdp.symmetric(rates[0].nrows()) for rates in chain]
    Ts, depth = [sdp.symmetric(2) for _ in range(long_chain.NEAR)], cp.Variable()
    # Scaled so that the drive is of unit size, which keeps P near 1.
    scale, margin = abs(as_floats(chain[-1][0])[:, Ps[-1].shape[0] + 1 :]).max(), 1e-2 * (rho - 1)
    row = np.array([[1, -headway, 0, 0]])
    constraints = [Ps[0] >> depth * (row.T @ row) + margin * np.eye(4), depth <= DEEPEST]
    constraints += [each >> margin * np.eye(each.shape[0]) for each in (*Ps[1:], *Ts)]
    for rates, P, behind, T in zip(chain, Ps, [np.zeros((2, 2)), *Ts], [*Ts, Ts[-1]], strict=True):
        unit = np.eye(rates[0].ncols())
        state, own, ahead, drive = (unit[each] for each in long_chain.signals(P.shape[0]))
        stretch = np.where(drive.any(axis=0), 1 / scale, 1.0)
        supply = rho * ahead.T @ T @ ahead - own.T @ behind @ own + drive.T @ drive
        for rate in rates:
            flow = as_floats(rate) * stretch + alpha / 2 * state
            constraints.append(supply - sdp.he(state.T @ P @ flow) >> margin * unit)
    # With no price on their size, the storages grow until the solver loses its accuracy.
    size = sum(cp.trace(each) for each in (*Ps, *Ts))
    if not sdp.solve(cp.Problem(cp.Maximize(depth - 1e-3 * size), constraints)):
        return {}
    witness = {"alpha": alpha, "rho": rho} | {
        name: [sdp.witness_matrix(np.asarray(each.value) / scale**2) for each in found]
        for name, found in (("P", Ps), ("T", Ts))
    }
    try:
        long_chain.checked_storage(chain, witness)
    except Rejected:
        return {}
    return witness


def find_storages(
    design: Design,
    rates: Float[np.ndarray, "mode row filter"],
    inlets: Float[np.ndarray, "mode row input"],
    fastest: float,
) -> list[Witness]:
    """`rates` and `inlets` are those of a drive, and no alpha may exceed `fastest`."""
    chain = long_chain.stages(design, [*map(_exact, rates)], [*map(_exact, inlets)])
    length, headway, found = SHORTEST, float(design.headway), []
    while True:
        rho = sdp.decimals(math.exp(GROWTH / length), 8)
        # A wave takes a headway to pass a vehicle, and the discount may not outrun rho.
        limit = min(fastest, math.log(rho) / max(headway, 1e-3))
        for output in (0.0, headway):
            tries = (_storage(chain, rho, sdp.decimals(x * limit, 4), output) for x in DISCOUNTS)
            found += itertools.islice(filter(None, tries), 1)
        if 1.5 * length >= len(design.followers):
            return found
        length *= RUNG


def _exact(array: Float[np.ndarray, "row column"]) -> fmpq_mat:
    return matrix(array.tolist()) if array.size else fmpq_mat(*array.shape)
