"""Cuts a run whose timing is known into steps, and finds which of them are alike."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.timeline import stretch_length, subdivided
from jaxplatoon.rollout.resolution import cubic_step, node_spacing, subdivisions

NODES_PER_STEP = 5
STEPS_PER_STRETCH = 20


class Plan(eqx.Module):
    """Steps of one kind have the same modes, length and offsets of their nodes.

    Attributes:
        time: the nodes in each step, from its start. Spare slots repeat its end.
        sample: the output sample at each of those, or -1.
        exponential: for each kind, where to find the exponentials of its length and offsets.
        modes, span: the two modes and the time of each distinct exponential.
    """

    start: Float[np.ndarray, "stretch step"]
    kind: Int[np.ndarray, "stretch step"]
    time: Float[np.ndarray, "stretch step slot"]
    sample: Int[np.ndarray, "stretch step slot"]
    length: Float[np.ndarray, " kind"]
    exponential: Int[np.ndarray, "kind 1+slot"]
    modes: Int[np.ndarray, "exponential 2"]
    span: Float[np.ndarray, " exponential"]


def plan_run(study: Study, breakpoints: Float[np.ndarray, " breakpoint"]) -> Plan:
    run = study.run
    nodes, opens = _nodes(study, breakpoints)
    step = np.cumsum(opens) - 1
    slot = np.arange(nodes.size) - np.flatnonzero(opens)[step]
    per_stretch = stretch_length(step[-1] + 1, STEPS_PER_STRETCH)
    start = np.pad(nodes[opens], (0, -(step[-1] + 1) % per_stretch), "edge")
    end = np.append(start[1:], run.end)
    time = np.repeat(end[:, None], slot.max() + 1, axis=1)
    time[step, slot] = nodes
    row = (step * (slot.max() + 1) + slot)[np.searchsorted(nodes, run.output_times())]
    sample = np.full(time.shape, -1)
    sample.flat[row] = np.arange(row.size)
    length, offsets = np.round(end - start, 9), np.round(time - start[:, None], 9)
    modes = [
        np.asarray(signal.modes)[np.asarray(signal.times).searchsorted(start + length / 2)]
        for signal in (study.switching, study.auxiliary_switching)
    ]
    kinds, kind = np.unique(np.column_stack([*modes, length, offsets]), axis=0, return_inverse=True)
    spans = kinds[:, 2:]
    wanted = np.column_stack([np.repeat(kinds[:, :2], spans.shape[1], axis=0), spans.ravel()])
    distinct, exponential = np.unique(wanted, axis=0, return_inverse=True)
    return Plan(
        start=start.reshape(-1, per_stretch),
        kind=kind.reshape(-1, per_stretch),
        time=time.reshape(-1, per_stretch, time.shape[1]),
        sample=sample.reshape(-1, per_stretch, np.size(sample, 1)),
        # The last step holds the final sample alone. It needs a length only to place its inputs.
        length=np.where(spans[:, 0] > 0, spans[:, 0], 1e-3),
        exponential=exponential.reshape(spans.shape),
        modes=distinct[:, :2].astype(int),
        span=distinct[:, 2],
    )


def _nodes(
    study: Study, breakpoints: Float[np.ndarray, " breakpoint"]
) -> tuple[Float[np.ndarray, " node"], Bool[np.ndarray, " node"]]:
    """The nodes, and which open a step: each breakpoint, and every few after it.

    Times are rounded to a nanosecond, so that steps which are alike on paper are so in fact.
    """
    run = study.run
    fine = run.output_step / subdivisions(run.output_step, node_spacing(run))
    stride = int(np.clip(cubic_step(run) / fine + 1e-9, 1, NODES_PER_STEP))
    inside = np.round(np.clip(np.asarray(breakpoints, float), 0, run.end), 9)
    edges = np.unique(np.append(inside, [0, run.end]))
    nodes = np.union1d(edges, np.round(subdivided(run.output_times(), fine), 9))
    interval = np.searchsorted(edges, nodes, side="right")
    return nodes, (np.arange(nodes.size) - np.searchsorted(interval, interval)) % stride == 0


def stack_plans(plans: Sequence[Plan]) -> Plan:
    """Plans of equally long runs, padded to one shape and stacked, for one compiled program."""
    steps = max(plan.start.size for plan in plans)
    per_stretch = stretch_length(steps, STEPS_PER_STRETCH)
    stretches = math.ceil(steps / per_stretch)

    def stacked(arrays: list[np.ndarray], rows: int = 0, fill: int | None = None) -> np.ndarray:
        shape = np.max([array.shape for array in arrays], axis=0)
        shape[0] = max(shape[0], rows)
        how: dict = {"mode": "edge"} if fill is None else {"constant_values": fill}
        return np.stack(
            [np.pad(a, [(0, spare) for spare in shape - a.shape], **how) for a in arrays]
        )

    def by_step(name: str, fill: int | None = None) -> np.ndarray:
        arrays = [getattr(plan, name) for plan in plans]
        flat = stacked([a.reshape(-1, *a.shape[2:]) for a in arrays], stretches * per_stretch, fill)
        return flat.reshape(len(plans), stretches, per_stretch, *flat.shape[2:])

    def widened(plan: Plan) -> Plan:
        """With as many slots as any plan. The new ones repeat the end of each step."""
        spare = max(each.time.shape[-1] for each in plans) - plan.time.shape[-1]
        end = np.append(plan.start.ravel()[1:], plan.time.max()).reshape(*plan.start.shape, 1)
        return dataclasses.replace(
            plan,
            time=np.concatenate([plan.time, *[end] * spare], axis=-1),
            sample=np.pad(plan.sample, ((0, 0), (0, 0), (0, spare)), constant_values=-1),
            exponential=np.hstack([plan.exponential, *[plan.exponential[:, :1]] * spare]),
        )

    plans = list(map(widened, plans))
    sample = by_step("sample", -1)
    tables = (
        stacked([getattr(plan, name) for plan in plans])
        for name in ("length", "exponential", "modes", "span")
    )
    return Plan(by_step("start"), by_step("kind"), by_step("time"), sample, *tables)
