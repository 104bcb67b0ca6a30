"""What a file leaves open. The questions are gathered, so that one refusal asks them all."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from jaxplatoon.errors import InputError


@dataclasses.dataclass
class Questions:
    """`key` is the table that holds the settings, such as `leader`."""

    path: Path
    key: str
    asked: dict[str, str] = dataclasses.field(default_factory=dict)
    """From the option that answers a question to the reason for it."""

    def option(self, name: str, value: str) -> str:
        return f"--set {self.key}.{name}={value}"

    def ask(self, option: str, reason: str) -> None:
        """`reason` ends where the option is to follow, as in "Give it with"."""
        self.asked[option] = reason

    def require_none(self, remarks: Sequence[str] = ()) -> None:
        """`remarks` follow the questions, and may explain them."""
        lines = [f"{reason} {option}" for option, reason in self.asked.items()]
        if len(lines) > 1:
            summary = f"needs {len(lines)} settings: {' '.join(self.asked)}"
            lines = [summary, *(f"  - {line[0].upper()}{line[1:]}" for line in lines)]
        if lines:
            raise InputError(f"{self.path}: " + "\n".join([*lines, *remarks[:12]]))
