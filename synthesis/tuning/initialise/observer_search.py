"""A good observer from many starts. There are several basins, and most starts are unstable."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.observer import Observer
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.descent import descend, excess
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.parameters import ObserverParameters, ObserverSpace

STEPS = 400
RIPPLE = 0.003
"""The weight of the residual's ripple, which the vehicles mostly filter out."""


class ObserverPoint(eqx.Module):
    """`shapes` holds a factor of P_o, for each model of the dwells and each channel."""

    parameters: ObserverParameters
    shapes: Float[Array, "*start model channel n n"]


class ObserverAims(eqx.Module):
    """With a radio there are two `models`, since both observers must contract. The last one runs.

    Attributes:
        variances: of the noise on each input of each channel, with a mean of 1 in a channel.
        noise_gain: the variance that this noise may leave in each channel's state estimate.
    """

    models: tuple[Dwells, ...]
    variances: Float[Array, "channel rate"]
    noise_gain: Float[Array, ""]
    contraction: Float[Array, " model"]


def contractions(
    observer: Observer, shapes: Float[Array, "model channel n n"], models: tuple[Dwells, ...]
) -> Float[Array, "model channel"]:
    each_channel = jax.vmap(ChannelModel.contraction, (0, None, 0))
    return jnp.stack(
        [
            each_channel(ChannelModel.of(observer, dwells), dwells, shape)
            for dwells, shape in zip(models, shapes, strict=True)
        ]
    )


def noise_gains(
    observer: Observer, dwells: Dwells, variances: Float[Array, "channel rate"]
) -> Float[Array, " channel"]:
    return jax.vmap(ChannelModel.noise_variance, (0, None, 0))(
        ChannelModel.of(observer, dwells), dwells, variances
    )


def _losses(
    space: ObserverSpace, aims: ObserverAims, point: ObserverPoint
) -> Float[Array, " channel"]:
    observer, dwells = space.observer(point.parameters), aims.models[-1]
    q = contractions(observer, point.shapes, aims.models)
    too_slow = excess(jnp.log(q / aims.contraction[:, None])) + 10 * excess(jnp.log(q / 0.93))
    too_noisy = excess(
        jnp.log(noise_gains(observer, dwells, aims.variances) / aims.noise_gain + 1e-12) / 2
    )
    felt, raw = jax.vmap(ChannelModel.residual_squares, (0, None))(
        ChannelModel.of(observer, dwells), dwells
    )
    # Attacks on the state packet, which come last, are the common ones.
    emphasis = np.where(np.arange(felt.shape[1])[::-1] < 3 // len(felt), 1.0, 0.1)
    residual = jnp.log((felt + RIPPLE * raw) @ emphasis + 1e-12) / 2
    # Until a start contracts, its other scores are those of a blow-up, and would mislead.
    settled = jax.lax.stop_gradient(q).max(axis=0) < 1.1
    return 4 * too_slow.sum(axis=0) + jnp.where(settled, residual + 8 * too_noisy, 50.0)


@eqx.filter_jit
def _search(
    space: ObserverSpace, aims: ObserverAims, starts: ObserverPoint
) -> tuple[ObserverPoint, Float[Array, "start channel"]]:
    def project(points: ObserverPoint) -> ObserverPoint:
        return dataclasses.replace(points, parameters=space.clipped(points.parameters))

    return descend(
        jax.vmap(lambda point: _losses(space, aims, point)), starts, STEPS, 0.07, project
    )


def find_observer(
    space: ObserverSpace, aims: ObserverAims, count: int, random: np.random.Generator
) -> ObserverPoint:
    """Channels evolve apart, so each takes its own best start."""
    channels, size = space.given.channels.shape
    shapes = jnp.asarray(np.zeros((count, len(aims.models), channels, size, size)))
    found, losses = jax.device_get(
        _search(space, aims, ObserverPoint(space.starts(count, random), shapes))
    )
    best, each = np.nan_to_num(losses, nan=np.inf).argmin(axis=0), np.arange(channels)

    def chosen(leaf: np.ndarray) -> np.ndarray:
        return leaf[best, :, each].T if channels > 1 else leaf[best[0]]

    return ObserverPoint(
        jax.tree.map(chosen, found.parameters), found.shapes[best, :, each].swapaxes(0, 1)
    )
