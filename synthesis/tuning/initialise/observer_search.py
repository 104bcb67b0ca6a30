"""A good observer from many starts. There are several basins, and most starts are unstable."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.xla import quick_jit
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.descent import descend, excess
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.parameters import ObserverParameters, ObserverSpace

STEPS, LEARNING_RATE = 400, 0.07
RAW_WEIGHT = 0.003
"""Of the residual as it is, beside the part that the vehicles do not filter out."""
AUXILIARY_WEIGHT = 0.1
"""Of attacks on the auxiliary output, beside the commoner ones on the state packet."""
SLOWNESS_WEIGHT, BUDGET_WEIGHT = 4.0, 8.0
"""Of missing the aim for q, and of missing that for noise or ripple, beside the residual."""
BARELY_CONTRACTING = 0.93
"""Above this q the penalty is ten times as steep."""
UNSETTLED, UNSETTLED_LOSS = 1.1, 50.0
"""Above this q a start's other scores are those of a blow-up, so a constant stands for them."""


class ObserverPoint(eqx.Module):
    """`shapes` holds a factor of P_o, for each model of the dwells and each channel."""

    parameters: ObserverParameters
    shapes: Float[Array, "*start model channel n n"]


class ObserverAims(eqx.Module):
    """With a radio there are two `models`, since both observers must contract. The last one runs.

    Attributes:
        variances: of the noise on each input of each channel, with a mean of 1 in a channel.
        noise_gain: the variance that this noise may leave in each channel's state estimate.
        ripple: the most that a ramp may leave in the first channel, which carries the position.
    """

    models: tuple[Dwells, ...]
    variances: Float[Array, "channel rate"]
    noise_gain: Float[Array, ""]
    ripple: Float[Array, ""]
    contraction: Float[Array, " model"]


def contractions(
    channels: Sequence[ChannelModel],
    shapes: Float[Array, "model channel n n"],
    models: tuple[Dwells, ...],
) -> Float[Array, "model channel"]:
    each_channel = jax.vmap(ChannelModel.contraction, (0, None, 0))
    return jnp.stack([each_channel(*each) for each in zip(channels, models, shapes, strict=True)])


def noise_gains(
    channels: ChannelModel, dwells: Dwells, variances: Float[Array, "channel rate"]
) -> Float[Array, " channel"]:
    return jax.vmap(ChannelModel.noise_variance, (0, None, 0))(channels, dwells, variances)


def ripple_of(channels: ChannelModel, dwells: Dwells) -> Float[Array, ""]:
    """Of the first channel, which carries the position."""
    return jax.tree.map(lambda leaf: leaf[0], channels).ripple(dwells)


def _losses(
    space: ObserverSpace, aims: ObserverAims, point: ObserverPoint
) -> Float[Array, " channel"]:
    observer, dwells = space.observer(point.parameters), aims.models[-1]
    channels = [ChannelModel.of(observer, each) for each in aims.models]
    q, running = contractions(channels, point.shapes, aims.models), channels[-1]
    too_slow = excess(jnp.log(q / aims.contraction[:, None])) + 10 * excess(
        jnp.log(q / BARELY_CONTRACTING)
    )
    too_noisy = excess(
        jnp.log(noise_gains(running, dwells, aims.variances) / aims.noise_gain + 1e-12) / 2
    )
    ripple = jnp.log(ripple_of(running, dwells)) - jnp.log(aims.ripple)
    too_rough = (np.arange(len(too_noisy)) == 0) * excess(ripple)
    felt, raw = jax.vmap(ChannelModel.residual_squares, (0, None))(running, dwells)
    # The state packet's inputs come last.
    emphasis = np.where(np.arange(felt.shape[1])[::-1] < 3 // len(felt), 1.0, AUXILIARY_WEIGHT)
    residual = jnp.log((felt + RAW_WEIGHT * raw) @ emphasis + 1e-12) / 2
    settled = jax.lax.stop_gradient(q).max(axis=0) < UNSETTLED
    rest = jnp.where(settled, residual + BUDGET_WEIGHT * (too_noisy + too_rough), UNSETTLED_LOSS)
    return SLOWNESS_WEIGHT * too_slow.sum(axis=0) + rest


@quick_jit
def _search(
    space: ObserverSpace, aims: ObserverAims, starts: ObserverPoint
) -> tuple[ObserverPoint, Float[Array, "start channel"]]:
    def project(points: ObserverPoint) -> ObserverPoint:
        return dataclasses.replace(points, parameters=space.clipped(points.parameters))

    losses = jax.vmap(lambda point: (_losses(space, aims, point), None))
    return descend(losses, starts, STEPS, LEARNING_RATE, project)[:2]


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
