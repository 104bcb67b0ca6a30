"""From a posed problem to a design that is within its budgets, checked on full runs."""

import dataclasses
import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.tuning import BudgetSpec
from synthesis.certificates.checker.certificate import Certificate
from synthesis.tuning import optimiser
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.evaluation import Judge
from synthesis.tuning.objective import BUDGETED, Measures, Objective
from synthesis.tuning.optimiser import State, Task
from synthesis.tuning.problem import Design, Problem
from synthesis.tuning.result import Budget
from synthesis.tuning.training.batch import TrainingSet

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, the steps done and the steps in all (0 if they are not counted)."""

MARGINS = {"estimation_noise": 0.975, "acceleration_noise": 0.965, "command": 0.99}
"""Noise figures vary by about 1% with the seed, and must keep to the budget on any."""
CALIBRATIONS = (0.0, 0.6)
REPAIRS, REPAIR_STEPS, SAVE_EVERY = 2, 40, 10
SLOWEST_CONTRACTION = 0.96
_WORDS = {
    "estimation_noise": ("The RMS estimation error under noise", "noise"),
    "acceleration_noise": ("The RMS acceleration under noise", "noise"),
    "command": ("The largest command from the initial offsets", "command"),
}


def limits_of(budget: BudgetSpec, reference: dict[str, float]) -> dict[str, float]:
    """A figure that the reference design leaves at zero, or not finite, sets no limit."""
    relative = {name: getattr(budget, _WORDS[name][1]) * value for name, value in reference.items()}
    return {
        name: getattr(budget, f"max_{name}") or (value if value > 1e-9 else math.inf)
        for name, value in relative.items()
    }


def budgets_of(
    budget: BudgetSpec,
    limits: dict[str, float],
    reached: dict[str, float],
    design: Design,
    certificate: Certificate,
    free_gains: bool,
) -> dict[str, Budget]:
    budgets = {}
    for name, (words, ratio) in _WORDS.items():
        key = f"max_{name}" if getattr(budget, f"max_{name}") else ratio
        budgets[name] = Budget(words, f"tune.budget.{key}", limits[name], reached[name])
    if budget.contraction:
        q = certificate.claims["observer_contraction"].figures.get("q", math.inf)
        budgets["contraction"] = Budget(
            "The contraction q", "tune.budget.contraction", budget.contraction, q
        )
    if free_gains:
        largest = float(abs(design.gains).max())
        budgets["controller_gain"] = Budget(
            "The largest controller gain",
            "tune.budget.controller_gain",
            budget.controller_gain,
            largest,
        )
    return budgets


def task_of(source: Source, problem: Problem, training: TrainingSet) -> Task:
    settings = source.spec.tune
    hardest = np.full(problem.aims.shape, SLOWEST_CONTRACTION)
    hardest[0] = problem.aims[0] if settings.budget.contraction else hardest[0]
    ones = Measures(*[leaf(np.ones(training.roles.shape[1:]))] * len(dataclasses.fields(Measures)))
    weights = {name: leaf(weight) for name, weight in settings.weights}
    objective = Objective(weights, leaf(settings.tail if settings.risk == "tail" else 1.0), ones)
    task = jax.device_get(
        Task(problem.space, problem.start, training, objective, problem.aims, hardest)
    )
    reference = optimiser.measured(task, problem.reference)[0]
    return eqx.tree_at(lambda task: task.objective.reference, task, reference)


def _pace(index: int, steps: int) -> float:
    """A short rise, a cosine fall, and then slow steps for any repairs."""
    if index >= steps:
        return 0.15 * (1 - (index - steps) % REPAIR_STEPS / REPAIR_STEPS)
    return min((index + 1) / 10, 1.0) * (0.01 + 0.99 * math.cos(math.pi / 2 * index / steps) ** 2)


def fit(
    task: Task,
    state: State,
    losses: list[float],
    limits: dict[str, float],
    judge: Judge,
    steps: int,
    checkpoint: Checkpoint,
    progress: Progress,
) -> tuple[Design, dict[str, float]]:
    """The design and its budgeted figures. `losses` grows by one each step, and counts them."""

    def calibrated(state: State) -> State:
        """Moves each aim by what its proxy misses of the figure from full runs."""
        design = task.space.exported(optimiser.unflattened(task, state.point))
        true, proxies = judge.budgeted(design), optimiser.measured(task, design)[1]
        with np.errstate(all="ignore"):
            room = np.log(
                [MARGINS[name] * limits[name] / np.float64(true[name]) for name in BUDGETED]
            )
        aims = proxies + np.minimum(room, 100.0)
        aims = np.where(np.isfinite(aims), aims, state.aims)
        return dataclasses.replace(state, aims=aims, best_score=np.array(np.inf))

    def run_to(state: State, end: int) -> State:
        while (index := len(losses)) < end:
            is_repair = index >= steps and (index - steps) % REPAIR_STEPS == 0
            if is_repair or index in [round(share * steps) for share in CALIBRATIONS]:
                state = calibrated(state)
            state, reading = optimiser.step(task, state, _pace(index, steps))
            losses.append(
                float(reading.loss) if np.isfinite(reading.loss) else (losses or [0.0])[-1]
            )
            if len(losses) % SAVE_EVERY == 0 or len(losses) == end:
                checkpoint.save(state, losses)
            progress("Tuning", len(losses), end)
        return state

    end = steps + REPAIR_STEPS * math.ceil(max(len(losses) - steps, 0) / REPAIR_STEPS)
    while True:
        state = run_to(state, end)
        design = task.space.exported(optimiser.unflattened(task, state.best))
        reached = judge.budgeted(design)
        if end >= steps + REPAIRS * REPAIR_STEPS or all(
            reached[name] <= limits[name] for name in limits
        ):
            return design, reached
        end += REPAIR_STEPS
