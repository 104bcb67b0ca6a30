"""Theorem 1, and a far tighter bound from ellipsoids that the error cannot leave."""

import functools
from typing import Any

from flint import arb, arb_mat, fmpq

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.channel import Channel
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    entry,
    identity,
    listed,
    matrix,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)
from synthesis.certificates.checker.figures import Bound, Figures, at_least, at_most, is_usable

PIECES_PER_DWELL = 8
"""The attaining attack holds its rate over each such piece."""


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    alpha = rational(witness["alpha"])
    require(alpha > 0, "alpha is not positive")
    given = listed(witness["Q"], len(design.channels), "Q")
    gains = [
        _channel_gain(design, channel, alpha, ellipsoids)
        for channel, ellipsoids in zip(design.channels, given, strict=True)
    ]
    M_e, lambda_e = (earlier["observer_contraction"][name] for name in ("M_e", "lambda_e"))
    assert isinstance(M_e, Bound) and isinstance(lambda_e, Bound)
    return {
        "c_e": at_most(arb(M_e.value / lambda_e.value)) if is_usable(M_e) else None,
        "gain": at_most(balls.largest(gains)),
        "channel_gains": [at_most(gain) for gain in gains * (3 // len(gains))],
        "attained": at_least(_attained(design, witness["attack"])),
    }


def _channel_gain(design: Design, channel: Channel, alpha: fmpq, given: list[Any]) -> arb:
    """`given[place]` holds the errors that are possible as that place of the cycle begins."""
    given = listed(given, len(channel.places), "Q of a channel")
    ellipsoids = [arb_mat(positive_matrix(rows, channel.size, "Q")) for rows in given]
    source = channel.attack_rates * channel.attack_rates.transpose() / alpha
    pick, squares = arb_mat(channel.state_attack), []
    following = ellipsoids[1:] + ellipsoids[:1]
    for mode, dwells, Q, next_Q in zip(
        channel.places, design.dwell_sets, ellipsoids, following, strict=True
    ):
        rate = mode.error + identity(channel.size) * (alpha / 2)
        for dwell in dwells:
            step, added = balls.gramian_flow(rate.transpose(), source, dwell)
            holds = balls.is_positive(next_Q - step.transpose() * Q * step - added)
            require(holds, "an admissible dwell takes the error out of the next ellipsoid")
        # Within the dwell: the values on a grid, plus the most that they can bulge between.
        speed = balls.norm(arb_mat(rate))
        count = balls.grid_points(8 * speed * arb(max(dwells)), len(channel.places))
        spacing = max(dwells) / count
        step, added = balls.gramian_flow(rate.transpose(), source, spacing)
        seen, bends = [], []
        for _ in range(count + 1):
            seen.append(pick * Q * pick.transpose())
            slope = twice_symmetric(arb_mat(rate) * Q) + arb_mat(source)
            bends.append(balls.length(twice_symmetric(arb_mat(rate) * slope)))
            Q = step.transpose() * Q * step + added
        bulge = balls.largest(bends) * (2 * speed * arb(spacing)).exp() * arb(spacing * spacing / 8)
        squares.append(balls.largest_eigenvalue(*seen) + bulge)
    return balls.largest(squares).sqrt()


def _attained(design: Design, attack: Witness) -> arb:
    """The error along `direction` that an attack of unit rate reaches from rest.

    The run has these `dwells`, from the first place of the cycle, and ends after `pieces` of the
    last one. In each piece, the attack moves the way that adds most to that error.
    """
    channel, dwells = entry(attack["channel"], design.channels), attack["dwells"]
    require(0 < len(dwells) <= 2000, "the attack's length is out of range")
    pieces = entry(attack["pieces"], range(1, PIECES_PER_DWELL + 1))
    direction = matrix([attack["direction"]])
    require(any(direction.entries()), "the attack has no direction")

    @functools.cache
    def piece(place: int, dwell: fmpq) -> tuple[arb_mat, arb_mat]:
        require(dwell in design.dwell_sets[place], "a dwell of the attack is not admissible")
        return balls.held_flow(
            channel.places[place].error, channel.attack_rates, dwell / PIECES_PER_DWELL
        )

    sensitivity, total = arb_mat(direction * channel.state_attack), arb(0)
    for index in reversed(range(len(dwells))):
        step, response = piece(index % len(channel.places), rational(dwells[index]))
        for _ in range(pieces):
            total += balls.length(sensitivity * response).lower()
            sensitivity *= step
        pieces = PIECES_PER_DWELL
        if not max(x.rad() for x in sensitivity.entries()) < 1e-12:
            break  # an attack that starts later is still an attack
    return total / balls.length(arb_mat(direction))
