"""Differentiable simulation of switched vehicle platoons whose links carry false data."""

from typing import TYPE_CHECKING

from jaxplatoon.errors import InputError
from jaxplatoon.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxplatoon.model.controller import AbstractController, View
    from jaxplatoon.model.observer import explicit_auxiliary
    from jaxplatoon.model.study import Study
    from jaxplatoon.rollout.batch import Batch, stack, vary
    from jaxplatoon.rollout.results import Metrics, Rollout, Status, Trajectory
    from jaxplatoon.rollout.simulate import simulate
    from jaxplatoon.study.load import load

__version__ = "0.1.0"
__all__ = [
    "AbstractController",
    "Batch",
    "InputError",
    "Metrics",
    "Rollout",
    "Status",
    "Study",
    "Trajectory",
    "View",
    "explicit_auxiliary",
    "load",
    "simulate",
    "stack",
    "vary",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "model.controller": ["AbstractController", "View"],
        "model.observer": ["explicit_auxiliary"],
        "model.study": ["Study"],
        "rollout.batch": ["Batch", "stack", "vary"],
        "rollout.results": ["Metrics", "Rollout", "Status", "Trajectory"],
        "rollout.simulate": ["simulate"],
        "study.load": ["load"],
    },
)
