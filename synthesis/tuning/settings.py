"""Checks that a study can be tuned, before JAX loads."""

import numpy as np

from jaxplatoon.errors import InputError
from jaxplatoon.study.schema.consistency import require_design
from jaxplatoon.study.schema.parts import IN_THE_LOOP, beyond_theorems, own_parts
from jaxplatoon.study.schema.tables import StudySpec


def free_parts(spec: StudySpec) -> tuple[set[str], list[str]]:
    """What `tune` may move, and notes on anything that it must leave.

    A study with a user's own part in the loop, or own attack, is tuned with or without an observer.
    """
    if not (spec.runs_observer or own_parts(spec, *IN_THE_LOOP, "attacks")):
        raise InputError(
            "tune: only the paper's control laws with controller.defence = 'observer' can be "
            "certified. Use those, or `compare` to judge a baseline."
        )
    if spec.platoon.headway == 0:
        raise InputError(
            "platoon.headway: `tune` needs a positive one; no gains are string stable at 0."
        )
    free: set[str] = set(spec.tune.free)
    if own_parts(spec, "observer"):
        if "controller" not in free:
            require_design(spec)
        return free - {"auxiliary"}, []
    if not spec.runs_observer:
        if "controller" not in free:
            raise InputError("tune.free: no observer runs, so only 'controller' can move. Add it.")
        return {"controller"}, []
    if len(set(spec.auxiliary_cycle)) < 2:
        raise InputError("observer.cycle: `tune` needs at least two auxiliary modes in it.")
    notes, modes = [], spec.observer.modes
    given = {
        "controller": spec.has_own_law or spec.controller.gains,
        "auxiliary": modes,
        "observer": modes and all(mode.Lz and mode.Ly and mode.Lx for mode in modes),
    }
    for part in sorted(given.keys() - free):
        if not given[part]:
            raise InputError(
                f"tune.free: the study leaves out the {part}'s numbers, so add {part!r} to it."
            )
    if modes and "auxiliary" in free and not _is_diagonal(spec):
        free.remove("auxiliary")
        notes.append(
            "The auxiliary matrices stay as given, because only diagonal ones of size 3 are tuned."
        )
    return free, notes


def require_headway_search(spec: StudySpec) -> None:
    if beyond_theorems(spec) or spec.is_baseline or spec.controller.defence == "msr":
        raise InputError(
            "--shortest-headway: it is found for the paper's control laws and built-in parts only."
        )
    if "controller" not in spec.tune.free:
        raise InputError(
            "--shortest-headway: the gains must move with the headway, so add 'controller' to "
            "tune.free."
        )
    if not spec.is_chain:
        raise InputError(
            "--shortest-headway: string stability is what limits the headway, and it is proved "
            "only if each follower receives only from the vehicle ahead. Set "
            "platoon.predecessors = 1."
        )


def _is_diagonal(spec: StudySpec) -> bool:
    matrices = [matrix for mode in spec.observer.modes for _, matrix in mode if matrix is not None]
    return all(
        np.shape(matrix) == (3,)
        or (np.shape(matrix) == (3, 3) and not np.any(matrix, where=~np.eye(3, dtype=bool)))
        for matrix in matrices
    )
