"""The verb `sweep`."""

import functools
import itertools
import numbers
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.selection import choose, named
from jaxplatoon.rollout.simulate import simulate
from jaxplatoon.study.build.modules import further_metrics
from jaxplatoon.study.io.reader import PathLike, Source
from jaxplatoon.study.load import source_of
from jaxplatoon.study.schema.consistency import require_design
from synthesis.sweeps.budget import chunk_size, host_budget
from synthesis.sweeps.checkpoints import Checkpoints, digest, identity_of
from synthesis.sweeps.groups import Group, group_samples
from synthesis.sweeps.processes import all_agree, from_first_process
from synthesis.sweeps.recipe import Recipe
from synthesis.sweeps.result import Sweep
from synthesis.sweeps.rows import Rows, layout_with, rows_of
from synthesis.sweeps.samples import Indices, Samples

PROGRAMS_KEPT = 8
"""Compiled programs take tens of megabytes each, and a group's is of no use to the next."""


def sweep(
    study: Study | Source | PathLike,
    samples: int | None = None,
    *,
    memory: float | None = None,
    chunk: int | None = None,
    checkpoints: PathLike | None = None,
    restart: bool = False,
    progress: Callable[[int, int], None] | None = None,
    plugins: object = (),
) -> Sweep:
    """Runs samples of the study's `[vary]` table and of its seed, on every device.

    Under `jax.distributed`, every process makes the same call and gets the same result.

    Args:
        study: a loaded study, a path, or a preset's name.
        samples: how many. By default a grid runs once, and anything random about 1,000 times.
        memory: the bytes of the host's that each process may use, which sets the size of a chunk.
            By default 2 GB or, with a GPU, whatever it takes to fill the GPU's own.
        chunk: the most samples to run at once, in place of `memory`.
        checkpoints: a folder for finished chunks. Those already in it are not run again.
        restart: discard the sweep in `checkpoints` instead, once this one has passed every check.
        progress: called with the samples done and their total, at the start and after each chunk.
        plugins: they hold the classes that the study names, as for `jaxplatoon.load`.

    Raises:
        InputError: before anything runs, if a sample is invalid or the folder holds another sweep.

    Examples:
        >>> result = synthesis.sweep(jaxplatoon.load("benchmark", {"run.duration": 20}), 16)
        >>> result.collision_rate.count, result.metrics["min_gap"].shape
        (0, (16,))
    """
    if chunk is not None and not (isinstance(chunk, numbers.Integral) and chunk >= 1):
        raise InputError(f"chunk: should be a whole number, 1 or more, not {chunk!r}.")
    if memory is not None and not memory > 0:
        raise InputError(f"memory: should be a positive number of bytes, not {memory!r}.")
    drawn = Samples.of(source_of(study, plugins), samples)
    require_design(drawn.source.spec)
    identity, layout = identity_of(drawn), layout_with(further_metrics(drawn.source))
    _require_agreement([identity, memory and float(memory), chunk and int(chunk)])
    drawn.validate()
    keeps = checkpoints is not None and jax.process_index() == 0
    store = Checkpoints(Path(checkpoints or ""), identity, layout) if keeps else None
    saved = from_first_process(lambda: store.load().tobytes() if store and not restart else b"")

    rows, done = np.zeros(drawn.count, layout), np.zeros(drawn.count, bool)

    def record(finished: Rows) -> None:
        rows[finished["sample"]], done[finished["sample"]] = finished, True
        if progress:
            progress(int(done.sum()), drawn.count)

    memory = host_budget(memory)
    groups = group_samples(drawn)
    # A recipe can be large, so only the latest is kept. Most sweeps need no other.
    recipe_of = functools.lru_cache(1)(lambda number: Recipe.of(drawn, groups[number]))
    plans = [_plan(recipe_of(number), each, memory, chunk) for number, each in enumerate(groups)]
    from_first_process(lambda: _begin(store, restart))
    record(np.frombuffer(saved, layout))
    backends: set[str] = set()
    for number, (group, (method, size)) in enumerate(zip(groups, plans, strict=True)):
        waiting = group.indices[~done[group.indices]]
        if waiting.size == 0:
            continue
        for finished, backend in _run_chunks(recipe_of(number), waiting, method, size, layout):
            backends.add(backend)
            if store:
                store.save(finished)
            record(finished)
        if (number + 1) % PROGRAMS_KEPT == 0:
            jax.clear_caches()
    methods = tuple(dict.fromkeys(method for method, _ in plans))
    return Sweep(drawn, rows, methods, tuple(sorted(backends)))


def _require_agreement(settings: list) -> None:
    if not all_agree(digest(settings)):
        raise InputError(
            "The processes were given different sweeps. Run the same release on each, with the "
            "same study, --samples, --memory and --chunk."
        )


def _begin(store: Checkpoints | None, restart: bool) -> bytes:
    """There is nothing to send, but the other processes must hear of a failure."""
    if store:
        if restart:
            store.discard()
        store.begin()
    return b""


def _plan(recipe: Recipe, group: Group, memory: float, chunk: int | None) -> tuple[str, int]:
    """The group's integrator and chunk size."""
    method = named(recipe.template.run.method).name
    if recipe.template.run.method != "auto":  # any refusal comes before the first chunk
        choose(recipe.batch(group.indices[:2]), method)
    return method, chunk_size(recipe, method, group.indices.size, memory, chunk)


def _run_chunks(
    recipe: Recipe, waiting: Indices, method: str, size: int, layout: np.dtype
) -> Iterator[tuple[Rows, str]]:
    """The results of each chunk, and its back end. Each is drawn while the one before it runs."""

    def drawn(indices: Indices) -> Batch:
        # The last chunk is filled up with repeats, so that it needs no program of its own.
        return recipe.batch(np.resize(indices, size))

    chunks = np.split(waiting, range(size, waiting.size, size))
    batch = drawn(chunks[0])
    with ThreadPoolExecutor(1) as pool:
        for indices, following in itertools.zip_longest(chunks, chunks[1:]):
            coming = None if following is None else pool.submit(drawn, following)
            rollout = simulate(batch, method=method)
            yield rows_of(indices, rollout, layout), rollout.backend
            batch = coming.result() if coming else batch
