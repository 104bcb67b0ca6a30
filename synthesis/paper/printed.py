"""A number that the paper prints, and whether ours agrees with it."""

import dataclasses
import enum
from decimal import Decimal
from typing import Any


class Rule(enum.StrEnum):
    """How a printed number is read."""

    ROUNDED = "rounded"
    """Ours is within half a unit of its last digit."""
    EXACT = "exact"
    ROUNDED_DOWN = "rounded_down"
    """Its digits are the first digits of ours."""
    AT_LEAST = "at_least"
    """It is claimed to be feasible, so ours may be better."""
    NOT_COMPARABLE = "not_comparable"
    """It depends on which of many valid answers a solver gave."""


@dataclasses.dataclass(frozen=True)
class Printed:
    """`paper` is text, since its digits set the tolerance. `note` is a caution for the reader."""

    name: str
    quantity: str
    paper: str
    ours: float
    rule: Rule = Rule.ROUNDED
    note: str = ""

    @property
    def decimals(self) -> int:
        return -int(Decimal(self.paper).as_tuple().exponent)

    @property
    def agrees(self) -> bool | None:
        """None if the two cannot be compared. NaN never agrees."""
        excess, unit = float(self.ours) - float(self.paper), 10.0**-self.decimals
        return {
            Rule.ROUNDED: abs(excess) <= unit / 2,
            Rule.EXACT: abs(excess) <= 1e-9,
            Rule.ROUNDED_DOWN: 0 <= excess < unit,
            Rule.AT_LEAST: excess >= 0,
            Rule.NOT_COMPARABLE: None,
        }[self.rule]

    def as_dict(self) -> dict[str, Any]:
        return {
            "quantity": self.quantity,
            "paper": float(self.paper),
            "ours": float(self.ours),
            "rule": self.rule.value,
            "agrees": self.agrees,
            "note": self.note,
        }


@dataclasses.dataclass(frozen=True)
class Group:
    name: str
    numbers: list[Printed]


@dataclasses.dataclass(frozen=True)
class Reproduction:
    groups: list[Group]

    def numbers(self) -> dict[str, Printed]:
        return {
            f"{group.name}.{each.name}": each for group in self.groups for each in group.numbers
        }

    def with_agreement(self, agrees: bool | None) -> dict[str, Printed]:
        return {name: each for name, each in self.numbers().items() if each.agrees is agrees}

    @property
    def reproduced(self) -> bool:
        return not self.with_agreement(False)

    def as_dict(self) -> dict[str, Any]:
        """Whether the paper is `reproduced`, and its `numbers` by name.

        Each has its `quantity`, the values `paper` and `ours`, the `rule` that compares them, a
        `note`, and whether it `agrees`. That is `null` if the two cannot be compared.
        """
        numbers = {name: each.as_dict() for name, each in self.numbers().items()}
        return {"reproduced": self.reproduced, "numbers": numbers}
