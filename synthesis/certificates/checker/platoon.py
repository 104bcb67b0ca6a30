"""Theorem 2: the switched platoon stays within a radius that the attack rates set."""

import dataclasses
import itertools

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    blocks,
    entry,
    identity,
    is_semidefinite,
    listed,
    matrix,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)
from synthesis.certificates.checker.figures import Figures, at_least, at_most, ceiling, is_usable

MOST_DENSE_FOLLOWERS = 8
MOST_SWITCHES = 1000


@dataclasses.dataclass(frozen=True)
class Lyapunov:
    """The theorem's constants: mu_c, a lower bound on m_c, and an upper one on kappa_c."""

    jump: fmpq
    floor: arb
    intake: arb


def _decays(P: fmpq_mat, rate: fmpq_mat, decay: fmpq) -> None:
    require(
        is_semidefinite(-twice_symmetric(P * rate) - P * decay), "P does not decay at that rate"
    )


def _dense(design: Design, witness: Witness, decay: fmpq) -> Lyapunov:
    """One P for the whole platoon, and for every mode."""
    count = len(design.followers)
    require(count <= MOST_DENSE_FOLLOWERS, "the platoon is too long for a dense P")
    P, intakes = positive_matrix(witness["P"], 3 * count, "P"), []
    for mode in design.modes:
        _decays(P, design.closed_loop(mode, count), decay)
        G = blocks(
            [[design.feedback(mode) * int(i == j) for j in range(count)] for i in range(count)]
        )
        intakes.append(arb_mat(G.transpose() * P * G))
    return Lyapunov(
        fmpq(1), balls.smallest_eigenvalue(arb_mat(P)), balls.largest_eigenvalue(*intakes)
    )


def _triangular(design: Design, witness: Witness, decay: fmpq) -> Lyapunov:
    """A block for each kind of follower and each mode, weighed by theta^2 more each place back."""
    block_decay, jump, theta = (rational(witness[key]) for key in ("block_decay", "mu_c", "theta"))
    require(jump >= 1 and 0 < theta < 1, "mu_c or theta is out of range")
    weights = [
        [positive_matrix(rows, 3, "P") for rows in listed(kind, len(design.modes), "a block")]
        for kind in listed(witness["blocks"], len(design.distinct_followers), "`blocks`")
    ]
    for number, kind in zip(design.distinct_followers, weights, strict=True):
        for mode, P in zip(design.modes, kind, strict=True):
            _decays(P, design.block(mode, design.followers[number - 1]), block_decay)
        for first, second in itertools.permutations(kind, 2):
            require(is_semidefinite(second * jump - first), "a switch raises V by more than mu_c")
    coupling, intake = block_coupling(design, weights)
    require(block_decay > decay, "the blocks decay no faster than the whole")
    require(
        (block_decay - decay) ** 2 >= 4 * coupling * (theta / (1 - theta)) ** 2,
        "theta is too large",
    )
    smallest = balls.smallest_eigenvalue(*(arb_mat(P) for kind in weights for P in kind))
    return Lyapunov(jump, smallest * arb(theta) ** (2 * len(design.followers) - 2), arb(intake))


def block_coupling(design: Design, weights: list[list[fmpq_mat]]) -> tuple[fmpq, fmpq]:
    """The square of the most that one follower pulls on another, in the norms of P; and kappa_c."""
    couplings, intakes = [], []
    for mode in design.modes:
        k = matrix([design.gains[mode]])
        push = max(kind[mode][2, 2] for kind in weights) / design.lags[mode] ** 2
        couplings.append(
            push * max((k * kind[mode].inv() * k.transpose())[0, 0] for kind in weights)
        )
        intakes.append(push * (k * k.transpose())[0, 0])
    return max(couplings), max(intakes)


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    decay = rational(witness["lambda_c"])
    require(decay > 0, "lambda_c is not positive")
    V = (_triangular if "blocks" in witness else _dense)(design, witness, decay)
    rate, chatter = design.switching_rate
    loss = arb(V.jump).log()
    # Young's inequality spends part of the decay on the attack. Format 1 spends half, as the
    # paper does; the radius is least with half of what switching leaves.
    parts = 2 if design.version == 1 else 1
    spent = (arb(decay) - loss * arb(rate) * (2 - parts)) / 2
    margin = arb(decay) - spent - loss * arb(rate)
    require(margin > 0, "the study switches faster than the least average dwell")
    heard = sum((follower.total_weight**2 for follower in design.followers), fmpq(0))
    per_error = (
        (loss * arb(chatter)).exp() * V.intake * arb(heard) / (spent * V.floor * margin)
    ).sqrt()
    estimation = earlier["estimation_bound"]
    radius, c_e = per_error * ceiling(estimation["gain"]), estimation["c_e"]
    return {
        "lambda_c": at_least(decay),
        "mu_c": at_most(V.jump),
        "min_average_dwell": at_most(0 if V.jump == 1 else parts * loss / arb(decay)),
        "xi_c": at_least(decay / 2 if V.jump == 1 else margin),
        "radius": at_most(radius),
        "log10_radius": at_most(radius.log() / arb(10).log()),
        "paper_radius": at_most(per_error * ceiling(c_e)) if is_usable(c_e) else None,
    }


def refute(design: Design, witness: Witness) -> Figures:
    """Repeating this `cycle` of modes with these `dwells` makes one follower diverge."""
    follower = entry(witness["follower"], design.followers)
    require(0 < len(witness["cycle"]) <= MOST_SWITCHES, "the cycle's length is out of range")
    cycle = [
        (entry(mode, design.modes), rational(dwell))
        for mode, dwell in zip(witness["cycle"], witness["dwells"], strict=True)
    ]
    require(all(dwell > 0 for _, dwell in cycle), "the dwells are not positive")
    slow = len(cycle) == 1 or all(dwell * design.switching_rate[0] >= 1 for _, dwell in cycle)
    require(slow or cycle == design.powertrain_cycle, "the signal switches faster than the study's")
    transition = arb_mat(identity(3))
    for mode, dwell in cycle:
        transition = balls.flow(design.block(mode, follower), dwell) * transition
    return {"growth_per_cycle": at_least(balls.growth(transition, witness["squarings"]))}
