"""Differentiable simulation of switched vehicle platoons whose links carry false data."""

from typing import TYPE_CHECKING

from jaxplatoon.errors import InputError
from jaxplatoon.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxplatoon.linearisation.linearise import linearise
    from jaxplatoon.linearisation.system import Linearisation
    from jaxplatoon.model.attack import AbstractInjection
    from jaxplatoon.model.controller import AbstractController, View
    from jaxplatoon.model.observer import explicit_auxiliary
    from jaxplatoon.model.study import Study
    from jaxplatoon.rollout.batch import Batch, stack, vary
    from jaxplatoon.rollout.integrators.base import AbstractIntegrator
    from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax, initial_value_problem
    from jaxplatoon.rollout.integrators.selection import BatchedExpm, Expm, SampledRK4, Taylor
    from jaxplatoon.rollout.results import Metrics, Rollout, Status, Trajectory
    from jaxplatoon.rollout.simulate import simulate
    from jaxplatoon.study.load import load

__version__ = "0.1.0"
__all__ = [
    "AbstractController",
    "AbstractInjection",
    "AbstractIntegrator",
    "Batch",
    "BatchedExpm",
    "Diffrax",
    "Expm",
    "InputError",
    "Linearisation",
    "Metrics",
    "Rollout",
    "SampledRK4",
    "Status",
    "Study",
    "Taylor",
    "Trajectory",
    "View",
    "explicit_auxiliary",
    "initial_value_problem",
    "linearise",
    "load",
    "simulate",
    "stack",
    "vary",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "linearisation.linearise": ["linearise"],
        "linearisation.system": ["Linearisation"],
        "model.attack": ["AbstractInjection"],
        "model.controller": ["AbstractController", "View"],
        "model.observer": ["explicit_auxiliary"],
        "model.study": ["Study"],
        "rollout.batch": ["Batch", "stack", "vary"],
        "rollout.integrators.base": ["AbstractIntegrator"],
        "rollout.integrators.diffeqsolve": ["Diffrax", "initial_value_problem"],
        "rollout.integrators.selection": ["BatchedExpm", "Expm", "SampledRK4", "Taylor"],
        "rollout.results": ["Metrics", "Rollout", "Status", "Trajectory"],
        "rollout.simulate": ["simulate"],
        "study.load": ["load"],
    },
)
