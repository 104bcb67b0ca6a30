"""Steps that end on every event: a regular grid, with the switches and breakpoints merged in.

Events whose times are known, and shared by the batch, are merged ahead of the run. The others
*move*: they are merged as the run goes, so each member has its own, and their gradients flow
through the lengths of the steps. The gradient in an event's time is the jump in the vector field
there, so two events must not coincide. Each moving source therefore runs on a clock of its own,
skewed by a few units in the last place, which picks one side of every tie.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import Var
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model.order import larger
from jaxplatoon.model.signal import AbstractSignal, entry
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.resolution import time_nudge

Event = tuple[str, ...]
"""The name of a source of times, and then of each delay that they pass through."""
Times = Float[Any, " event"]


def signals_of(study: Study) -> dict[str, AbstractSignal]:
    return {"leader": study.leader, **study.named_attacks(), **study.named_events()}


def delays_of(study: Study) -> dict[str, Any]:
    """By name. Each may follow those before it, and the sensor's counts backwards."""
    attacks = {
        f"{name}.delay": getattr(each, "delay")  # noqa: B009 (only a replay has one)
        for name, each in study.named_attacks().items()
        if getattr(each, "recalls", None) == "delay"
    }
    delays = {
        "sensor.delay": study.sensor and study.sensor.delay,
        "mode_delay": study.mode_delay,
        "radio.delay": study.radio and study.radio.delay,
        **attacks,
        **{each.name: each.delay for each in study.actuators()},
    }
    return {name: delay for name, delay in delays.items() if delay is not None}


def timing_leaves(signal: AbstractSignal, batch_axes: PyTree = None) -> list[int]:
    """The places, among a signal's leaves, of those that its knots depend on."""
    leaves, structure = jax.tree.flatten(signal)
    axes = jax.tree.leaves(batch_axes) or [0] * len(leaves)
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape[axis:], leaf.dtype) if eqx.is_array(leaf) else leaf
        for leaf, axis in zip(leaves, axes, strict=True)
    )
    return _read_by_knots(structure, shapes)


@functools.lru_cache(256)
def _read_by_knots(structure: Any, leaves: tuple) -> list[int]:
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)]

    def knots(*arrays: Array) -> Array:
        given = dict(zip(places, arrays, strict=True))
        return structure.unflatten([given.get(k, leaf) for k, leaf in enumerate(leaves)]).knots()

    program = jax.make_jaxpr(knots)(*(leaves[place] for place in places)).jaxpr
    needed = {each for each in program.outvars if isinstance(each, Var)}
    for equation in reversed(program.eqns):
        if needed.intersection(equation.outvars):
            needed.update(each for each in equation.invars if isinstance(each, Var))
    return [place for place, each in zip(places, program.invars, strict=True) if each in needed]


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def timing_parts(batch: Batch) -> dict[str, tuple[list, list[bool]]]:
    """For each source and delay, the leaves that set its times, and whether each varies."""
    study, flags = batch.study, batch.flags()

    def listed(study: Study) -> dict[str, Any]:
        schedules = {"switching": study.switching, "auxiliary": study.auxiliary_switching}
        return {name: each.times for name, each in schedules.items()} | delays_of(study)

    varied = listed(flags)
    parts = {name: ([leaf], [varied[name]]) for name, leaf in listed(study).items()}
    for (name, signal), axes in zip(
        signals_of(study).items(), signals_of(flags).values(), strict=True
    ):
        places, leaves, axes = timing_leaves(signal, axes), *map(jax.tree.leaves, (signal, axes))
        parts[name] = [leaves[k] for k in places], [axes[k] for k in places]
    return parts


def moving_sources(batch: Batch) -> set[str]:
    """Those whose times differ within the batch, or are being traced by JAX."""
    parts = timing_parts(batch).items()
    return {name for name, (leaves, varied) in parts if any(varied) or is_traced(leaves)}


def ticks(period: float, end: float) -> Float[np.ndarray, " tick"]:
    return period * np.arange(math.floor(end / period + 1e-9) + 1)


def event_times(study: Study, event: Event) -> Times:
    (source, *passed), delays, end = event, delays_of(study), study.run.end
    match source:
        case "start":
            times = np.zeros(1)
        case "switching":
            times = study.switching.times.ravel()
        case "auxiliary":
            times = study.auxiliary_switching.times
        case "noise" | "radio" | "sensor":
            times = ticks(getattr(study, source).period, end)
        case _:
            times = signals_of(study)[source].knots()
    for name in passed:
        times = times - delays[name] if name == "sensor.delay" else times + delays[name]
    return times


def known_times(batch: Batch, events: Iterable[Event]) -> Float[np.ndarray, " event"]:
    """Of events that do not move."""
    shapes = batch.layout()
    shared = jax.tree.map(
        lambda leaf, shape, varied: (
            np.broadcast_to(np.zeros((), leaf.dtype), shape.shape) if varied else leaf
        ),
        batch.study,
        shapes,
        batch.flags(),
    )
    with jax.ensure_compile_time_eval():
        return np.concatenate([np.zeros(0), *(event_times(shared, each) for each in events)])


def continuous_events(study: Study) -> list[Event]:
    """Where the vector field of a loop with continuous links is not smooth, apart from noise."""
    late = [] if study.mode_delay is None else [("switching", "mode_delay")]
    return [("switching",), *late, ("auxiliary",), *((name,) for name in signals_of(study))]


def remembered_delays(study: Study) -> list[str]:
    """Those that need a signal's history. Packets and a safety filter's commands are kept whole."""
    replays = [] if study.radio else [x for x in delays_of(study) if x.startswith("attacks.")]
    return [*replays, *dict.fromkeys(x.name for x in study.actuators() if not x.is_held)]


def is_actuator(delay: str) -> bool:
    return delay.startswith("actuator_delay")


def all_events(study: Study) -> list[Event]:
    """Beside the grid, which holds the packets, the readings and the samples of noise.

    A jump in a command or a message comes back as an event when it leaves a delay.
    """
    delays, events = remembered_delays(study), continuous_events(study)
    if study.radio:
        # Attacks and the auxiliary mode act only through packets.
        events = [x for x in events if x[0] in ("switching", "leader", *study.named_events())]
        events.append(("radio", "radio.delay"))
    in_messages: list[Event] = [("start",), ("auxiliary",), ("leader",), ("switching",)]
    events += [(*each, name) for name in delays if not is_actuator(name) for each in in_messages]
    in_commands: list[Event] = [("start",), *(each for each in events if "auxiliary" not in each)]
    in_commands += [("noise",)] * bool(study.noise and not study.radio)
    events += [("sensor", "sensor.delay")] * bool(study.sensor)
    for name in filter(is_actuator, delays_of(study)):
        jumps = [("sensor",)] * bool(study.sensor) + in_commands * (name in delays)
        events += [(*each, name) for each in jumps]
    return events


def merged(
    nodes: Float[np.ndarray, " node"], times: Float[np.ndarray, " event"], slack: float
) -> Float[np.ndarray, " merged"]:
    """The nodes, and those times between the first and the last that lie on none of them."""
    times = np.unique(times[(times > nodes[0]) & (times < nodes[-1])])
    after = np.searchsorted(nodes, times)
    apart = np.minimum(nodes[after] - times, times - nodes[after - 1]) > slack
    times = times[apart]
    return np.union1d(nodes, times[np.diff(times, prepend=-np.inf) > slack])


def subdivided(nodes: Float[np.ndarray, " node"], longest: float) -> Float[np.ndarray, " fine"]:
    """With each interval cut evenly into parts of at most `longest`."""
    lengths = np.diff(nodes)
    counts = np.maximum(np.ceil(lengths / longest - 1e-6), 1).astype(int)
    owner = np.repeat(np.arange(lengths.size), counts)
    part = np.arange(owner.size) - (np.cumsum(counts) - counts)[owner]
    return np.append(nodes[owner] + lengths[owner] * part / counts[owner], nodes[-1])


class Step(eqx.Module):
    """`sample` is the output sample at its start, or -1. The last steps of a run have no length."""

    start: Float[Array, "*step"]
    length: Float[Array, "*step"]
    sample: Int[Array, "*step"]

    def inside(self, share: Float[Array, ""] | float, nudge: float) -> Float[Array, ""]:
        """The time at that share of it. Inputs may jump at its ends, which move in by `nudge`."""
        return self.start + larger(share * self.length + (1 - 2 * share) * nudge, nudge)


class Cursor(eqx.Module):
    """Where a run stands: its time and sample, and the next node and moving event."""

    time: Float[Array, ""]
    sample: Int[Array, ""]
    node: Int[Array, ""]
    event: Int[Array, ""]

    @staticmethod
    def at_start() -> "Cursor":
        return Cursor(jnp.zeros(()), jnp.array(0), jnp.array(1), jnp.array(0))


class Timeline(eqx.Module):
    """The nodes that are known ahead, and the events that are still to be merged in.

    Attributes:
        samples: the output sample at each node, or -1.
        skews: of each moving source's clock.
        settled: how long after a time all the events that tie with it have passed.
    """

    nodes: Float[np.ndarray, " node"]
    samples: Int[np.ndarray, " node"]
    moving: tuple[Event, ...] = eqx.field(static=True)
    skews: tuple[tuple[str, float], ...] = eqx.field(static=True)
    settled: float = eqx.field(static=True)

    @staticmethod
    def of(batch: Batch, longest: float) -> "Timeline":
        """With steps of at most `longest`."""
        study, moving, events = batch.study, moving_sources(batch), all_events(batch.study)
        run, nudge = study.run, time_nudge(study.run)
        periods = [each.period for each in (study.radio or study.noise, study.sensor) if each]
        grid = outputs = run.output_times()
        for period in periods:
            grid = merged(grid, ticks(period, run.end), nudge / 2)
        grid = subdivided(grid, longest)
        known = known_times(batch, (each for each in events if moving.isdisjoint(each)))
        nodes = merged(grid, known, nudge / 2)
        # Coarse padding lets similar studies share one compiled program.
        extra = nodes.size - grid.size
        spare = -extra % 2 ** max(extra.bit_length() - 3, 3) if extra else 0
        skews, samples = _skews(study), np.full(nodes.size + spare + 1, -1)
        samples[np.searchsorted(nodes, outputs)] = np.arange(outputs.size)
        return Timeline(
            np.pad(nodes, (0, spare + 1), "edge"),
            samples,
            tuple(each for each in events if not moving.isdisjoint(each)),
            tuple((name, skew) for name, skew in skews.items() if name in moving),
            2 * max(skews.values()) * bool(moving) + nudge,
        )

    @staticmethod
    def stacked(timelines: Sequence["Timeline"]) -> "Timeline":
        """Of runs that differ only in their known times, padded alike, with a leading axis."""
        size = max(each.nodes.size for each in timelines)
        nodes = [np.pad(each.nodes, (0, size - each.nodes.size), "edge") for each in timelines]
        samples = [np.pad(x.samples, (0, size - x.samples.size), "edge") for x in timelines]
        return dataclasses.replace(timelines[0], nodes=np.stack(nodes), samples=np.stack(samples))

    def moving_times(self, study: Study) -> Times:
        """Sorted, skewed, and within the run."""
        skews, end = dict(self.skews), study.run.end
        each = [
            event_times(study, event) + sum(skews.get(name, 0.0) for name in event)
            for event in self.moving
        ]
        times = jnp.concatenate([jnp.zeros(0), *each])
        if self.moving != (("auxiliary",),):  # which is in order already
            times = jnp.sort(times)
        return jnp.where(times < 0, 0.0, jnp.where(times >= end, end, times))

    def advance(self, cursor: Cursor, events: Times) -> tuple[Cursor, Step]:
        """`events` are the moving times. A node goes before an event that ties with it."""
        end, sample = entry((self.nodes, self.samples), cursor.node)
        following = Cursor(end, sample, cursor.node + 1, cursor.event)
        if events.size:
            event = Cursor(
                entry(events, cursor.event), jnp.array(-1), cursor.node, cursor.event + 1
            )
            is_event = (event.time < end) & (cursor.event < events.size)
            following = jax.tree.map(functools.partial(jnp.where, is_event), event, following)
        return following, Step(cursor.time, following.time - cursor.time, cursor.sample)

    def steps(self, events: Times) -> Step:
        """All of them at once."""
        count = self.nodes.size + events.size
        return jax.lax.scan(lambda x, _: self.advance(x, events), Cursor.at_start(), length=count)[
            1
        ]


def _skews(study: Study) -> dict[str, float]:
    """Sources take small multiples of a unit, and delays larger ones, so that no sums are equal.

    Single precision has no digits to spare, so there ties stay.
    """
    unit = 4 * time_nudge(study.run) * (jnp.result_type(float) == np.float64)
    sources = ["switching", "auxiliary", *signals_of(study)]
    skews = {name: (k + 1) * unit for k, name in enumerate(sources)}
    for k, name in enumerate(delays_of(study), 1):
        skews[name] = (-1 if name == "sensor.delay" else k) * (len(sources) + 1) * unit
    return skews
