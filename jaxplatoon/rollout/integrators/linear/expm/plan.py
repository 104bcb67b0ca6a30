"""Cuts a run whose timing is known into steps, and finds which of them are alike."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.base import stretch_length
from jaxplatoon.rollout.resolution import cubic_step, subdivisions

OUTPUTS_PER_STEP = 5
STEPS_PER_STRETCH = 20


class Plan(eqx.Module):
    """Steps of one kind have the same modes, length and offsets of their output samples.

    Attributes:
        sample: the output samples that fall in each step, padded with -1.
        exponential: for each kind, where to find the exponentials of its length and offsets.
        modes, span: the two modes and the time of each distinct exponential.
        row: for each output sample, its place in `sample`, flattened.
    """

    start: Float[np.ndarray, "stretch step"]
    kind: Int[np.ndarray, "stretch step"]
    sample: Int[np.ndarray, "stretch step slot"]
    length: Float[np.ndarray, " kind"]
    exponential: Int[np.ndarray, "kind 1+slot"]
    modes: Int[np.ndarray, "exponential 2"]
    span: Float[np.ndarray, " exponential"]
    row: Int[np.ndarray, " time"]


def plan_run(study: Study, breakpoints: Float[np.ndarray, " breakpoint"]) -> Plan:
    run = study.run
    start = _step_starts(study, breakpoints)
    length = np.round(np.diff(start, append=run.end), 9)
    times = run.output_times()
    step = np.searchsorted(start, times, side="right") - 1
    slot = np.arange(times.size) - np.searchsorted(step, step)
    per_stretch = stretch_length(start.size, STEPS_PER_STRETCH)
    padded = per_stretch * math.ceil(start.size / per_stretch)
    sample = np.full((padded, slot.max() + 1), -1)
    sample[step, slot] = np.arange(times.size)
    # The last step holds the final sample alone. It needs a length only to place its nodes.
    length[-1] = 0.0
    start, length = (np.pad(array, (0, padded - start.size), "edge") for array in (start, length))
    length[length == 0] = 1e-3
    offsets = np.where(sample < 0, 0.0, np.round(times[sample] - start[:, None], 9))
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
        sample=sample.reshape(-1, per_stretch, sample.shape[1]),
        length=spans[:, 0],
        exponential=exponential.reshape(spans.shape),
        modes=distinct[:, :2].astype(int),
        span=distinct[:, 2],
        row=step * sample.shape[1] + slot,
    )


def _step_starts(
    study: Study, breakpoints: Float[np.ndarray, " breakpoint"]
) -> Float[np.ndarray, " step"]:
    """The breakpoints, and every few grid points after each. Cuts on the grid repeat often."""
    run = study.run
    fine = run.output_step / subdivisions(run.output_step, cubic_step(run))
    stride = int(np.clip(cubic_step(run) / fine + 1e-9, 1, OUTPUTS_PER_STEP))
    inside = np.round(np.clip(np.asarray(breakpoints, float), 0, run.end), 9)
    edges = np.unique(np.append(inside, [0, run.end]))
    grid = np.round(np.arange(round(run.end / fine)) * fine, 9)
    interval = np.searchsorted(edges, grid, side="right")
    place = np.arange(grid.size) - np.searchsorted(interval, interval)
    return np.union1d(edges, grid[(place > 0) & (place % stride == 0)])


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

    sample = by_step("sample", -1)
    length, exponential, modes, span = (
        stacked([getattr(plan, name) for plan in plans])
        for name in ("length", "exponential", "modes", "span")
    )
    rows = np.stack([np.flatnonzero(each >= 0) for each in sample])
    return Plan(by_step("start"), by_step("kind"), sample, length, exponential, modes, span, rows)
