"""From a posed problem to a design that is within its budgets, checked on full runs."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.schema.tuning import TuneSpec
from synthesis.standards.suite import Suite
from synthesis.tuning import optimiser
from synthesis.tuning.budgets import KINDS
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.design import Design
from synthesis.tuning.evaluation import Evaluator
from synthesis.tuning.objective import PROXIES, Measures, Objective
from synthesis.tuning.optimiser import NO_AIM, State, Task
from synthesis.tuning.problem import Problem
from synthesis.tuning.training.batch import TrainingSet

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all (0 if they are not counted)."""

CALIBRATION = 0.6
"""Full runs correct the budgets' proxies at the start, after this share, and before each repair."""
WARM_UP_STEPS = 10
LAST_SHARE = 0.01
"""Of the peak learning rate, where the cosine ends."""
REPAIRS, REPAIR_STEPS, REPAIR_SHARE = 2, 40, 0.15
"""While a budget is missed, rounds of slow steps follow, each from this share of the peak."""
SAVE_EVERY = 10
SLOWEST_CONTRACTION = 0.96
"""The q that must be met when no budget sets one. It leaves the proof room below 1."""


def objective_of(settings: TuneSpec, training: TrainingSet) -> Objective:
    """Its reference measures are ones, until a design has been measured."""
    one = np.ones(training.roles.shape[1:])
    fields = dict.fromkeys((field.name for field in dataclasses.fields(Measures)), one)
    energy = one if training.batch.study.has_masses else None
    ones = Measures(**fields | {"own": dict.fromkeys(training.weights, one), "energy": energy})  # pyright: ignore[reportArgumentType]
    weights = {name: leaf(weight) for name, weight in settings.weights if weight is not None}
    tail = leaf(settings.tail if settings.risk == "tail" else 1.0)
    return Objective(weights, tail, ones, training.weights)


def task_of(
    settings: TuneSpec, problem: Problem, training: TrainingSet, suite: Suite | None = None
) -> Task:
    hardest = np.full(problem.aims.shape, SLOWEST_CONTRACTION)
    if settings.budget.contraction:
        hardest[:1] = problem.aims[:1]
    objective = objective_of(settings, training)
    reference = optimiser.measured(training, objective, problem.reference)[0]
    objective = dataclasses.replace(objective, reference=reference)
    required = {name: np.array(kind.is_set(settings.budget)) for name, kind in KINDS.items()}
    return jax.device_get(
        Task(
            problem.space,
            problem.start,
            training,
            objective,
            problem.aims,
            hardest,
            required,
            suite,
        )
    )


@eqx.filter_jit
def learning_rate_shares(steps: int) -> Float[Array, " step"]:
    """Of the peak, at every step: a cosine fall after a short rise, and then the repairs."""
    rise = optax.linear_schedule(1 / WARM_UP_STEPS, 1.0, WARM_UP_STEPS - 1)
    fall = optax.cosine_decay_schedule(1.0, steps, LAST_SHARE)
    repair = optax.linear_schedule(REPAIR_SHARE, 0.0, REPAIR_STEPS)
    starts = [steps + REPAIR_STEPS * each for each in range(REPAIRS)]
    whole = optax.join_schedules([lambda k: rise(k) * fall(k), *[repair] * REPAIRS], starts)
    return jnp.asarray(whole(jnp.arange(steps + REPAIRS * REPAIR_STEPS)))


@dataclasses.dataclass(frozen=True)
class Fit:
    """The steps of one tuning. `limits` must be kept; `aims` stand in for the infinite ones."""

    task: Task
    limits: dict[str, float]
    aims: dict[str, float]
    evaluator: Evaluator
    steps: int
    checkpoint: Checkpoint
    progress: Progress

    def run(
        self, state: State, losses: list[float], repairs: int
    ) -> tuple[Design, dict[str, float]]:
        """The design and its budgeted metrics. `losses` grows by one each step, and counts them."""
        if not losses:
            state = self._calibrated(state)
        state = optimiser.with_multipliers(self.task, state)
        begun = math.ceil(max(len(losses) - self.steps, 0) / REPAIR_STEPS)
        while True:
            state = self._run_to(state, losses, self.steps + REPAIR_STEPS * begun)
            space, best = self.task.space, self.task.point(state.best)
            controller = space.controller.retreated(best.controller, self.task.start.controller)
            design = space.exported(dataclasses.replace(best, controller=controller))
            reached = self.evaluator.budgeted(design)
            is_met = all(reached[name] <= x for name, x in self.limits.items())
            if begun >= repairs or (is_met and optimiser.meets_suite(self.task, design)):
                return design, reached
            begun += 1

    def _calibrated(self, state: State) -> State:
        """Moves each aim by what its proxy misses of the metric from full runs."""
        design = self.task.space.exported(self.task.point(state.point))
        proxies = optimiser.measured(self.task.training, self.task.objective, design)[1]
        true, aims = self.evaluator.budgeted(design), {}
        for name, limit in (self.limits | self.aims).items():
            aim = math.log(KINDS[name].aim * limit)
            if name in PROXIES:
                with np.errstate(all="ignore"):
                    aim = proxies[name] + np.minimum(aim - np.log(true[name]), NO_AIM)
                aims[name] = np.array(aim if np.isfinite(aim) else state.aims.get(name, NO_AIM))
            elif math.isfinite(aim):
                aims[name] = np.array(aim)
        return dataclasses.replace(state, aims=aims, best_score=np.array(np.inf))

    def _run_to(self, state: State, losses: list[float], end: int) -> State:
        steps, shares = self.steps, np.asarray(learning_rate_shares(self.steps))
        while (index := len(losses)) < end:
            is_repair = index >= steps and (index - steps) % REPAIR_STEPS == 0
            if is_repair or index == round(CALIBRATION * steps):
                state = self._calibrated(state)
            state, reading = optimiser.step(self.task, state, shares[index])
            losses.append(
                float(reading.loss) if np.isfinite(reading.loss) else (losses or [0.0])[-1]
            )
            if len(losses) % SAVE_EVERY == 0 or len(losses) == end:
                self.checkpoint.save(state, losses)
            self.progress("Tuning", len(losses), end)
        return state
