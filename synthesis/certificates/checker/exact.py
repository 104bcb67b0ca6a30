"""Rational arithmetic, and reading witnesses into it."""

import re
import reprlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from flint import fmpq, fmpq_mat

Witness = dict[str, Any]
MOST_BITS = 256
"""Of a large matrix's entries over their common denominator. It bounds the time of an LDL^T."""


class Rejected(Exception):
    """A witness does not show what it is said to."""


def require(condition: bool, complaint: str) -> None:
    if not condition:
        raise Rejected(complaint)


def rational(number: Any) -> fmpq:
    """A number as the decimal that it is written as, or a fraction written as "p/q"."""
    if isinstance(number, str) and re.fullmatch(r"-?\d{1,400}(/[1-9]\d{0,400})?", number):
        return fmpq(*map(int, number.split("/")))
    if isinstance(number, bool) or not (isinstance(number, int | float) and abs(number) < 1e300):
        raise Rejected(f"{reprlib.repr(number)} is not a number")
    return fmpq(*Decimal(str(number)).as_integer_ratio())


def entry(number: Any, entries: Sequence[Any]) -> Any:
    """The entry that a witness names, counting from 1."""
    require(type(number) is int and 1 <= number <= len(entries), "the witness names no such entry")
    return entries[number - 1]


def listed(entries: Any, count: int, name: str) -> list[Any]:
    require(isinstance(entries, list) and len(entries) == count, f"{name} needs {count} entries")
    return entries


def matrix(rows: Sequence[Sequence[Any]]) -> fmpq_mat:
    return fmpq_mat([[x if isinstance(x, fmpq) else rational(x) for x in row] for row in rows])


def identity(size: int) -> fmpq_mat:
    return fmpq_mat(size, size, [int(i == j) for i in range(size) for j in range(size)])


def blocks(rows: Sequence[Sequence[fmpq_mat]]) -> fmpq_mat:
    lines = [zip(*(block.tolist() for block in row), strict=True) for row in rows]
    return fmpq_mat([[x for part in parts for x in part] for line in lines for parts in line])


def twice_symmetric(square: Any) -> Any:
    """He(M) = M + M^T."""
    return square + square.transpose()


def is_semidefinite(symmetric: fmpq_mat, *, strictly: bool = False) -> bool:
    """By LDL^T. A zero pivot is allowed if the rest of its row is zero too."""
    rows = symmetric.tolist()
    for k, row in enumerate(rows):
        if row[k] < 0 or (row[k] == 0 and (strictly or any(row[k:]))):
            return False
        for i in range(k + 1, len(rows)):
            if row[i]:
                factor = row[i] / row[k]
                rows[i][i:] = [x - factor * y for x, y in zip(rows[i][i:], row[i:], strict=True)]
    return True


def symmetric_matrix(rows: Any, size: int, name: str, most_bits: int = MOST_BITS) -> fmpq_mat:
    read = matrix([listed(row, size, f"a row of {name}") for row in listed(rows, size, name)])
    numerators, denominator = read.numer_denom()
    bits = max(x.bit_length() for x in [denominator, *numerators.entries()])
    require(size <= 3 or bits <= most_bits, f"the entries of {name} have too many digits")
    require(read == read.transpose(), f"{name} is not symmetric")
    return read


def positive_matrix(rows: Any, size: int, name: str) -> fmpq_mat:
    read = symmetric_matrix(rows, size, name)
    require(is_semidefinite(read, strictly=True), f"{name} is not positive definite")
    return read


def is_hurwitz(square: fmpq_mat) -> bool:
    """By Routh's array on the characteristic polynomial."""
    coefficients = square.charpoly().coeffs()[::-1]
    upper, lower = coefficients[0::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        factor, rest = upper[0] / lower[0], [*lower[1:], fmpq(0)]
        upper, lower = lower, [x - factor * y for x, y in zip(upper[1:], rest, strict=False)]
    return True
