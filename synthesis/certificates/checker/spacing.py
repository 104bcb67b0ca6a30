"""From an attack's rate to metres: how far false data can move the gaps of a chain."""

import itertools

from flint import arb, fmpq, fmpq_mat

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    is_semidefinite,
    listed,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)
from synthesis.certificates.checker.figures import Bound, Figures, at_least, at_most, is_usable

MOST_FOLLOWERS = 8


def gap_row(distance: int, count: int, headway: fmpq) -> fmpq_mat:
    """The spacing error of the follower `distance` behind the first; with no headway, its gap."""
    row = fmpq_mat(1, 3 * count)
    row[0, 3 * distance], row[0, 3 * distance + 1] = -1, -headway
    if distance:
        row[0, 3 * distance - 3] = 1
    return row


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    """Each ellipsoid holds what a false command on the first follower does to a few of them."""
    gains = earlier["estimation_bound"]["channel_gains"]
    assert isinstance(gains, list)
    pushes = [rational(push) for push in listed(witness["pushes"], len(design.modes), "pushes")]
    for mode, push in zip(design.modes, pushes, strict=True):
        require(push**2 >= _squared_push(design, mode, gains), "a push is understated")
    covered = min(len(design.followers), MOST_FOLLOWERS)
    require(len(witness["ellipsoids"]) <= MOST_FOLLOWERS, "there are too many ellipsoids")
    ellipsoids = [_invariant(design, each, pushes, covered) for each in witness["ellipsoids"]]
    require(any(Q.nrows() == 3 * covered for Q in ellipsoids), "no ellipsoid covers every follower")

    def share(distance: int, headway: fmpq) -> arb:
        reaching = [Q for Q in ellipsoids if Q.nrows() > 3 * distance]
        rows = [gap_row(distance, Q.nrows() // 3, headway) for Q in reaching]
        squares = [(row * Q * row.transpose())[0, 0] for row, Q in zip(rows, reaching, strict=True)]
        return arb(min(squares)).sqrt()

    def by_follower(headway: fmpq) -> list[arb]:
        """Each link ahead of a follower adds its own share."""
        return list(itertools.accumulate(share(distance, headway) for distance in range(covered)))

    gaps, platoon = by_follower(fmpq(0)), design.spec.platoon
    cruise_gap = rational(platoon.standstill_gap) + design.headway * rational(platoon.cruise_speed)
    return {
        "spacing_error": [at_most(bound) for bound in by_follower(design.headway)],
        "gap_loss": [at_most(bound) for bound in gaps],
        "safe_rate": at_least(arb(cruise_gap) / gaps[-1]) if covered == platoon.followers else None,
    }


def _squared_push(design: Design, mode: int, gains: list[Bound]) -> fmpq:
    """Of the greatest k^T r, over the estimation errors that a unit rate allows."""
    require(all(map(is_usable, gains)), "it rests on a bound that is too large to use")
    return sum(
        ((k * gain.value) ** 2 for k, gain in zip(design.gains[mode], gains, strict=True)), fmpq(0)
    )


def _invariant(design: Design, given: Witness, pushes: list[fmpq], most: int) -> fmpq_mat:
    count, alpha = len(given["Q"]) // 3, rational(given["alpha"])
    require(0 < count <= most and alpha > 0, "an ellipsoid's size or alpha is out of range")
    Q = positive_matrix(given["Q"], 3 * count, "Q")
    for mode in design.modes:
        outflow = twice_symmetric(design.closed_loop(mode, count) * Q) + Q * alpha
        outflow[2, 2] += (pushes[mode] / design.lags[mode]) ** 2 / alpha
        require(is_semidefinite(-outflow), f"an ellipsoid is not invariant in mode {mode + 1}")
    return Q
