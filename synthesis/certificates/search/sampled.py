"""A loop that holds its commands needs no search for a proof. A refutation tries the corners."""

import contextlib
import itertools
from collections.abc import Iterator

from synthesis.certificates.checker import loops, sampled
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.search.finding import Finding, proof
from synthesis.certificates.search.frequency import candidates, frozen_replay
from synthesis.certificates.search.system import System


def _instability(design: Design) -> Finding | None:
    spec = design.spec
    shares, delays = (dict.fromkeys(each[::-1]) for each in sampled.ranges(design))
    assert spec.active_sensor is not None
    rate = spec.active_sensor.rate
    for (mode, follower, lag), share, delay in itertools.product(
        candidates(design), shares, delays
    ):
        box = sampled.HeldLoop(
            loops.loop_of(design, mode, follower, (lag, lag)), (share, share), (delay, delay)
        )
        with contextlib.suppress(Rejected):
            if sampled.is_stable(design, box):
                continue
            place = {"mode": mode + 1, "follower": follower + 1}
            replay = frozen_replay(design, mode, {follower: lag}) | {
                "vehicles.actuator_delay": float(delay),
                "vehicles.gain": spec.powertrain_gain * float(share),
                "sensor": {"rate": rate, "delay": spec.active_sensor.delay},
                "controller.sampled": True,
                "initial.position": [0.0] * follower + [0.1],
                "run.duration": 60.0,
            }
            return Finding(
                "refuted",
                f"With each command held for {1 / rate:g} s, follower {follower + 1} is unstable "
                f"in mode {mode + 1}, at a lag of {float(lag):g} s and an actuator delay of "
                f"{float(delay):g} s. Lower the gains, raise sensor.rate, or run `tune`.",
                place | {"lag": str(lag), "share": str(share), "delay": str(delay)},
                replay if spec.controller.sampled or not spec.is_baseline else {},
            )
    return None


def find(system: System, proved: dict[str, Figures]) -> Iterator[Finding]:
    yield proof()
    if finding := _instability(system.design):
        yield finding
