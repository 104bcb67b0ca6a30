"""Lemmas 2 and 3: the closed-form tests for each powertrain mode on its own."""

from flint import arb, fmpq

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Witness, entry, is_hurwitz, rational, require
from synthesis.certificates.checker.figures import Figures, at_least, at_most


def unstable_blocks(design: Design) -> list[tuple[int, int]]:
    """Modes and followers, from 1."""
    return [
        (mode + 1, number)
        for mode in design.modes
        for number in design.distinct_followers
        if not is_hurwitz(design.block(mode, design.followers[number - 1]))
    ]


def prove_stability(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    require(not witness, "it needs no witness")
    require(not unstable_blocks(design), "a mode fails the Routh-Hurwitz test")
    return {}


def refute_stability(design: Design, witness: Witness) -> Figures:
    block = design.block(
        entry(witness["mode"], design.modes), entry(witness["follower"], design.followers)
    )
    require(not is_hurwitz(block), "that follower is stable in that mode")
    return {}


def attenuation(design: Design, mode: int, headway: fmpq) -> tuple[fmpq, fmpq, fmpq]:
    """The coefficients of g(y), where |D|^2 - |N|^2 = y g(y) and y = omega^2."""
    (k1, k2, k3), lag = design.gains[mode], design.lags[mode]
    constant = k1 * (k1 * headway**2 + 2 * headway * k2 - 2)
    return constant, 1 + 2 * k3 - 2 * lag * (k2 + k1 * headway), lag**2


def passes(design: Design, mode: int, headway: fmpq) -> bool:
    (k1, k2, k3), lag = design.gains[mode], design.lags[mode]
    stable = k1 > 0 and 1 + k3 > 0 and (1 + k3) * (k2 + k1 * headway) > lag * k1
    constant, linear, square = attenuation(design, mode, headway)
    return stable and (constant >= 0 if linear >= 0 else 4 * square * constant >= linear**2)


def least_headway(design: Design) -> fmpq | None:
    """With these gains, to a microsecond. Any longer headway passes too."""

    def enough(microseconds: int) -> bool:
        return all(passes(design, mode, fmpq(microseconds, 10**6)) for mode in design.modes)

    low, high = 0, 10**9
    if not enough(high):
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return fmpq(high, 10**6)


def _headway_figure(design: Design) -> Figures:
    least = least_headway(design)
    return {"min_headway": None if least is None else at_most(least)}


def prove_string(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    require(not witness, "it needs no witness")
    require(all(passes(design, mode, design.headway) for mode in design.modes), "a mode fails")
    return _headway_figure(design)


def amplification(design: Design, witness: Witness) -> Figures:
    """A stable `mode` passes on more than all of a sine wave at `frequency`."""
    mode, frequency = entry(witness["mode"], design.modes), rational(witness["frequency"])
    require(is_hurwitz(design.link(mode)[0]), "that mode has no steady response")
    (k1, k2, k3), lag, y = design.gains[mode], design.lags[mode], frequency**2
    numerator = (k1 - k3 * y) ** 2 + k2**2 * y
    denominator = (k1 - (1 + k3) * y) ** 2 + (k2 + k1 * design.headway - lag * y) ** 2 * y
    require(numerator > denominator, "that frequency is not amplified")
    return {"amplification": at_least(arb(numerator / denominator).sqrt())}


def refute_string(design: Design, witness: Witness) -> Figures:
    evidence = amplification if "frequency" in witness else refute_stability
    return evidence(design, witness) | _headway_figure(design)
