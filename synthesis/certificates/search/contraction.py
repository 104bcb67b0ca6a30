"""One P_o for every admissible cycle, or a sequence of cycles that diverges."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from synthesis.certificates.checker.contraction import packet_counts
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search import sdp
from synthesis.certificates.search.finding import Finding, shown, unknown
from synthesis.certificates.search.system import System

Cycles = Float[np.ndarray, "cycle n n"]
MEND = "Let `tune` choose the observer gains, or narrow observer.dwell_sets."


def _products(choices: Sequence[Float[np.ndarray, "choice n n"]]) -> Cycles:
    """In the order of `itertools.product`, with the earliest factor on the right."""
    products = choices[0]
    for steps in choices[1:]:
        products = (steps[None] @ products[:, None]).reshape(-1, *steps.shape[1:])
    return products


def monodromies(system: System) -> list[Cycles]:
    """Of each channel."""
    return [
        _products(
            [
                expm(np.multiply.outer(dwells, A))
                for A, dwells in zip(places, system.dwell_sets, strict=True)
            ]
        )
        for places in system.errors
    ]


def _radii(cycles: Cycles) -> Float[np.ndarray, " cycle"]:
    return abs(np.linalg.eigvals(np.nan_to_num(cycles))).max(axis=-1)


class _Contraction:
    """The best-conditioned P at a given q. Cycles join the problem as they are found to matter."""

    def __init__(self, cycles: Cycles) -> None:
        self.cycles, self.active = cycles, list(np.argsort(-_radii(cycles))[:12])
        self.P, self.squared = sdp.symmetric(cycles.shape[-1]), cp.Parameter(nonneg=True)
        self.problem = self._problem()

    def _problem(self) -> cp.Problem:
        P, unit, top = self.P, np.eye(self.cycles.shape[-1]), cp.Variable()
        shrinks = [self.squared * P - M.T @ P @ M >> 1e-5 * unit for M in self.cycles[self.active]]
        return cp.Problem(cp.Minimize(top), [*shrinks, P >> unit, P << top * unit, top <= 1e6])

    def __call__(self, q: float) -> Float[np.ndarray, "n n"] | None:
        self.squared.value = q * q
        while sdp.solve(self.problem):
            P = np.asarray(self.P.value)
            slack = np.linalg.eigvalsh(q * q * P - self.cycles.swapaxes(1, 2) @ P @ self.cycles)[
                :, 0
            ]
            broken = [index for index in np.argsort(slack)[:6] if slack[index] < 1e-7]
            if not broken or set(broken) & set(self.active):
                return None if broken else P
            self.active += broken
            self.problem = self._problem()
        return None


def _witness(channels: list[Cycles]) -> dict[str, Any] | None:
    q = max(1e-2, *(_radii(cycles).max() for cycles in channels))
    if q >= 0.9995:
        return None
    searches = [
        _Contraction(cycles) for cycles in sorted(channels, key=lambda each: -_radii(each).max())
    ]
    for search in searches:
        if search(q) is None:
            if not (found := sdp.bisect(search, 0.9995, q, 11)):
                return None
            q = found[0]
    # A little above the least q, P is far better conditioned, and M_e is smaller.
    q = min(math.ceil(q * 10010) / 10000, 0.9995)
    weights = [
        next(search for search in searches if search.cycles is cycles)(q) for cycles in channels
    ]
    if any(P is None for P in weights):
        return None
    return {"q": q, "P": [sdp.witness_matrix(P) for P in weights]}


def _fastest_growth(cycles: Cycles) -> tuple[float, list[int]]:
    """The sequence that grows most per cycle, by a beam search. Short sequences win ties."""
    products, words, best = cycles, [[k] for k in range(len(cycles))], (0.0, [0])
    for length in range(1, 9):
        rates = _radii(products) ** (1 / length)
        if rates.max() > best[0] * (1 + 1e-6):
            best = (float(rates.max()), words[int(rates.argmax())])
        if best[0] > 1.02:
            break
        kept = np.argsort(-np.linalg.norm(products, axis=(1, 2)))[: max(4000 // len(cycles), 9)]
        products = _products([products[kept], cycles])
        words = [[*words[index], k] for index in kept for k in range(len(cycles))]
    return best


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    channels = monodromies(system)
    if witness := _witness(channels):
        yield Finding(
            "proved",
            lambda f: (
                f"Whatever dwells are drawn, each cycle leaves at most q = {shown(f['q'])} of the error, which therefore decays at {shown(f['lambda_e'], '/s')}."
            ),
            witness,
        )
        return
    growths = [_fastest_growth(cycles) for cycles in channels]
    channel = int(np.argmax([rate for rate, _ in growths]))
    (rate, word), tuples = growths[channel], list(itertools.product(*system.dwell_sets))
    if rate > 1:
        cycles, outputs = [list(tuples[k]) for k in word], system.design.spec.auxiliary_outputs
        alone = (
            "Each cycle alone is stable, but r"
            if max(_radii(each).max() for each in channels) < 1
            else "R"
        )
        attack = {"kind": "constant", "state": [1.0, 0.7, 0.4], "auxiliary": [0.3] * outputs}
        duration = min(math.ceil(18 / math.log(rate) * np.sum(cycles) / len(cycles)) + 10, 3000)
        yield Finding(
            "refuted",
            lambda f: (
                f"{alone}epeating the dwells {' then '.join(map(str, cycles))} s multiplies the estimation error by {shown(f['growth_per_cycle'])} a cycle. {MEND}"
            ),
            {
                "channel": channel + 1,
                "cycles": cycles,
                "squarings": sdp.squarings_to_show(rate ** len(word)),
            },
            {
                "observer.dwells": sum(cycles, []),
                "attacks": [attack],
                "run.duration": float(duration),
            },
        )
    yield unknown(
        "No P_o makes every admissible cycle contract, and no sequence was shown to diverge: the "
        f"worst one found multiplies the error by {rate:.4g} a cycle. {MEND}"
    )


def find_sampled(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    counts = packet_counts(system.design)
    channels = [
        _products(
            [
                np.stack([np.linalg.matrix_power(step, n) for n in each])
                for step, each in zip(places, counts, strict=True)
            ]
        )
        for places in system.packets
    ]
    if witness := _witness(channels):
        yield Finding(
            "proved",
            lambda f: (
                f"With no packet lost, each cycle leaves at most q = {shown(f['q'])} of the error, whatever the delay."
            ),
            witness,
        )
    yield unknown(
        "No P_o makes the observer contract at this packet rate; the largest spectral radius of a "
        f"cycle is {max(_radii(each).max() for each in channels):.4g}. Raise radio.rate, or run `tune` with the radio on."
    )
