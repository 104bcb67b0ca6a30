"""The verb `assess`. All the trials of one defence run as one batch, with one compilation."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Literal, overload

import jax
import numpy as np
from jaxtyping import Array

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.integrators.selection import Choice, choose
from jaxplatoon.rollout.memory import USABLE, accelerator_bytes, require_device_memory
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.simulate import run_integrator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import PathLike, Source
from jaxplatoon.study.load import source_of
from jaxplatoon.xla import quick_jit
from synthesis.attacks.catalogue import AttackTable
from synthesis.attacks.scorecard import Scorecard, scores_of
from synthesis.attacks.trials import (
    DURATION,
    Trial,
    braking_leader,
    defences,
    require_suite,
    trials,
)
from synthesis.standards.suite import Standards, standards

AFTER_THE_RUN = 2 * DURATION
WORKERS = 2
"""Defences that run at once. Tracing holds Python's lock, so more would gain little."""
HOST_LINKS = 512
"""Runs times links in one piece on a CPU."""
LINK_BYTES = 4e5
"""The memory that one run takes for each link."""


@overload
def assess(
    study: Study | Source | PathLike = ...,
    against: Sequence[str] = ...,
    *,
    suite: Literal["attacks"] = ...,
    progress: Callable[[int], None] | None = ...,
    plugins: object = ...,
) -> Scorecard: ...
@overload
def assess(
    study: Study | Source | PathLike = ..., *, suite: Literal["standards"], plugins: object = ...
) -> Standards: ...
def assess(
    study: Study | Source | PathLike = "guarded",
    against: Sequence[str] = (),
    *,
    suite: str = "attacks",
    progress: Callable[[int], None] | None = None,
    plugins: object = (),
) -> Scorecard | Standards:
    """Runs the catalogue of attacks against each defence, in cruising and in braking.

    Args:
        study: the platoon. The catalogue takes the place of its leader and its attacks.
        against: designs' files, or the words none, msr, ploeg, acc, observer and guarded, to set
            beside the study's own design. A file or a word may end in "+guard". By default, those
            six words, and the study itself if it has a part of your own.
        suite: "standards" holds the study's own design to scenarios after ISO 15622, UN R157 and
            Euro NCAP instead.
        progress: called with the number of defences that are done.
        plugins: they hold the classes that the study and the designs name, as for `load`.

    Examples:
        >>> synthesis.assess("highway", suite="standards").passed
        True
    """
    require_suite(suite, against)
    own = source_of(study, plugins)
    if suite == "standards":
        return standards(own)
    wanted = [against] if isinstance(against, str) else [str(each) for each in against]
    return scorecard(defences(own, wanted, own.with_design), progress)


def scorecard(
    sources: Sequence[Source], progress: Callable[[int], None] | None = None
) -> Scorecard:
    planned = trials(sources[0].spec)
    with contextlib.ExitStack() as cleanup:
        pool = ThreadPoolExecutor(WORKERS)
        cleanup.callback(pool.shutdown, wait=False, cancel_futures=True)
        # The last defences are the slowest to compile, so they start first.
        jobs = [pool.submit(_scores, source, planned) for source in sources[::-1]][::-1]
        for done, job in enumerate(as_completed(jobs), 1):
            job.result()
            if progress:
                progress(done)
    scores = [job.result() for job in jobs]
    columns = {name: np.stack([each[name] for each in scores]) for name in scores[0]}
    return Scorecard(tuple(sources), tuple(planned), columns)


def _scores(source: Source, planned: Sequence[Trial]) -> dict[str, np.ndarray]:
    links = len(source.spec.links)
    room = accelerator_bytes()
    lanes = HOST_LINKS if room is None else USABLE * room / (WORKERS * LINK_BYTES)
    width = max(int(min(lanes / links, len(planned))), 1)
    width = -(-len(planned) // -(-len(planned) // width))  # pieces of one size
    require_device_memory(
        LINK_BYTES * links * width, "This assessment", "Assess a shorter platoon."
    )
    with jax.enable_x64(True):
        batch = refined(_batch(source, planned))
        choice = choose(batch, "auto")[0]
        pieces = [
            _scored(choice, _members(batch, np.arange(start, start + width) % batch.size))
            for start in range(0, batch.size, width)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: batch.size], *pieces)


def _members(batch: Batch, rows: np.ndarray) -> Batch:
    return Batch(batch.member(rows), batch.varied, rows.size)


@quick_jit
def _scored(choice: Choice, batch: Batch) -> dict[str, Array]:
    """The trajectories are reduced here, so XLA never stores the parts that no score reads."""
    return jax.vmap(scores_of)(run_integrator(choice, batch, keep=True, sharded=False))


def _slot(table: AttackTable) -> Hashable:
    """Attacks with the same slot build modules of one structure."""
    fixed = [key for key in ("speed", "acceleration") if key in table]
    return table["kind"], table.get("insider", False), *fixed


def _batch(source: Source, planned: Sequence[Trial]) -> Batch:
    """Every member holds one attack for each slot. Those that it does not use never start."""
    settings = [trial.settings(source.spec) for trial in planned]
    idle: dict[Hashable, AttackTable] = {}
    for table in (table for each in settings for table in each.get("attacks", [])):
        idle.setdefault(_slot(table), table | {"start": AFTER_THE_RUN, "end": None})
    # A random attack draws by its place in the list, and an overwrite acts on those before it.
    order = sorted(idle, key=lambda slot: {"random": 0, "overwrite": 2}.get(idle[slot]["kind"], 1))
    never_braking = braking_leader(source.spec) | {"start": AFTER_THE_RUN}

    def member(changes: dict) -> Study:
        tables = idle | {_slot(table): table for table in changes.get("attacks", [])}
        filled = {"leader": never_braking} | changes | {"attacks": [tables[k] for k in order]}
        return build(source.changed(filled))

    return stack([member(each) for each in settings])
