"""The optax loop: an augmented Lagrangian through the batched rollouts.

It minimises f(θ) subject to named inequality constraints g(θ) ≤ 0. Each step is

    θ ← θ - η Adam(∇[f + Σ H(max(λ + ρ g, 0)) / ρ]),    λ ← clip(λ + β ρ g, 0, λ_max),

where H is Huber's function. The rollouts measure f and most budgets. The other constraints are
the margins that the certificate needs, and come from the cheap models.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.observer import Observer
from jaxplatoon.xla import quick_jit
from synthesis.standards.suite import Suite
from synthesis.tuning.controllers import Constraints, GainSpace
from synthesis.tuning.design import Design, with_design
from synthesis.tuning.initialise.channel_model import ChannelModel
from synthesis.tuning.initialise.descent import excess
from synthesis.tuning.initialise.observer_search import contractions
from synthesis.tuning.objective import PROXIES, Measures, Objective, budget_proxies, measure
from synthesis.tuning.problem import Point, Space
from synthesis.tuning.training.batch import TrainingSet

PENALTY = 20.0
"""ρ. Constraints are mostly logarithms, so a miss of 5% pulls as hard as the whole objective."""
MULTIPLIER_RATE = 0.15
"""β. It is below 1 because θ takes one step between updates, and not a whole minimisation."""
LARGEST_MULTIPLIER = 10.0
"""λ_max, and the knee of H: a constraint that cannot be met must not swamp the others."""
SLACK = 0.005
"""A constraint counts as met up to this. Aims lie further than this inside the limits."""
INFEASIBILITY_COST, MISSED_AIM_COST = 100.0, 3.0
"""In a point's score. The first ranks one that misses a limit behind any that keeps them all."""
SLOWNESS_COST = 3.0
"""Of contracting more slowly than the aim, for each factor of e in q."""
SUITE = "standards"
NO_AIM = 100.0
"""The logarithm that stands for no limit."""
LEARNING_RATES = {"controller": 0.03, "observer": 0.006}
"""η at its peak. The observer starts near its best, and loses its contraction easily."""

# Short memories, since a run is about a hundred steps and the multipliers keep moving the loss.
_ADAM = optax.chain(optax.clip_by_global_norm(20.0), optax.scale_by_adam(b1=0.8, b2=0.95))
Flat = Float[Any, " parameter"]
Named = dict[str, Float[Any, "..."]]


class Task(eqx.Module):
    """What stays the same from step to step.

    Attributes:
        contraction, hardest_contraction: the q to aim for, and the one that must be met.
        is_required: for each budget, whether it is a limit and not just an aim.
        suite: the scenarios whose requirements are constraints, if any.
    """

    space: Space
    start: Point
    training: TrainingSet
    objective: Objective
    contraction: Float[np.ndarray, " model"]
    hardest_contraction: Float[np.ndarray, " model"]
    is_required: dict[str, Bool[np.ndarray, ""]]
    suite: Suite | None = None

    def point(self, flat: Flat) -> Point:
        return ravel_pytree(self.start)[1](flat)


class Reading(eqx.Module):
    """`score` ranks points, those that meet the constraints first."""

    loss: Float[Array, ""]
    score: Float[Array, ""]
    constraints: Constraints


class State(eqx.Module):
    """All that a resumed run needs. Points are flat, which compiles far faster than a tree.

    Attributes:
        sound: the last point whose loss and gradient were finite.
        caution: scales the learning rate, and halves whenever a step is rejected.
        multipliers: λ, by the constraint's name. One that is absent is 0.
        aims: for each budget that the run keeps, the logarithm that its proxy must stay under.
    """

    point: Flat
    sound: Flat
    best: Flat
    best_score: Float[Any, ""]
    adam: optax.OptState
    caution: Float[Any, ""]
    multipliers: Named
    aims: Named


def initial_state(point: Flat) -> State:
    adam = jax.device_get(_ADAM.init(point))
    return State(point, point, point, np.array(np.inf), adam, np.ones(()), {}, {})


def _penalty(constraints: Constraints, multipliers: Named) -> Float[Array, ""]:
    pressures = [jnp.maximum(multipliers[name] + PENALTY * g, 0) for name, g in constraints.items()]
    costs = (optax.huber_loss(each, delta=LARGEST_MULTIPLIER).sum() for each in pressures)
    return sum(costs, jnp.zeros(())) / PENALTY


@quick_jit
def _through_rollouts(
    training: TrainingSet, objective: Objective, design: Design, aims: Named, multipliers: Named
) -> tuple[Design, tuple[Array, Constraints, Measures]]:
    """The gradient in the design of all that the rollouts measure, and those measures."""

    def lagrangian(design: Design) -> tuple[Array, tuple[Array, Constraints, Measures]]:
        measures = measure(training, design)
        proxies = budget_proxies(measures, training.roles)
        budgets = {name: proxy - aims[name] for name, proxy in proxies.items()}
        loss = objective(measures, training.roles)
        return loss + _penalty(budgets, multipliers), (loss, budgets, measures)

    return eqx.filter_grad(lagrangian, has_aux=True)(design)


def measured(training: TrainingSet, objective: Objective, design: Design) -> tuple[Measures, Named]:
    """A design's measures and its budgets' proxies, from the program that the steps use."""
    zeros = {name: np.zeros(()) for name in PROXIES}
    training, objective, design = jax.device_get((training, objective, design))
    result = _through_rollouts(training, objective, design, zeros, zeros)
    _, (_, proxies, measures) = jax.device_get(result)
    return measures, proxies


@quick_jit
def _through_suite(suite: Suite, design: Design, multipliers: Named) -> tuple[Design, Constraints]:
    """The gradient in the design of the penalty on the suite's requirements, and those."""

    def penalty(design: Design) -> tuple[Array, Constraints]:
        designed = dataclasses.replace(suite, batch=with_design(suite.batch, design))
        constraints = {SUITE: designed.excesses() + 2 * SLACK}
        return _penalty(constraints, multipliers), constraints

    return eqx.filter_grad(penalty, has_aux=True)(design)


def meets_suite(task: Task, design: Design) -> bool:
    if task.suite is None:
        return True
    zeros = {SUITE: np.zeros(task.suite.constraints)}
    excesses = _through_suite(task.suite, jax.device_get(design), zeros)[1][SUITE]
    return bool(np.all(np.asarray(excesses) <= 2 * SLACK))


def _from_models(task: Task, point: Point, aims: Named) -> tuple[Float[Array, ""], Constraints]:
    """The cost of contracting more slowly than the aim, and the constraints that need no run."""
    space, slowness = task.space, jnp.zeros(())
    constraints = space.controller.constraints(point.controller)
    if isinstance(space.controller, GainSpace) and "shortest_headway" in aims:
        headway = jnp.exp(aims["shortest_headway"])
        constraints |= space.controller.frozen_test("shortest_headway", point.controller, headway)
    constraints = {name: g + 2 * SLACK for name, g in constraints.items()}
    observer = space.design(point).observer
    if isinstance(observer, Observer) and point.observer is not None:
        channels = [ChannelModel.of(observer, each) for each in space.models]
        q = contractions(channels, point.observer.shapes, space.models)
        constraints["observer_contraction"] = jnp.log(q / task.hardest_contraction[:, None]).max()
        slowness = SLOWNESS_COST * excess(jnp.log(q / task.contraction[:, None])).sum()
    return slowness, constraints


@eqx.filter_jit
def _design_at(task: Task, flat: Flat) -> Design:
    return task.space.design(task.point(flat))


def _by_part(share: Float[Array, ""]) -> optax.GradientTransformation:
    """Scales each part of a point by `share` of its own learning rate. It keeps no state."""
    return optax.partition(
        {part: optax.scale(-share * rate) for part, rate in LEARNING_RATES.items()},  # pyright: ignore[reportArgumentType]
        Point("controller", "observer", "controller"),  # pyright: ignore[reportArgumentType]
    )


@quick_jit
def _updated(
    task: Task, state: State, in_design: Design, loss: Array, budgets: Constraints, share: Array
) -> tuple[State, Reading]:
    """`in_design` is the gradient from the rollouts, which the chain rule brings to the point."""

    def lagrangian(flat: Flat) -> tuple[Array, tuple[Array, Constraints]]:
        point = task.point(flat)
        slowness, margins = _from_models(task, point, state.aims)
        design = eqx.filter(task.space.design(point), eqx.is_inexact_array)
        chained = optax.tree.vdot(in_design, design)
        return slowness + _penalty(margins, state.multipliers) + chained, (slowness, margins)

    gradient, (slowness, margins) = jax.grad(lagrangian, has_aux=True)(state.point)
    constraints = budgets | margins
    score = loss + slowness
    for name, g in constraints.items():
        cost = jnp.where(task.is_required.get(name, True), INFEASIBILITY_COST, MISSED_AIM_COST)
        score += cost * jnp.maximum(g - SLACK, 0.0).sum()
    direction, adam = _ADAM.update(gradient, state.adam)
    point: Any = task.point(state.point)
    scaling = _by_part(share * state.caution)
    updates = scaling.update(task.point(direction), scaling.init(point))[0]  # pyright: ignore[reportArgumentType]
    moved: Any = optax.apply_updates(point, updates)
    multipliers = {
        name: jnp.clip(
            state.multipliers[name] + MULTIPLIER_RATE * PENALTY * g, 0, LARGEST_MULTIPLIER
        )
        for name, g in constraints.items()
    }
    accepted = dataclasses.replace(
        state,
        point=ravel_pytree(task.space.clipped(moved))[0],
        sound=state.point,
        best=jnp.where(score < state.best_score, state.point, state.best),
        best_score=jnp.minimum(score, state.best_score),
        adam=adam,
        multipliers=state.multipliers | multipliers,
    )
    rejected = dataclasses.replace(state, point=state.sound, caution=state.caution / 2)
    finite = jnp.isfinite(score + gradient.sum())
    return optax.tree.where(finite, accepted, rejected), Reading(loss, score, constraints)


def with_multipliers(task: Task, state: State) -> State:
    """With a multiplier for every constraint of this task."""
    light = dataclasses.replace(task, training=None, suite=None)
    margins = eqx.filter_eval_shape(_from_models, light, task.start, state.aims)[1]
    shapes = dict.fromkeys(PROXIES, ()) | {name: g.shape for name, g in margins.items()}
    shapes |= {SUITE: (task.suite.constraints,)} if task.suite else {}
    zeros = {name: np.zeros(shape) for name, shape in shapes.items()}
    return dataclasses.replace(state, multipliers=zeros | state.multipliers)


def step(task: Task, state: State, share: float) -> tuple[State, Reading]:
    """One step, at `share` of the peak learning rates. One that meets a NaN goes back."""
    # Results pass through the host, so that every step's inputs lie alike and nothing recompiles.
    light: Any = dataclasses.replace(task, training=None, suite=None)
    design = jax.device_get(_design_at(light, state.point))
    aims = {name: state.aims.get(name, np.array(NO_AIM)) for name in PROXIES}
    multipliers = {name: state.multipliers[name] for name in PROXIES}
    result = _through_rollouts(task.training, task.objective, design, aims, multipliers)
    gradient, (loss, budgets, _) = jax.device_get(result)
    if task.suite is not None:
        result = _through_suite(task.suite, design, {SUITE: state.multipliers[SUITE]})
        more, requirements = jax.device_get(result)
        gradient, budgets = jax.tree.map(np.add, gradient, more), budgets | requirements
    given: Any = np.array(share, float)
    return jax.device_get(_updated(light, state, gradient, loss, budgets, given))
