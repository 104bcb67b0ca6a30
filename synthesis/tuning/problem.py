"""A tuning problem: what is free, where the search starts, and what it is measured against."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.controller import LinkFeedback
from jaxplatoon.model.observer import Observer
from jaxplatoon.rollout.batch import without_source
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build, build_observer
from jaxplatoon.study.io.reader import Source, read_study
from jaxplatoon.study.load import observer_tables
from jaxplatoon.study.schema.tables import StudySpec
from synthesis import scenarios
from synthesis.certificates.checker.design import Design as ExactDesign
from synthesis.tuning.background import Background
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.controller_search import (
    ControllerPoint,
    ControllerSpace,
    find_controller,
)
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.initialise.observer_search import (
    ObserverAims,
    ObserverPoint,
    find_observer,
    noise_gains,
)
from synthesis.tuning.parameters import ObserverSpace, exported_gains
from synthesis.tuning.settings import free_parts

AIMED_DECAY = -math.log(0.588) / 0.8
"""The decay to aim for if no budget sets q: just under 0.6 over the paper's cycle."""


class Point(eqx.Module):
    controller: ControllerPoint
    observer: ObserverPoint


class Design(eqx.Module):
    gains: Float[Array, "mode 3"]
    observer: Observer

    def keys(self) -> dict[str, Any]:
        """As overrides of a study."""
        return {
            "controller.gains": np.asarray(self.gains).tolist(),
            "observer.modes": observer_tables(self.observer),
        }


class Space(eqx.Module):
    controller: ControllerSpace
    observer: ObserverSpace
    models: tuple[Dwells, ...]

    def design(self, point: Point) -> Design:
        return Design(
            self.controller.gains(point.controller),
            self.observer.observer(point.observer.parameters),
        )

    def clipped(self, point: Point) -> Point:
        return eqx.tree_at(
            lambda point: point.observer.parameters,
            point,
            self.observer.clipped(point.observer.parameters),
        )

    def exported(self, point: Point) -> Design:
        """With short decimals, as `design.toml` will hold it."""
        gains: Any = np.asarray(self.controller.gains(point.controller))
        if self.controller.frozen is None:
            gains = np.array(exported_gains(gains, float(self.controller.study.platoon.headway)))
        return Design(gains, self.observer.exported(point.observer.parameters))


@dataclasses.dataclass(frozen=True)
class Problem:
    """`reference` sets the default budgets: the study's own design where that can be certified.

    `aims` holds the q to aim for, with and without the radio.
    """

    space: Space
    start: Point
    reference: Design
    aims: Float[np.ndarray, " model"]
    notes: tuple[str, ...]


def _variances(spec: StudySpec, channels: int) -> Float[np.ndarray, "channel rate"]:
    return np.square(spec.noise.state + spec.auxiliary_noise).reshape(-1, channels).T + 1e-30


@eqx.filter_jit
def _sized_up(
    observer: Observer, dwells: Dwells, variances: Float[Array, "channel rate"]
) -> tuple[Float[Array, ""], Float[Array, "channel kind state state"]]:
    gain = noise_gains(observer, dwells, variances).sum() / variances.mean(axis=1).sum()
    return gain, jax.vmap(ChannelModel.whole_dwells, (0, None))(
        ChannelModel.of(observer, dwells), dwells
    )


def _noise_gain(spec: StudySpec, observer: Observer, dwells: Dwells) -> float | None:
    """None if the observer is of no use: it is missing, or some pair of cycles hardly contracts."""
    channels, size = observer.channels.shape
    gain, wholes = jax.device_get(
        _sized_up(observer, dwells, jnp.asarray(_variances(spec, channels)))
    )
    steps = np.moveaxis(wholes[:, dwells.cycles, :size, :size], 2, 0)
    cycles = functools.reduce(lambda done, step: step @ done, steps)
    pairs = cycles[:, None] @ cycles[:, :, None]
    return (
        float(gain)
        if np.isfinite(pairs).all() and abs(np.linalg.eigvals(pairs)).max() < 0.95
        else None
    )


def _starting_observer(
    spec: StudySpec,
    space: Space,
    gain: float | None,
    aims: Float[np.ndarray, " model"],
    random: np.random.Generator,
) -> ObserverPoint:
    """It aims for the noise `gain` of the study's observer or, with none, of the published one."""
    variances, budget = _variances(spec, len(space.observer.given.channels)), spec.tune.budget
    if gain is None:
        paper = read_study("paper").spec
        published = _noise_gain(
            paper, build_observer(paper.observer), Dwells.of(paper, random, sampled=False)
        )
        gain = (published or 1.0) * 3 / len(variances)
    ratio = budget.noise
    if budget.max_estimation_noise:
        density = 2 * max(spec.noise.correlation_time, spec.noise.period / 2)
        ratio = budget.max_estimation_noise / math.sqrt(
            density * gain * variances.mean(axis=1).sum()
        )
    relative = variances / variances.mean(axis=1, keepdims=True)
    wanted = ObserverAims(
        space.models, jnp.asarray(relative), jnp.asarray(gain * ratio**2), jnp.asarray(aims)
    )
    return find_observer(space.observer, wanted, spec.tune.starts, random)


def pose(source: Source, background: Background) -> Problem:
    """Searches for a certifiable start, from the study's own numbers and from random ones."""
    spec, budget = source.spec, source.spec.tune.budget
    free, notes = free_parts(spec)
    randoms = [generator(spec.run.seed, Stream.TUNING, index) for index in (1, 2)]
    ideal = without_source(
        build(scenarios.quiet(source, 1.0, 1.0).changed({"vehicles": {}, "radio": None}))
    )
    assert isinstance(ideal.controller, LinkFeedback) and ideal.observer is not None
    models = [Dwells.of(spec, randoms[0], sampled) for sampled in (False, True)]
    frozen = None if "controller" in free else ideal.controller.gains
    space = Space(
        ControllerSpace(
            ideal,
            frozen,
            jnp.asarray(budget.controller_gain),
            tuple(ExactDesign(spec).distinct_followers),
        ),
        ObserverSpace.of(ideal.observer, budget, "auxiliary" in free, "observer" in free),
        tuple(models if models[1].period else models[:1]),
    )
    aim = (
        0.985 * budget.contraction
        if budget.contraction
        else math.exp(-AIMED_DECAY * sum(map(max, spec.dwell_sets)))
    )
    aims = np.array([aim, max(aim, 0.8)][: len(space.models)])
    given_gains = np.asarray(ideal.controller.gains)
    search = background.submit(
        find_controller, space.controller, given_gains, spec.tune.starts, randoms[1]
    )
    gain = _noise_gain(spec, ideal.observer, space.models[-1])
    observer = _starting_observer(spec, space, gain, aims, randoms[0])
    controller, is_certifiable = search.result()
    start, is_usable = Point(controller, observer), gain is not None
    found = space.exported(start)
    if not is_certifiable and frozen is None:
        notes.append(
            "The study has no certifiable gains, so budgets are measured from modest ones that are."
        )
    if not is_usable:
        notes.append(
            "The study has no contracting observer, so budgets are measured from a first one."
        )
    reference = Design(
        ideal.controller.gains if is_certifiable else found.gains,
        ideal.observer if is_usable else found.observer,
    )
    return Problem(space, start, reference, aims, tuple(notes))
