"""All the followers at once: each group's one follower, mapped over its members."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.model.controller import AbstractLaw, View, perceptions
from jaxplatoon.model.fallback import SensorFollowing
from jaxplatoon.model.onboard import Onboard
from jaxplatoon.model.order import chosen
from jaxplatoon.model.sensor import Calibration
from jaxplatoon.model.study import Group, Study
from jaxplatoon.model.vehicle import Platoon, Surroundings, SwitchedLag

Motions = Float[Array, "follower 3"]
ByGroup = tuple[PyTree, ...]
"""A state for each group, with a row for each of its members."""


def onboard_of(
    study: Study, lag_factor: Float[Array, ""], behind_leader: Bool[Array, ""] | bool = False
) -> Onboard:
    """One follower's software. It has the study's estimator, which is not yet sampled."""
    sensor: Any = study.sensor and study.sensor.specification()
    car = Calibration(
        platoon=dataclasses.replace(study.platoon, lag_factors=lag_factor),
        sensor=sensor,
        noise=study.noise.deviations[:3] if study.noise else jnp.zeros(3),
        radio_delay=study.radio.delay if study.radio else jnp.zeros(()),
        behind_leader=jnp.asarray(behind_leader),
        longest_actuation=study.run.longest_actuation,
        has_traffic=study.has_traffic,
        hears_ahead=study.hears_ahead,
        drift=study.radio and study.radio.drift and study.radio.drift.bounds,
        is_single=jnp.result_type(float) == np.float32,
    )
    fallback = study.fallback or SensorFollowing()
    return Onboard(
        study.controller,
        study.observer,
        study.monitor,
        fallback,
        study.safety,
        car,
        study.is_sampled,
    )


def each_follower(
    study: Study,
    function: Callable[..., tuple[PyTree, PyTree]],
    states: ByGroup | None,
    *given: PyTree,
) -> tuple[ByGroup, PyTree]:
    """`state, result = function(onboard, vehicle, state, *given)` for every follower.

    What is `given`, and the result, have a row for each follower. States stay apart by group,
    since their structure may differ.
    """
    groups, followers = study.by_group(), study.graph.followers
    columns = jnp.asarray(study.platoon.lag_factors), np.arange(followers) == 0, given
    outcomes = []
    for (members, alike), state in zip(groups, states or [None] * len(groups), strict=True):

        def one(state: PyTree, row: tuple, alike: Study = alike) -> tuple[PyTree, PyTree]:
            vehicle = alike.vehicle or SwitchedLag()
            return function(onboard_of(alike, *row[:2]), vehicle, state, *row[2])

        outcomes.append(jax.vmap(one)(state, _rows(columns, members, followers)))
    following, results = zip(*outcomes, strict=True)
    if len(groups) == 1:
        return following, results[0]
    order = np.argsort(np.concatenate([members for members, _ in groups]))
    return following, jax.tree.map(lambda *parts: _joined(parts)[order], *results)


def _rows(tree: PyTree, members: Int[np.ndarray, " member"], followers: int) -> PyTree:
    return tree if members.size == followers else jax.tree.map(lambda leaf: leaf[members], tree)


def _joined(parts: tuple[Array, ...]) -> Array:
    """Laws may send unequal numbers of words. The rest are zero."""
    shape = np.max([part.shape for part in parts], axis=0)
    spare = ([(0, 0), *((0, n) for n in (shape - part.shape)[1:])] for part in parts)
    return jnp.concatenate([jnp.pad(part, each) for part, each in zip(parts, spare, strict=True)])


def _law(onboard: Onboard) -> AbstractLaw:
    assert isinstance(onboard.law, AbstractLaw)
    return onboard.law


def initial_memory(study: Study) -> PyTree:
    """With no groups the controller has the whole platoon, as `AbstractController` promises."""
    if not study.groups:
        return study.controller.initial_state(study.graph.followers)
    return each_follower(study, lambda car, *_: (_law(car).initial_memory(), None), None)[0]


def for_followers(
    study: Study, which: Bool[Array, " follower"] | np.ndarray, first: PyTree, second: PyTree
) -> PyTree:
    """Of two memories of the laws, the first for those followers, and the second for the others."""
    if not study.groups:
        return chosen(which, first, second)
    parts = zip(study.by_group(), first, second, strict=True)
    return tuple(chosen(which[members], x, y) for (members, _), x, y in parts)


def messages(study: Study, memory: PyTree, own: Motions) -> Float[Array, "follower word"]:
    if not study.groups:
        return study.controller.message(memory, own, study.platoon)

    def words(onboard: Onboard, _: Any, memory: PyTree, own: Array) -> tuple[None, Array]:
        return None, _law(onboard).words(memory, own, onboard.car.platoon)

    return each_follower(study, words, memory, own)[1]


def nominal_commands(study: Study, view: View) -> tuple[Float[Array, " follower"], PyTree]:
    """The laws' commands, and the rate of their memory."""
    if not study.groups:
        return study.controller(view)

    def command(onboard: Onboard, _: Any, memory: PyTree, seen: Any) -> tuple[PyTree, Array]:
        seen = dataclasses.replace(seen, memory=memory, platoon=onboard.car.platoon)
        command, rate = _law(onboard).command(seen)
        return rate, command

    rate, commands = each_follower(study, command, view.memory, perceptions(view))
    return commands, rate


def by_vehicle(study: Study) -> Study:
    """With only the groups whose dynamics differ. Fewer groups make a smaller, faster step."""
    if not study.groups:
        return study
    groups = [
        Group(each.followers, vehicle=each.vehicle, platoon=each.platoon)
        for each in study.groups
        if each.vehicle is not None or each.platoon.keys() & {"lags", "gain"}
    ]
    return dataclasses.replace(study, groups=tuple(groups))


def initial_internals(study: Study, motion: Motions) -> ByGroup:
    """The vehicles' states beyond their motion."""

    def rest(_: Onboard, vehicle: Any, state: None, motion: Array) -> tuple[Array, None]:
        return jnp.asarray(vehicle.initial_state(motion), float)[3:], None

    return each_follower(by_vehicle(study), rest, None, motion)[0]


def wheel_powers(
    study: Study, motion: Motions, around: Surroundings | None
) -> Float[Array, " follower"]:
    def power(
        _: Onboard, vehicle: Any, state: None, motion: Array, around: Any
    ) -> tuple[None, Array]:
        return None, vehicle.wheel_power(study.platoon.cruise_speed + motion[1], motion[2], around)

    return each_follower(by_vehicle(study), power, None, motion, around)[1]


def vehicle_rates(
    study: Study,
    mode: Float[Array, "#follower mode"],
    motion: Motions,
    internals: ByGroup,
    command: Float[Array, " follower"],
    around: Surroundings | None,
    resting: Bool[Array, " follower"] | None = None,
) -> tuple[Motions, ByGroup]:
    """Given those that are `resting`, the others run on through a stop, for the caller to find."""
    platoon = study.platoon
    if resting is None:
        motion = platoon.hold_at_rest(motion)
        resting = platoon.resting(motion.T)

    def rate(onboard: Onboard, vehicle: Any, internal: Array, *given: Any) -> tuple[Array, Array]:
        mode, motion, command, around = given
        conditions = onboard.car.platoon.conditions(mode, motion[1], around)
        rate = vehicle.vector_field(jnp.concatenate([motion, internal]), command, conditions)
        return rate[3:], rate[:3]

    modes = jnp.broadcast_to(mode, (len(motion), mode.shape[1]))
    internals, rates = each_follower(
        by_vehicle(study), rate, internals, modes, motion, command, around
    )
    if type(platoon).rate is not Platoon.rate:
        rates = dataclasses.replace(platoon, reversing=True).rate(mode, motion, command)
    return platoon.braked(rates, motion, resting), internals
