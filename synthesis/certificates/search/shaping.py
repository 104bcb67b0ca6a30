"""The least gain from an attack's rate to the filtered residual, by Riccati equations."""

import functools
import math
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
from flint import fmpq_mat
from jaxtyping import Bool, Float
from scipy.linalg import eigh

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.channel import Channel
from synthesis.certificates.checker.exact import Witness
from synthesis.certificates.checker.shaping import attack_inlets, noise_inlets
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.sdp import Square
from synthesis.certificates.search.system import System

Place = tuple[Float[np.ndarray, "step 2n 2n"], Bool[np.ndarray, " step"]]
"""The Hamiltonian's flow over each step, and whether an admissible dwell ends with it."""
Inlets = Callable[[Channel], list[fmpq_mat]]
Method = Callable[[list[Place], int], list[Square] | None]
Rates = tuple[float, float, float]
"""`slow`, `fast` and `alpha`."""
CYCLES, SLACK = 80, 2e-3
MOST_ENTRIES = 1000
"""Of a storage, times the number of dwells. Past it the solver is too slow to bisect with."""
CORNER = 1.9
"""`fast`, times the longest cycle."""
SHAPES = ((5.0, 0.35), (7.0, 0.45))
"""`fast` / `slow`, and `alpha` / `slow`. The second suits an observer that settles sooner."""


def _holding_both(first: Square, second: Square) -> Square:
    """The ellipsoid of least volume that holds two."""
    ratios, axes = eigh(second, first)
    return first @ axes * np.maximum(ratios, 1) @ axes.T @ first


def _after_dwells(
    Q: Square, steps: Float[np.ndarray, "step 2n 2n"], ends: Bool[np.ndarray, " step"]
) -> Square:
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


def _iterated(places: list[Place], size: int) -> list[Square] | None:
    """Quick, but each union of ellipsoids wastes a little, and a slow observer cannot afford it."""
    Qs = [1e-3 * np.eye(size)]
    for _ in range(CYCLES):
        Qs = Qs[-1:]
        for place in places:
            Qs.append(_after_dwells(Qs[-1], *place))
        if eigh(Qs[-1], Qs[0], eigvals_only=True)[-1] < 1 + SLACK / 2:
            return Qs[:-1]
    return None


def _solved(places: list[Place], size: int) -> list[Square] | None:
    """A dwell takes Q to W + F (Q^-1 - H^T H)^-1 F^T, which a Schur complement makes linear."""
    Qs, unit = [sdp.symmetric(size) for _ in places], np.eye(size)
    constraints: list[cp.Constraint] = [Q >> 1e-4 * unit for Q in Qs]
    for (steps, ends), Q, following in zip(places, Qs, Qs[1:] + Qs[:1], strict=True):
        flow = np.eye(2 * size)
        for step, is_end in zip(steps, ends, strict=True):
            flow = step @ flow
            F = np.linalg.inv(flow[size:, size:]).T
            W, drained = sdp.he(flow[:size, size:] @ F.T) / 2, sdp.he(-F.T @ flow[size:, :size]) / 2
            np.linalg.cholesky(W + 1e-6 * unit)  # it fails if even Q = 0 blows up
            if is_end:
                sizes, axes = np.linalg.eigh(drained)
                rows = np.vstack([F, (axes * np.sqrt(abs(sizes))).T])
                top, bottom = np.eye(size, 2 * size), np.eye(size, 2 * size, size)
                room = top.T @ (following / (1 + SLACK) - W - 1e-5 * unit) @ top + bottom.T @ bottom
                constraints.append(room >> rows @ Q @ rows.T)
    if not sdp.solve(cp.Problem(cp.Minimize(sum(map(cp.trace, Qs))), constraints)):
        return None
    return [np.asarray(Q.value) for Q in Qs]


def _storages(
    system: System, channel: int, inlets: Inlets, rates: Rates, gain: float, method: Method
) -> list[Square] | None:
    exact, (slow, fast, alpha) = system.design.channels[channel], rates
    pick = as_floats(exact.state_attack)
    unit, size = np.eye(len(pick)), sum(pick.shape)
    outlet, places = np.hstack([pick, (fast - slow) * unit]) / gain, []
    for error, inlet, dwells in zip(
        system.errors[channel], map(as_floats, inlets(exact)), system.dwell_sets, strict=True
    ):
        rate = np.block([[error, 0 * pick.T], [pick, -slow * unit]]) + alpha / 2 * np.eye(size)
        hamiltonian = np.block([[rate, inlet @ inlet.T], [-outlet.T @ outlet, -rate.T]])
        times = np.union1d(dwells, np.linspace(0, max(dwells), 5))
        places.append(
            (expm(np.multiply.outer(np.diff(times), hamiltonian)), np.isin(times[1:], dwells))
        )
    try:
        return method(places, size)
    except ValueError:
        return None


def _least_gains(
    system: System,
    inlets: Inlets,
    rates: Rates,
    ranges: list[tuple[float, float]],
    method: Method = _iterated,
    steps: int = 8,
) -> Witness | None:
    """Each channel's gain is sought within its range."""
    gains, storages = [], []
    for channel, (low, high) in enumerate(ranges[: len(system.errors)]):

        def attempt(logarithm: float, channel: int = channel) -> tuple[float, list[Square]] | None:
            gain = sdp.decimals(math.exp(logarithm), 4)
            Qs = _storages(system, channel, inlets, rates, gain, method)
            return (gain, Qs) if Qs else None

        if not (found := sdp.bisect(attempt, math.log(high), math.log(low), steps)):
            return None
        gains.append(found[1][0])
        storages.append([sdp.witness_matrix(Q) for Q in found[1][1]])
    return {"gains": gains, "Q": storages}


def find_shapings(system: System, peaks: list[float]) -> Iterator[Witness]:
    """It stops where some channel's gain is far above its `peaks`, as no filter then helps."""
    fast = sdp.decimals(CORNER / sum(map(max, system.dwell_sets)), 3)
    for stress, discount in SHAPES:
        slow = sdp.decimals(fast / stress, 3)
        alpha, ranges = sdp.decimals(discount * slow, 3), [(peak / 8, 4 * peak) for peak in peaks]
        if not (found := _least_gains(system, attack_inlets, (slow, fast, alpha), ranges)):
            return
        yield {"slow": slow, "fast": fast, "alpha": alpha} | found


def _is_small(system: System) -> bool:
    channel = system.design.channels[0]
    size = channel.size + channel.state_attack.nrows()
    return size**2 * sum(map(len, system.dwell_sets)) <= MOST_ENTRIES


def tightened(system: System, shaping: Witness) -> Witness | None:
    """The same filter, with the gains that the solver reaches."""
    if not _is_small(system):
        return None
    rates = shaping["slow"], shaping["fast"], shaping["alpha"]
    ranges = [(0.65 * gain, gain) for gain in shaping["gains"]]
    found = _least_gains(system, attack_inlets, rates, ranges, _solved, 4)
    return found and shaping | found


def find_noise_gains(system: System, shaping: Witness | None) -> Witness | None:
    """Through the filter of a `shaping`, or through none."""
    slow, fast = (shaping["slow"], shaping["fast"]) if shaping else (1.0, 1.0)
    search = functools.partial(
        _least_gains, system, noise_inlets, (slow, fast, 0.0), [(0.3, 3000.0)] * 3
    )
    return search() or (search(_solved) if _is_small(system) else None)
