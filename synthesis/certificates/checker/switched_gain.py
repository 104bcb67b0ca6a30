"""The gain from a vehicle to its follower under switching, by a Lyapunov-Krasovskii functional.

The storage is xi^T P xi, plus integrals over the actuator's delay. Each inequality is a quadratic
form in z, which holds xi and then the signals that drive it. Arrays hold rational numbers here;
the search passes floats through the same code, with one more axis for its unknowns.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat
from jaxtyping import Shaped

from jaxplatoon.study.schema.plant import RandomDwellSpec
from synthesis.certificates.checker import loops
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    is_semidefinite,
    listed,
    rational,
    require,
    symmetric_matrix,
)
from synthesis.certificates.checker.frozen_gain import ZERO, ages
from synthesis.certificates.checker.loops import Range

Row = Shaped[np.ndarray, " z"]
Form = Shaped[np.ndarray, "*unknown z z"]
Storages = Shaped[np.ndarray, "knot age *unknown xi xi"]
Weights = Shaped[np.ndarray, "*unknown 2+multiplier"]
"""One for each of a plant's supplies."""
LEGENDRE_ORDER = 2
"""Moments of the acceleration over the delay that join the state."""
AGE_DEGREE = 5
"""Of each inequality, as a polynomial in the packet's age."""
WIRTINGER = fmpq(6367, 10000)
"""Just above 2 / pi."""
MOST_TRANSITIONS = 20
MOST_BITS = 1024
"""Of the entries of P. A gain of exactly 1 puts products of the design's numbers into them."""


@dataclasses.dataclass(frozen=True)
class Plant:
    """One gain row with one lag and one age: d(xi)/dt = rate z.

    Attributes:
        supplies: the forms of the output and of the input, and then one for each multiplier.
    """

    rate: Shaped[np.ndarray, "xi z"]
    supplies: Shaped[np.ndarray, "2+multiplier z z"]


@dataclasses.dataclass(frozen=True)
class Phase:
    """A `duration` in which one gain `row` meets the lags of one `mode`, and P moves between knots.

    P stays at its knot if there is no duration.
    """

    row: int
    mode: int
    knots: tuple[int, int]
    duration: fmpq | None = None


def least_dwell(design: Design) -> fmpq:
    """No two switches of one follower come closer than this."""
    dwell = design.spec.switching.dwell
    if isinstance(dwell, RandomDwellSpec):
        return max((2 - rational(dwell.chatter)) * rational(dwell.average), ZERO)
    return min(length for _, length in design.powertrain_cycle or [])


def mismatch(design: Design) -> fmpq:
    """How long after a switch the old gains still reach the powertrain."""
    spec = design.spec
    delay = rational(spec.vehicles.actuator_delay) + rational(spec.controller.mode_delay)
    return ZERO if spec.is_baseline else delay


def transitions(design: Design) -> list[tuple[int, int]]:
    cycle = [mode - 1 for mode in design.spec.cycle]
    if design.powertrain_cycle is None:
        return list(itertools.permutations(sorted(set(cycle)), 2))
    return sorted({(p, q) for p, q in itertools.pairwise([*cycle, cycle[0]]) if p != q})


def _phases(design: Design, dwell: fmpq) -> list[Phase]:
    modes, late = list(design.modes), mismatch(design)
    if dwell == 0:
        # The forms are convex in 1 / lag, so the shortest and the longest stand for all.
        ends = {min(modes, key=design.lags.__getitem__), max(modes, key=design.lags.__getitem__)}
        return [Phase(row, mode, (0, 0)) for row in modes for mode in (ends if late else [row])]
    require(late < dwell <= least_dwell(design), "the dwell is out of range for this study")
    switches = transitions(design)
    require(len(switches) <= MOST_TRANSITIONS, "the schedule has too many kinds of switch")
    phases = [Phase(mode, mode, (mode, mode)) for mode in modes]
    for knot, (old, new) in enumerate(switches, len(modes)):
        row, early = (old, late) if late else (new, dwell / 4)
        phases += [Phase(row, new, (old, knot), early), Phase(new, new, (knot, new), dwell - early)]
    return phases


class Inequalities:
    """All that a storage must meet, for the followers whose lag factors lie in one range.

    Args:
        dwell: 0 for any switching. Otherwise the switches are the study's, at least this far apart.
        jerk_weight: None for a constant age of packets. Otherwise packets are sampled and held,
            and the squared norm is that of the acceleration plus this times that of the jerk.
    """

    def __init__(
        self, design: Design, factors: Range, dwell: fmpq, jerk_weight: fmpq | None = None
    ) -> None:
        spec = design.spec
        self.design, self.factors, self.jerk_weight = design, factors, jerk_weight
        self.delay, self.gain = map(rational, (spec.vehicles.actuator_delay, spec.powertrain_gain))
        self.phases = _phases(design, dwell)
        self.knots = 1 + max(max(phase.knots) for phase in self.phases)
        youngest, oldest = (ZERO, ZERO) if spec.is_baseline else ages(design)
        self.period, is_held = oldest - youngest, jerk_weight is not None
        self.ages = [youngest, oldest] if self.period and not is_held else [youngest]
        self.moments = [f"moment{k}" for k in range(LEGENDRE_ORDER if self.delay else 0)]
        self.states = ["error", "closing", "a", *["command"] * spec.is_baseline, *self.moments]
        self.states += ["ahead"] * is_held
        inputs = ["jerk_ahead", "held_a", "held_v", "held_s"] if is_held else ["ahead"]
        self.names = [*self.states, *["delayed"] * bool(self.delay), *inputs]
        self.multipliers = 2 * bool(self.delay) + 3 * is_held

    def row(self, name: str) -> Row:
        name = "a" if name == "delayed" and not self.delay else name
        return np.array([fmpq(int(each == name)) for each in self.names])

    def plant(self, row: int, lag: fmpq, age: fmpq) -> Plant:
        """`docs/proofs.md` derives it, and says what each signal is."""
        z, design = self.row, self.design
        a, b, w, h = z("a"), z("delayed"), z("ahead"), design.headway
        if design.spec.is_baseline:
            kp, kd = rational(design.spec.controller.kp), rational(design.spec.controller.kd)
            command = z("command")
            rates = {"command": (z("error") * kp + (z("closing") - b * h) * kd - command) / h}
        else:
            k1, k2, k3 = design.gains[row]
            command, rates = z("error") * k1 + z("closing") * k2 + (a - b) * k3, {}
            command += (w - a + z("held_a")) * (k3 + k2 * age + k1 * age**2 / 2)
            command += z("held_v") * (k2 + k1 * age) + z("held_s") * k1
        jerk = (command * self.gain - a) / lag
        rates["error"] = z("closing") - b * h + (w - a) * age + jerk * (age**2 / 2)
        rates |= {"closing": w - b + jerk * age, "a": jerk, "ahead": z("jerk_ahead")}
        supplies = [_square(b), _square(w)]
        if self.delay:
            changes = [self._moment_change(k) for k in range(LEGENDRE_ORDER + 1)]
            rates |= {name: changes[k] / self.delay for k, name in enumerate(self.moments)}
            bessel = sum(_square(change) * (2 * k + 1) for k, change in enumerate(changes))
            supplies += [_square(a) - _square(b), _square(jerk * self.delay) - bessel]
        if self.jerk_weight is not None:
            supplies[0] = supplies[0] + _square(jerk) * self.jerk_weight
            supplies[1] = supplies[1] + _square(z("jerk_ahead")) * self.jerk_weight
            chain, reach = map(z, ("jerk_ahead", "held_a", "held_v", "held_s")), self.period
            supplies += [
                _square(slope * (WIRTINGER * reach)) - _square(error)
                for slope, error in itertools.pairwise(chain)
            ]
        return Plant(np.array([rates[name] for name in self.states]), np.array(supplies))

    def _moment_change(self, order: int) -> Row:
        """The jerk over the delay, against Legendre's polynomial of this order."""
        lower = (self.row(f"moment{k}") * (4 * k + 2) for k in range(order - 1, -1, -2))
        return self.row("a") - self.row("delayed") * (-1) ** order - sum(lower)

    def forms(self, P: Storages, weights: Weights) -> Iterator[Form]:
        """Each must be negative semidefinite."""
        number: Any = float if P.dtype == float else fmpq
        degree = AGE_DEGREE * (len(self.ages) - 1)
        shares = [fmpq(k, degree or 1) for k in range(degree + 1)]
        at = [P[:, 0] * number(1 - share) + P[:, -1] * number(share) for share in shares]
        to_bernstein, size = _to_bernstein(degree).astype(P.dtype), len(self.states)

        @functools.cache
        def plants(row: int, lag: fmpq) -> list[tuple[Shaped[np.ndarray, "xi z"], Form]]:
            found = [self.plant(row, lag, self.ages[0] + self.period * each) for each in shares]
            return [
                (each.rate.astype(P.dtype), np.tensordot(weights, each.supplies.astype(P.dtype), 1))
                for each in found
            ]

        for phase in self.phases:
            ranges = [loops.lag_range(self.design, phase.mode, each) for each in self.factors]
            first, last = phase.knots
            for lag, knot in itertools.product({ranges[0][0], ranges[1][1]}, {first, last}):
                values = []
                for (rate, supply), storage in zip(plants(phase.row, lag), at, strict=True):
                    form, flow = supply.copy(), storage[knot] @ rate
                    form[..., :size, :] += flow
                    form[..., :, :size] += flow.swapaxes(-1, -2)
                    if phase.duration is not None:
                        change = storage[last] - storage[first]
                        form[..., :size, :size] += change / number(phase.duration)
                    values.append(form)
                yield from np.tensordot(to_bernstein, np.array(values), 1)

    def floors(
        self, P: Storages, weights: Weights
    ) -> Iterator[Shaped[np.ndarray, "*unknown xi xi"]]:
        """Each must be positive definite. The integral of a^2 is at least that of its moments."""
        spread = np.zeros((len(self.states),) * 2, P.dtype)
        for k, name in enumerate(self.moments):
            spread[self.states.index(name), self.states.index(name)] = self.delay * (2 * k + 1)
        added = np.multiply.outer(weights[..., 2], spread) if self.delay else 0
        return (each + added for knot in P for each in knot)


def _square(row: Row) -> Form:
    return np.outer(row, row)


@functools.cache
def _to_bernstein(degree: int) -> Shaped[np.ndarray, "coefficient value"]:
    """From a polynomial's values at even steps over [0, 1] to its Bernstein coefficients."""
    nodes = [fmpq(k, degree or 1) for k in range(degree + 1)]
    basis = [
        [math.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(degree + 1)]
        for x in nodes
    ]
    return np.array(fmpq_mat(basis).inv().tolist())


def factor_ranges(design: Design, count: int) -> list[Range]:
    """At most `count`, which hold every follower's lag factor."""
    return loops.joined(((factor, factor) for factor in loops.lag_factors(design)), count)


def check_storage(inequalities: Inequalities, gain: fmpq, given: Witness) -> None:
    size, ahead = len(inequalities.states), inequalities.names.index("ahead")
    knots = listed(given["P"], inequalities.knots, "P")
    knots = [listed(knot, len(inequalities.ages), "P at a knot") for knot in knots]
    P = np.array([[symmetric_matrix(x, size, "P", MOST_BITS).tolist() for x in k] for k in knots])
    multipliers = listed(given["multipliers"], inequalities.multipliers, "`multipliers`")
    weights = np.array([fmpq(1), -gain * gain, *map(rational, multipliers)])
    require(all(each >= 0 for each in weights[2:]), "a multiplier is negative")
    for floor in inequalities.floors(P, weights):
        require(is_semidefinite(fmpq_mat(floor.tolist()), strictly=True), "P is not positive")
    for form in inequalities.forms(P, weights):
        # With the vehicle ahead at rest, the storage must fall strictly: that is stability.
        alone = np.delete(np.delete(form, ahead, 0), ahead, 1)
        holds = is_semidefinite(-fmpq_mat(alone.tolist()), strictly=True)
        require(holds and is_semidefinite(-fmpq_mat(form.tolist())), "the storage can rise")


def proved_gain(design: Design, given: Witness, jerk_weight: fmpq | None) -> tuple[fmpq, fmpq]:
    """The gain, and the dwell that it needs."""
    gain, dwell, storages = rational(given["gain"]), rational(given["dwell"]), given["storages"]
    require(gain >= 1 and 0 < len(storages) <= loops.MOST_RANGES, "the gain is out of range")
    ranges = factor_ranges(design, len(storages))
    for factors, storage in zip(ranges, listed(storages, len(ranges), "`storages`"), strict=True):
        check_storage(Inequalities(design, factors, dwell, jerk_weight), gain, storage)
    return gain, dwell
