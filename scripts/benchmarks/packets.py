"""Sweeps of the presets with a radio, beside Numba. Both sides draw their own random numbers."""

import functools
import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

import jaxplatoon
import synthesis
from jaxplatoon.study.build.sampling import sample_seeds
from scripts.benchmarks.timing import Timing, print_heading, print_row, timed_in_turn
from scripts.benchmarks.workloads import WITH_RADIO, workload
from scripts.peers.numba_packets import METRICS, Shared, numba_sweep

GAP_ACCURACY, RMS_ACCURACY = 1e-3, 1e-3
CHECKED = 128
FINE_STEPS = 20
USUAL_STEP = 0.02
Table = Float[np.ndarray, "member metric"]


def _errors(result: Table, reference: Table) -> tuple[float, float]:
    """Of the minimum gap in m, and the largest of an RMS figure as a share."""
    result, is_rms = result[: len(reference)], np.char.startswith(METRICS, "rms")
    gap = abs(result - reference)[:, METRICS.index("min_gap")].max()
    return float(gap), float(abs(result / reference - 1)[:, is_rms].max())


def _is_accurate(result: Table, reference: Table) -> bool:
    gap, rms = _errors(result, reference)
    return gap <= GAP_ACCURACY and rms <= RMS_ACCURACY


def _swept(study: jaxplatoon.Study, size: int) -> Table:
    metrics = synthesis.sweep(study, size).metrics
    return np.stack([metrics[name] for name in METRICS], axis=1)


def sweeps(preset: str, sizes: list[int]) -> None:
    study = jaxplatoon.load(preset)
    assert study.source is not None
    shared, spec = Shared.of(study), study.source.spec

    def theirs(size: int, steps: int) -> Table:
        return numba_sweep(shared, spec, sample_seeds(spec, range(size)), steps)

    reference, tick = theirs(CHECKED, FINE_STEPS), shared.guard.period or shared.period
    settings = [
        next(n for n in range(1, FINE_STEPS) if _is_accurate(theirs(CHECKED, n), reference))
    ]
    settings += [] if study.sensor else [round(tick / USUAL_STEP)]
    names = ["jaxplatoon", *(f"Numba RK4, step {tick / steps:.2g}" for steps in settings)]
    print_heading(
        "Batch", "Solver", "Gap error", "RMS error", "Compile (s)", "Run (ms)", "Times ours"
    )
    for size in (each for each in sizes if each >= CHECKED):
        peers = [functools.partial(theirs, size, steps) for steps in settings]
        runs = timed_in_turn([functools.partial(_swept, study, size), *peers])
        for name, run in zip(names, runs, strict=True):
            errors, ratio = _errors(run.result, reference), run.seconds / runs[0].seconds
            print_row(size, name, *errors, run.compilation, 1e3 * run.seconds, ratio)
            if not _is_accurate(run.result, reference):
                raise SystemExit(f"{name} is too far off, so timing it means nothing.")


def _value_and_gradient(batch: jaxplatoon.Batch) -> list[Timing]:
    drawn, common = eqx.partition(batch.study, batch.flags())

    def loss(design: tuple, drawn: jaxplatoon.Study) -> Float[Array, ""]:
        study = eqx.tree_at(
            lambda s: (s.controller, s.observer), eqx.combine(drawn, common), design
        )
        rollout = jaxplatoon.simulate(jaxplatoon.Batch(study, batch.varied, batch.size))
        return rollout.metrics.rms_tracking_error.mean()

    given = jax.device_put(((common.controller, common.observer), drawn))
    return timed_in_turn([functools.partial(jax.jit(f), *given) for f in (loss, jax.grad(loss))])


def gradients(sizes: list[int]) -> None:
    """Of the mean RMS tracking error, in the controller's and the observer's numbers."""
    print_heading(
        "Preset", "Batch", "Value (ms)", "Gradient (ms)", "Compile (s)", "Times its value"
    )
    for preset, size in itertools.product(WITH_RADIO, (each for each in sizes if each >= CHECKED)):
        batch = workload(preset, size)
        value, slope = _value_and_gradient(batch)
        times = (1e3 * each.seconds * size / batch.size for each in (value, slope))
        print_row(preset, size, *times, slope.compilation, slope.seconds / value.seconds)
