"""The mean-square string gain under packet loss, by coupled Riccati inequalities.

A backward recursion in floating point suggests a storage for each packet, each node of the
auxiliary schedule and each state of the losses. Every inequality between them is then checked in
ball arithmetic. So a witness needs to hold only the gain and a multiplier.
"""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
from flint import arb_mat, fmpq
from jaxtyping import Float

from synthesis.certificates.checker import jump_linear
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, rational, require
from synthesis.certificates.checker.intervals import Intervals
from synthesis.certificates.checker.jump_linear import Follower, Schedule, Stage

Storages = Float[np.ndarray, "node loss n n"]
"""Of the two states that the last packet's fates lead to, by the fate of the packet before it."""
MARGIN = 1e-9
"""Added to each suggested storage, as a share of its largest entry."""
SLACK = 3e-5
"""Added each time that the schedule repeats, for each of its seconds."""
LONGEST = 72.0
"""In s. A recursion that has not settled by then is taken to diverge."""
MOST_INEQUALITIES, MOST_STATES = 12_000, 45
exactly = Intervals.exactly


def _number(value: fmpq) -> Intervals:
    return Intervals.around(arb_mat([[value]]))


def _widened(stage: Stage, size: int) -> list[Intervals]:
    """F, Q and G, with room for the observer's error, which stays as it is between packets."""
    (F, Q, W), rest = map(Intervals.around, stage), (0, size - stage.F.nrows())
    slack = (1e-11 * abs(W.mid).max() + 1e-100) * np.eye(len(W.mid))
    G = exactly(np.linalg.cholesky(W.mid + slack))
    require((G @ G.T - W).is_positive(), "a Gramian could not be factored")
    kept = exactly(np.diag(np.arange(size) >= len(W.mid)).astype(float))
    return [F.padded(rest, rest) + kept, Q.padded(rest, rest), G.padded(rest, (0, 0))]


def _lifted(
    stages: list[Intervals], jumps: Intervals, last: fmpq, chances: list[fmpq], drifts: bool
) -> list[Intervals]:
    """A packet and its period as one step: the supply, and the next states by the last fate.

    The jerk ahead knows neither this packet's fate nor the last one's, whose chance of loss was
    `last`. So it drives the mean of four motions, and none of their three differences.
    """
    (F, Q, G, free_F, free_Q, free_G), size = stages, jumps.mid.shape[-1]
    widths = np.cumsum([size, size, *[G.mid.shape[-1]] * (1 + 3 * drifts)])
    *states, v = map(exactly, np.split(np.eye(widths[-1])[: widths[2]], widths[:2]))
    pushes = iter(map(exactly, np.split(np.eye(widths[-1]), widths[2:-1])[1:]))

    def mixed(pair: list[Intervals], lost: fmpq) -> Intervals:
        return _number(1 - lost) * pair[0] + _number(lost) * pair[1]

    def split(pair: list[Intervals], lost: fmpq, chance: fmpq) -> tuple[list[Intervals], Intervals]:
        """How far each of the two ends from their mean, and their share of the supply."""
        apart, weight = pair[1] - pair[0], chance * lost * (1 - lost)
        moved, supply = free_F @ apart, _number(weight) * (apart.T @ free_Q @ apart)
        if drifts:  # with no weight the difference is never seen, and its input may be zero
            moved += free_G @ (push := next(pushes))
            supply -= _number(weight or fmpq(1)) * (push.T @ push)
        return [_number(-lost) * moved, _number(1 - lost) * moved], supply

    paths, now = [[jumps[k] @ x for k in range(2)] for x in states], [chances[0], chances[-1]]
    means = [mixed(pair, lost) for pair, lost in zip(paths, now, strict=True)]
    mean, (shifts, supply) = mixed(means, last), split(means, last, fmpq(1))
    supply, moved = supply + mean.T @ Q @ mean - v.T @ v, []
    for pair, lost, chance, shift in zip(paths, now, (1 - last, last), shifts, strict=True):
        (delivery, loss), share = split(pair, lost, chance)
        supply, centre = supply + share, F @ mean + G @ v + shift
        halves = (centre + delivery, (0, size)), (centre + loss, (size, 0))
        moved.append(sum((x.padded(rows, (0, 0)) for x, rows in halves), exactly(np.zeros(()))))
    return [supply, *moved]


@dataclasses.dataclass(frozen=True)
class System:
    """One link, for one gain.

    Attributes:
        stages: of each kind of period, for the mean motion and then for a difference.
        kinds: of each packet's period, until the schedule repeats after `length` seconds.
        places, chain: of the auxiliary schedule's nodes.
        jumps: by place, at a delivery and at a loss.
        chances: of a loss, by the last packet's fate.
        drifts: whether a lag is uncertain, and so gives each motion an input of its own.
    """

    stages: list[list[Intervals]]
    kinds: list[int]
    length: float
    places: list[int]
    chain: Intervals
    jumps: list[Intervals]
    chances: list[fmpq]
    states: list[str]
    drifts: bool

    @staticmethod
    def of(design: Design, gain: fmpq, multiplier: fmpq) -> "System":
        schedule, (places, chain) = Schedule(design), jump_linear.auxiliary_chain(design)
        led, free = (Follower(schedule, gain, multiplier, is_led) for is_led in (True, False))
        jumps = [jump_linear.jumps(design, len(led.states), x) for x in range(max(places) + 1)]
        size, periods = jumps[0][0].nrows(), schedule.periods()
        is_small = len(places) * len(periods) <= MOST_INEQUALITIES and size <= MOST_STATES
        require(is_small, "the link has too many states")

        kinds = list(dict.fromkeys(periods))
        return System(
            [_widened(led.stage(x), size) + _widened(free.stage(x), size) for x in kinds],
            list(map(kinds.index, periods)),
            len(periods) * float(schedule.packets[0]),
            places,
            Intervals.around(arb_mat(chain)),
            [Intervals.stacked([*map(Intervals.around, pair)]) for pair in jumps],
            jump_linear.chances_of_loss(design),
            led.states,
            jump_linear.drift(design) > 0,
        )

    @functools.cached_property
    def steps(self) -> list[list[Intervals]]:
        """As `_lifted` gives them, by node and loss. The last packet's first."""

        def lifted(stages: list[Intervals]) -> list[Intervals]:
            cases = [
                [_lifted(stages, jumps, last, self.chances, self.drifts) for last in self.chances]
                for jumps in self.jumps
            ]
            return [
                Intervals.stacked([Intervals.stacked([x[k] for x in row]) for row in cases])[
                    self.places
                ]
                for k in range(3)
            ]

        steps = list(map(lifted, self.stages))
        return [steps[kind] for kind in reversed(self.kinds)]

    @functools.cached_property
    def fates(self) -> list[Intervals]:
        """The chances of a delivery and of a loss, laid out as the steps are."""
        lost = Intervals.stacked([_number(each) for each in self.chances])
        return [exactly(np.ones(())) - lost, lost]

    def backwards(self, P: Storages) -> Iterator[Storages]:
        """Just before each packet, from the last to the first. It raises if they escape."""
        size = P.shape[-1]
        for supply, *moves in self.steps:
            form, mean = supply.mid, np.tensordot(self.chain.mid, P, 1)
            for fate, (chance, moved) in enumerate(zip(self.fates, moves, strict=True)):
                later = chance.mid * mean[:, -fate, None]
                form = form + moved.mid.swapaxes(-1, -2) @ later @ moved.mid
            root = np.linalg.cholesky(-form[..., size:, size:])
            worst = np.linalg.inv(root) @ form[..., size:, :size]
            P = form[..., :size, :size] + worst.swapaxes(-1, -2) @ worst
            P = (P + P.swapaxes(-1, -2)) / 2 + MARGIN * (1 + abs(P).max()) * np.eye(size)
            yield P

    def settled(self) -> Storages | None:
        """Storages that the recursion takes strictly below themselves, if it finds any."""
        size = 2 * self.jumps[0].mid.shape[-1]
        P, slack = np.zeros((len(self.places), len(self.chances), size, size)), SLACK * self.length
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(max(math.ceil(LONGEST / self.length), 6)):
                (earlier,) = collections.deque(self.backwards(P), 1)
                if not abs(earlier).max() < 1e7:
                    break
                with contextlib.suppress(np.linalg.LinAlgError):
                    np.linalg.cholesky(P - earlier - slack / 4 * np.eye(size))
                    return P
                P = earlier + slack * np.eye(size)
        return None

    def check(self, closing: Storages) -> None:
        size, later = closing.shape[-1], closing
        kept = [k for k in range(size) if self.states[k % (size // 2) :][:1] != ["ahead"]]
        require(exactly(closing[..., kept, :][..., kept]).is_positive(), "P is not positive")
        for (supply, *moves), P in zip(self.steps, self.backwards(closing), strict=True):
            inputs, flat = (0, supply.mid.shape[-1] - size), exactly(later.reshape(len(P), -1))
            mean = (self.chain @ flat).reshaped(P.shape)
            fall = exactly(P).padded(inputs, inputs) - supply
            for fate, (chance, moved) in enumerate(zip(self.fates, moves, strict=True)):
                fall -= moved.T @ (chance * mean[:, -fate, None]) @ moved
            require(fall.is_positive(), "the storage can rise")
            later = P
        require((exactly(closing) - exactly(later)).is_positive(), "the storages do not repeat")


def proved_gain(design: Design, witness: Witness) -> fmpq:
    gain = rational(witness["gain"])
    system = System.of(design, gain, rational(witness["multiplier"]))
    if (closing := system.settled()) is None:
        raise Rejected("the Riccati recursion does not settle")
    system.check(closing)
    return gain
