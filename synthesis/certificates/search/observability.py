"""Proposition 1 needs no solver; its failure may come with an attack that stays hidden."""

from collections.abc import Iterator

from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.observability import broken_condition, hidden_projector
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.system import System


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    design, hidden = system.design, []
    for channel in design.channels:
        # The hidden state nearest to each unit attack. All are zero if no attack is hidden.
        states = (hidden_projector(channel) * channel.attack_rates).transpose().tolist()
        state = max(states, key=lambda each: sum(x * x for x in each))
        hidden.append([x / (max(map(abs, state)) or 1) for x in state])
    broken = broken_condition(design)
    if any(map(any, hidden)):
        # Channels are joined into [z, y^a, x^a]. The constant attack in it is never found.
        state = [float(part[k]) for k in range(len(hidden[0])) for part in hidden]
        outputs = design.spec.auxiliary_outputs
        attack = {"kind": "constant", "state": state[-3:], "auxiliary": state[-3 - outputs : -3]}
        yield Finding(
            "refuted",
            f"{broken} As it is, some attack never shows in the auxiliary output.",
            {"hidden": [[str(x) for x in part] for part in hidden]},
            {"attacks": [attack], "run.duration": 60.0},
        )
    yield proof()
    if broken:
        yield unknown(broken)
