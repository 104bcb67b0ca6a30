"""Assumption 5 and Lemma 1: every admissible cycle shrinks the estimation error."""

import itertools
from collections.abc import Sequence
from typing import Any

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.design import Channel, Design
from synthesis.certificates.checker.exact import entry, identity, positive_matrix, rational, require
from synthesis.certificates.checker.figures import Figures, at_least, at_most

Witness = dict[str, Any]


def _products(choices: Sequence[Sequence[arb_mat]]) -> list[arb_mat]:
    """One factor from each place, the earliest on the right."""
    products = list(choices[0])
    for steps in choices[1:]:
        products = [step * before for before in products for step in steps]
    return products


def _contracts(witness: Witness, choices: list[list[list[arb_mat]]]) -> tuple[fmpq, list[arb_mat]]:
    q = rational(witness["q"])
    require(0 < q < 1, "q is not between 0 and 1")
    weights = []
    for rows, steps in zip(witness["P"], choices, strict=True):
        P = arb_mat(positive_matrix(rows, steps[0][0].nrows(), "P"))
        for cycle in _products(steps):
            shrinks = balls.is_positive(P * arb(q * q) - cycle.transpose() * P * cycle)
            require(shrinks, "an admissible cycle does not shrink the error by q")
        weights.append(P)
    return q, weights


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    choices = [
        [
            [balls.flow(mode.error, dwell) for dwell in dwells]
            for mode, dwells in zip(channel.places, design.dwell_sets, strict=True)
        ]
        for channel in design.channels
    ]
    q, weights = _contracts(witness, choices)
    within_cycle = balls.largest(_overshoot(design, channel) for channel in design.channels)
    condition = balls.largest_eigenvalue(*weights) / balls.smallest_eigenvalue(*weights)
    return {
        "q": at_most(q),
        "lambda_e": at_least(-arb(q).log() / arb(design.longest_cycle)),
        "M_e": at_most(within_cycle**2 * condition.sqrt() / arb(q * q)),
        "K_e": at_most(within_cycle),
    }


def _overshoot(design: Design, channel: Channel) -> arb:
    """K_e: a bound on every transition within one cycle, two places at a time."""
    spans = [
        _samples(mode.error, max(dwells))
        for mode, dwells in zip(channel.places, design.dwell_sets, strict=True)
    ]
    bound = arb(1)
    for first in range(0, len(spans), 2):
        pair = spans[first : first + 2]
        bound *= balls.norm(*_products([samples for samples, _ in pair]))
        for _, sag in pair:
            bound /= 1 - sag
    return bound


def _samples(rate: fmpq_mat, longest: fmpq) -> tuple[list[arb_mat], arb]:
    """exp(rate t) on a grid, and how far it strays from the chords, relative to its greatest norm."""
    bend = balls.norm(arb_mat(rate * rate)) * arb(longest * longest / 8)
    fine = balls.grid_points((bend * 250).sqrt())
    count = max(min(fine, 24), balls.grid_points((bend * 4).sqrt()))
    require(count <= 200, "the observer is too stiff for its dwells")
    step = balls.flow(rate, longest / count)
    powers = itertools.accumulate(
        [step] * count, initial=arb_mat(identity(rate.nrows())), func=arb_mat.__mul__
    )
    return list(powers), bend / count**2


def refute(design: Design, witness: Witness) -> Figures:
    """Repeating these admissible `cycles` makes the error of one channel grow without bound."""
    channel, cycles = entry(witness["channel"], design.channels), witness["cycles"]
    require(0 < len(cycles) <= 100, "the number of cycles is out of range")
    transition = arb_mat(identity(channel.size))
    for cycle in cycles:
        for mode, dwell, admissible in zip(channel.places, cycle, design.dwell_sets, strict=True):
            require(rational(dwell) in admissible, f"the dwell {dwell} is not admissible")
            transition = balls.flow(mode.error, rational(dwell)) * transition
    per_cycle = (balls.growth(transition, witness["squarings"]).log() / len(cycles)).exp()
    return {"growth_per_cycle": at_least(per_cycle)}


def packet_counts(design: Design) -> list[list[int]]:
    """How many packets each place of the cycle can hold, whatever the phase of the radio."""
    assert design.spec.radio is not None
    rate = rational(design.spec.radio.rate)
    counts = [
        sorted(
            {
                int(count)
                for dwell in dwells
                for count in ((dwell * rate).floor(), (dwell * rate).ceil())
            }
        )
        for dwells in design.dwell_sets
    ]
    combinations = 1
    for each in counts:
        combinations *= len(each)
    require(combinations <= 4096, "the packets of a cycle can fall in more than 4,096 ways")
    return counts


def prove_sampled(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    """The same inequality for the observer in packet time, with no packet lost."""
    assert design.spec.radio is not None
    period, counts, choices = 1 / rational(design.spec.radio.rate), packet_counts(design), []
    for channel in design.channels:
        packets = [
            balls.flow(mode.drift, period)
            - balls.held_flow(mode.error, mode.L, period)[1] * arb_mat(mode.output)
            for mode in channel.places
        ]
        choices.append(
            [
                [packet**count for count in each]
                for packet, each in zip(packets, counts, strict=True)
            ]
        )
    return {"q": at_most(_contracts(witness, choices)[0])}
