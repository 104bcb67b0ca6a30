"""The integrator that a run asks for, and its plan."""

import equinox as eqx

from jaxplatoon.errors import InputError
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import AbstractIntegrator, Plan, Refusal
from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax
from jaxplatoon.rollout.integrators.runge_kutta import BatchedExpm, Expm, SampledRK4, Taylor

INTEGRATORS = {"auto": SampledRK4()} | {
    each.name: each for each in (Expm(), BatchedExpm(), Taylor(), SampledRK4(), Diffrax())
}
Method = str | AbstractIntegrator


class Choice(eqx.Module):
    """An integrator, and its plan for one batch."""

    integrator: AbstractIntegrator
    plan: Plan


def named(method: Method) -> AbstractIntegrator:
    if isinstance(method, AbstractIntegrator):
        if hasattr(method, "run"):  # it would never be called
            raise InputError(
                f"method: {type(method).__name__} has a `run`, but every integrator runs the same "
                "step. Override `stepping` to follow the vector field in your own way."
            )
        return method
    if not isinstance(method, str) or method not in INTEGRATORS:
        names = ", ".join(INTEGRATORS)
        raise InputError(f"method: should be an integrator or one of {names}, not {method!r}.")
    return INTEGRATORS[method]


def choose(batch: Batch, method: Method) -> tuple[Choice, str]:
    """The choice, and the reason for it."""
    integrator, is_asked = named(method), not isinstance(method, str) or method != "auto"
    try:
        choice = Choice(integrator, integrator.plan(batch))
    except Refusal as reason:
        raise InputError(f"run.method: {integrator.name!r} {reason}. Use 'auto'.") from None
    why = "It was asked for." if is_asked else "It is the cheapest that can run this study."
    return choice, f"It {integrator.summary}. {why}"
