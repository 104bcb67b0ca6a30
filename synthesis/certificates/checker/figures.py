"""Figures, rounded in the safe direction."""

import dataclasses
import decimal
import reprlib
from collections.abc import Mapping
from typing import Any

from flint import arb, fmpq

from synthesis.certificates.checker.exact import listed, rational, require

DIGITS = 6
USELESS = 10**15
"""An upper bound past this says nothing, so it is written as null."""
TINY = fmpq(1, 10**250)
"""Nearer to zero than this, a bound moves to the safe side, where a float can hold it."""


@dataclasses.dataclass(frozen=True)
class Bound:
    """A proved bound on some quantity: from above if `side` is +1, from below if it is -1."""

    value: fmpq
    side: int
    exact: bool

    def written(self) -> float | None:
        if self.side > 0 and self.value > USELESS:
            return None
        # The slack lets another machine's arithmetic land on the safe side of the figure too.
        value = self.value + (0 if self.exact else self.side * abs(self.value) / 10**8)
        rounding = decimal.ROUND_CEILING if self.side > 0 else decimal.ROUND_FLOOR
        context = decimal.Context(DIGITS, rounding, traps=[])
        return float(context.divide(decimal.Decimal(int(value.p)), decimal.Decimal(int(value.q))))

    def allows(self, stated: Any) -> bool:
        if stated is None:
            return self.side > 0 and self.value > USELESS // 2
        if isinstance(stated, str) or (self.side > 0 and self.value > 2 * USELESS):
            return False
        # A looser figure would be true too, but it is not the one that was issued.
        excess = self.side * (rational(stated) - self.value)
        return 0 <= excess <= abs(self.value) / 10**4


Figures = dict[str, Bound | list[Bound] | None]


def _bound(value: arb | fmpq | int, side: int) -> Bound:
    ball = arb(value)
    require(ball.is_finite(), "a bound is not finite")
    end = ball.upper() if side > 0 else ball.lower()
    require(end > -USELESS, "a bound is out of range")
    if end > 10 * USELESS:
        # From above this stands for infinity: only null may state it, and nothing builds on it.
        return Bound(fmpq(10 * USELESS), side, exact=True)
    if abs(end) < arb(TINY):
        return Bound(side * TINY if side * end > 0 else fmpq(0), side, exact=True)
    if not isinstance(value, arb):
        return Bound(fmpq(value), side, exact=True)
    mantissa, exponent = end.man_exp()
    return Bound(fmpq(mantissa) * fmpq(2) ** int(exponent), side, exact=False)


def at_most(value: arb | fmpq | int) -> Bound:
    return _bound(value, +1)


def at_least(value: arb | fmpq | int) -> Bound:
    return _bound(value, -1)


def is_usable(figure: Any) -> bool:
    """Whether an earlier claim's figure is an upper bound that is finite enough to build on."""
    return isinstance(figure, Bound) and figure.side > 0 and figure.value <= USELESS


def ceiling(figure: Any) -> arb:
    require(is_usable(figure), "it rests on a bound that is too large to use")
    return arb(figure.value)


def written(figures: Figures) -> dict[str, Any]:
    return {
        name: [each.written() for each in figure]
        if isinstance(figure, list)
        else figure and figure.written()
        for name, figure in figures.items()
    }


def check_figures(stated: Mapping[str, Any], figures: Figures) -> None:
    require(set(stated) == set(figures), f"its figures should be {', '.join(figures) or 'none'}")
    for name, proved in written(figures).items():
        figure, given = figures[name], stated[name]
        if isinstance(figure, list):
            agrees = all(map(Bound.allows, figure, listed(given, len(figure), name)))
        else:
            agrees = given is None if figure is None else figure.allows(given)
        shown = reprlib.repr(given)
        require(agrees, f"{name} is stated as {shown}, but the witness gives {proved}")
