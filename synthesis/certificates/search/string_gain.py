"""Witnesses for `string_gain`, or a wave that the platoon as studied amplifies."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from synthesis.certificates.checker import balls, frozen_gain, string_gain
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, rational
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search import frequency, mean_square, sdp, storage, studied
from synthesis.certificates.search.finding import Finding, proof, unknown
from synthesis.certificates.search.linear_law import law_of
from synthesis.certificates.search.response import Delays
from synthesis.certificates.search.studied import Case, Responses
from synthesis.certificates.search.system import System

JERK_WEIGHT = 1.0
"""In s^2. The bound for sampled packets hardly depends on it."""
REPLAY_RATE = 200.0
"""In Hz. A radio this fast stands in for a constant age of packets."""


def _holds(links: list[frozen_gain.Link], gain: float) -> bool:
    with contextlib.suppress(Rejected), balls.precision():
        for link in dict.fromkeys(links):
            frozen_gain.require_gain(link, rational(gain))
        return True
    return False


def _ceiling(links: list[frozen_gain.Link], peak: float) -> float | None:
    """The first of some gains just above a sweep's `peak` that the enclosures prove."""
    gains = (math.ceil(max(peak, 1) * (1 + slack) * 1e5) / 1e5 for slack in (3e-5, 5e-4, 2e-2))
    return next((gain for gain in gains if _holds(links, gain)), None) if peak < 1e6 else None


def _leader_gain(design: Design, with_jerk: bool) -> float | None:
    links = frozen_gain.leader_links(design, with_jerk=with_jerk)
    if _holds(links, 1.0):
        return 1.0

    def attempt(logarithm: float) -> float | None:
        gain = sdp.decimals(math.exp(logarithm), 4)
        return gain if _holds(links, gain) else None

    found = sdp.bisect(attempt, 4.0, 0.0, 11)
    return found and found[1]


def _proof(design: Design, frozen: float) -> Finding:
    spec = design.spec
    witness: Witness = {"frozen": frozen}
    if not string_gain.is_time_invariant(design):
        witness["switched"] = storage.find_switched(design)
    if spec.active_radio and not spec.is_baseline:
        witness["sampled"] = storage.find_switched(design, JERK_WEIGHT)
    if string_gain.has_mean_square(design):
        witness["mean_square"] = mean_square.find(design)
    if spec.controller.law == "ploeg":
        witness |= {name: _leader_gain(design, x) for name, x in string_gain.LEADER_GAINS.items()}
    return proof({name: part for name, part in witness.items() if part})


def _replay(design: Design, responses: Responses, case: Case, omega: float) -> dict[str, Any]:
    """Every follower has the case's lag, but for the one that Ploeg's law follows."""
    spec, radio, is_ploeg = design.spec, design.spec.active_radio, responses.law == "ploeg"
    followers = 2 if is_ploeg else min(spec.platoon.followers, 3)
    lags = dict.fromkeys(range(followers), case.lag) | ({0: case.lag_ahead} if is_ploeg else {})
    settling = max(frequency.settling_time(design, case.mode, lag) for lag in lags.values())
    replay = frequency.frozen_replay(design, case.mode, lags) | {
        "platoon.followers": followers,
        "platoon.predecessors": 1,
        "leader": {"kind": "sine", "amplitude": 1.0, "omega": omega},
        "run.duration": float(min(math.ceil(max(60, 2 * settling) + 20 * math.pi / omega), 3000)),
    }
    if radio is None or responses.law == "acc":
        return replay
    held = responses.transfer(case, np.array([omega]), Delays.of(spec).ages())
    if held.gain(spec.platoon.headway)[0] > 1.001 + spec.string_tolerance:
        return replay | {"radio": {"rate": radio.rate, "delay": radio.delay}}
    rate = max(REPLAY_RATE, radio.rate)
    delay = sdp.decimals(max(float(case.age) - 0.5 / rate, 0.0))
    return replay | {"radio": {"rate": rate, "delay": delay}, "controller.defence": "none"}


def _amplified(
    design: Design, responses: Responses, case: Case, omega: float, ceiling: float | None
) -> Finding:
    shortest, spec = studied.shortest_headway(design.spec), design.spec
    advice = "Run `tune`" if not spec.is_baseline else "Change kp or kd"
    if spec.platoon.headway < shortest < math.inf:
        advice = (
            f"Raise the headway to {math.ceil(shortest * 1001) / 1000:g} s, or change the gains"
        )
    age = f" and packets of a constant age of {float(case.age):g} s" if case.age else ""
    replay, radio = _replay(design, responses, case, omega), spec.active_radio
    if radio and replay.get("radio", {}).get("rate", radio.rate) != radio.rate:
        advice += (
            ". The claim is for every constant age that a packet can have. With the study's own "
            "radio the age varies, and its mean is kinder, so the replay uses a faster radio"
        )
    is_alone = responses.law == "ploeg" and spec.platoon.followers == 1
    who = f"follower {case.follower + 1}" + ", put behind a vehicle like itself," * is_alone
    witness = {"mode": case.mode + 1, "follower": case.follower + 1, "frequency": omega}
    witness |= {name: str(getattr(case, name)) for name in ("lag", "lag_ahead", "age")}
    return Finding(
        "refuted",
        f"In mode {case.mode + 1}, with a lag of {float(case.lag):g} s{age}, {who} "
        f"multiplies a wave of {omega:.4g} rad/s by $amplification. {advice}.",
        witness | ({"frozen": ceiling} if ceiling else {}),
        replay,
    )


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    design, spec = system.design, system.design.spec
    if unstable := frequency.instability(design):
        yield unstable
    links = frozen_gain.links(design)
    if _holds(links, 1.0):
        yield _proof(design, 1.0)
        return
    responses = Responses(spec, law_of(spec), points=5)
    peak, case, omega = responses.peak()
    ceiling, accepted = _ceiling(links, peak), string_gain.accepted_gain(design)
    if ceiling and rational(ceiling) <= accepted:
        yield _proof(design, ceiling)
    if peak > float(accepted):
        yield _amplified(design, responses, case, sdp.decimals(omega, 9), ceiling)
    yield unknown(
        f"A sweep finds a frozen gain of {max(peak, 1):.6g}, which is too near to the limit to be "
        "proved or refuted. Raise the headway a little, or certify.string_tolerance."
    )
