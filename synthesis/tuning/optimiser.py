"""The optax loop: an augmented Lagrangian through the batched rollouts.

A demand is a number that is negative while it is met. The first three are the budgets on noise
and command, which the rollouts measure; the rest are the margins that the certificate needs.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from synthesis.tuning.initialise.descent import excess
from synthesis.tuning.initialise.observer_search import contractions
from synthesis.tuning.objective import BUDGETED, Measures, Objective, budget_proxies, measure
from synthesis.tuning.problem import Design, Point, Space
from synthesis.tuning.training.batch import TrainingSet

PENALTY = 20.0
SLACK = 0.005
"""A demand counts as met within this of its aim. Aims lie further than this inside the limits."""
OBSERVER_RATE, CONTROLLER_RATE = 0.006, 0.03
DEMANDS = len(BUDGETED) + 4

_ADAM = optax.chain(optax.clip_by_global_norm(20.0), optax.scale_by_adam(b1=0.8, b2=0.95))
Flat = Float[Any, " parameter"]


class Task(eqx.Module):
    """`contraction` holds the q to aim for; `hardest_contraction` the one that must be met."""

    space: Space
    start: Point
    training: TrainingSet
    objective: Objective
    contraction: Float[np.ndarray, " model"]
    hardest_contraction: Float[np.ndarray, " model"]


class Reading(eqx.Module):
    """`score` ranks points, those that meet the demands first."""

    loss: Float[Array, ""]
    score: Float[Array, ""]
    demands: Float[Array, " demand"]


class State(eqx.Module):
    """All that a resumed run needs. Points are flat, which compiles far faster than a tree.

    Attributes:
        sound: the last point whose loss and gradient were finite.
        caution: scales the steps, and halves whenever one is rejected.
        aims: for each budget, the value of its proxy that would just meet it with a margin.
    """

    point: Flat
    sound: Flat
    best: Flat
    best_score: Float[Any, ""]
    adam: optax.OptState
    caution: Float[Any, ""]
    multipliers: Float[Any, " demand"]
    aims: Float[Any, "3"]


def flattened(point: Point, xp: Any = jnp) -> Flat:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(point)])


def unflattened(task: Task, flat: Flat) -> Point:
    leaves, structure = jax.tree.flatten(task.start)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        flat[end - leaf.size : end].reshape(leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, parts)


def initial_state(point: Flat) -> State:
    adam = jax.device_get(_ADAM.init(point))
    return State(
        point,
        point,
        point,
        np.array(np.inf),
        adam,
        np.ones(()),
        np.zeros(DEMANDS),
        np.zeros(len(BUDGETED)),
    )


def _penalty(
    demands: Float[Array, " demand"], multipliers: Float[Array, " demand"]
) -> Float[Array, ""]:
    pressures = jnp.maximum(multipliers + PENALTY * demands, 0.0)
    return optax.huber_loss(pressures, delta=10.0).sum() / PENALTY


@eqx.filter_jit
def _through_rollouts(
    training: TrainingSet,
    objective: Objective,
    design: Design,
    aims: Float[Array, "3"],
    multipliers: Float[Array, "3"],
) -> tuple[Design, tuple[Array, Array, Measures]]:
    def lagrangian(design: Design) -> tuple[Array, tuple[Array, Array, Measures]]:
        measures = measure(training, design.gains, design.observer)
        loss, demands = (
            objective(measures, training.roles),
            budget_proxies(measures, training.roles) - aims,
        )
        return loss + _penalty(demands, multipliers), (loss, demands, measures)

    return jax.grad(lagrangian, has_aux=True)(design)


def measured(task: Task, design: Design) -> tuple[Measures, Float[np.ndarray, "3"]]:
    """A design's measures and its budgets' proxies, from the program that the steps use."""
    zeros: Any = np.zeros(len(BUDGETED))
    result = _through_rollouts(task.training, task.objective, jax.device_get(design), zeros, zeros)
    _, (_, proxies, measures) = jax.device_get(result)
    return measures, proxies


def _margins(task: Task, point: Point) -> tuple[Float[Array, ""], Float[Array, "4"]]:
    """The cost of contracting slower than the aim, and the demands of the certificate."""
    space = task.space
    q = contractions(space.design(point).observer, point.observer.shapes, space.models)
    shortfalls = (
        {} if space.controller.frozen is not None else space.controller.shortfalls(point.controller)
    )
    demands = [
        jnp.log(q / task.hardest_contraction[:, None]).max(),
        *(value + 2 * SLACK for value in shortfalls.values()),
    ]
    slow = 2 * excess(jnp.log(q / task.contraction[:, None])).sum()
    return slow, jnp.stack([*demands, -1.0, -1.0, -1.0][:4])


@eqx.filter_jit
def _design_at(task: Task, flat: Flat) -> Design:
    return task.space.design(unflattened(task, flat))


@eqx.filter_jit
def _moved(
    task: Task, state: State, design_slope: Design, loss: Array, budgets: Array, pace: Array
) -> tuple[State, Reading]:
    def lagrangian(flat: Flat) -> tuple[Array, tuple[Array, Array]]:
        point = unflattened(task, flat)
        slow, margins = _margins(task, point)
        chained = optax.tree.vdot(design_slope, task.space.design(point))
        return slow + _penalty(margins, state.multipliers[budgets.size :]) + chained, (
            slow,
            margins,
        )

    slope, (slow, margins) = jax.grad(lagrangian, has_aux=True)(state.point)
    demands = jnp.concatenate([budgets, margins])
    score = loss + slow + 100 * jnp.maximum(demands - SLACK, 0.0).sum()
    direction, adam = _ADAM.update(slope, state.adam)
    controller = sum(leaf.size for leaf in jax.tree.leaves(task.start.controller))
    rates = np.where(np.arange(slope.size) < controller, CONTROLLER_RATE, OBSERVER_RATE)
    moved = unflattened(task, state.point - pace * state.caution * rates * direction)
    accepted = dataclasses.replace(
        state,
        point=flattened(task.space.clipped(moved)),
        sound=state.point,
        best=jnp.where(score < state.best_score, state.point, state.best),
        best_score=jnp.minimum(score, state.best_score),
        adam=adam,
        multipliers=jnp.clip(state.multipliers + 0.15 * PENALTY * demands, 0.0, 10.0),
    )
    rejected = dataclasses.replace(state, point=state.sound, caution=state.caution / 2)
    finite = jnp.isfinite(score + slope.sum())
    return optax.tree.where(finite, accepted, rejected), Reading(loss, score, demands)


def step(task: Task, state: State, pace: float) -> tuple[State, Reading]:
    """One step, at `pace` times the full rate. One that meets a NaN goes back."""
    # Results pass through the host, so that every step's inputs lie alike and nothing recompiles.
    light: Any = dataclasses.replace(task, training=None)
    design, multipliers = (
        jax.device_get(_design_at(light, state.point)),
        state.multipliers[: len(BUDGETED)],
    )
    result = _through_rollouts(task.training, task.objective, design, state.aims, multipliers)
    slope, (loss, budgets, _) = jax.device_get(result)
    return jax.device_get(_moved(light, state, slope, loss, budgets, jnp.asarray(np.float64(pace))))
