"""Numbers and users' names as text for people."""

import difflib
import math
import unicodedata
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """`text` with control characters and undecodable bytes spelt out. Line breaks stay."""
    return "".join(
        ascii(letter)[1:-1]
        if letter != "\n" and unicodedata.category(letter) in ("Cc", "Cs", "Cn")
        else letter
        for letter in text
    )


def number(value: float, digits: int = 4) -> str:
    """To that many significant digits, or a dash if there is no finite value."""
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(phrases: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"“{name}”" for name in names)


def consecutive(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """The first and the last of each run of numbers that follow on, or repeat."""
    runs: list[tuple[int, int]] = []
    for each in numbers:
        if runs and 0 <= each - runs[-1][1] <= 1:
            runs[-1] = runs[-1][0], each
        else:
            runs.append((each, each))
    return runs


def nearest(word: str, valid: Iterable[str]) -> str:
    choices = {choice.lower(): choice for choice in valid}
    return choices[difflib.get_close_matches(word.lower(), choices, n=1, cutoff=0)[0]]
