"""The runs that `tune` trains on, each as a leader's speed and an injection on a common grid."""

import dataclasses
import enum
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.events import AbstractEvent
from jaxplatoon.model.leader import Trace
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.sampling import sample_overrides
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tables import StudySpec
from synthesis import scenarios

DURATION, KNOT = 40.0, 0.1
KNOTS = np.round(np.arange(round(DURATION / KNOT) + 1) * KNOT, 9)
NOISY_MEMBERS = 4
OWN_MEMBERS = 6
"""At most this many come from the study's own scenario, or from one long trace."""


class Role(enum.IntEnum):
    """`OWN` is the study's own leader with its own attacks.

    The last two are the paper's attacks. They serve a budget only, and the objective ignores them.
    """

    ATTACK = 0
    NOISE = 1
    MANOEUVRE = 2
    OFFSET = 3
    OWN = 4
    LOW_FREQUENCY = 5
    RAMP = 6


@eqx.filter_jit
def _sampled(signal: Any, times: Float[Array, " knot"]) -> Float[Array, "knot ..."]:
    return jax.vmap(signal.motion if hasattr(signal, "motion") else signal.sources)(times)


@dataclasses.dataclass(frozen=True)
class Member:
    """`study` gives the leader and the attacks, which are read from time `shift` on."""

    role: Role
    study: Study
    shift: float = 0.0
    meets_events: bool = False

    def events(self) -> tuple[AbstractEvent, ...]:
        """The study's, as times and places count from the `shift`."""
        leader, platoon = self.study.leader, self.study.platoon
        driven = _sampled(leader, leaf([self.shift]))[0, 0] + platoon.cruise_speed * self.shift
        shifts = dict.fromkeys(("start", "end", "braking_start"), self.shift) | {"position": driven}
        return tuple(
            dataclasses.replace(
                x, **{k: leaf(vars(x)[k] - shifts[k]) for k in shifts if k in vars(x)}
            )
            for x in self.study.events
        )

    def speed(self) -> Float[np.ndarray, " knot"]:
        leader, times = self.study.leader, KNOTS + self.shift
        if isinstance(leader, Trace):
            return np.interp(times, leader.time, leader.speed)
        change = np.asarray(_sampled(leader, leaf(times)))[:, 1]
        return change + float(self.study.platoon.cruise_speed)

    def injection(
        self, spec: StudySpec, random: np.random.Generator
    ) -> Float[np.ndarray, "knot packet"]:
        """What the link that is attacked hardest carries."""
        study = self.study
        if self.role == Role.NOISE:
            # White samples at this spacing have much the spectrum of the default correlated noise.
            deviations = np.array(spec.noise.state + spec.auxiliary_noise)
            return deviations * random.standard_normal((KNOTS.size, study.packet_size))
        injected = np.zeros((KNOTS.size, len(study.graph.links), study.packet_size))
        for attack in study.injections:
            sources = np.asarray(_sampled(attack, leaf(KNOTS + self.shift)))
            injected += np.asarray(attack.weights).T @ sources
        return injected[:, np.argmax(abs(injected).sum(axis=(0, 2)))]


def _windows(role: Role, study: Study) -> list[Member]:
    """The stretches of a long trace that accelerate most; of any other run, the first event."""
    leader = study.leader
    if not isinstance(leader, Trace) or leader.time[-1] <= DURATION:
        first = min(float(getattr(each, "start", math.inf)) for each in (leader, *study.attacks))
        is_timed = math.isfinite(first) and not isinstance(leader, Trace)
        return [Member(role, study, max(first - 2, 0.0) if is_timed else 0.0)]
    end = min(float(leader.time[-1]), study.run.duration)
    windows = [
        Member(role, study, float(shift))
        for shift in np.arange(0, max(end - DURATION / 2, 1), DURATION)
    ]
    return sorted(windows, key=lambda window: -np.sum(np.diff(window.speed()) ** 2))[:OWN_MEMBERS]


def _manoeuvres(spec: StudySpec, quiet: Source, random: np.random.Generator) -> list[Member]:
    members = []
    for leader in scenarios.training_leaders(spec, random, DURATION):
        duration = max([DURATION, *leader.get("time", [])])
        study = build(quiet.changed({"leader": leader, "run.duration": duration}))
        members += _windows(Role.MANOEUVRE, study)
    return members


def _own_scenario(source: Source) -> list[Member]:
    spec, members = source.spec, []
    is_attacked = bool(spec.attacks)
    if spec.events:
        study = build(source.changed({"noise.enabled": False, "initial": {}}))
        first = min(each.start for each in spec.events)
        members.append(Member(Role.OWN, study, max(first - 2, 0.0), meets_events=True))
    if spec.leader.kind == "cruise" and not is_attacked:
        return members
    role = (
        Role.ATTACK if spec.leader.kind == "cruise" else Role.OWN if is_attacked else Role.MANOEUVRE
    )
    for index in range(OWN_MEMBERS if spec.vary else 1):
        changes = sample_overrides(spec, index, OWN_MEMBERS) | {
            "noise.enabled": False,
            "initial": {},
        }
        windows = _windows(role, build(source.changed(changes)))
        members += [windows[index % len(windows)]] if spec.vary else windows
    return members


def halves_of(source: Source, quiet: Source, random: np.random.Generator) -> list[list[Member]]:
    """Two lists of one length. The budgets are measured on the first; drawn attacks fill both."""
    spec = source.spec
    offset = Member(Role.OFFSET, build(quiet.changed({"initial": scenarios.offsets(spec)})))
    noise = [Member(Role.NOISE, build(quiet))] * NOISY_MEMBERS
    published = [
        _windows(role, build(quiet.changed({"attacks": [attack]})))[0]
        for role, attack in zip(
            (Role.LOW_FREQUENCY, Role.RAMP), scenarios.published_attacks(spec)[0], strict=True
        )
    ]
    scenario = _own_scenario(source)
    halves = [
        [offset, *noise, *published, *scenario[::2]],
        [*_manoeuvres(spec, quiet, random), *scenario[1::2]],
    ]
    size = max(math.ceil((sum(map(len, halves)) + spec.tune.scenarios) / 2), *map(len, halves))
    for half in halves:
        for index in range(size + -size % 4 - len(half)):
            attacked = quiet.changed({"attacks": [scenarios.draw_attack(spec, index, random)]})
            half.append(Member(Role.ATTACK, build(attacked)))
    return halves
