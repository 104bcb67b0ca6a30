"""What the replaceable parts of a follower have in common."""

from typing import ClassVar

import equinox as eqx


class AbstractPart(eqx.Module):
    """A part of the loop that a user may replace.

    Attributes:
        tunable: the names of the fields that `synthesis.tune` may move.
    """

    tunable: ClassVar[tuple[str, ...]] = ()


def is_own(part: object) -> bool:
    """Whether its class is a user's. A subclass of ours may do anything, so it counts."""
    return part is not None and not type(part).__module__.startswith("jaxplatoon.")
