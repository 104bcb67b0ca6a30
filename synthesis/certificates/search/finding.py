"""What a search hands to the checker."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal


@dataclasses.dataclass(frozen=True)
class Finding:
    """A candidate. `explain` words its reason, from the figures that the checker establishes."""

    status: Literal["proved", "refuted", "unknown"]
    explain: Callable[[dict[str, Any]], str]
    witness: dict[str, Any] = dataclasses.field(default_factory=dict)
    replay: dict[str, Any] = dataclasses.field(default_factory=dict)


def unknown(reason: str) -> Finding:
    return Finding("unknown", lambda _: reason)


def shown(figure: float | None, unit: str = "") -> str:
    """A figure in full, since rounding it again could take it to the unsafe side."""
    return "too large to be of use" if figure is None else f"{figure:.6g} {unit}".strip()
