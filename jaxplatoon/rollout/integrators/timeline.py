"""A regular grid with every switch and breakpoint merged in, computed inside JAX."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.resolution import cubic_step, subdivisions


class Timeline(eqx.Module):
    """Steps, some of no length. `sample` is the output at a step's start, or -1."""

    start: Float[Array, "*step"]
    length: Float[Array, "*step"]
    mode: Int[Array, "*step"]
    auxiliary_mode: Int[Array, "*step"]
    sample: Int[Array, "*step"]


def timing_parts(study: Study) -> tuple:
    """What the switches and breakpoints depend on."""
    names = ("start", "end", "rise", "time", "deceleration", "speed_drop")
    signals = (study.leader, *study.injections)
    times = [getattr(signal, name, None) for signal in signals for name in names]
    return study.switching, study.auxiliary_switching, times


def grid_spacing(run: Run) -> float:
    longest = min(run.step or 1.2 / run.stiffness, cubic_step(run))
    return run.output_step / subdivisions(run.output_step, longest)


def timeline_of(study: Study) -> tuple[Timeline, Int[Array, " time"]]:
    """The steps, and for each output sample the step that starts at it."""
    run, spacing = study.run, grid_spacing(study.run)
    per_output = round(run.output_step / spacing)
    points = (run.samples - 1) * per_output + 1
    switches = (study.switching, study.auxiliary_switching)
    # Breakpoints come last among equals, so a step of no length lies before its jump.
    events = jnp.concatenate([*(each.times for each in switches), study.breakpoints()])
    events = jnp.clip(events, 0, run.end)
    order = jnp.argsort(events, stable=True)
    events = events[order]
    # Both lists are sorted, so counting merges them; sorting the whole would take far longer.
    cell = jnp.minimum(jnp.floor(events / spacing + 1e-7).astype(int), points - 1)
    total = points + events.size
    is_event = (
        jnp.zeros(total, int).at[jnp.arange(events.size) + cell + 1].set(1, unique_indices=True)
    )
    passed = jnp.cumsum(is_event)
    point = jnp.arange(total) - passed
    start = jnp.where(is_event, events[passed - 1], point * spacing)
    sample = jnp.where((is_event == 0) & (point % per_output == 0), point // per_output, -1)
    first, modes = 0, []
    for signal in switches:
        own = (order >= first) & (order < first + signal.times.size)
        modes.append(signal.modes[jnp.cumulative_sum(own, dtype=int, include_initial=True)][passed])
        first += signal.times.size
    rows = jnp.arange(run.samples) * per_output
    steps = Timeline(start, jnp.diff(start, append=run.end), modes[0], modes[1], sample)
    return steps, rows + jnp.searchsorted(cell, rows)
