"""Figures, rounded in the safe direction."""

import dataclasses
import decimal
from collections.abc import Mapping
from typing import Any

from flint import arb, fmpq

from synthesis.certificates.checker.exact import rational, require

DIGITS = 6
USELESS = 10**15
"""An upper bound past this says nothing, so it is written as null."""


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
        context = decimal.Context(DIGITS, rounding, Emin=-290, Emax=290, traps=[])
        return float(context.divide(decimal.Decimal(int(value.p)), decimal.Decimal(int(value.q))))

    def allows(self, stated: Any) -> bool:
        if stated is None:
            return self.side > 0 and self.value > USELESS // 2
        excess = self.side * (rational(stated) - self.value)
        return 0 <= excess <= abs(self.value) / 10**4 + fmpq(1, 10**280)


Figures = dict[str, Bound | list[Bound] | None]


def _bound(value: arb | fmpq | int, side: int) -> Bound:
    if not isinstance(value, arb):
        return Bound(fmpq(value), side, exact=True)
    require(value.is_finite(), "a bound is not finite")
    end = value.upper() if side > 0 else value.lower()
    if side > 0 and end > 10 * USELESS:
        return Bound(fmpq(10 * USELESS), side, exact=False)
    mantissa, exponent = end.man_exp()
    require(abs(exponent) < 10**7, "a bound is out of range")
    return Bound(fmpq(mantissa) * fmpq(2) ** int(exponent), side, exact=False)


def at_most(value: arb | fmpq | int) -> Bound:
    return _bound(value, +1)


def at_least(value: arb | fmpq | int) -> Bound:
    return _bound(value, -1)


def ceiling(figure: Any) -> arb:
    """An earlier claim's upper bound, to build on."""
    assert isinstance(figure, Bound) and figure.side > 0
    require(figure.value <= USELESS, "it rests on a bound that is too large to use")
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
    for name, figure in figures.items():
        if isinstance(figure, list):
            agrees = all(each.allows(x) for each, x in zip(figure, stated[name], strict=True))
        else:
            agrees = stated[name] is None if figure is None else figure.allows(stated[name])
        proved = written(figures)[name]
        require(agrees, f"{name} is stated as {stated[name]}, but the witness gives {proved}")
