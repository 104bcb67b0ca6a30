"""A tighter bound on the estimation error: branch on the latest dwells, and bound the rest."""

import dataclasses
import functools
import math

from flint import arb, arb_mat, fmpq

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, require

END_TIMES = 24
"""In a place's longest dwell. The error is bounded at these, and between them by its curvature."""
PIECES = 4
"""Of a dwell. Each has a weight of its own in the Cauchy-Schwarz inequality."""
MOST_BRANCHES = 4000


@dataclasses.dataclass(frozen=True)
class _Branch:
    """The latest stretch of a run, followed backwards. Each list has an entry for each channel.

    Attributes:
        rows: how the error at the end depends on that at the stretch's start.
        spreads: the sum over pieces of the attack's Gramian, each over its piece's weight.
        weight: the sum of those weights.
    """

    rows: list[arb_mat]
    spreads: list[arb_mat]
    weight: arb


class _Tree:
    def __init__(self, design: Design, gains: list[arb]) -> None:
        self.design, self.flows = design, functools.cache(self._flows)
        # Any positive weights are valid. These suit the channel whose error is largest.
        shares = [float(gain / balls.largest(gains)) ** 8 for gain in gains]
        self.shares = [share / sum(shares) for share in shares]

    def _flows(self, place: int, length: fmpq) -> list[tuple[arb_mat, arb_mat]]:
        """Over one piece: the transition, and its length times the attack's Gramian."""
        found = []
        for channel in self.design.channels:
            source = channel.attack_rates * channel.attack_rates.transpose() * length
            step, gramian = balls.gramian_flow(
                channel.places[place].error.transpose(), source, length
            )
            found.append((step.transpose(), gramian))
        return found

    def _added(self, branch: _Branch, holders: list[arb_mat]) -> tuple[list[arb_mat], arb]:
        terms = [row * Q * row.transpose() for row, Q in zip(branch.rows, holders, strict=True)]
        sizes = (share * float(x.trace()) for share, x in zip(self.shares, terms, strict=True))
        weight = arb(math.sqrt(abs(sum(sizes))) + 1e-12)
        pairs = zip(branch.spreads, terms, strict=True)
        return [spread + term / weight for spread, term in pairs], branch.weight + weight

    def earlier(self, branch: _Branch, place: int, length: fmpq, pieces: int = 1) -> _Branch:
        flows = self.flows(place, length / pieces)
        for _ in range(pieces):
            rows = [row * step for row, (step, _) in zip(branch.rows, flows, strict=True)]
            branch = _Branch(rows, *self._added(branch, [gramian for _, gramian in flows]))
        return branch

    def is_within(self, branch: _Branch, ellipsoids: list[arb_mat], limit: arb) -> bool:
        """Whether the error keeps to `limit`, if the ellipsoids hold it as the stretch starts."""
        spreads, weight = self._added(branch, ellipsoids)
        room = limit * limit / weight
        return all(balls.is_positive(spread**0 * room - spread) for spread in spreads)


def require_peak(
    design: Design, ellipsoids: list[list[arb_mat]], gains: list[arb], bend: arb, peak: fmpq
) -> None:
    """That no attack of unit rate takes the error past `peak`.

    Args:
        ellipsoids: by channel and place. They hold the error as that place begins.
        gains: what the ellipsoids give for each channel.
        bend: a bound on the derivative of the part of the error's rate that the attack leaves out.
    """
    tree, places, pending = _Tree(design, gains), len(design.dwell_sets), []
    picks = [arb_mat(channel.state_attack) for channel in design.channels]
    for place, dwells in enumerate(design.dwell_sets):
        spacing = max(dwells) / END_TIMES
        limit = arb(peak - spacing / 2) - bend * arb(spacing**2 / 8)
        require(limit > 0, "the peak is out of range")
        branch = _Branch(picks, [pick * pick.transpose() * 0 for pick in picks], arb(0))
        for _ in range(END_TIMES + 1):
            pending.append((branch, place, limit))
            branch = tree.earlier(branch, place, spacing)
    for _ in range(MOST_BRANCHES):
        branch, place, limit = pending.pop()
        if not tree.is_within(branch, [each[place] for each in ellipsoids], limit):
            require(
                branch.weight < 3 * limit, "a sequence of dwells is not shown to keep to the peak"
            )
            before = (place - 1) % places
            pending += [
                (tree.earlier(branch, before, dwell, PIECES), before, limit)
                for dwell in design.dwell_sets[before]
            ]
        if not pending:
            return
    raise Rejected("a sequence of dwells is not shown to keep to the peak")
