"""What `linearise` returns."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike, Bool, Complex, Float

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.extras import optional
from jaxplatoon.wording import counted, nearest, printable

Names = str | Sequence[str] | slice


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Linearisation:
    """dx/dt = A x + B u, y = C x + D u, in SI units and in deviations from steady cruising.

    `linear[outputs, inputs]` takes names, or lists of them, and gives the system between those
    signals. It keeps only the states that lie on a path from one to the other.

    Attributes:
        mode: the powertrain mode that is frozen, from 1.
        notes: how each part of the study that is not linear and time-invariant was treated.
    """

    A: Float[np.ndarray, "state state"]
    B: Float[np.ndarray, "state input"]
    C: Float[np.ndarray, "output state"]
    D: Float[np.ndarray, "output input"]
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    mode: int
    notes: tuple[str, ...]

    def __getitem__(self, signals: tuple[Names, Names]) -> "Linearisation":
        if not (isinstance(signals, tuple) and len(signals) == 2):
            raise InputError('Name outputs, then inputs: linear["gap_1", "leader_acceleration"].')
        rows = _places(signals[0], self.outputs, "output")
        columns = _places(signals[1], self.inputs, "input")
        B, C = self.B[:, columns], self.C[rows]
        kept = np.flatnonzero(_reached(self.A, B) & _reached(self.A.T, C.T))
        return dataclasses.replace(
            self,
            A=self.A[np.ix_(kept, kept)],
            B=B[kept],
            C=C[:, kept],
            D=self.D[np.ix_(rows, columns)],
            states=tuple(self.states[k] for k in kept),
            inputs=tuple(self.inputs[k] for k in columns),
            outputs=tuple(self.outputs[k] for k in rows),
        )

    def loop_gain(self, follower: int = 1) -> "Linearisation":
        """L(s) of one follower, broken at its actuator, for margins. 1 + L = 0 gives its poles."""
        closed = self[f"command_{follower}", f"disturbance_{follower}"]
        feedback = closed.B @ closed.C
        A = without_rounding(closed.A - feedback, abs(feedback))
        signals = {"inputs": (f"actuation_{follower}",), "outputs": (f"feedback_{follower}",)}
        return dataclasses.replace(closed, A=A, C=-closed.C, **signals)

    def poles(self) -> Complex[np.ndarray, " state"]:
        """Block by block, since rounding scatters the repeated poles of a whole platoon widely."""
        count, block = scipy.sparse.csgraph.connected_components(self.A != 0, connection="strong")
        blocks = (self.A[np.ix_(block == k, block == k)] for k in range(count))
        return np.sort(np.concatenate([[], *map(np.linalg.eigvals, blocks)]).astype(complex))

    def frequency_response(
        self, omega: Float[ArrayLike, "*omega"] | Sequence[float]
    ) -> Complex[np.ndarray, "output input *omega"]:
        """C (jωI - A)⁻¹ B + D, with ω in rad/s."""
        s, identity = 1j * np.asarray(omega, float), np.eye(len(self.A))
        each = [self.C @ np.linalg.solve(x * identity - self.A, self.B) + self.D for x in s.flat]
        return np.stack(each, axis=-1).reshape(*self.D.shape, *s.shape)

    def to_control(self) -> Any:
        """A python-control `StateSpace` with these signals' names. It needs the extra `control`."""
        names = {name: list(getattr(self, name)) for name in ("states", "inputs", "outputs")}
        return optional("control").ss(self.A, self.B, self.C, self.D, **names)

    def _title(self) -> str:
        sizes = map(counted, (len(self.A), *self.D.shape[::-1]), ("state", "input", "output"))
        return f"Linearisation in mode {self.mode}: {', '.join(sizes)}"

    def _signals(self) -> list[tuple[str, str]]:
        return [("inputs", _families(self.inputs)), ("outputs", _families(self.outputs))]

    def __repr__(self) -> str:
        lines = [f"{kind}: {names}" for kind, names in self._signals()] + list(self.notes)
        return printable("\n  ".join([self._title(), *lines]))

    def _repr_html_(self) -> str:
        return card(self._title(), ("Signals", "Names"), self._signals(), self.notes)


def without_rounding(
    values: Float[np.ndarray, "*shape"], terms: Float[np.ndarray, "*#shape"]
) -> Float[np.ndarray, "*shape"]:
    """With an exact zero wherever terms of that size have cancelled."""
    return np.where(abs(values) <= 1e-11 * terms, 0.0, values)


def _places(wanted: Names, names: Sequence[str], kind: str) -> list[int]:
    if isinstance(wanted, slice):
        return list(range(len(names))[wanted])
    chosen = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    for name in chosen:
        if name not in names:
            raise InputError(
                f"There is no {kind} {name!r}. The nearest is {nearest(str(name), names)!r}; "
                f"the {kind}s are {_families(names)}."
            )
    return [names.index(name) for name in chosen]


def _reached(
    A: Float[np.ndarray, "state state"], B: Float[np.ndarray, "state input"]
) -> Bool[np.ndarray, " state"]:
    """The states that the inputs drive, however indirectly."""
    reached = newest = np.asarray(B.any(axis=1))
    while newest.any():
        newest = A[:, newest].any(axis=1) & ~reached
        reached = reached | newest
    return reached


def _families(names: Sequence[str]) -> str:
    """The first and the last of each set of names that differ only in their vehicles."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(re.sub(r"(_\d+)+$", "", name), []).append(name)
    return ", ".join(" … ".join(dict.fromkeys([x[0], x[-1]])) for x in families.values())
