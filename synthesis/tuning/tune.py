"""The verb `tune`."""

import dataclasses
import math
import tomllib
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxplatoon.model.study import Study
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.parts import build_part
from jaxplatoon.study.io.reader import PathLike, Source, as_document, validate
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.load import source_of
from jaxplatoon.study.schema.consistency import missing_design
from jaxplatoon.study.schema.parts import beyond_theorems, own_parts
from synthesis import scenarios
from synthesis.certificates.certify import certify
from synthesis.certificates.checker.certificate import Certificate
from synthesis.certificates.checker.limits import require_within_limits
from synthesis.standards.scenarios import base_study
from synthesis.standards.scenarios import suite as standard_scenarios
from synthesis.standards.suite import Suite, standards
from synthesis.tuning import optimiser
from synthesis.tuning.background import Background
from synthesis.tuning.budgets import Budget, budgets_of, default_aims, limits_of
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.controllers import GainSpace
from synthesis.tuning.design import Design
from synthesis.tuning.evaluation import Evaluator
from synthesis.tuning.fit import REPAIRS, Fit, Progress, objective_of, task_of
from synthesis.tuning.headway import LONGEST, find_shortest_headway
from synthesis.tuning.problem import controller_space, pose
from synthesis.tuning.result import Tuned
from synthesis.tuning.settings import free_parts, require_headway_search
from synthesis.tuning.training.batch import TrainingSet, training_set

_STAND_INS = {
    "controller": "The study has no certifiable gains, so budgets are measured from modest ones "
    "that are.",
    "observer": "The study has no contracting observer, so budgets are measured from a first one.",
}


def tune(
    study: Study | Source | PathLike = "paper",
    *,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: Progress | None = None,
    shortest_headway: bool = False,
    plugins: object = (),
) -> Tuned:
    """Tunes the controller and the observer together, as the study's `[tune]` table directs.

    The result may be uncertified: check `Tuned.certified`. The same seed gives the same design.

    Args:
        study: a loaded study, a path or a preset's name. Its gains and observer may be left out.
            It may hold parts of your own, whose `tunable` fields then move.
        checkpoint: a file to keep the progress in.
        resume: carry on from that file, to the design that an unbroken run would give.
        progress: called with a stage's name, the steps done, and the steps in all.
        shortest_headway: tune at the shortest headway that can be certified, not at the study's.
        plugins: they hold the classes that the study names, as for `jaxplatoon.load`.

    Examples:
        >>> quick = {"platoon.followers": 2, "tune": {"steps": 3, "starts": 1, "scenarios": 2}}
        >>> tuned = synthesis.tune(jaxplatoon.load("paper", quick))
        >>> tuned.certificate.certified
        True
    """
    whole = source_of(study, plugins)
    require_within_limits(whole.spec)
    free, notes = free_parts(whole.spec)
    if shortest_headway:
        require_headway_search(whole.spec)
    progress = progress or (lambda *_: None)
    with jax.enable_x64(True), Background() as background:
        path = None if checkpoint is None else Path(checkpoint)
        store = Checkpoint(
            path, whole.spec, "shortest headway" * shortest_headway + whole.code_digest
        )
        saved = store.read() if resume else store.save(None, [])
        if shortest_headway:
            whole = _at_shortest_headway(whole, notes, progress)
        tuned = _tune(whole, free, store, saved, progress, background)
    return dataclasses.replace(tuned, notes=(*notes, *tuned.notes))


def _at_shortest_headway(source: Source, notes: list[str], progress: Progress) -> Source:
    """If there is none, the study as it is, whose tuning then shows what binds."""
    progress("Searching for the shortest headway", 0, 0)
    shortest = find_shortest_headway(source)
    if shortest is None:
        notes.append(f"No headway up to {LONGEST:g} s could be certified, so the study's is kept.")
        return source
    notes.append(f"The shortest headway that could be certified is {shortest.headway:g} s.")
    return source.changed({"platoon.headway": shortest.headway})


def _tune(
    whole: Source,
    free: set[str],
    store: Checkpoint,
    saved: dict | None,
    progress: Progress,
    background: Background,
) -> Tuned:
    """Compiling takes most of the time, so `background` shares it, on another core."""
    source, settings = scenarios.shortened(whole), whole.spec.tune
    progress("Searching for a start", 0, 0)
    given = Design.of(build(source))
    controllers = controller_space(whole, given.controller, "controller" in free)
    gains = controllers if isinstance(controllers, GainSpace) and controllers.is_free else None
    has_headway = gains and gains.link and not beyond_theorems(whole.spec)
    evaluator = Evaluator(source, whole if has_headway else None)
    rollouts = background.submit(_compiled_rollouts, source, given)
    problem = pose(source.spec, controllers, given, free)
    is_whole = missing_design(source.spec) is None

    progress("Compiling the rollouts", 0, 0)
    reference, suite = evaluator.budgeted(problem.reference), None
    if settings.suite:
        bed = base_study(source.changed(problem.reference.keys(source.spec)))
        suite = Suite.of(bed, standard_scenarios(bed.spec), scenarios.TUNED_STIFFNESS)
    before = background.submit(evaluator.evaluate, given if is_whole else problem.reference)
    task = task_of(settings, problem, rollouts.result(), suite)
    fresh = optimiser.initial_state(np.asarray(ravel_pytree(problem.start)[0]))
    state, losses = store.restore(saved, fresh) if saved else (fresh, [])
    limits = limits_of(settings.budget, reference)
    # A stand-in is only a first guess, so there is no regret in being worse than it.
    aims = {} if problem.stand_ins or not gains else default_aims(settings.budget, reference)
    if losses:  # a run keeps the aims that it began with, though a later release has more
        aims = {name: aim for name, aim in aims.items() if name in state.aims}
    fit = Fit(task, limits, aims, evaluator, settings.steps, store, progress)
    design, reached = fit.run(state, losses, REPAIRS if problem.is_feasible else 0)

    progress("Certifying, and judging on unseen attacks", 0, 0)
    after = background.submit(evaluator.evaluate, design)
    tuned = as_exported(whole.changed(design.keys(whole.spec)))
    certificate, way_out = certify(tuned), None
    if has_headway and not (certificate.certified or problem.is_feasible):
        progress("Searching for the shortest headway", 0, 0)
        way_out = find_shortest_headway(whole, above=whole.spec.platoon.headway)
    reached |= _absolute_metrics(tuned, certificate, gains is not None)
    notes = [words for part, words in _STAND_INS.items() if part in problem.stand_ins]
    for part in own_parts(whole.spec, "monitor", "fallback", "safety"):
        if build_part(part, whole).tunable:
            notes.append(f"The fields of {part.words} stay as given, since no guard is tuned.")
    if whole.spec.fleet:
        notes.append("A group of [[fleet]] that has a controller of its own keeps it as given.")
    if source is not whole:
        followers = source.spec.platoon.followers
        notes.append(
            f"It was tuned and judged on the first {followers} followers, and certified for all."
        )
    (before_runs, before_worst), (after_runs, after_worst) = before.result(), after.result()
    return Tuned(
        source=tuned,
        certificate=certificate,
        budgets=budgets_of(settings.budget, limits, reached) | _suite_budget(tuned),
        before=before_runs,
        after=after_runs,
        held_out=evaluator.held_out[1],
        worst_attack={"before": before_worst, "after": after_worst},
        losses=losses,
        notes=tuple(notes),
        certifiable_headway=way_out and way_out.headway,
    )


def _compiled_rollouts(source: Source, design: Design) -> TrainingSet:
    """The training set, once the gradient through it has been compiled."""
    training = training_set(source, generator(source.spec.run.seed, Stream.TUNING))
    optimiser.measured(training, objective_of(source.spec.tune, training), design)
    return training


def _suite_budget(tuned: Source) -> dict[str, Budget]:
    if not tuned.spec.tune.suite:
        return {}
    words = "The number of the suite's requirements that fail"
    return {"standards": Budget(words, "tune.suite", 0, len(standards(tuned).failures()))}


def _absolute_metrics(tuned: Source, certificate: Certificate, has_gains: bool) -> dict[str, float]:
    metrics = {}
    if tuned.spec.runs_observer and tuned.spec.tune.budget.contraction:
        if beyond_theorems(tuned.spec):  # the observer's error does not depend on them
            idle = {"controller": {"gains": [[1.0] * 3] * len(tuned.spec.platoon.lags)}, "vary": {}}
            certificate = certify(scenarios.ideal(tuned.changed(idle)))
        metrics["contraction"] = certificate.claims["observer_contraction"].figures.get(
            "q", math.inf
        )
    if has_gains:
        metrics["controller_gain"] = float(np.abs(tuned.spec.controller.gains).max())
    return metrics


def as_exported(source: Source) -> Source:
    """Read back from its own text, so that the certificate is about the very file that is saved."""
    return dataclasses.replace(
        source, spec=validate(tomllib.loads(study_text(as_document(source.spec))))
    )
