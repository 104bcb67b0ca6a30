"""What a search hands to the checker."""

import dataclasses
from typing import Any, Literal

from synthesis.certificates.checker.exact import Witness


@dataclasses.dataclass(frozen=True)
class Finding:
    """A candidate, which counts for nothing until the checker accepts it.

    Attributes:
        reason: empty for a proof, which the checker words. In a refutation's, `$name` stands for
            the figure that the checker establishes.
    """

    status: Literal["proved", "refuted", "unknown"]
    reason: str = ""
    witness: Witness = dataclasses.field(default_factory=dict)
    replay: dict[str, Any] = dataclasses.field(default_factory=dict)


def proof(witness: Witness | None = None) -> Finding:
    return Finding("proved", witness=witness or {})


def unknown(reason: str) -> Finding:
    return Finding("unknown", reason)
