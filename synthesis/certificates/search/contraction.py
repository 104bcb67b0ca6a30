"""One P_o for every admissible cycle, or a sequence of cycles that diverges."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Float

from synthesis.certificates.checker.contraction import packet_counts
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search import sdp
from synthesis.certificates.search.exponential import expm
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.system import System

Cycles = Float[np.ndarray, "cycle n n"]
SLOWEST = 0.9995
"""Above this q, the solver's tolerance swallows the margin."""
MEND = "Let `tune` choose the observer gains, or narrow observer.dwell_sets."


def _products(choices: Sequence[Float[np.ndarray, "choice n n"]]) -> Cycles:
    """In the order of `itertools.product`, with the earliest factor on the right."""
    products = choices[0]
    for steps in choices[1:]:
        products = (steps[None] @ products[:, None]).reshape(-1, *steps.shape[1:])
    return products


def monodromies(system: System, *, auxiliary: bool = False) -> list[Cycles]:
    """Of each channel's estimation error, or of its part of the sender's auxiliary system."""

    def cycles(places: Float[np.ndarray, "place n n"]) -> Cycles:
        pairs = zip(places, system.dwell_sets, strict=True)
        return _products([expm(np.multiply.outer(dwells, A)) for A, dwells in pairs])

    return [cycles(places) for places in (system.auxiliary if auxiliary else system.errors)]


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
            after = self.cycles.swapaxes(1, 2) @ P @ self.cycles
            slack = np.linalg.eigvalsh(q * q * P - after)[:, 0]
            broken = [index for index in np.argsort(slack)[:6] if slack[index] < 1e-7]
            if not broken or set(broken) & set(self.active):
                return None if broken else P
            self.active += broken
            self.problem = self._problem()
        return None


def _witness(channels: list[Cycles]) -> dict[str, Any] | None:
    q = max(1e-2, *(_radii(cycles).max() for cycles in channels))
    if q >= SLOWEST:
        return None
    searches = [_Contraction(cycles) for cycles in channels]
    for search in sorted(searches, key=lambda each: -_radii(each.cycles).max()):
        if search(q) is None:
            if not (found := sdp.bisect(search, SLOWEST, q, 11)):
                return None
            q = found[0]
    # A little above the least q, P is far better conditioned, and M_e is smaller.
    q = min(math.ceil(q * 10010) / 10000, SLOWEST)
    weights = [search(q) for search in searches]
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


def _worst_sequence(system: System, channels: list[Cycles]) -> tuple[float, dict[str, Any]]:
    """Its growth in a cycle and, if that exceeds 1, the witness of it."""
    growths = [_fastest_growth(cycles) for cycles in channels]
    channel = int(np.argmax([rate for rate, _ in growths]))
    (rate, word), tuples = growths[channel], list(itertools.product(*system.dwell_sets))
    if rate <= 1:
        return rate, {}
    cycles, squarings = [list(tuples[k]) for k in word], sdp.squarings_to_show(rate ** len(word))
    return rate, {"channel": channel + 1, "cycles": cycles, "squarings": squarings}


def _divergence(
    witness: dict[str, Any], rate: float, words: str, push: dict[str, Any], e_folds: float
) -> Finding:
    """`words` has a place for the dwells, and `push` sets the growing state going."""
    cycles = witness["cycles"]
    dwells = [dwell for cycle in cycles for dwell in cycle]
    duration = min(math.ceil(e_folds / math.log(rate) * sum(dwells) / len(cycles)) + 10, 3000)
    replay = {"observer.dwells": dwells, **push, "run.duration": float(duration)}
    return Finding("refuted", words.format(" then ".join(map(str, cycles))), witness, replay)


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    channels = monodromies(system)
    if witness := _witness(channels):
        yield proof(witness)
        return
    rate, witness = _worst_sequence(system, channels)
    if witness:
        alone = max(_radii(each).max() for each in channels) < 1
        lead = "Each cycle alone is stable, but repeating" if alone else "Repeating"
        outputs = system.design.spec.auxiliary_outputs
        attack = {"kind": "constant", "state": [1.0, 0.7, 0.4], "auxiliary": [0.3] * outputs}
        words = (
            f"{lead} the dwells {{}} s makes the estimation error grow, in the long run by at "
            f"least $growth_per_cycle times a cycle. {MEND}"
        )
        yield _divergence(witness, rate, words, {"attacks": [attack]}, e_folds=18)
    yield unknown(
        "No P_o was found that makes every admissible cycle contract, and no sequence was shown to "
        f"diverge: the worst one found multiplies the error by {rate:.4g} a cycle. {MEND}"
    )


def find_auxiliary(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    channels = monodromies(system, auxiliary=True)
    if witness := _witness(channels):
        yield proof(witness)
        return
    rate, witness = _worst_sequence(system, channels)
    advice = "Choose matrices A that share a Lyapunov function, as stable diagonal ones do."
    if witness:
        words = (
            "Repeating the dwells {} s makes the sender's auxiliary state grow, in the long run by "
            f"at least $growth_per_cycle times a cycle. {advice}"
        )
        # The observer tracks the growing state, so a run shows it only once rounding sets in.
        push = {"leader": {"kind": "sine"}, "run.method": "stepped"}
        yield _divergence(witness, rate, words, push, e_folds=60)
    yield unknown(
        "No norm was found in which every admissible cycle shrinks the auxiliary state: the worst "
        f"sequence found multiplies it by {rate:.4g} a cycle. {advice}"
    )


def find_sampled(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    counts = packet_counts(system.design)

    def powers(step: Float[np.ndarray, "n n"], exponents: list[int]) -> Cycles:
        return np.stack([np.linalg.matrix_power(step, n) for n in exponents])

    channels = [_products(list(map(powers, places, counts))) for places in system.packets]
    if witness := _witness(channels):
        yield proof(witness)
    yield unknown(
        "No P_o was found that makes the observer contract at this packet rate; the largest "
        f"spectral radius of a cycle is {max(_radii(each).max() for each in channels):.4g}. "
        "Raise radio.rate, or run `tune` with the radio on."
    )
