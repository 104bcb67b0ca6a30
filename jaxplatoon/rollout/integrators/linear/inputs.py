"""The inputs of the linear integrators, and the weighted means of them that a Taylor step needs.

For dx/dt = A x + B u, a step of length h is Horner's rule, from the highest order j down to 1:

    x_j = x + (h / j) (A x_{j+1} + B u_j)
    u_j = j * integral over [0, 1] of (1 - s)^(j-1) u(h s).

This holds for rough inputs too, so a step may span many samples of noise.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.channel import Noise
from jaxplatoon.model.fusion import stored
from jaxplatoon.model.loop import Skews
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.resolution import NODES

MEANS = 5
"""Orders above this reuse the last mean: they weigh too little for the difference to show."""


def _node_weights() -> Float[np.ndarray, "mean node"]:
    powers = np.arange(NODES.size)
    of_powers = [[1 / math.comb(j + power, j) for power in powers] for j in range(1, MEANS + 1)]
    return of_powers @ np.linalg.inv(NODES[:, None] ** powers)


def node_times(
    start: Float[Array, "step #batch"], length: Float[Array, "step #batch"]
) -> Float[Array, "node step #batch"]:
    return start + length * NODES[:, None, None]


def smooth_means(
    signal: Callable[[Array], Array], times: Float[Array, "node step #batch"]
) -> Float[Array, "step mean ..."]:
    """Of the cubic through a signal's values at the nodes."""
    # A loop, because XLA would otherwise fuse the signal into the product, and not vectorise it.
    values = jax.lax.map(signal, times)
    return jnp.moveaxis(jnp.tensordot(_node_weights(), values, axes=1), 0, 1)


def sources_at(
    batch: Batch, times: Float[Array, "time #batch"], skews: Skews | None = None
) -> Float[Array, "time source packet #batch"]:
    def at(time: Float[Array, " #batch"]) -> Float[Array, "source packet #batch"]:
        return batch.map(
            lambda study, time: study.attack_sources(time, skews),
            time,
            reads=lambda study: study.attacks,
        )

    # With time as the outer map, the batch stays the last axis inside any loop of a signal's.
    return stored(jax.vmap(at)(times))


def noise_means(
    noise: Noise, start: Float[Array, " step"], length: Float[Array, " step"], longest: float
) -> Float[Array, "step mean link packet"]:
    """Exact, for consecutive steps of at most `longest`. It is one product with the samples."""
    count = noise.samples.shape[0]
    window = min(math.ceil(start.size * longest / noise.period) + 2, count)
    first = jnp.clip(jnp.floor(start[0] / noise.period).astype(int), 0, count - window)
    samples = jax.lax.dynamic_slice_in_dim(noise.samples, first, window)
    # Straight lines are a sum of ramps max(t - knot, 0), whose means have a closed form.
    since = (start / noise.period - first)[:, None, None] - np.arange(window, dtype=float)
    length = length[:, None, None] / noise.period
    inverse, exponents = safe_inverse(length), np.arange(2.0, MEANS + 2)[:, None]

    def ramp(since: Float[Array, "step 1 knot"]) -> Float[Array, "step mean knot"]:
        part = jnp.clip(1 + since * inverse, 0.0, 1.0)
        power = math.prod(jnp.where(exponents > k, part, 1.0) for k in range(2, MEANS + 1))
        return jnp.maximum(since, 0.0) + length * part**2 * power * (1 / exponents)

    weights = ramp(since + 1) - 2 * ramp(since) + ramp(since - 1)
    return jnp.tensordot(weights, samples, axes=1) * noise.deviations
