"""What the first observer aims for: the noise and the ripple that the budgets will allow."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.observer import Observer
from jaxplatoon.study.build.modules import build_observer
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.xla import quick_jit
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.initialise.observer_search import (
    ObserverAims,
    ObserverPoint,
    find_observer,
    noise_gains,
    ripple_of,
)
from synthesis.tuning.parameters import ObserverSpace

USABLE_RADIUS = 0.95
"""An observer is of no use if the spectral radius of some pair of cycles is above this."""
RIPPLE_SHARE = 0.85
"""Of the ripple that the budget allows, if the controller stays as it is."""
CONTROLLER_RELIEF = 4.0
"""A controller that is free can pass on this many times less ripple, by a smaller k1."""
RIPPLE_ACCELERATION = 0.4
"""In m/s² for a unit of `ripple`: the paper's ramp of about 0.4 m/s, through k1 / τ of about 1."""


def _variances(spec: StudySpec, channels: int) -> Float[np.ndarray, "channel rate"]:
    return np.square(spec.noise.state + spec.auxiliary_noise).reshape(-1, channels).T + 1e-30


@quick_jit
def _sized_up(
    observer: Observer, dwells: Dwells, variances: Float[Array, "channel rate"]
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, "channel kind state state"]]:
    channels = ChannelModel.of(observer, dwells)
    gain = noise_gains(channels, dwells, variances).sum() / variances.mean(axis=1).sum()
    return gain, ripple_of(channels, dwells), channels.whole


def _noise_and_ripple(
    spec: StudySpec, observer: Observer, dwells: Dwells
) -> tuple[float, float] | None:
    """None if the observer is of no use: it is missing, or some pair of cycles hardly contracts."""
    channels, size = observer.channels.shape
    gain, ripple, wholes = jax.device_get(
        _sized_up(observer, dwells, jnp.asarray(_variances(spec, channels)))
    )
    steps = np.moveaxis(wholes[:, dwells.cycles, :size, :size], 2, 0)
    cycles = functools.reduce(lambda done, step: step @ done, steps)
    pairs = cycles[:, None] @ cycles[:, :, None]
    is_usable = np.isfinite(pairs).all() and abs(np.linalg.eigvals(pairs)).max() < USABLE_RADIUS
    return (float(gain), float(ripple)) if is_usable else None


def starting_observer(
    spec: StudySpec,
    space: ObserverSpace,
    models: tuple[Dwells, ...],
    contraction: Float[np.ndarray, " model"],
    random: np.random.Generator,
) -> tuple[ObserverPoint, bool]:
    """Also whether the study's own observer is of use. If not, the published one sets the noise."""
    variances, budget = _variances(spec, len(space.given.channels)), spec.tune.budget
    own = _noise_and_ripple(spec, space.given, models[-1])
    if own is None:
        paper = read_study("paper").spec
        dwells = Dwells.of(paper, random, sampled=False)
        published = _noise_and_ripple(paper, build_observer(paper.observer), dwells)
        assert published is not None
        gain, ripple = published[0] * 3 / len(variances), math.inf
    else:
        gain, ripple = own[0], own[1] * (budget.attack_acceleration or math.inf)
    if budget.max_attack_acceleration:
        ripple = budget.max_attack_acceleration / RIPPLE_ACCELERATION
    ripple *= RIPPLE_SHARE * (CONTROLLER_RELIEF if "controller" in spec.tune.free else 1.0)
    ratio = budget.noise
    if budget.max_estimation_noise:
        density = 2 * max(spec.noise.correlation_time, spec.noise.period / 2)
        ratio = budget.max_estimation_noise / math.sqrt(
            density * gain * variances.mean(axis=1).sum()
        )
    aims = ObserverAims(
        models,
        variances=jnp.asarray(variances / variances.mean(axis=1, keepdims=True)),
        noise_gain=jnp.asarray(np.float64(gain * ratio**2)),
        ripple=jnp.asarray(np.float64(ripple)),
        contraction=jnp.asarray(contraction),
    )
    return find_observer(space, aims, spec.tune.starts, random), own is not None
