"""Refuses the gradients that a rollout cannot give, where JAX would return a silent zero.

Asking for one raises an `InputError` with the reason. A gradient of the whole study asks for every
leaf at once, so there such a leaf gets NaN, with a warning, and the others stay of use.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.model.events import AbstractEvent, Restart
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.signal import AbstractSignal
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.timeline import (
    delays_of,
    is_traced,
    signals_of,
    timing_leaves,
)

Blind = tuple[int, Any, str]
"""A leaf's place in the study, the entries that have no gradient, and the reason."""

_STAIRCASE = (
    "only {} sample it, so the result is a staircase in it: flat, with a jump wherever it crosses "
    "a sample. Compare runs that differ by a whole period instead"
)
_DECIDES = "it only decides which readings come, so the result is a staircase in it"
_NO_RISE = "it is zero, which is the edge of its range. Give it a small positive value"
_SINGLE = "single precision cannot tell tied events apart. Turn on jax_enable_x64"
_HELD_STILL = "diffrax holds jump times still when it differentiates. Take it through `simulate`"


def refusing_blind_gradients(batch: Batch) -> Batch:
    if not is_traced(batch.study):
        return batch
    return Batch(_guarded(batch.study, _blind_leaves(batch)), batch.varied, batch.size)


def refusing_jump_times(study: Study) -> Study:
    batch = Batch.of(study)
    return _guarded(study, ((place, True, _HELD_STILL) for place in _all_times(batch)))


def _numbered(study: Study) -> Any:
    structure: Any = jax.tree.structure(study)
    return structure.unflatten(range(structure.num_leaves))


def _signal_times(batch: Batch) -> Iterator[tuple[AbstractSignal, Any, list[int]]]:
    """Each signal, its leaves' places in the study, and the places of those that time it."""
    trees = batch.study, batch.flags(), _numbered(batch.study)
    for signal, axes, places in zip(*(signals_of(each).values() for each in trees), strict=True):
        yield signal, places, [jax.tree.leaves(places)[k] for k in timing_leaves(signal, axes)]


def _all_times(batch: Batch) -> list[int]:
    places = _numbered(batch.study)
    schedules = [places.switching.times, places.auxiliary_switching.times]
    signals = [place for *_, times in _signal_times(batch) for place in times]
    return [*schedules, *delays_of(places).values(), *signals]


def _blind_leaves(batch: Batch) -> Iterator[Blind]:
    study, places = batch.study, _numbered(batch.study)
    if jnp.result_type(float) != np.float64:
        yield from ((place, True, _SINGLE) for place in _all_times(batch))
    by_packets, by_ticks = (_STAIRCASE.format(each) for each in ("packets", "the sensor's ticks"))
    if study.radio and study.observer:
        yield places.auxiliary_switching.times, True, by_packets
    if study.holding().any():
        sampled = [places.mode_delay, places.radio and places.radio.delay]
        yield from ((place, True, by_ticks) for place in sampled if place is not None)
    sensors = [vars(places.sensor) if places.sensor else {}, *(x.sensor for x in places.groups)]
    for name in ("range", "dropout"):
        yield from ((x[name], True, _DECIDES) for x in sensors if x.get(name) is not None)
    for signal, own, times in _signal_times(batch):
        rise: Any = getattr(signal, "rise", None)
        if rise is not None and own.rise in times:
            yield own.rise, rise == 0, _NO_RISE
        if isinstance(signal, AbstractEvent):
            is_sampled = study.sensor or (study.radio and isinstance(signal, Restart))
            jumps = [own.start, getattr(own, "end", own.start)]
            yield from ((place, True, by_ticks) for place in set(jumps) if is_sampled)
            continue
        if signal is study.leader or not (study.radio or (study.holds and not study.observer)):
            continue
        reason, names = by_packets if study.radio else by_ticks, signal.jump_times()
        if rise is not None and not isinstance(signal, Forgery):
            yield own.start, rise == 0, reason
        jumps = times if names is None else [getattr(own, name) for name in names]
        yield from ((place, True, reason) for place in jumps)


def _guarded(study: Study, blind: Iterator[Blind]) -> Study:
    paths, structure = jax.tree.flatten_with_path(study)
    leaves = [leaf for _, leaf in paths]
    # Nobody asks for the gradient in these two together, but as a part of the whole study.
    whole = study.platoon.length, study.platoon.lag_uncertainty
    lags = _numbered(study).platoon.lags
    for place, entries, reason in blind:
        leaf, is_known = leaves[place], not is_traced(entries)
        if is_traced(leaf) and eqx.is_inexact_array(leaf) and (not is_known or np.any(entries)):
            name = f"study{jax.tree_util.keystr(paths[place][0])}"
            message = f"The gradient in {name} is refused: {reason}."
            leaves[place] = _refusing(message, is_known, leaf, jnp.asarray(entries), whole)
            if is_known and is_traced(leaves[lags]):
                # A leaf that is only compared has no path to the result. The lags always have.
                change = jnp.nan_to_num(leaves[place] - jax.lax.stop_gradient(leaves[place]))
                leaves[lags] += 0 * change.sum()
    return jax.tree.unflatten(structure, leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refusing(message: str, is_known: bool, leaf: Array, entries: Array, whole: PyTree) -> Array:
    return leaf


def _refuse(message: str, is_known: bool, primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    (leaf, entries, _), (change, _, others) = primals, tangents
    if isinstance(change, SymbolicZero):
        return leaf, change
    if is_known and any(isinstance(each, SymbolicZero) for each in others):
        raise InputError(message)
    if is_known:
        warnings.warn(f"{message} It is NaN.", stacklevel=2)
    return leaf, change * jnp.where(entries, jnp.nan, 1.0)


_refusing.defjvp(_refuse, symbolic_zeros=True)
