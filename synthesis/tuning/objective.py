"""What the training rollouts measure, and the loss that weighs it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.selection import Choice
from jaxplatoon.rollout.metrics import BUILT_IN
from jaxplatoon.rollout.simulate import run_integrator
from synthesis.tuning.design import Design, with_design
from synthesis.tuning.training.batch import TrainingSet
from synthesis.tuning.training.members import KNOT, Role

PROXIES = {
    "estimation_noise": (Role.NOISE, lambda measures: measures.estimate),
    "acceleration_noise": (Role.NOISE, lambda measures: measures.acceleration),
    "command": (Role.OFFSET, lambda measures: measures.command**2),
    "low_frequency_acceleration": (Role.LOW_FREQUENCY, lambda measures: measures.late_acceleration),
    "ramp_acceleration": (Role.RAMP, lambda measures: measures.late_acceleration),
}
"""For each budget that needs runs: the members, and their square, that stand in for it."""
SETTLED = 3e-5
"""A late mean square below this share of the whole run's has died away, and counts no further."""
CLOSE_ENOUGH = 0.01
"""Likewise for the spacing error in manoeuvres, as a share of the reference design's."""
LATE_SPAN = 16.0
"""The last seconds of a training run, in which the paper's attacks are past their 30th."""
GAP_UNIT = 5.0
"""This many metres of minimum gap count as much as a factor e in another objective."""


class Measures(eqx.Module):
    """Mean squares, but for the peak `command`, the least `gap`, `energy` and `own` metrics."""

    tracking: Float[Array, "group member"]
    late_tracking: Float[Array, "group member"]
    estimation: Float[Array, "group member"]
    estimate: Float[Array, "group member"]
    spacing: Float[Array, "group member"]
    acceleration: Float[Array, "group member"]
    late_acceleration: Float[Array, "group member"]
    jerk: Float[Array, "group member"]
    command: Float[Array, "group member"]
    gap: Float[Array, "group member"]
    own: dict[str, Float[Array, "group member"]]
    energy: Float[Array, "group member"] | None = None


def measure(training: TrainingSet, design: Design) -> Measures:
    # A user's part may hold leaves that no loop can carry, such as an activation function.
    groups, others = eqx.partition((training.batch, training.choice), eqx.is_array)

    def of_group(group: tuple[Batch, Choice]) -> Measures:
        batch, choice = eqx.combine(group, others)
        rollout = run_integrator(choice, with_design(batch, design), True, False, tuple(BUILT_IN))
        run = rollout.trajectory
        assert run is not None

        def mean_square(values: Float[Array, "member time ..."]) -> Float[Array, " member"]:
            return jnp.mean(values**2, axis=range(1, values.ndim))

        tracking = run.squared_tracking_error.mean(axis=2)
        return Measures(
            tracking=tracking.mean(axis=1),
            late_tracking=tracking[:, tracking.shape[1] // 2 :].mean(axis=1),
            estimation=mean_square(run.attack - run.estimate),
            estimate=mean_square(run.estimate),
            spacing=mean_square(run.spacing_error),
            acceleration=mean_square(run.acceleration),
            late_acceleration=mean_square(run.acceleration[:, -round(LATE_SPAN / KNOT) :]),
            jerk=mean_square(jnp.diff(run.acceleration, axis=1) / KNOT),
            command=abs(run.command).max(axis=(1, 2)),
            gap=run.gap.min(axis=(1, 2)),
            own={name: rollout.metrics.own[name] for name in training.weights},
            energy=rollout.metrics.energy if batch.study.has_masses else None,
        )

    return jax.lax.map(of_group, groups)


class Objective(eqx.Module):
    """Each term is the logarithm of an RMS over the reference design's, so units drop out.

    `tail` is the share of the scenarios, the worst ones, that a term averages over.
    `own_weights` are those of a user's metrics, which keep their units.
    """

    weights: dict[str, Float[Array, ""]]
    tail: Float[Array, ""]
    reference: Measures
    own_weights: dict[str, float]

    def terms(
        self, measures: Measures, roles: Bool[Array, "role group member"]
    ) -> dict[str, Float[Array, ""]]:
        reference = self.reference

        def log_ratio(
            new: Array, old: Array, floor: Array | float = 0.0
        ) -> Float[Array, "group member"]:
            floor = floor + 1e-5 * old + 1e-18
            return jnp.log((new + floor) / (old + floor)) / 2

        attacked, moving = roles[Role.ATTACK], roles[Role.MANOEUVRE] | roles[Role.OWN]
        late = log_ratio(
            measures.late_tracking, reference.late_tracking, SETTLED * reference.tracking
        )
        scenarios = {
            "tracking": ((log_ratio(measures.tracking, reference.tracking) + late) / 2, attacked),
            "estimation": (log_ratio(measures.estimation, reference.estimation), attacked),
            "spacing": (
                log_ratio(measures.spacing, reference.spacing, CLOSE_ENOUGH * reference.spacing),
                moving,
            ),
            "recovery": (log_ratio(measures.spacing, reference.spacing), roles[Role.OFFSET]),
            "comfort": (
                log_ratio(
                    measures.acceleration + measures.jerk, reference.acceleration + reference.jerk
                ),
                moving,
            ),
            "command": (log_ratio(measures.command**2, reference.command**2), moving),
            "gap": ((reference.gap - measures.gap) / GAP_UNIT, moving),
        }
        if "energy" in self.weights and measures.energy is not None:
            assert reference.energy is not None
            scenarios["energy"] = log_ratio(measures.energy**2, reference.energy**2), moving
        return {
            name: self._risk(values.ravel(), mask.ravel())
            for name, (values, mask) in scenarios.items()
        }

    def _risk(
        self, values: Float[Array, " scenario"], mask: Bool[Array, " scenario"]
    ) -> Float[Array, ""]:
        """The conditional value at risk: the mean of the worst `tail` of the masked values."""
        rank = jnp.argsort(jnp.argsort(jnp.where(mask, -jax.lax.stop_gradient(values), jnp.inf)))
        weights = jnp.clip(self.tail * mask.sum() - rank, 0.0, 1.0)
        return jnp.sum(weights * values) / jnp.maximum(weights.sum(), 1e-9)

    def __call__(
        self, measures: Measures, roles: Bool[Array, "role group member"]
    ) -> Float[Array, ""]:
        terms = self.terms(measures, roles)
        loss = sum((self.weights[name] * term for name, term in terms.items()), jnp.zeros(()))
        for name, weight in self.own_weights.items():
            loss += weight * jnp.mean(measures.own[name] - self.reference.own[name])
        return loss


def budget_proxies(
    measures: Measures, roles: Bool[Array, "role group member"]
) -> dict[str, Float[Array, ""]]:
    """Logarithms of stand-ins for the budgeted metrics. Full runs calibrate them now and then."""
    return {
        name: jnp.log(jnp.sum(square(measures), where=roles[role]) + 1e-30) / 2
        for name, (role, square) in PROXIES.items()
    }
