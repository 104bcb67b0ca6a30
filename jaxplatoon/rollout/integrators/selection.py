"""Chooses an integrator: the one that was asked for, or the cheapest that can run the study."""

from collections.abc import Callable, Sequence

import equinox as eqx
from jaxtyping import PyTree

from jaxplatoon.errors import InputError
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractIntegrator, Redraws, Refusal, Request
from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax
from jaxplatoon.rollout.integrators.linear.batched.integrator import BatchedExpm
from jaxplatoon.rollout.integrators.linear.expm.integrator import Expm
from jaxplatoon.rollout.integrators.linear.taylor import Taylor
from jaxplatoon.rollout.integrators.sampled.integrator import SampledRK4

INTEGRATORS = {
    each.name: each for each in (Expm(), BatchedExpm(), Taylor(), SampledRK4(), Diffrax())
}
Method = str | AbstractIntegrator


class Choice(eqx.Module):
    """An integrator, and its plan for one batch."""

    integrator: AbstractIntegrator
    plan: PyTree


def named(method: Method) -> AbstractIntegrator:
    if isinstance(method, AbstractIntegrator):
        return method
    if not isinstance(method, str) or method not in INTEGRATORS:
        names = ", ".join(["auto", *INTEGRATORS])
        raise InputError(f"method: should be an integrator or one of {names}, not {method!r}.")
    return INTEGRATORS[method]


def choose(batch: Batch, method: Method, redraws: Redraws | None = None) -> tuple[Choice, str]:
    """The choice, and the reason for it."""

    def plan(integrator: AbstractIntegrator, by_name: bool) -> PyTree:
        return integrator.plan(batch, Request(by_name, redraws or Redraws()))

    return _first_to_plan(batch, method, plan)


def choose_for_all(batches: Sequence[Batch], method: Method) -> Choice:
    """One integrator for batches that differ only in their numbers. Its plan has a leading axis."""

    def plan(integrator: AbstractIntegrator, by_name: bool) -> PyTree:
        return integrator.stacked([integrator.plan(each, Request(by_name)) for each in batches])

    return _first_to_plan(batches[0], method, plan)[0]


def _first_to_plan(
    batch: Batch, method: Method, plan: Callable[[AbstractIntegrator, bool], PyTree]
) -> tuple[Choice, str]:
    by_name = not isinstance(method, str) or method != "auto"
    candidates = [named(method)] if by_name else list(INTEGRATORS.values())
    refusals: dict[str, list[str]] = {}
    for integrator in sorted(candidates, key=lambda each: each.cost(batch).seconds):
        try:
            choice = Choice(integrator, plan(integrator, by_name))
        except Refusal as reason:
            refusals.setdefault(str(reason), []).append(repr(integrator.name))
            continue
        why = "It was asked for." if by_name else "It is the cheapest that can run this study."
        return choice, " ".join([f"It {integrator.summary}.", why, *_sentences(refusals)])
    raise InputError(f"run.method: {' '.join(_sentences(refusals))} Use 'auto'.")


def _sentences(refusals: dict[str, list[str]]) -> list[str]:
    return [
        f"{'Each of ' * (len(names) > 1)}{', '.join(names)} {reason}."
        for reason, names in refusals.items()
    ]
