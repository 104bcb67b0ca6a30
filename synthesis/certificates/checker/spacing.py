"""From an attack's rate to metres: how far false data can move the gaps of a chain."""

import dataclasses
import itertools
from collections.abc import Sequence

from flint import arb, fmpq, fmpq_mat

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    blocks,
    identity,
    is_semidefinite,
    listed,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)
from synthesis.certificates.checker.figures import Figures, at_least, at_most, is_usable
from synthesis.certificates.checker.shaping import proved_shaping

MOST_FOLLOWERS = 8


@dataclasses.dataclass(frozen=True)
class Drive:
    """How a signal of unit size on the first link drives the first follower, in each mode.

    `rates` and `inlets` have a row for that follower's jerk, and then one for each state of a
    filter; `rates` has a column for each of those states. No ellipsoid may discount the past
    faster than `alpha`.
    """

    rates: list[fmpq_mat]
    inlets: list[fmpq_mat]
    alpha: fmpq | None

    @property
    def states(self) -> int:
        return self.rates[0].ncols()


def gap_row(distance: int, size: int, headway: fmpq) -> fmpq_mat:
    """The spacing error of the follower `distance` behind the first; with no headway, its gap."""
    row = fmpq_mat(1, size)
    row[0, 3 * distance], row[0, 3 * distance + 1] = -1, -headway
    if distance:
        row[0, 3 * distance - 3] = 1
    return row


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    """Each ellipsoid holds what an attack on the first link does to a few followers."""
    if "filter" in witness:
        drive = _shaped_drive(design, witness["filter"])
    else:
        drive = _peak_drive(design, witness["pushes"], earlier)
    covered = min(len(design.followers), MOST_FOLLOWERS)
    require(len(witness["ellipsoids"]) <= MOST_FOLLOWERS, "there are too many ellipsoids")
    ellipsoids = [_invariant(design, each, drive, covered) for each in witness["ellipsoids"]]
    require(any(count == covered for count, _ in ellipsoids), "no ellipsoid covers every follower")

    def share(distance: int, headway: fmpq) -> arb:
        reaching = [Q for count, Q in ellipsoids if count > distance]
        rows = [gap_row(distance, Q.nrows(), headway) for Q in reaching]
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


def _peak_drive(design: Design, given: Witness, earlier: dict[str, Figures]) -> Drive:
    """A push bounds the false command k^T r, over the estimation errors that a unit rate allows."""
    gains = earlier["estimation_bound"]["channel_gains"]
    assert isinstance(gains, list)
    require(all(map(is_usable, gains)), "it rests on a bound that is too large to use")
    pushes = [rational(push) for push in listed(given, len(design.modes), "pushes")]
    for controller, push in zip(design.gains, pushes, strict=True):
        squares = ((k * gain.value) ** 2 for k, gain in zip(controller, gains, strict=True))
        require(push**2 >= sum(squares, fmpq(0)), "a push is understated")
    inlets = [fmpq_mat([[push / lag]]) for push, lag in zip(pushes, design.lags, strict=True)]
    return Drive([fmpq_mat(1, 0)] * len(inlets), inlets, None)


def _shaped_drive(design: Design, given: Witness) -> Drive:
    """With the filter's state w, r = gain z - (fast - slow) w and dw/dt = gain z - fast w."""
    shaping, unit = proved_shaping(design, given), identity(3)
    gains = fmpq_mat([[shaping.gains[i] * unit[i, j] for j in range(3)] for i in range(3)])
    jerks = [fmpq_mat([list(k)]) / lag for k, lag in zip(design.gains, design.lags, strict=True)]
    rates = [blocks([[k * (shaping.slow - shaping.fast)], [unit * -shaping.fast]]) for k in jerks]
    return Drive(rates, [blocks([[k * gains], [gains]]) for k in jerks], shaping.alpha)


def _invariant(design: Design, given: Witness, drive: Drive, most: int) -> tuple[int, fmpq_mat]:
    """The number of followers, and the ellipsoid. Their states come before the filter's."""
    count, alpha = (len(given["Q"]) - drive.states) // 3, rational(given["alpha"])
    require(0 < count <= most and alpha > 0, "an ellipsoid's size or alpha is out of range")
    require(drive.alpha is None or alpha <= drive.alpha, "an ellipsoid's alpha is too large")
    own, size = range(3 * count), 3 * count + drive.states
    Q, driven = positive_matrix(given["Q"], size, "Q"), [2, *range(len(own), size)]
    to_followers, to_driven = _selection(size, own), _selection(size, driven)
    for mode in design.modes:
        rate = to_followers * design.closed_loop(mode, count) * to_followers.transpose()
        rate += to_driven * drive.rates[mode] * _selection(size, driven[1:]).transpose()
        inlet = to_driven * drive.inlets[mode]
        outflow = twice_symmetric(rate * Q) + Q * alpha + inlet * inlet.transpose() / alpha
        require(is_semidefinite(-outflow), f"an ellipsoid is not invariant in mode {mode + 1}")
    return count, Q


def _selection(size: int, places: Sequence[int]) -> fmpq_mat:
    """Puts a short vector into these places of a long one."""
    return fmpq_mat(size, len(places), [int(i == j) for i in range(size) for j in places])
