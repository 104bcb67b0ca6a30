"""Differentiable simulation of switched vehicle platoons whose links carry false data."""

from typing import TYPE_CHECKING

from jaxplatoon.errors import InputError
from jaxplatoon.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxplatoon.linearisation.linearise import linearise
    from jaxplatoon.linearisation.system import Linearisation
    from jaxplatoon.model.attack import AbstractInjection
    from jaxplatoon.model.car import Car
    from jaxplatoon.model.controller import AbstractController, AbstractLaw, Perception, View
    from jaxplatoon.model.estimator import AbstractEstimator, Packet
    from jaxplatoon.model.fallback import AbstractFallback
    from jaxplatoon.model.monitor import AbstractDetector, Evidence
    from jaxplatoon.model.observer import explicit_auxiliary
    from jaxplatoon.model.onboard import Onboard
    from jaxplatoon.model.safety import AbstractSafetyFilter
    from jaxplatoon.model.sensor import Calibration, Reading
    from jaxplatoon.model.study import Group, Study
    from jaxplatoon.model.vehicle import AbstractVehicle, Conditions, Surroundings
    from jaxplatoon.rollout.batch import Batch, stack, vary
    from jaxplatoon.rollout.integrators.base import AbstractIntegrator
    from jaxplatoon.rollout.integrators.diffeqsolve import Diffrax, initial_value_problem
    from jaxplatoon.rollout.integrators.runge_kutta import BatchedExpm, Expm, SampledRK4, Taylor
    from jaxplatoon.rollout.interval import Interval
    from jaxplatoon.rollout.metrics import AbstractMetric, Metrics
    from jaxplatoon.rollout.results import Rollout, Status, Trajectory
    from jaxplatoon.rollout.simulate import simulate
    from jaxplatoon.study.load import load

__version__ = "0.1.0"
__all__ = [
    "AbstractController",
    "AbstractDetector",
    "AbstractEstimator",
    "AbstractFallback",
    "AbstractInjection",
    "AbstractIntegrator",
    "AbstractLaw",
    "AbstractMetric",
    "AbstractSafetyFilter",
    "AbstractVehicle",
    "Batch",
    "BatchedExpm",
    "Calibration",
    "Car",
    "Conditions",
    "Diffrax",
    "Evidence",
    "Expm",
    "Group",
    "InputError",
    "Interval",
    "Linearisation",
    "Metrics",
    "Onboard",
    "Packet",
    "Perception",
    "Reading",
    "Rollout",
    "SampledRK4",
    "Status",
    "Study",
    "Surroundings",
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
        "model.car": ["Car"],
        "model.controller": ["AbstractController", "AbstractLaw", "Perception", "View"],
        "model.estimator": ["AbstractEstimator", "Packet"],
        "model.fallback": ["AbstractFallback"],
        "model.monitor": ["AbstractDetector", "Evidence"],
        "model.observer": ["explicit_auxiliary"],
        "model.onboard": ["Onboard"],
        "model.safety": ["AbstractSafetyFilter"],
        "model.sensor": ["Calibration", "Reading"],
        "model.study": ["Group", "Study"],
        "model.vehicle": ["AbstractVehicle", "Conditions", "Surroundings"],
        "rollout.batch": ["Batch", "stack", "vary"],
        "rollout.integrators.base": ["AbstractIntegrator"],
        "rollout.integrators.diffeqsolve": ["Diffrax", "initial_value_problem"],
        "rollout.integrators.runge_kutta": ["BatchedExpm", "Expm", "SampledRK4", "Taylor"],
        "rollout.interval": ["Interval"],
        "rollout.metrics": ["AbstractMetric", "Metrics"],
        "rollout.results": ["Rollout", "Status", "Trajectory"],
        "rollout.simulate": ["simulate"],
        "study.load": ["load"],
    },
)
