"""From an attack's rate to metres: how far false data can move the gaps of a chain."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

from flint import arb, fmpq, fmpq_mat

from synthesis.certificates.checker import balls, long_chain
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.estimation import noise_levels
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
from synthesis.certificates.checker.shaping import Shaping, noise_gains, proved_shaping

MOST_FOLLOWERS = long_chain.NEAR
"""In one ellipsoid."""


@dataclasses.dataclass(frozen=True)
class Drive:
    """How a signal of unit size on the first link drives the first follower, in each mode.

    `rates` and `inlets` have a row for that follower's jerk, and then one for each state of a
    filter; `rates` has a column for each of those states. No ellipsoid may discount the past
    faster than `alpha`. The signal is at most the residual through the filter of `shaping`.
    """

    rates: list[fmpq_mat]
    inlets: list[fmpq_mat]
    alpha: fmpq | None
    shaping: Shaping

    @property
    def states(self) -> int:
        return self.rates[0].ncols()


@dataclasses.dataclass(frozen=True)
class Ellipsoid:
    """It holds the states of `count` followers, and then the filter's."""

    count: int
    alpha: fmpq
    Q: fmpq_mat

    def square(self, distance: int, headway: fmpq) -> fmpq:
        row = gap_row(distance, self.Q.nrows(), headway)
        return (row * self.Q * row.transpose())[0, 0]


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
    require(any(each.count == covered for each in ellipsoids), "no ellipsoid covers every follower")
    reaching = [[each for each in ellipsoids if each.count > m] for m in range(covered)]
    storages = _distant_storages(design, drive, witness.get("distant", []))
    later = range(covered + 1, len(design.followers) + 1) if storages else range(0)

    def by_follower(headway: fmpq) -> list[arb]:
        """Each near link ahead of a follower adds its own share, and the distant ones one more."""
        squares = (min(x.square(m, headway) for x in held) for m, held in enumerate(reaching))
        sums = list(itertools.accumulate(arb(square).sqrt() for square in squares))
        return sums + [sums[-1] + min(x.peak(headway, i) for x in storages) for i in later]

    gaps, platoon = by_follower(fmpq(0)), design.spec.platoon
    cruise_gap = rational(platoon.standstill_gap) + design.headway * rational(platoon.cruise_speed)
    is_whole = len(gaps) == platoon.followers
    figures: Figures = {
        "spacing_error": [at_most(bound) for bound in by_follower(design.headway)],
        "gap_loss": [at_most(bound) for bound in gaps],
        "safe_rate": at_least(arb(cruise_gap) / gaps[-1]) if is_whole else None,
    }
    if "noise" in witness and design.spec.noise.enabled:
        # The links' noises are independent, so their variances add.
        near = (
            min(x.alpha * x.square(m, fmpq(0)) for x in held) for m, held in enumerate(reaching)
        )
        variance = arb(sum(near)) + (min(x.variance(later[-1]) for x in storages) if later else 0)
        level = _noise_level(design, drive.shaping, witness["noise"])
        figures["noise_gap_rms"] = at_most(level * variance.sqrt())
    return figures


def _noise_level(design: Design, shaping: Shaping, given: Witness) -> arb:
    """The root intensity of a white signal that outweighs what the noise makes of the drive's."""
    gains = noise_gains(design, shaping.slow, shaping.fast, given)
    # There is one channel or three, and a single one has three equal gains in `shaping`.
    channels = zip(noise_levels(design), gains, shaping.gains, strict=False)
    return balls.largest(level * arb(gain / own) for level, gain, own in channels)


def _distant_storages(design: Design, drive: Drive, given: Any) -> list[long_chain.Storage]:
    require(len(given) <= long_chain.MOST_STORAGES, "there are too many storages")
    chain = long_chain.stages(design, drive.rates, drive.inlets)
    storages = [long_chain.checked_storage(chain, each) for each in given]
    is_slow = drive.alpha is None or all(each.alpha <= drive.alpha for each in storages)
    require(is_slow, "a storage's alpha is too large")
    return storages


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
    unfiltered = Shaping(fmpq(1), fmpq(1), fmpq(0), [gain.value for gain in gains])
    return Drive([fmpq_mat(1, 0)] * len(inlets), inlets, None, unfiltered)


def _shaped_drive(design: Design, given: Witness) -> Drive:
    """With the filter's state w, r = gain z - (fast - slow) w and dw/dt = gain z - fast w."""
    shaping, unit = proved_shaping(design, given), identity(3)
    gains = fmpq_mat([[shaping.gains[i] * unit[i, j] for j in range(3)] for i in range(3)])
    jerks = [fmpq_mat([list(k)]) / lag for k, lag in zip(design.gains, design.lags, strict=True)]
    rates = [blocks([[k * (shaping.slow - shaping.fast)], [unit * -shaping.fast]]) for k in jerks]
    return Drive(rates, [blocks([[k * gains], [gains]]) for k in jerks], shaping.alpha, shaping)


def _invariant(design: Design, given: Witness, drive: Drive, most: int) -> Ellipsoid:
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
    return Ellipsoid(count, alpha, Q)


def _selection(size: int, places: Sequence[int]) -> fmpq_mat:
    """Puts a short vector into these places of a long one."""
    return fmpq_mat(size, len(places), [int(i == j) for i in range(size) for j in places])
