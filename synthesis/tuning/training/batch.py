"""The batch that `tune` trains on.

Every scenario becomes a recorded attack and a recorded leader on one grid. They then share one
structure, so one compiled rollout serves attacks, noise, manoeuvres and offsets alike.
"""

import dataclasses
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.errors import InputError
from jaxplatoon.model.attack import RecordedAttack
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.leader import Trace
from jaxplatoon.model.schedule import NEVER
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.integrators.base import Plan
from jaxplatoon.rollout.integrators.selection import Choice, named
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.parts import own_metrics
from jaxplatoon.study.build.sampling import sample_overrides
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tables import RunSpec, StudySpec
from synthesis import scenarios
from synthesis.tuning.training.members import DURATION, KNOT, KNOTS, Member, Role, halves_of

SCENARIO_KEYS = ("attacks.", "leader.", "initial.", "run.", "events.")
"""These keys of `[vary]` reach the study's own scenario only. The others reach every member."""
TOLERANCE = 1e-6
"""Of an adaptive integrator in training. A gradient needs few digits."""


class TrainingSet(eqx.Module):
    """Attacks reach all links on the study's schedule, or some links on a random one.

    Each half is a group, whose members share their steps. `batch` and `choice` have a leading axis
    for the group. `weights` are those that the study gives to a user's own metrics.
    """

    batch: Batch
    choice: Choice
    roles: Bool[Array, "role group member"]
    weights: dict[str, float]


def training_set(source: Source, random: np.random.Generator) -> TrainingSet:
    spec, quiet = source.spec, scenarios.quiet(source, DURATION, KNOT)
    subset = scenarios.draw_links(spec, random)
    weights = [np.ones(len(spec.links)), [list(link) in subset for link in spec.links]]
    halves, studies = halves_of(source, quiet, random), []
    # A user's own parts may be faster than the built-in ones.
    law_run = refined(Batch.of(build(quiet))).study.run
    stiffness = max(law_run.stiffness, scenarios.TUNED_STIFFNESS)
    forgeries = max((member.study.forgeries for half in halves for member in half), key=len)
    for half, weight, schedule in zip(
        halves, weights, [{}, {"observer.dwells": "random"}], strict=True
    ):
        for index, member in enumerate(half):
            drawn = sample_overrides(spec, len(studies), sum(map(len, halves)))
            varied = {key: x for key, x in drawn.items() if not key.startswith(SCENARIO_KEYS)}
            # Losses differ by member; schedules need not, and sharing them keeps the fast path.
            seed = {"run.seed": spec.run.seed + 1 + index * (spec.active_radio is not None)}
            injected = member.injection(spec, random)[:, None]
            frame = build(quiet.changed(varied | schedule | seed))
            frame = dataclasses.replace(frame, run=_training_run(frame.run, spec, stiffness))
            studies.append(_member_study(frame, member, leaf([weight]), leaf(injected), forgeries))
    try:
        whole = stack(studies)
    except InputError:
        raise InputError(
            "vary: `tune` cannot train on keys that change sizes or options."
        ) from None
    count = len(halves)
    roles = np.reshape([member.role for half in halves for member in half], (count, -1))
    batch = _regrouped(whole, count)
    metrics = zip(own_metrics(source), spec.metrics or [], strict=True)
    return TrainingSet(
        batch,
        _choice(batch, count, spec.run.method),
        leaf([roles == role for role in Role], bool),
        {name: table.weight for name, table in metrics if table.weight},
    )


def _training_run(run: Run, spec: StudySpec, stiffness: float) -> Run:
    """Longer steps and a looser tolerance than a simulation's, unless the study sets the latter."""
    is_set = spec.run.tolerance != RunSpec().tolerance
    return dataclasses.replace(
        run,
        stiffness=max(run.stiffness, stiffness),
        step=scenarios.STEP_REACH / stiffness,
        tolerance=spec.run.tolerance if is_set else TOLERANCE,
    )


def _member_study(
    frame: Study,
    member: Member,
    weights: Float[Array, "1 link"],
    injected: Float[Array, "knot 1 packet"],
    forgeries: tuple[Forgery, ...],
) -> Study:
    """A member with no forgeries of its own gets idle ones, so that all have one structure."""
    speed, own = member.speed(), member.study.forgeries
    forged = [
        dataclasses.replace(
            each,
            targets=leaf(each.targets * bool(own)),
            start=leaf(each.start - member.shift),
            end=leaf(each.end - member.shift),
        )
        for each in own or forgeries
    ]
    lookback = max(frame.run.lookback, member.study.run.lookback)
    return dataclasses.replace(
        frame,
        platoon=dataclasses.replace(frame.platoon, cruise_speed=leaf(speed[0])),
        leader=Trace(leaf(KNOTS), leaf(speed)),
        attacks=(RecordedAttack(weights, leaf(0.0), leaf(NEVER), leaf(KNOTS), injected), *forged),
        initial=member.study.initial,
        events=member.events() if member.meets_events else frame.events,
        run=dataclasses.replace(frame.run, lookback=lookback),
    )


def _regrouped(whole: Batch, groups: int) -> Batch:
    """With a leading axis for the group. A leaf stays varied only if it varies within one."""

    def split(leaf: Any, varied: bool) -> tuple[Any, bool]:
        if not varied:
            return np.stack([leaf] * groups) if eqx.is_array(leaf) else leaf, False
        leaf = leaf.reshape(groups, whole.size // groups, *leaf.shape[1:])
        is_shared = np.array_equal(leaf, np.broadcast_to(leaf[:, :1], leaf.shape), equal_nan=True)
        return leaf[:, 0] if is_shared else leaf, not is_shared

    leaves, structure = jax.tree.flatten(whole.study)
    leaves, flags = zip(*map(split, leaves, whole.varied), strict=True)
    return Batch(jax.tree.unflatten(structure, leaves), flags, whole.size // groups)


def _choice(batch: Batch, groups: int, method: str) -> Choice:
    """The study's integrator, unless it cannot run such a batch as this."""
    arrays, others = eqx.partition(batch, eqx.is_array)
    each = [eqx.combine(jax.tree.map(itemgetter(k), arrays), others) for k in range(groups)]
    integrator = named(method if named(method).refusal(each[0]) is None else "auto")
    return Choice(integrator, Plan.stacked([integrator.plan(group) for group in each]))
