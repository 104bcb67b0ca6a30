"""Gradients of the mean RMS tracking error, in the controller's and the observer's numbers."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxplatoon
from scripts.benchmarks.accuracy import (
    ACCURACY,
    TOLERANCES,
    error_of,
    reference_of,
    require_agreement,
)
from scripts.benchmarks.timing import Timing, print_heading, print_row, timed, timed_in_turn
from scripts.benchmarks.workloads import metrics_of, workload
from scripts.peers import plain
from scripts.peers.workload import plain_arrays

MOST_FOR_DIFFRAX = 128
USUAL_TOLERANCE = 1e-6


def _ours(batch: jaxplatoon.Batch) -> list[Callable[[], Array]]:
    """The loss, and its gradient in the order of diffrax's."""

    def loss(design: tuple) -> Float[Array, ""]:
        changed = eqx.tree_at(lambda b: (b.study.controller.gains, b.study.observer), batch, design)
        # Picked from `metrics_of`, the value would skip the other metrics and the gradient not.
        return jaxplatoon.simulate(changed).metrics.rms_tracking_error.mean()

    def gradient(design: tuple) -> Float[Array, " number"]:
        gains, observer = jax.grad(loss)(design)
        return jnp.append(gains, jnp.stack(jax.tree.leaves(observer), axis=1))

    design = batch.study.controller.gains, batch.study.observer
    return [functools.partial(jax.jit(each), design) for each in (loss, gradient)]


class Diffrax:
    """Plain diffrax on one batch, at any tolerance."""

    def __init__(self, batch: jaxplatoon.Batch) -> None:
        constants, members = plain_arrays(batch, batch.size)
        self.reference = reference_of(constants, members)
        self.metrics = functools.partial(
            jax.jit(functools.partial(plain.diffrax_metrics, constants)), members
        )

        def loss(gains: Array, observer: Array, tolerance: float) -> Float[Array, ""]:
            tuned = members._replace(gains=jnp.broadcast_to(gains, members.gains.shape))
            metrics = plain.diffrax_metrics(constants._replace(observer=observer), tuned, tolerance)
            return metrics[:, 2].mean()

        gradient = jax.jit(lambda *given: jnp.append(*jax.grad(loss, argnums=(0, 1))(*given)))
        self.gradient = functools.partial(gradient, members.gains[0], constants.observer)


def _difference(theirs: Float[Array, " number"], ours: Float[Array, " number"]) -> float:
    return float(np.linalg.norm(theirs - ours) / np.linalg.norm(ours))


def _cheapest(peer: Diffrax, ours: Float[Array, " number"]) -> tuple[str, float, float, float]:
    """At the loosest tolerance that suits both the metrics and their gradient."""
    compilation = 0.0
    for tolerance in TOLERANCES:
        if error_of(peer.metrics(tolerance), peer.reference) > ACCURACY:
            continue
        run = timed(functools.partial(peer.gradient, tolerance))
        compilation, difference = compilation or run.compilation, _difference(run.result, ours)
        if difference <= ACCURACY:
            return f"diffrax Tsit5, tolerance {tolerance:.2g}", difference, compilation, run.seconds
    raise SystemExit("At no tolerance does diffrax's gradient agree with ours.")


def gradients(sizes: list[int]) -> None:
    print_heading(
        "Batch", "Solver", "Difference", "Compile (s)", "Run (ms)", "Times ours", "Times its value"
    )

    @functools.cache
    def theirs(count: int) -> tuple[str, float, float, float]:
        batch = workload("plain", count)
        return _cheapest(Diffrax(batch), _ours(batch)[1]())

    for size in sizes:
        value, ours = timed_in_turn(_ours(workload("plain", size)))
        cost = ours.seconds / value.seconds
        print_row(size, "jaxplatoon", "", ours.compilation, 1e3 * ours.seconds, 1, cost)
        count = min(size, MOST_FOR_DIFFRAX)
        name, difference, compilation, seconds = theirs(count)
        seconds *= size / count
        print_row(size, name, difference, compilation, 1e3 * seconds, seconds / ours.seconds, "")


def at_usual_tolerance() -> None:
    """Diffrax as most would set it, even if it then misses the accuracy that we are held to."""
    batch = workload("plain", MOST_FOR_DIFFRAX)
    peer = Diffrax(batch)
    print_heading("Batch", "Of", "Their error", "Theirs (ms)", "Ours (ms)", "Times ours")

    def show(name: str, error: float, ours: Timing, theirs: Timing) -> None:
        times = 1e3 * theirs.seconds, 1e3 * ours.seconds
        print_row(batch.size, name, error, *times, theirs.seconds / ours.seconds)

    ours, theirs = timed_in_turn([lambda: metrics_of(batch), lambda: peer.metrics(USUAL_TOLERANCE)])
    require_agreement("jaxplatoon", error_of(ours.result, peer.reference))
    show("Metrics", error_of(theirs.result, peer.reference), ours, theirs)
    ours, theirs = timed_in_turn([_ours(batch)[1], lambda: peer.gradient(USUAL_TOLERANCE)])
    show("Gradient", _difference(theirs.result, ours.result), ours, theirs)
