"""Theorem 1, and a far tighter bound from ellipsoids that the error cannot leave."""

import functools
from typing import Any

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls, branching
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
    ellipsoids, gains, bends = _read(design, witness["Q"]), [], []
    for channel, held in zip(design.channels, ellipsoids, strict=True):
        rates, pick, size = channel.attack_rates, channel.state_attack, channel.size
        flows = [
            (mode.error + identity(size) * (alpha / 2), rates * rates.transpose() / alpha)
            for mode in channel.places
        ]
        curved = [pick * mode.error**2 for mode in channel.places] if "peak" in witness else []
        gain, *curvatures = _peaks(design, flows, held, [pick, *curved])
        gains.append(gain)
        direct = balls.norm(*(arb_mat(pick * mode.error * rates) for mode in channel.places))
        bends.append((balls.largest([arb(0), *curvatures]), direct))
    gain = balls.largest(gains)
    if "peak" in witness:
        gain, bend = rational(witness["peak"]), sum(map(balls.largest, zip(*bends, strict=True)))
        branching.require_peak(design, ellipsoids, gains, arb(bend), gain)
    M_e, lambda_e = (earlier["observer_contraction"][name] for name in ("M_e", "lambda_e"))
    assert isinstance(M_e, Bound) and isinstance(lambda_e, Bound)
    figures: Figures = {
        "c_e": at_most(arb(M_e.value / lambda_e.value)) if is_usable(M_e) else None,
        "gain": at_most(gain),
        "channel_gains": [at_most(gain) for gain in gains * (3 // len(gains))],
        "attained": at_least(_attained(design, witness["attack"])),
    }
    if "noise" in witness and design.spec.noise.enabled:
        figures["noise_rms"] = [at_most(each) for each in _noise_rms(design, witness["noise"])]
    return figures


def _read(design: Design, given: Any) -> list[list[arb_mat]]:
    """A matrix for each channel, and each place of its cycle."""
    size, places = design.channels[0].size, len(design.dwell_sets)
    return [
        [
            arb_mat(positive_matrix(rows, size, "Q"))
            for rows in listed(each, places, "Q of a channel")
        ]
        for each in listed(given, len(design.channels), "Q")
    ]


def _peaks(
    design: Design,
    flows: list[tuple[fmpq_mat, fmpq_mat]],
    ellipsoids: list[arb_mat],
    outputs: list[fmpq_mat],
) -> list[arb]:
    """For each output C, a bound on the root of C Q C^T at all times.

    In each place, `flows` has a rate and a source, and dQ/dt = He(rate Q) + source. Q starts within
    that place's ellipsoid.
    """
    picks, squares = [arb_mat(each) for each in outputs], [[] for _ in outputs]
    following = ellipsoids[1:] + ellipsoids[:1]
    for (rate, source), dwells, Q, next_Q in zip(
        flows, design.dwell_sets, ellipsoids, following, strict=True
    ):
        for dwell in dwells:
            step, added = balls.gramian_flow(rate.transpose(), source, dwell)
            holds = balls.is_positive(next_Q - step.transpose() * Q * step - added)
            require(holds, "an admissible dwell takes the error out of the next ellipsoid")
        # Within the dwell: the values on a grid, plus the most that they can bulge between.
        speed = balls.norm(arb_mat(rate))
        count = balls.grid_points(8 * speed * arb(max(dwells)), len(flows))
        spacing = max(dwells) / count
        step, added = balls.gramian_flow(rate.transpose(), source, spacing)
        path, bends = [], []
        for _ in range(count + 1):
            path.append(Q)
            slope = twice_symmetric(arb_mat(rate) * Q) + arb_mat(source)
            bends.append(balls.length(twice_symmetric(arb_mat(rate) * slope)))
            Q = step.transpose() * Q * step + added
        bulge = balls.largest(bends) * (2 * speed * arb(spacing)).exp() * arb(spacing * spacing / 8)
        for pick, found in zip(picks, squares, strict=True):
            seen = balls.largest_eigenvalue(*(pick * each * pick.transpose() for each in path))
            found.append(seen + bulge * balls.norm(pick) ** 2)
    return [balls.largest(found).sqrt() for found in squares]


def _noise_rms(design: Design, given: Any) -> list[arb]:
    """Of each component of the estimate. `given` bounds its covariance under unit white noise."""
    found, levels = [], noise_levels(design)
    for channel, held, level in zip(design.channels, _read(design, given), levels, strict=True):
        flows = [(mode.error, mode.intake * mode.intake.transpose()) for mode in channel.places]
        rows = [fmpq_mat([row]) for row in channel.state_attack.tolist()]
        found += [peak * level for peak in _peaks(design, flows, held, rows)]
    return found


def noise_levels(design: Design) -> list[arb]:
    """For each channel, the root intensity of a white noise that outweighs the study's."""
    spec, count = design.spec, len(design.channels)
    period, memory = rational(spec.noise.period), rational(spec.noise.correlation_time)
    intensity = arb(period) / (arb(period / (2 * memory)).tanh() if memory else 1)
    loudest = (
        max(spec.noise.state[c::count] + spec.auxiliary_noise[c::count]) for c in range(count)
    )
    return [arb(rational(deviation)) * intensity.sqrt() for deviation in loudest]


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
