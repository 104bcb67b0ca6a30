"""An attack of unit rate, and a sequence of dwells, that make the estimation error large."""

import numpy as np
from jaxtyping import Float

from synthesis.certificates.checker.balls import as_floats
from synthesis.certificates.checker.estimation import PIECES_PER_DWELL
from synthesis.certificates.checker.exact import Witness
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.system import System

BEAM = 24
REACH = 0.7
"""The share of an ellipsoid's edge that the beam search expects an attack to reach."""


def _pieces(
    error: Float[np.ndarray, "n n"], rates: Float[np.ndarray, "n rate"], dwells: list[float]
) -> tuple[Float[np.ndarray, "piece+1 dwell n n"], Float[np.ndarray, "piece dwell n rate"]]:
    """The transition over k pieces, and the response to a rate that was held k pieces ago."""
    size, width = rates.shape
    held = np.pad(np.hstack([error, rates]), ((0, width), (0, 0)))
    step = expm(np.multiply.outer(dwells, held) / PIECES_PER_DWELL)[:, :size]
    counts = range(PIECES_PER_DWELL + 1)
    transitions = np.stack([np.linalg.matrix_power(step[..., :size], k) for k in counts])
    return transitions, transitions[:-1] @ step[..., size:]


def worst_attack(
    system: System, channel: int, Qs: list[Float[np.ndarray, "n n"]], cycles: int
) -> tuple[float, Witness]:
    """A beam search backwards in time. The ellipsoids bound what the earlier past can still add."""
    exact, dwell_sets = system.design.channels[channel], system.dwell_sets
    rates, pick = as_floats(exact.attack_rates), as_floats(exact.state_attack)
    steps = [
        _pieces(error, rates, dwells)
        for error, dwells in zip(system.errors[channel], dwell_sets, strict=True)
    ]

    def search(last: int, pieces: int) -> tuple[float, Witness]:
        directions = np.linalg.eigh(pick @ Qs[(last + 1) % len(Qs)] @ pick.T)[1].T
        rows, totals, taken = directions @ pick, np.zeros(len(pick)), pieces
        trail = []
        for place in np.arange(cycles * len(steps) + last + 1)[::-1] % len(steps):
            transitions, responses = steps[place]
            added = np.linalg.norm(rows @ responses[:taken], axis=-1).sum(axis=0)
            rows, totals = rows @ transitions[taken], totals + added
            promise = totals + REACH * np.sqrt(abs(np.sum(rows @ Qs[place] * rows, axis=-1)))
            dwell, parent = np.unravel_index(np.argsort(-promise, None)[:BEAM], promise.shape)
            rows, totals, taken = rows[dwell, parent], totals[dwell, parent], PIECES_PER_DWELL
            trail.append((place, dwell, parent))
        best, dwells = int(totals.argmax()), []
        for place, dwell, parent in reversed(trail):
            dwells.append(dwell_sets[place][dwell[best]])
            best = parent[best]
        direction = sdp.decimals(directions[best], 6)
        attack = {"channel": channel + 1, "direction": direction, "dwells": dwells}
        return float(totals.max()), attack | {"pieces": pieces}

    ends = [
        (last, pieces)
        for last in range(min(len(steps), 4))
        for pieces in range(2, PIECES_PER_DWELL + 1, 2)
    ]
    return max((search(*end) for end in ends), key=lambda found: found[0])
