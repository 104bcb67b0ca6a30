"""The designs and controllers that `compare` and `assess` set side by side. Nothing loads JAX."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import Source, preset_names
from jaxplatoon.study.schema.consistency import missing_design, require_design

BASELINES = ("ploeg", "acc")
OWN_NAME = "own design"
WITH_GUARD = "+guard"
DEFENCES = ("none", "msr", "observer")


def candidates(
    own: Source, wanted: Sequence[str], with_design: Callable[[str], Source]
) -> list[Source]:
    """The study's own design, if it has one, and then each that is wanted. Their names differ.

    Args:
        own: the study.
        wanted: controllers' words and design files.
        with_design: reads the study with the design of a file.
    """
    sources = named_sources(own, wanted, lambda entry: candidate(own, entry, with_design))
    if len(sources) < 2:
        raise InputError("There is nothing to compare with. Add --with FILE, or --with none.")
    return sources


def named_sources(
    own: Source | None, wanted: Sequence[str], resolve: Callable[[str], Source]
) -> list[Source]:
    has_design = own is not None and not missing_design(own.spec)
    sources = [dataclasses.replace(own, name=OWN_NAME)] if own and has_design else []
    for entry in dict.fromkeys(wanted):
        try:
            source = resolve(entry)
            require_design(source.spec)
        except InputError as error:
            raise InputError(f"--with {entry}: {error}") from None
        name = _name_of(entry, {each.name for each in sources})
        sources.append(dataclasses.replace(source, name=name))
    return sources


def _name_of(entry: str, taken: set[str]) -> str:
    file = entry.removesuffix(WITH_GUARD)
    short = Path(file).stem + entry.removeprefix(file)
    names = (short, entry, *(f"{entry} ({k + 2})" for k in range(len(taken))))
    # Every tuned design is called design.toml, so only its folder tells it apart.
    return next(x for x in names if x not in taken and x.removesuffix(WITH_GUARD) != "design")


def candidate(own: Source, entry: str, with_design: Callable[[str], Source]) -> Source:
    if entry in BASELINES:
        return own.changed({"controller.law": entry, "controller.defence": "none"})
    # A baseline reads neither the gains nor the defence, so these need the paper's law.
    is_other = own.spec.is_baseline or (own.spec.has_own_law and entry == "msr")
    law = {"controller.law": "sum"} if is_other else {}
    if entry in DEFENCES:
        return own.changed(law | {"controller.defence": entry})
    if not os.path.isfile(entry) and entry not in preset_names():  # noqa: PTH113 (overlong names)
        words = ", ".join(BASELINES + DEFENCES)
        raise InputError(f"no such file. Give a design's file, or one of {words}.")
    source = with_design(entry).with_plugins(own.plugins)
    if not (own.spec.is_baseline and source.spec.is_baseline):
        return source
    # A `--set` of the law chose the study's own controller, and not this one.
    designed = own.with_design(entry).spec.controller
    return source.changed({"controller.law": designed.law, "controller.defence": designed.defence})
