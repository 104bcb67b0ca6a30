"""The preset `benchmark` as a batch, in four degrees of variety, and those with a radio."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxplatoon
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.sampling import sample_columns
from jaxplatoon.study.io.reader import read_study
from scripts.peers.workload import METRICS
from synthesis.sweeps.batching import drawn_columns
from synthesis.sweeps.samples import Samples

NOISE = {"noise.enabled": True, "observer.dwells": "random", "run.generator": "counter"}
NOISY = {"noise": NOISE, "offgrid": NOISE | {"switching.dwell": {"average": 2.0}}}
WITH_RADIO = ("real-world", "guarded")
MOST_NOISY = 512
"""A peer's member holds 2.7 MB of noise, and one of `guarded` 1.3 MB of sensor errors."""


def workload(kind: str, size: int) -> jaxplatoon.Batch:
    """`plain` varies the attack, and `varied` the gains and lags too.

    `noise` gives each member its own noise and auxiliary dwells. `offgrid` also has it change its
    powertrain mode at random times, which share no grid. A preset with a radio draws each
    member's losses, dwells and sensor errors.
    """
    if kind in WITH_RADIO:
        size = min(size, MOST_NOISY) if kind == "guarded" else size
        return jaxplatoon.stack([jaxplatoon.load(kind, {"run.seed": k}) for k in range(size)])
    source = read_study("benchmark", NOISY.get(kind))
    if kind in NOISY:
        study = jaxplatoon.stack([build(source.changed({"run.seed": k})) for k in range(size)])
    else:
        study = build(source)
    amplitude, omega = map(np.array, sample_columns(source.spec, range(size)).values())
    batch = jaxplatoon.vary(
        study, lambda s: (s.attacks[0].amplitude, s.attacks[0].omega), (amplitude, omega)
    )
    if kind == "varied":
        parts = (batch.study.controller, batch.study.platoon.lags)

        def scatter(leaf: Array) -> Array:
            """A member's numbers do not depend on the batch's size, so one reference serves all."""
            return leaf * np.random.default_rng(leaf.size).uniform(0.9, 1.1, (size, *leaf.shape))

        scattered = jax.tree.map(scatter, parts)
        batch = jaxplatoon.vary(batch, lambda s: (s.controller, s.platoon.lags), scattered)
    return jax.tree.map(jnp.asarray, batch)


def drawing(kind: str, size: int, generator: str) -> Callable[[], object]:
    """Draws what so many members need before they run, on every core, as `sweep` does."""
    changes = NOISY[kind] | {"vary": {}, "run.generator": generator}
    samples = Samples.of(read_study("benchmark", changes), size)
    return functools.partial(drawn_columns, samples, np.arange(size), samples.study(0))


def metrics_of(batch: jaxplatoon.Batch) -> Float[Array, "member 5"]:
    metrics = jaxplatoon.simulate(batch, metrics=METRICS).metrics
    return jnp.stack([getattr(metrics, name) for name in METRICS], axis=1)
