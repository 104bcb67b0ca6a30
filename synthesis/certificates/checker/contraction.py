"""Assumption 5 and Lemma 1: every admissible cycle shrinks the estimation error."""

import math
from collections.abc import Sequence

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.channel import Channel
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    entry,
    identity,
    listed,
    positive_matrix,
    rational,
    require,
)
from synthesis.certificates.checker.figures import Figures, at_least, at_most

MOST_PAIRED_SAMPLES = 2500
MOST_PACKET_TUPLES = 4096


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
    for rows, steps in zip(listed(witness["P"], len(choices), "P"), choices, strict=True):
        P = arb_mat(positive_matrix(rows, steps[0][0].nrows(), "P"))
        for cycle in _products(steps):
            shrinks = balls.is_positive(P * arb(q * q) - cycle.transpose() * P * cycle)
            require(shrinks, "an admissible cycle does not shrink the error by q")
        weights.append(P)
    return q, weights


def _flows(design: Design, rate: str) -> list[list[list[arb_mat]]]:
    """By channel, place and dwell. `rate` names the matrix of each auxiliary mode."""
    return [
        [
            [balls.flow(getattr(mode, rate), dwell) for dwell in dwells]
            for mode, dwells in zip(channel.places, design.dwell_sets, strict=True)
        ]
        for channel in design.channels
    ]


def prove_auxiliary(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    return {"q": at_most(_contracts(witness, _flows(design, "A"))[0])}


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    q, weights = _contracts(witness, _flows(design, "error"))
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
        _samples(mode.error, max(dwells), len(channel.places))
        for mode, dwells in zip(channel.places, design.dwell_sets, strict=True)
    ]
    bound = arb(1)
    for first in range(0, len(spans), 2):
        pair = spans[first : first + 2]
        grids = [samples for samples, _ in pair]
        if math.prod(map(len, grids)) <= MOST_PAIRED_SAMPLES:
            grids = [_products(grids)]
        for grid in grids:
            bound *= balls.norm(*grid)
        for _, sag in pair:
            require(sag < 1, "the observer is too stiff for its dwells")
            bound /= 1 - sag
    return bound


def _samples(rate: fmpq_mat, longest: fmpq, places: int) -> tuple[list[arb_mat], arb]:
    """exp(rate t) on a grid, and its greatest distance from the chords, over its greatest norm."""
    bend = balls.norm(arb_mat(rate * rate)) * arb(longest * longest / 8)
    needed = balls.grid_points((bend * 4).sqrt(), places)
    count = max(needed, min(math.ceil(math.sqrt(250 * float(bend))), 24))
    step = balls.flow(rate, longest / count)
    # Each power by squaring: a long chain of products would widen the balls too fast.
    powers = [step**power for power in range(count + 1)]
    return powers, bend / count**2


def refute_auxiliary(design: Design, witness: Witness) -> Figures:
    return refute(design, witness, "A")


def refute(design: Design, witness: Witness, rate: str = "error") -> Figures:
    """Repeating these admissible `cycles` makes the state of one channel grow without bound."""
    steps, cycles = entry(witness["channel"], _flows(design, rate)), witness["cycles"]
    require(0 < len(cycles) <= 100, "the number of cycles is out of range")
    flows = [dict(zip(*each, strict=True)) for each in zip(design.dwell_sets, steps, strict=True)]
    transition = arb_mat(identity(steps[0][0].nrows()))
    for cycle in cycles:
        for by_dwell, dwell in zip(flows, listed(cycle, len(flows), "a cycle"), strict=True):
            require(rational(dwell) in by_dwell, f"the dwell {dwell} is not admissible")
            transition = by_dwell[rational(dwell)] * transition
    per_cycle = (balls.growth(transition, witness["squarings"]).log() / len(cycles)).exp()
    return {"growth_per_cycle": at_least(per_cycle)}


def packet_counts(design: Design) -> list[list[int]]:
    """How many packets each place of the cycle can hold, whatever the phase of the radio."""
    assert design.spec.radio is not None
    rate = rational(design.spec.radio.rate)
    shares = [[dwell * rate for dwell in dwells] for dwells in design.dwell_sets]
    counts = [sorted({int(n) for x in each for n in (x.floor(), x.ceil())}) for each in shares]
    require(
        math.prod(map(len, counts)) <= MOST_PACKET_TUPLES,
        f"the packets of a cycle can fall in more than {MOST_PACKET_TUPLES:,} ways",
    )
    return counts


def auxiliary_is_bounded_in_packet_time(design: Design) -> bool:
    """A mode lasts a whole number of packets, so `auxiliary_stability` does not settle this.

    Either no mode lengthens the state, or every cycle of packets shortens it.
    """
    assert design.spec.radio is not None
    period = 1 / rational(design.spec.radio.rate)

    def is_bounded(channel: Channel) -> bool:
        if all(balls.is_positive(arb_mat(-x.A - x.A.transpose())) for x in channel.places):
            return True
        pairs = zip(channel.places, packet_counts(design), strict=True)
        steps = [[balls.flow(mode.A, period * n) for n in counts] for mode, counts in pairs]
        unit = arb_mat(identity(steps[0][0].nrows()))
        return all(balls.is_positive(unit - x.transpose() * x) for x in _products(steps))

    return all(map(is_bounded, design.channels))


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
        pairs = zip(packets, counts, strict=True)
        choices.append([[packet**count for count in each] for packet, each in pairs])
    return {"q": at_most(_contracts(witness, choices)[0])}
