"""Theorem 3 and Corollary 1: accelerations do not grow along the chain, however it switches."""

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls, frozen
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Witness,
    blocks,
    entry,
    identity,
    is_semidefinite,
    matrix,
    positive_matrix,
    rational,
    require,
    twice_symmetric,
)
from synthesis.certificates.checker.figures import Figures, at_least, at_most, ceiling, is_usable


def _dissipates(P: fmpq_mat, rate: fmpq_mat, inputs: fmpq_mat, gain: fmpq) -> bool:
    """Whether dV/dt + a^2 <= gain^2 |input|^2. It may hold with equality."""
    output, cross = matrix([[0, 0, 0], [0, 0, 0], [0, 0, 1]]), P * inputs
    supply = identity(inputs.ncols()) * -(gain * gain)
    return is_semidefinite(
        -blocks([[twice_symmetric(P * rate) + output, cross], [cross.transpose(), supply]])
    )


def prove_nominal(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    storage, P = (positive_matrix(witness[name], 3, name) for name in ("P_a", "P_0"))
    decay = rational(witness["alpha_0"])
    require(decay > 0, "alpha_0 is not positive")
    for mode in design.modes:
        rate, ahead = design.link(mode)
        require(
            _dissipates(storage, rate, ahead, fmpq(1)), f"the nominal LMI fails in mode {mode + 1}"
        )
        require(
            is_semidefinite(-twice_symmetric(P * rate) - P * decay), "P_0 does not decay at alpha_0"
        )
    return {"alpha_0": at_least(decay)}


def refute_nominal(design: Design, witness: Witness) -> Figures:
    """The leader holds each of `accelerations` for one `step`, in the matching one of `modes`."""
    if "frequency" in witness:
        return frozen.amplification(design, witness)
    require(len(witness["accelerations"]) <= 5000, "the leader's input is too long")
    step, inputs = rational(witness["step"]), [rational(each) for each in witness["accelerations"]]
    require(step > 0 and any(inputs), "the leader does not move")
    weight = fmpq_mat(4, 4)
    weight[2, 2] = 1
    # The leader's acceleration joins the state, as a fourth entry that is constant over a step.
    held = [blocks([[blocks([design.link(mode)])], [fmpq_mat(1, 4)]]) for mode in design.modes]
    flows = [balls.gramian_flow(rate, weight, step) for rate in held]
    state, energy = arb_mat(4, 1), arb(0)
    for mode, acceleration in zip(witness["modes"], inputs, strict=True):
        transition, gramian = entry(mode, flows)
        state[3, 0] = arb(acceleration)
        energy += (state.transpose() * gramian * state)[0, 0]
        state = transition * state
    ratio = energy / arb(step * sum((each * each for each in inputs), fmpq(0)))
    require(ratio > 1, "the follower's acceleration is not shown to exceed the leader's")
    return {"amplification": at_least(ratio.sqrt())}


def prove_residual(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    P, gain = positive_matrix(witness["P_r"], 3, "P_r"), rational(witness["gamma_r"])
    require(gain > 0, "gamma_r is not positive")
    for mode in design.modes:
        holds = _dissipates(P, design.link(mode)[0], design.feedback(mode), gain)
        require(holds, f"the residual LMI fails in mode {mode + 1}")
    estimation = earlier["estimation_bound"]
    per_link, c_e = arb(gain) * ceiling(estimation["gain"]), estimation["c_e"]
    return {
        "gamma_r": at_most(gain),
        "link_propagation": at_most(per_link),
        "chain_propagation": at_most(per_link * len(design.followers)),
        "paper_link_propagation": at_most(arb(gain) * ceiling(c_e)) if is_usable(c_e) else None,
    }
