"""Proposition 1: switching the auxiliary system reveals the attack."""

from flint import arb, arb_mat, fmpq_mat

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.channel import Channel
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    blocks,
    identity,
    is_hurwitz,
    listed,
    matrix,
    require,
)
from synthesis.certificates.checker.figures import Figures, at_least, at_most


def broken_condition(design: Design) -> str | None:
    """The first condition of the proposition that fails, in plain words."""
    rank = 0
    for channel in design.channels:
        for number, mode in zip(design.spec.auxiliary_cycle, channel.places, strict=True):
            if not is_hurwitz(mode.A):
                return f"A of auxiliary mode {number} is not stable. Move its poles to the left."
            size = mode.A.nrows()
            if blocks([[mode.C * mode.A**k] for k in range(size)]).rank() < size:
                return (
                    f"(A, C) of auxiliary mode {number} is not observable. Let C see every state."
                )
        first, *others = (mode.C * mode.A.inv() * mode.B for mode in channel.places)
        rank += blocks([[gain - first] for gain in others]).rank() if others else 0
    if rank < 3:
        return (
            f"The rank condition fails: the differences between the modes' DC gains C A^-1 B have "
            f"rank {rank}, not 3. Give the modes different DC gains in every channel."
        )
    return None


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    """Every cycle's Gramian is positive definite, but for auxiliary states that stay hidden."""
    require(not witness, "it needs no witness")
    gramians = []
    for channel in design.channels:
        hidden = hidden_projector(channel)
        require(not any((hidden * channel.attack_rates).entries()), "an attack can stay hidden")
        gramians += [gramian + arb_mat(hidden) for gramian in _gramians(design, channel)]
    beta_c = balls.smallest_eigenvalue(*gramians)
    fastest = balls.norm(
        *(arb_mat(mode.drift) for channel in design.channels for mode in channel.places)
    )
    beta_o = beta_c * (-2 * fastest * arb(design.longest_cycle)).exp()
    return {"beta_o": at_least(beta_o), "window": at_most(2 * design.longest_cycle)}


def _gramians(design: Design, channel: Channel) -> list[arb_mat]:
    """Of each admissible cycle."""
    gramians = [arb_mat(channel.size, channel.size)]
    for mode, dwells in zip(channel.places[::-1], design.dwell_sets[::-1], strict=True):
        weight = mode.output.transpose() * mode.output
        steps = [balls.gramian_flow(mode.drift, weight, dwell) for dwell in dwells]
        gramians = [
            own + step.transpose() * later * step for step, own in steps for later in gramians
        ]
    return gramians


def hidden_projector(channel: Channel) -> fmpq_mat:
    """The orthogonal projector onto the states that no sequence of modes shows in the output."""
    seen = blocks([[mode.output] for mode in channel.places])
    for _ in range(channel.size):
        drifts = [identity(channel.size), *(mode.drift for mode in channel.places)]
        reduced, rank = blocks([[seen * drift] for drift in drifts]).rref()
        seen = fmpq_mat(reduced.tolist()[:rank])
    return identity(channel.size) - seen.transpose() * (seen * seen.transpose()).inv() * seen


def refute(design: Design, witness: Witness) -> Figures:
    """`hidden[c]` is a state of channel c that no sequence of modes ever shows in the output."""
    hidden = listed(witness["hidden"], len(design.channels), "`hidden`")
    size = design.channels[0].size
    states = [matrix([listed(state, size, "a hidden state")]).transpose() for state in hidden]
    for channel, state in zip(design.channels, states, strict=True):
        require(hidden_projector(channel) * state == state, "the state is not hidden")
    # In format 1 the claim was about the auxiliary state too.
    pick = identity(size) if design.version == 1 else design.channels[0].attack_rates.transpose()
    require(any(any((pick * state).entries()) for state in states), "it hides no attack")
    return {}
