"""A tuning problem: what is free, where the search starts, and what it is measured against."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.controller import AbstractController, LinkFeedback
from jaxplatoon.model.observer import Observer
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.parts import own_parts
from jaxplatoon.study.schema.tables import StudySpec
from synthesis import scenarios
from synthesis.certificates.checker.design import Design as ExactDesign
from synthesis.tuning.controllers import AbstractControllerSpace, FieldSpace, GainSpace
from synthesis.tuning.design import Design
from synthesis.tuning.frequency_response import FrozenLink
from synthesis.tuning.initialise.controller_search import FoundGains, find_gains
from synthesis.tuning.initialise.dwells import Dwells
from synthesis.tuning.initialise.observer_search import ObserverPoint
from synthesis.tuning.initialise.observer_start import starting_observer
from synthesis.tuning.parameters import ObserverSpace

AIMED_DECAY = -math.log(0.588) / 0.8
"""The decay to aim for if no budget sets q: just under 0.6 over the paper's cycle."""
CONTRACTION_AIM = 0.985
"""The share of `tune.budget.contraction` to aim for."""
SAMPLED_CONTRACTION = 0.8
"""The observer that runs on packets need contract no faster than this."""
_FREED_BY = {"observer": "observer", "vehicle": "controller"}
"""The entry of `tune.free` that lets a user's own part move."""


class Point(eqx.Module):
    controller: PyTree
    observer: ObserverPoint | None
    others: dict[str, PyTree]


class Space(eqx.Module):
    """With no observer, `models` is empty. `others` are a user's own estimator and vehicle."""

    controller: AbstractControllerSpace
    observer: ObserverSpace | None
    models: tuple[Dwells, ...]
    others: dict[str, FieldSpace]

    def design(self, point: Point) -> Design:
        observer = None
        if self.observer is not None and point.observer is not None:
            observer = self.observer.observer(point.observer.parameters)
        own = {name: each.controller(point.others[name]) for name, each in self.others.items()}
        return dataclasses.replace(
            Design(self.controller.controller(point.controller), observer), **own
        )

    def clipped(self, point: Point) -> Point:
        if self.observer is None or point.observer is None:
            return point
        inside = self.observer.clipped(point.observer.parameters)
        return eqx.tree_at(lambda each: each.observer.parameters, point, inside)

    def exported(self, point: Point) -> Design:
        """With short decimals, as `design.toml` will hold it."""
        observer = None
        if self.observer is not None and point.observer is not None:
            observer = self.observer.exported(point.observer.parameters)
        own = {name: each.exported(point.others[name]) for name, each in self.others.items()}
        return dataclasses.replace(
            Design(self.controller.exported(point.controller), observer), **own
        )


@dataclasses.dataclass(frozen=True)
class Problem:
    """`reference` sets the default budgets: the study's own design where that can be certified.

    Attributes:
        aims: the q to aim for, with and without the radio.
        stand_ins: the parts of `reference` that were found, and are not the study's.
        is_feasible: whether any gains were found that meet the certificate's constraints.
    """

    space: Space
    start: Point
    reference: Design
    aims: Float[np.ndarray, " model"]
    stand_ins: frozenset[str]
    is_feasible: bool


def gain_space(whole: Source, is_free: bool = True) -> GainSpace:
    """For a study with the paper's law. The link is of all its followers, however many."""
    source, spec = scenarios.shortened(whole), whole.spec
    quiet = scenarios.quiet(source, 1.0, 1.0)
    ideal, platoon = build(scenarios.ideal(quiet)), build(quiet).platoon
    assert isinstance(ideal.controller, LinkFeedback)
    link = FrozenLink.of(spec, platoon) if ideal.graph.is_chain else None
    return GainSpace(
        given=ideal.controller,
        platoon=ideal.platoon,
        graph=ideal.graph,
        link=link,
        gain_limit=leaf(spec.tune.budget.controller_gain),
        blocks=tuple(ExactDesign(source.spec).distinct_followers),
        is_free=is_free,
        is_ideal=link is None or link.is_ideal,
        shares_k1=link is not None and spec.powertrain_gain != 1,
    )


def starting_gains(spec: StudySpec, space: GainSpace) -> FoundGains:
    return find_gains(space, spec.tune.starts, generator(spec.run.seed, Stream.TUNING, 2))


def controller_space(
    whole: Source, law: AbstractController, is_free: bool
) -> AbstractControllerSpace:
    if type(law) is LinkFeedback and law.is_linear:
        return gain_space(whole, is_free)
    return FieldSpace.of(law, is_free)


def pose(
    spec: StudySpec,
    controllers: AbstractControllerSpace,
    given: Design,
    free: set[str],
) -> Problem:
    """Searches for a certifiable start, from the study's own numbers and from random ones."""
    others = {
        part.field: FieldSpace.of(getattr(given, part.field), _FREED_BY[part.field] in free)
        for part in own_parts(spec, *_FREED_BY)
    }
    observer = given.observer if spec.runs_observer else None
    if isinstance(controllers, FieldSpace) and not (observer and free - {"controller"}):
        _require_something_free([controllers, *others.values()])
    space = Space(controllers, None, (), others)
    aims, observer_point, is_usable = np.zeros(0), None, True
    if isinstance(observer, Observer):
        random = generator(spec.run.seed, Stream.TUNING, 1)
        observers = ObserverSpace.of(
            observer, spec.tune.budget, "auxiliary" in free, "observer" in free
        )
        ideal, sampled = (Dwells.of(spec, random, each) for each in (False, True))
        models = (ideal, sampled) if sampled.period else (ideal,)
        space = Space(controllers, observers, models, others)
        aims = _contraction_aims(spec)[: len(space.models)]
        observer_point, is_usable = starting_observer(spec, observers, space.models, aims, random)
    gains = starting_gains(spec, controllers) if isinstance(controllers, GainSpace) else None
    origins = {name: each.origin() for name, each in others.items()}
    start = Point(gains.point if gains else _origin(controllers), observer_point, origins)
    found, is_given = space.exported(start), gains is None or gains.is_given
    reference = Design(
        controllers.given if is_given else found.controller,
        given.observer if is_usable else found.observer,
        given.vehicle,
    )
    stand_ins = frozenset(["controller"] * (not is_given) + ["observer"] * (not is_usable))
    return Problem(space, start, reference, aims, stand_ins, gains is None or gains.is_feasible)


def _require_something_free(spaces: list[FieldSpace]) -> None:
    if not any(space.names for space in spaces):
        raise InputError(
            f"{type(spaces[0].given).__name__}.tunable: is empty, or tune.free leaves it out, so "
            "nothing can move. Name the fields to tune."
        )


def _origin(controllers: AbstractControllerSpace) -> PyTree:
    assert isinstance(controllers, FieldSpace)
    return controllers.origin()


def _contraction_aims(spec: StudySpec) -> Float[np.ndarray, "2"]:
    limit, longest_cycle = spec.tune.budget.contraction, sum(map(max, spec.dwell_sets))
    aim = CONTRACTION_AIM * limit if limit else math.exp(-AIMED_DECAY * longest_cycle)
    return np.array([aim, max(aim, SAMPLED_CONTRACTION)])
