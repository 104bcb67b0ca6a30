"""Stability with delay, by the argument principle on enclosures of the whole frequency axis."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from flint import arb, fmpq

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, entry, rational, require
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.loops import Loop, lag_factors, lag_range, loop_of, loops

Found = TypeVar("Found")
MOST_BANDS = 60_000
"""Tried in one walk along the frequency axis."""


def span(low: Any, high: Any) -> arb:
    return arb(low).union(arb(high))


def bands(end: float, test: Callable[[arb], Found | None], complaint: str) -> Iterator[Found]:
    """What `test` finds on each of some bands that cover [0, end], from the lowest up."""
    pending = [(0.0, end)]
    for _ in range(MOST_BANDS):
        low, high = pending.pop()
        if (found := test(span(low, high))) is not None:
            yield found
        else:
            require(high - low > 1e-13 * max(high, 1e-3), complaint)
            middle = (low + high) / 2
            pending += [(middle, high), (low, middle)]
        if not pending:
            return
    raise Rejected(complaint)


def tail_start(dominates: Callable[[fmpq], bool]) -> float:
    """The least power of two at which a test holds."""
    found = next((2**k for k in range(60) if dominates(fmpq(2**k))), None)
    require(found is not None, "the loop is too stiff")
    return float(found or 0)


def ceiling_at(coefficients: tuple[fmpq, ...], omega: fmpq) -> fmpq:
    """A bound on a polynomial's modulus at j omega."""
    return sum((abs(c) * omega**k for k, c in enumerate(coefficients)), fmpq(0))


class Characteristic:
    """A loop at s = j omega is c0 + omega^2 R + j omega I. Neither R nor I cancels near zero."""

    def __init__(self, loop: Loop) -> None:
        self.c0, self.c1, self.c2 = map(arb, loop.feedback)
        self.delay, self.lags = arb(loop.delay), [arb(lag) for lag in loop.lags]

    def parts(self, y: Any, cosine: Any, sinc: Any, half_sinc: Any) -> tuple[Any, Any]:
        """R, and I + lag y. Here y = omega^2, and the rest are functions of delay * omega."""
        c0, c1, c2, delay = self.c0, self.c1, self.c2, self.delay
        real = sinc * (c1 * delay) - half_sinc * half_sinc * (c0 * delay * delay / 2)
        return real - cosine * c2 - 1, cosine * c1 + (y * c2 - c0) * sinc * delay

    def at(self, omega: arb) -> tuple[arb, arb]:
        """R and I, for every lag."""
        y, angle = omega * omega, self.delay * omega
        real, free = self.parts(y, angle.cos(), angle.sinc(), (angle / 2).sinc())
        return real, (free - self.lags[0] * y).union(free - self.lags[1] * y)


def is_stable(loop: Loop) -> bool:
    """Whether every lag gives a stable loop. For a single lag, False means that it is unstable."""
    c0, c1, c2 = loop.feedback
    if c0 <= 0 or loop.delay == 0:
        return c0 > 0 and 1 + c2 > 0 and (1 + c2) * c1 > loop.lags[1] * c0
    curve = Characteristic(loop)

    def half_plane(omega: arb) -> int | None:
        """Which open half-plane holds the curve, in quarter turns from the right one."""
        real, imaginary = curve.at(omega)
        real, imaginary = curve.c0 + omega * omega * real, omega * imaginary
        sides = (real > 0, imaginary > 0, real < 0, imaginary < 0)
        return sides.index(True) if any(sides) else None

    # From there on the lag's term keeps the curve below the real axis.
    end = tail_start(lambda omega: loop.lags[0] * omega**3 > ceiling_at(loop.feedback, omega))
    sides = [0, *bands(end, half_plane, "a pole lies too near the imaginary axis"), 3]
    return sum((after - before + 1) % 4 - 1 for before, after in itertools.pairwise(sides)) == 3


def prove_stability(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    require(not witness, "it needs no witness")
    for mode in design.modes:
        require(all(map(is_stable, loops(design, mode))), f"mode {mode + 1} is not stable")
    return {}


def named_loop(design: Design, witness: Witness) -> Loop:
    """That of one `follower`, in one `mode`, at one `lag` that it may have."""
    mode, factors = entry(witness["mode"], design.modes), lag_factors(design)
    follower, lag = entry(witness["follower"], range(len(factors))), rational(witness["lag"])
    low, high = lag_range(design, mode, factors[follower])
    require(low <= lag <= high, "that follower has no such lag in that mode")
    return loop_of(design, mode, follower, (lag, lag))


def refute_stability(design: Design, witness: Witness) -> Figures:
    require(not is_stable(named_loop(design, witness)), "that follower is stable in that mode")
    return {}
