"""The fast integrator: one Runge-Kutta step from each event to the next."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.loop import Flow, LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.base import (
    AbstractIntegrator,
    Advance,
    Advanced,
    Cost,
    Field,
    Plan,
    Refusal,
    link_seconds,
)
from jaxplatoon.rollout.integrators.timeline import Step
from jaxplatoon.rollout.resolution import (
    WIDEST_NODES,
    is_resolved,
    node_spacing,
    rate_formula,
    runge_kutta_step,
    subdivisions,
)

SHORT_STEP = 0.02
"""In s. Saturation is not an event, and this keeps the error at its kinks small."""
STABILITY_LIMIT = 2.5
"""Of the step times the fastest rate. The classical Runge-Kutta method is stable up to 2.78."""


class SampledRK4(AbstractIntegrator):
    """Any loop, by Runge-Kutta steps of at most `run.step` that end on every event.

    The method is the classical one. A linear loop is smooth between events, so it takes longer
    steps by one of the fifth order, unless noise or `run.step` cuts them short.
    """

    name: ClassVar[str] = "stepped"
    summary: ClassVar[str] = "takes Runge-Kutta steps from each event to the next"

    def longest_step(self, study: Study) -> float:
        """An actuator delay needs short steps, unless commands are held."""
        run, is_prompt = study.run, all(each.is_held for each in study.actuators())
        if study.takes_long_steps and is_prompt and not run.step:
            return WIDEST_NODES / subdivisions(WIDEST_NODES, node_spacing(run))
        if _suits_fifth_order(study):
            return min(2 * runge_kutta_step(run), node_spacing(run))
        return min(runge_kutta_step(run), run.step or SHORT_STEP, node_spacing(run))

    def plan(self, batch: Batch) -> Plan:
        return Plan.of(batch, self.longest_step(batch.layout()))

    def cost(self, study: Study | Batch) -> Cost:
        return Cost(link_seconds(study) / self.longest_step(Batch.of(study).layout()) / 2.5e7)

    def stepping(self, plan: Plan, study: Study) -> tuple[Advance, None]:
        from jaxplatoon.rollout.integrators.diffrax_parts import CLASSICAL, FIFTH_ORDER, Scaled

        solver = FIFTH_ORDER if _suits_fifth_order(study) else CLASSICAL
        is_checked = not study.is_linear and rate_formula(study) is None

        def advance(field: Field, state: LoopState, step: Step, number: Array) -> Advanced:
            flows: list[Flow] = []

            def rate(share: Any, state: LoopState, _: None) -> LoopState:
                flows.append(field(share, state))
                return flows[-1].rate

            end = solver.step(Scaled(rate, step.length), 0.0, 1.0, state, None, None, False)[0]
            if study.is_linear:  # the last stage's state is too rough for the jerk
                flows.append(field(1.0, end))
            return Advanced(end, flows, _is_stable(flows) if is_checked else jnp.array(True))

        return advance, None

    def is_sound(
        self, study: Study, held: Bool[Array, ""], blew_up: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        return is_resolved(study) & (held | ~blew_up)


def _suits_fifth_order(study: Study) -> bool:
    is_cut = study.run.step or (
        study.noise and study.noise.period <= runge_kutta_step(study.run) / 2
    )
    return study.is_linear and not is_cut


def _is_stable(flows: list[Flow]) -> Bool[Array, ""]:
    """h ρ = 2 |k3 - k2| / |k2 - k1|, since the middle stages' states differ by h (k2 - k1) / 2.

    This is the stiffness test of Hairer and Wanner. It tells a blow-up of the method from one of
    a nonlinear law, whose Jacobian at the start says nothing of later states.
    """
    k1, k2, k3 = ((x.rate.followers, x.rate.memory, x.rate.vehicles) for x in flows[:3])

    def distance(first: tuple, second: tuple) -> Float[Array, ""]:
        sizes = jax.tree.map(lambda a, b: abs(a - b).max(initial=0.0), first, second)
        return jnp.stack(jax.tree.leaves(sizes)).max()

    return 2 * distance(k3, k2) <= STABILITY_LIMIT * distance(k2, k1)


class Taylor(SampledRK4):
    """`SampledRK4` with short steps, for the paper's linear loop alone."""

    name: ClassVar[str] = "direct"

    def longest_step(self, study: Study) -> float:
        return min(super().longest_step(study), study.run.step or SHORT_STEP)

    def plan(self, batch: Batch) -> Plan:
        if parts := batch.layout().nonlinear_parts():
            raise Refusal(f"needs the paper's linear loop, and this one has {' and '.join(parts)}")
        return super().plan(batch)


class Expm(Taylor):
    """Another name for `Taylor`."""

    name: ClassVar[str] = "tabulated"


class BatchedExpm(Taylor):
    """Another name for `Taylor`."""

    name: ClassVar[str] = "gridded"
