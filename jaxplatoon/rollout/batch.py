"""Many studies of one structure. What they share is stored, and computed, once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.schedule import NEVER, Schedule
from jaxplatoon.model.study import Run, Study

Selector = Callable[[Study], Any]


class Batch(eqx.Module):
    """Studies of one structure that run together. Make one with `stack` or `vary`.

    Attributes:
        study: its varied leaves have a leading axis of length `size`.
        varied: for each leaf of `study`, whether it has.
    """

    study: Study
    varied: tuple[bool, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @staticmethod
    def of(study: "Study | Batch") -> "Batch":
        if isinstance(study, Batch):
            return study
        return Batch(without_source(study), (False,) * len(jax.tree.leaves(study)), 1)

    def flags(self) -> Study:
        return jax.tree.unflatten(jax.tree.structure(self.study), self.varied)

    def member(self, index: Any) -> Study:
        return jax.tree.map(
            lambda leaf, varied: leaf[index] if varied else leaf, self.study, self.flags()
        )

    def layout(self) -> Study:
        """A member with shapes in place of its arrays."""
        return jax.tree.map(
            lambda leaf, varied: (
                jax.ShapeDtypeStruct(leaf.shape[varied:], jnp.result_type(leaf))
                if eqx.is_array(leaf)
                else leaf
            ),
            self.study,
            self.flags(),
        )

    def map(self, function: Callable[[Study], PyTree]) -> PyTree:
        """`function` of each member, with a leading batch axis."""
        axes = jax.tree.map(lambda varied: 0 if varied else None, self.flags())
        return jax.vmap(function, (axes,), axis_size=self.size)(self.study)


def without_source(study: Study) -> Study:
    """The source is static, so keeping it would compile every study afresh."""
    return dataclasses.replace(study, source=None)


def vary(study: Study | Batch, where: Selector, values: PyTree) -> Batch:
    """Like `eqx.tree_at`, but `values` have a leading batch axis. It works under `jit` and `grad`.

    Example:
        `vary(study, lambda s: s.attacks[0].amplitude, jnp.linspace(5, 30, 128))`

    Examples:
        >>> import numpy as np
        >>> study = jaxplatoon.load("paper", {"initial": {}})
        >>> batch = jaxplatoon.vary(study, lambda s: s.platoon.headway, np.array([1.0, 1.5]))
        >>> jaxplatoon.simulate(batch).metrics.min_gap.round().tolist()
        [25.0, 35.0]
    """
    batch = Batch.of(study)
    values = jax.tree.map(jnp.asarray, values, is_leaf=lambda node: isinstance(node, list))
    new, old = jax.tree.leaves(values), jax.tree.leaves(where(batch.member(0)))
    sizes = {leaf.shape[:1] for leaf in new} | ({(batch.size,)} if any(batch.varied) else set())
    shapes = [jnp.shape(leaf) for leaf in old]
    if len(sizes) != 1 or sizes & {(), (0,)} or [leaf.shape[1:] for leaf in new] != shapes:
        raise InputError(
            f"vary: got values of shape {[leaf.shape for leaf in new]}. Each needs the same "
            f"leading batch axis as the rest of the batch, followed by {shapes}."
        )
    flags = eqx.tree_at(where, batch.flags(), jax.tree.map(lambda _: True, values))
    varied = tuple(jax.tree.leaves(flags))
    return Batch(eqx.tree_at(where, batch.study, values), varied, new[0].shape[0])


def stack(studies: Sequence[Study]) -> Batch:
    """A batch of loaded studies. They may differ in any number, but not in size or options.

    Examples:
        >>> changes = [{"initial": {}, "platoon.headway": h} for h in (1.0, 1.5)]
        >>> batch = jaxplatoon.stack([jaxplatoon.load("paper", each) for each in changes])
        >>> jaxplatoon.simulate(batch).metrics.min_gap.round().tolist()
        [25.0, 35.0]
    """
    if not studies:
        raise InputError("stack: needs at least one study.")
    run = _finest_run([study.run for study in studies])
    room = {
        name: max(getattr(study, name).times.shape[-1] for study in studies)
        for name in ("switching", "auxiliary_switching")
    }
    outages = max(len(x.radio.losses.outages) if x.radio and x.radio.losses else 0 for x in studies)
    aligned = [
        dataclasses.replace(
            study,
            run=run,
            source=None,
            radio=study.radio and study.radio.with_room(outages),
            **{name: _padded(getattr(study, name), size) for name, size in room.items()},
        )
        for study in studies
    ]
    flat = [jax.tree.flatten(study) for study in aligned]
    layouts = [(structure, [np.shape(leaf) for leaf in leaves]) for leaves, structure in flat]
    for number, layout in enumerate(layouts):
        if layout != layouts[0]:
            raise InputError(
                f"stack: study {number} differs from study 0 in size, or in a kind or an option. "
                "A batch can differ in numbers only, so run these apart."
            )
    columns = list(zip(*(leaves for leaves, _ in flat), strict=True))
    varied = tuple(
        not all(x is column[0] or np.array_equal(x, column[0], equal_nan=True) for x in column[1:])
        for column in columns
    )
    leaves = [
        np.stack(column) if each else column[0]
        for column, each in zip(columns, varied, strict=True)
    ]
    return Batch(jax.tree.unflatten(flat[0][1], leaves), varied, len(studies))


def _finest_run(runs: list[Run]) -> Run:
    finest = {name: max(getattr(run, name) for run in runs) for name in Run.BOUNDS}
    merged = {dataclasses.replace(run, **finest) for run in runs}
    if len(merged) > 1:
        raise InputError("stack: the studies' [run] tables differ in more than the seed.")
    return merged.pop()


def _padded(schedule: Schedule, size: int) -> Schedule:
    if schedule.times.shape[-1] == size:
        return schedule
    padding = [(0, 0)] * (schedule.times.ndim - 1) + [(0, size - schedule.times.shape[-1])]
    times: Any = np.pad(schedule.times, padding, constant_values=NEVER)
    modes: Any = np.pad(schedule.modes, padding, mode="edge")
    return Schedule(times, modes)
