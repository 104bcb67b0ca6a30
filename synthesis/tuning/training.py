"""The batch that `tune` trains on.

Every scenario becomes a recorded attack and a recorded leader on one grid. They then share one
structure, so one compiled rollout serves attacks, noise, manoeuvres and offsets alike.
"""

import dataclasses
import enum
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.errors import InputError
from jaxplatoon.model.attack import RecordedAttack
from jaxplatoon.model.leader import Trace
from jaxplatoon.model.schedule import NEVER
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.choice import choose_path
from jaxplatoon.rollout.path import AbstractPath
from jaxplatoon.rollout.plan import stack_plans
from jaxplatoon.rollout.tabulated import Tabulated
from jaxplatoon.study.build import build
from jaxplatoon.study.build_scenario import leaf
from jaxplatoon.study.reader import Source
from jaxplatoon.study.sampling import sample_overrides
from synthesis.tuning import scenarios

DURATION = 40.0
KNOT = 0.1
KNOTS = np.round(np.arange(round(DURATION / KNOT) + 1) * KNOT, 9)
NOISY_MEMBERS = 4
MOST_WINDOWS = 6
STIFFNESS = 16.0
"""Tuned observers are faster than the one that the study starts with."""


class Role(enum.IntEnum):
    """`OWN` is the study's own leader with its own attacks."""

    ATTACK = 0
    NOISE = 1
    MANOEUVRE = 2
    OFFSET = 3
    OWN = 4


class TrainingSet(eqx.Module):
    """Attacks reach all links on the study's schedule, or some links on a random one.

    Each half is cut into groups, to give every device one. `batch` and `path` have a leading axis
    for the group.
    """

    batch: Batch
    path: AbstractPath
    roles: Bool[Array, "role group member"]


@dataclasses.dataclass(frozen=True)
class Member:
    """`study` gives the leader and the attacks, which are read from time `shift` on."""

    role: Role
    study: Study
    shift: float = 0.0


@eqx.filter_jit
def _sampled(signal: Any, times: Float[Array, " knot"]) -> Float[Array, "knot ..."]:
    return jax.vmap(signal.motion if hasattr(signal, "motion") else signal.sources)(times)


def _recorded(
    member: Member, random: np.random.Generator
) -> tuple[Float[np.ndarray, " knot"], Float[np.ndarray, "knot packet"]]:
    """The leader's speed, and the injection on the link that is attacked hardest."""
    study, times = member.study, KNOTS + member.shift
    speed = study.platoon.cruise_speed + np.asarray(_sampled(study.leader, times))[:, 1]
    if member.role == Role.NOISE:
        # White samples at this spacing have much the spectrum of the study's correlated noise.
        spec = study.source.spec  # pyright: ignore[reportAttributeAccessIssue]
        deviations = np.array(spec.noise.state + spec.auxiliary_noise)
        return speed, deviations * random.standard_normal((KNOTS.size, study.packet_size))
    injected = np.zeros((KNOTS.size, len(study.graph.links), study.packet_size))
    for attack in study.injections:
        injected += np.asarray(attack.weights).T @ np.asarray(_sampled(attack, times))
    return speed, injected[:, np.argmax(abs(injected).sum(axis=(0, 2)))]


def _windows(role: Role, study: Study) -> list[Member]:
    """The stretches of a run in which its leader accelerates most, or else the attacks' onset."""
    leader = study.leader
    if not isinstance(leader, Trace) or leader.time[-1] <= DURATION:
        signals = (leader, *study.attacks)
        first = min((float(each.start) for each in signals if hasattr(each, "start")), default=0.0)  # pyright: ignore[reportAttributeAccessIssue]
        return [Member(role, study, max(first - 2, 0.0))]
    shifts = np.arange(
        0, max(min(float(leader.time[-1]), study.run.duration) - DURATION / 2, 1), DURATION
    )
    effort = [
        np.sum(np.diff(np.interp(KNOTS + shift, leader.time, leader.speed)) ** 2)
        for shift in shifts
    ]
    return [
        Member(role, study, float(shift))
        for shift in shifts[np.argsort(effort)[::-1][:MOST_WINDOWS]]
    ]


def _groups(source: Source, quiet: Source, random: np.random.Generator) -> list[list[Member]]:
    spec = source.spec
    moves = [
        member
        for leader in scenarios.training_leaders(spec, random, DURATION)
        for member in _windows(
            Role.MANOEUVRE,
            build(
                quiet.changed(
                    {
                        "leader": leader,
                        "run.duration": leader.get("time", [DURATION])[-1] + DURATION,
                    }
                )
            ),
        )
    ]
    own = (
        [source.changed(sample_overrides(spec, index, 6)) for index in range(6)]
        if spec.vary
        else [source]
    )
    for each in own:
        study = build(each.changed({"noise.enabled": False, "initial": {}}))
        if spec.leader.kind != "cruise":
            moves += _windows(Role.OWN if spec.attacks else Role.MANOEUVRE, study)[
                : max(MOST_WINDOWS // len(own), 1)
            ]
        elif spec.attacks:
            moves += _windows(Role.ATTACK, study)
    offset = Member(Role.OFFSET, build(quiet.changed({"initial": scenarios.offsets(spec)})))
    noise = [Member(Role.NOISE, build(quiet))] * NOISY_MEMBERS
    groups = [[offset, *noise, *moves[4::2]], [*moves[:4], *moves[5::2]]]
    size = max(math.ceil((sum(map(len, groups)) + spec.tune.scenarios) / 2), *map(len, groups))
    for group in groups:
        for index in range(size + -size % 4 - len(group)):
            attacked = quiet.changed({"attacks": [scenarios.draw_attack(spec, index, random)]})
            group.append(Member(Role.ATTACK, build(attacked)))
    return groups


def quiet_source(source: Source) -> Source:
    """The platoon with its options, but with nothing happening to it."""
    calm = {
        "attacks": [],
        "leader": {"kind": "cruise"},
        "initial": {},
        "vary": {},
        "noise.enabled": False,
    }
    return source.changed(
        calm
        | {
            "tune.leaders": [],
            "run.method": "auto",
            "run.duration": DURATION,
            "run.output_step": KNOT,
        }
    )


def training_set(source: Source, random: np.random.Generator) -> TrainingSet:
    spec, quiet = source.spec, quiet_source(source)
    links = spec.links
    subset = scenarios.draw_links(spec, random)
    weights = [np.ones(len(links)), [list(link) in subset for link in links]]
    schedules = [{}, {"observer.dwells": "random"}]
    forgeries = build(source.changed({"noise.enabled": False})).forgeries
    groups, studies = _groups(source, quiet, random), []
    for group, weight, schedule in zip(groups, weights, schedules, strict=True):
        for index, member in enumerate(group):
            varied = sample_overrides(spec, len(studies))
            varied = {
                key: value
                for key, value in varied.items()
                if not key.startswith(("attacks.", "leader.", "initial.", "run."))
            }
            # Losses differ by member; schedules need not, and sharing them keeps the fast path.
            seed = {"run.seed": spec.run.seed + 1 + index * (spec.active_radio is not None)}
            frame = build(quiet.changed(varied | schedule | seed))
            studies.append(_member_study(frame, member, leaf([weight]), forgeries, random))
    try:
        whole = stack(studies)
    except InputError:
        raise InputError(
            "vary: `tune` cannot train on keys that change a study's size or options."
        ) from None
    size = len(groups[0])
    count = 2 * max(cut for cut in range(1, max(jax.device_count() // 2, 1) + 1) if size % cut == 0)
    roles = np.reshape([member.role for group in groups for member in group], (count, -1))
    batch = _regrouped(whole, count)
    masks: Any = roles == np.arange(len(Role))[:, None, None]
    return TrainingSet(batch, _paths(batch, count), masks)


def _member_study(
    frame: Study, member: Member, weights: Array, forgeries: tuple, random: np.random.Generator
) -> Study:
    speed, injected = _recorded(member, random)
    attack = RecordedAttack(weights, leaf(0.0), leaf(NEVER), leaf(KNOTS), leaf(injected[:, None]))
    active = bool(member.study.forgeries)
    shifted = [
        dataclasses.replace(
            each,
            targets=leaf(each.targets * active),
            start=leaf(each.start - member.shift),
            end=leaf(each.end - member.shift),
        )
        for each in (member.study.forgeries or forgeries)
    ]
    stiffness = max(frame.run.stiffness, STIFFNESS)
    return dataclasses.replace(
        frame,
        platoon=dataclasses.replace(frame.platoon, cruise_speed=leaf(speed[0])),
        leader=Trace(leaf(KNOTS), leaf(speed)),
        attacks=(attack, *shifted),
        initial=member.study.initial,
        run=dataclasses.replace(
            frame.run,
            stiffness=stiffness,
            step=0.8 / stiffness,
            lookback=max(frame.run.lookback, member.study.run.lookback),
        ),
    )


def _regrouped(whole: Batch, groups: int) -> Batch:
    """With a leading axis for the group. A leaf stays varied only if it varies within one."""
    leaves, structure = jax.tree.flatten(whole.study)
    split = [
        leaf.reshape(groups, whole.size // groups, *leaf.shape[1:])
        if varied
        else np.stack([leaf[None]] * groups)
        for leaf, varied in zip(leaves, whole.varied, strict=True)
    ]
    flags = tuple(
        not np.array_equal(leaf, np.broadcast_to(leaf[:, :1], leaf.shape), equal_nan=True)
        for leaf in split
    )
    leaves = [leaf if varied else leaf[:, 0] for leaf, varied in zip(split, flags, strict=True)]
    return Batch(jax.tree.unflatten(structure, leaves), flags, whole.size // groups)


def _paths(batch: Batch, groups: int) -> AbstractPath:
    each = [jax.tree.map(lambda leaf, group=group: leaf[group], batch) for group in range(groups)]
    paths = [choose_path(group, "auto") for group in each]
    plans = [path.plan for path in paths if isinstance(path, Tabulated)]
    if len(plans) == groups:
        return Tabulated(stack_plans(plans))
    other = next(path for path in paths if not isinstance(path, Tabulated))
    return jax.tree.map(lambda leaf: np.stack([leaf] * groups), other)
