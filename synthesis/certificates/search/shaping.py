"""The least gain from an attack's rate to the filtered residual, by a Riccati iteration."""

import math

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.exact import Witness
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.system import System

Square = Float[np.ndarray, "n n"]
CYCLES, SLACK = 80, 2e-3
CORNER, STRESS, DISCOUNT = 1.9, 5.0, 0.35
"""`fast` per cycle, `fast` / `slow`, and `alpha` / `slow`. The bound is flat around these."""


def _holding_both(first: Square, second: Square) -> Square:
    """The ellipsoid of least volume that holds two."""
    ratios, axes = eigh(second, first)
    return first @ axes * np.maximum(ratios, 1) @ axes.T @ first


def _after_dwells(Q: Square, steps: Float[np.ndarray, "step 2n 2n"], ends: np.ndarray) -> Square:
    """Holds Q as each admissible dwell ends. Raises `LinAlgError` if Q has blown up on the way."""
    size, held = len(Q), None
    for step, is_end in zip(steps, ends, strict=True):
        pair = step[:, :size] @ Q + step[:, size:]
        Q = sdp.he(np.linalg.solve(pair[size:].T, pair[:size].T)) / 2
        np.linalg.cholesky(Q)
        if is_end:
            held = Q if held is None else _holding_both(held, Q)
    assert held is not None
    return (1 + SLACK) * held + 1e-6 * np.trace(held) * np.eye(size)


def _storages(
    system: System, channel: int, slow: float, fast: float, alpha: float, gain: float
) -> list[Square] | None:
    exact = system.design.channels[channel]
    pick, rates = as_floats(exact.state_attack), as_floats(exact.attack_rates)
    unit, inlet = np.eye(len(pick)), np.pad(rates, ((0, len(pick)), (0, 0)))
    outlet, places = np.hstack([pick, (fast - slow) * unit]) / gain, []
    for error, dwells in zip(system.errors[channel], system.dwell_sets, strict=True):
        rate = np.block([[error, 0 * pick.T], [pick, -slow * unit]]) + alpha / 2 * np.eye(
            len(inlet)
        )
        hamiltonian = np.block([[rate, inlet @ inlet.T], [-outlet.T @ outlet, -rate.T]])
        times = np.union1d(dwells, np.linspace(0, max(dwells), 5))
        places.append(
            (expm(np.multiply.outer(np.diff(times), hamiltonian)), np.isin(times[1:], dwells))
        )
    Qs = [1e-3 * np.eye(len(inlet))]
    try:
        for _ in range(CYCLES):
            Qs = Qs[-1:]
            for place in places:
                Qs.append(_after_dwells(Qs[-1], *place))
            if eigh(Qs[-1], Qs[0], eigvals_only=True)[-1] < 1 + SLACK / 2:
                return Qs[:-1]
    except ValueError:
        pass
    return None


def find_shaping(system: System, peaks: list[float]) -> Witness | None:
    """None if some channel's gain is far above its `peaks`, so that the filter would not help."""
    fast = sdp.decimals(CORNER / sum(map(max, system.dwell_sets)), 3)
    slow = sdp.decimals(fast / STRESS, 3)
    alpha, gains, storages = sdp.decimals(DISCOUNT * slow, 3), [], []
    for channel, peak in enumerate(peaks[: len(system.errors)]):

        def attempt(logarithm: float, channel: int = channel) -> tuple[float, list[Square]] | None:
            gain = sdp.decimals(math.exp(logarithm), 4)
            Qs = _storages(system, channel, slow, fast, alpha, gain)
            return (gain, Qs) if Qs else None

        if not (found := sdp.bisect(attempt, math.log(4 * peak), math.log(peak / 8), 6)):
            return None
        gains.append(found[1][0])
        storages.append([sdp.witness_matrix(Q) for Q in found[1][1]])
    return {"slow": slow, "fast": fast, "alpha": alpha, "gains": gains, "Q": storages}
