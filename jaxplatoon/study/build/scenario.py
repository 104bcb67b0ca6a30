"""Leaders, events and attacks, from their tables to modules."""

import math
from typing import Any, cast

import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.attack import (
    AbstractInjection,
    ConstantAttack,
    RampAttack,
    RecordedAttack,
    SineAttack,
)
from jaxplatoon.model.events import AbstractEvent, CutIn, CutOut, Obstacle, Restart, SensorOutage
from jaxplatoon.model.forgery import Forgery, Freeze, Impersonate, Overwrite, Replay, Rescale, Scale
from jaxplatoon.model.leader import AbstractLeader, Brake, Cruise, SineLeader, Trace
from jaxplatoon.model.schedule import NEVER
from jaxplatoon.study.build.draws import Stream, generator, link_mask
from jaxplatoon.study.schema.consistency import packet_columns, split_column
from jaxplatoon.study.schema.events import EventSpec
from jaxplatoon.study.schema.scenario import AttackSpec, ForgerySpec, LeaderSpec, RecordedAttackSpec
from jaxplatoon.study.schema.tables import StudySpec


def leaf(value: Any, dtype: type = float) -> Array:
    """A NumPy array: it keeps every digit of the file, whatever precision JAX is set to."""
    return cast(Array, np.asarray(value, dtype))


def build_leader(leader: LeaderSpec) -> AbstractLeader:
    match leader.kind:
        case "cruise":
            return Cruise()
        case "sine":
            return SineLeader(leaf(leader.amplitude), leaf(leader.omega), leaf(leader.start))
        case "brake":
            numbers = (leader.start, leader.deceleration, leader.speed_drop, leader.rise)
            return Brake(*map(leaf, numbers))
        case "trace":
            return Trace(leaf(leader.time), leaf(leader.speed))


def build_event(event: EventSpec) -> AbstractEvent:
    start, end = leaf(event.start), leaf(getattr(event, "end", None) or NEVER)
    match event.kind:
        case "cut_in":
            numbers = map(
                leaf, (event.gap, event.speed, event.deceleration, event.braking_start or 0.0)
            )
            return CutIn(start, end, leaf(event.follower, int), *numbers)
        case "cut_out":
            return CutOut(start, leaf(event.vehicle, int))
        case "obstacle":
            return Obstacle(start, leaf(event.position))
        case "sensor_outage":
            return SensorOutage(start, end, leaf(event.follower, int))
        case "restart":
            return Restart(start, leaf(event.follower, int))


def build_attack(spec: StudySpec, index: int) -> AbstractInjection | Forgery:
    attack: AttackSpec = spec.attacks[index]
    assert attack.kind != "own"
    targets = link_mask(spec, attack.links)
    start, end = leaf(attack.start), leaf(NEVER if attack.end is None else attack.end)
    if isinstance(attack, ForgerySpec):
        return _forgery(spec, attack, leaf(targets), start, end)
    receivers = np.array([receiver for receiver, _ in spec.links])
    weights = targets * (1 + attack.link_growth * (receivers - 1))
    insider = bool(attack.insider)
    if attack.kind == "recorded":
        reach, samples = _recorded_sources(spec, attack)
        return RecordedAttack(
            leaf(reach * weights), start, end, leaf(attack.time), leaf(samples), insider=insider
        )
    auxiliary = leaf(attack.auxiliary or np.zeros(spec.auxiliary_outputs))
    shared: dict[str, Any] = {
        "weights": leaf(weights[None]),
        "start": start,
        "end": end,
        "rise": leaf(getattr(attack, "rise", 0.0)),
        "onset": getattr(attack, "onset", "quintic"),
        "auxiliary": auxiliary,
        "insider": insider,
    }
    match attack.kind:
        case "sine":
            return SineAttack(amplitude=leaf(attack.amplitude), omega=leaf(attack.omega), **shared)
        case "ramp":
            return RampAttack(slope=leaf(attack.slope), **shared)
        case "constant" | "step":
            return ConstantAttack(state=leaf(attack.state), **shared)
        case "random":
            time = attack.period * np.arange(math.ceil(spec.duration / attack.period) + 1)
            size = np.concatenate([attack.state, auxiliary])
            random = generator(spec.run.seed, Stream.ATTACK, index)
            draws, least = (
                random.uniform(-1, 1, (time.size, targets.sum(), size.size)),
                attack.least,
            )
            samples = size * (np.sign(draws) * least + (1 - least) * draws if least else draws)
            each = (np.flatnonzero(targets)[:, None] == np.arange(targets.size)) * weights
            return RecordedAttack(
                leaf(each), start, end, leaf(time), leaf(samples), held=True, insider=insider
            )


def _forgery(
    spec: StudySpec,
    attack: ForgerySpec,
    targets: Float[Array, " link"],
    start: Float[Array, ""],
    end: Float[Array, ""],
) -> Forgery:
    match attack.kind:
        case "freeze":
            return Freeze(targets, start, end)
        case "replay":
            return Replay(targets, start, end, leaf(attack.delay))
        case "scale":
            above = 0.0 if attack.when == "accelerating" else -NEVER
            return Scale(targets, start, end, leaf(attack.factor), leaf(above))
        case "rescale":
            return Rescale(targets, start, end, leaf(attack.factor), leaf(attack.rise))
        case "overwrite":
            values = (x if x is None else leaf(x) for x in (attack.speed, attack.acceleration))
            return Overwrite(targets, start, end, *values)
        case "impersonate":
            senders = np.array([sender for _, sender in spec.links])
            # The nearest sender ahead. The leader has none, and copies its own first link.
            copied = np.where(senders < senders[:, None], senders, -1).argmax(axis=1)
            return Impersonate(targets, start, end, leaf(copied, int))


def _recorded_sources(
    spec: StudySpec, attack: RecordedAttackSpec
) -> tuple[Float[np.ndarray, "source link"], Float[np.ndarray, "knot source packet"]]:
    """One source for each link that has columns of its own, and one for the shared columns."""
    components, links = packet_columns(spec), spec.links
    sources: dict[tuple[int, int] | None, np.ndarray] = {}
    for name, values in attack.columns.items():
        component, link = split_column(name)
        samples = sources.setdefault(link, np.zeros((len(attack.time), len(components))))
        samples[:, components.index(component)] = values
    reach = np.array([[source in (None, link) for link in links] for source in sources], float)
    return reach, np.stack(list(sources.values()), axis=1)
