"""The verb `tune`."""

import dataclasses
import tomllib
from pathlib import Path

import jax
import numpy as np

from jaxplatoon.model.controller import LinkFeedback
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import PathLike, Source, as_document, validate
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.load import source_of
from jaxplatoon.study.schema.consistency import missing_design
from synthesis import scenarios
from synthesis.certificates.certify import certify
from synthesis.certificates.checker.limits import require_within_limits
from synthesis.tuning import optimiser
from synthesis.tuning.background import Background
from synthesis.tuning.checkpoint import Checkpoint
from synthesis.tuning.evaluation import Judge
from synthesis.tuning.fit import Progress, budgets_of, fit, limits_of, task_of
from synthesis.tuning.problem import Design, pose
from synthesis.tuning.result import Tuned
from synthesis.tuning.settings import free_parts
from synthesis.tuning.training.batch import training_set


def tune(
    study: Study | Source | PathLike = "paper",
    *,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Tuned:
    """Tunes the controller and the observer together, as the study's `[tune]` table directs.

    The result may be uncertified: check `Tuned.certified`. The same seed gives the same design.

    Args:
        study: a loaded study, a path or a preset's name. Its gains and observer may be left out.
        checkpoint: a file to keep the progress in.
        resume: carry on from that file, to the design that an unbroken run would give.
        progress: called with a stage's name, the steps done, and the steps in all.
    """
    whole = source_of(study)
    require_within_limits(whole.spec)
    free_parts(whole.spec)
    store = Checkpoint(None if checkpoint is None else Path(checkpoint), whole.spec)
    saved = store.read() if resume else store.save(None, [])
    with jax.enable_x64(True), Background() as background:
        return _tune(whole, store, saved, progress or (lambda *_: None), background)


def _tune(
    whole: Source, store: Checkpoint, saved: dict | None, progress: Progress, background: Background
) -> Tuned:
    """Compiling takes most of the time, so `background` judges the designs on another core."""
    source, settings = scenarios.shortened(whole), whole.spec.tune
    progress("Searching for a start", 0, 0)
    problem = pose(source, background)
    first = problem.reference if missing_design(source.spec) else design_of(source)

    progress("Compiling the rollouts", 0, 0)
    judge = Judge(source)
    reference = background.submit(judge.budgeted, problem.reference)
    before = background.submit(judge.evaluate, first)
    training = training_set(source, generator(source.spec.run.seed, Stream.TUNING))
    task, fresh = (
        task_of(source, problem, training),
        optimiser.initial_state(optimiser.flattened(problem.start, np)),
    )
    limits = limits_of(settings.budget, reference.result())
    state, losses = store.restore(saved, fresh) if saved else (fresh, [])
    design, reached = fit(task, state, losses, limits, judge, settings.steps, store, progress)

    progress("Certifying, and judging on unseen attacks", 0, 0)
    after = background.submit(judge.evaluate, design)
    tuned = as_exported(whole.changed(design.keys()))
    certificate = certify(tuned)
    free_gains, followers = "controller" in settings.free, source.spec.platoon.followers
    cut = f"It was tuned and judged on the first {followers} followers, and certified for all."
    (before_runs, before_worst), (after_runs, after_worst) = before.result(), after.result()
    return Tuned(
        source=tuned,
        certificate=certificate,
        budgets=budgets_of(settings.budget, limits, reached, design, certificate, free_gains),
        before=before_runs,
        after=after_runs,
        held_out=judge.held_out[1],
        worst_attack={"before": before_worst, "after": after_worst},
        losses=losses,
        notes=(*problem.notes, *([] if source is whole else [cut])),
    )


def design_of(source: Source) -> Design:
    study = build(source)
    assert isinstance(study.controller, LinkFeedback) and study.observer is not None
    return Design(study.controller.gains, study.observer)


def as_exported(source: Source) -> Source:
    """Read back from its own text, so that the certificate is about the very file that is saved."""
    return dataclasses.replace(
        source, spec=validate(tomllib.loads(study_text(as_document(source.spec))))
    )
