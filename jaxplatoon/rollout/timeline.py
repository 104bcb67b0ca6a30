"""A regular grid with every switch and breakpoint merged in, computed inside JAX."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.resolution import divides, runge_kutta_step, subdivisions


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


def steps_per_output(study: Study) -> int:
    noise_period = study.noise.period if study.noise else None
    return subdivisions(study.run.output_step, runge_kutta_step(study.run), noise_period)


def noise_knots(study: Study) -> Float[Array, " knot"]:
    if study.noise is None:
        return jnp.zeros(0)
    return jnp.arange(study.noise.samples.shape[0]) * study.noise.period


def timeline_of(study: Study) -> tuple[Timeline, Int[Array, " time"]]:
    """The steps, and for each output sample the step that starts at it."""
    run, per_output = study.run, steps_per_output(study)
    spacing, points = run.output_step / per_output, (run.samples - 1) * per_output + 1
    on_grid = study.noise is None or divides(spacing, study.noise.period)
    switches = (study.switching, study.auxiliary_switching)
    # Breakpoints come last among equals, so a step of no length lies before its jump.
    groups = [*(each.times for each in switches), noise_knots(study)[: 0 if on_grid else None]]
    events = jnp.clip(jnp.concatenate([*groups, study.breakpoints()]), 0, run.end)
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
