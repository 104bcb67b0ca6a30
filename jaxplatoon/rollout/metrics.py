"""The metrics, each defined once for runs, sweeps, tuning and reports.

A metric is a fold over the steps of a run, so no trajectory need be stored for it.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Real

from jaxplatoon.errors import InputError
from jaxplatoon.model.order import larger, largest, smaller, smallest
from jaxplatoon.model.part import AbstractPart
from jaxplatoon.model.signal import safe_inverse
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.interval import Interval, Values

AT_REST = 1e-6
"""In SI units. A smaller RMS acceleration, or closing speed over gap, is rounding and no motion."""
Number = Real[Array, ""]


class AbstractMetric(AbstractPart):
    """One number for a run. Put an instance in `Study.metrics` to have it computed.

    Attributes:
        name: its key in results and files.
        unit: as it is printed after a value.
    """

    name: ClassVar[str]
    unit: ClassVar[str] = ""

    def init(self, study: Study) -> PyTree:
        """Any pytree of arrays. By default, a zero for each follower."""
        return jnp.zeros(study.graph.followers)

    @abstractmethod
    def update(self, state: PyTree, interval: Interval) -> PyTree:
        """The state after one more step."""

    @abstractmethod
    def finalise(self, state: PyTree, study: Study) -> Number:
        """The value, from the state at the end of the run."""


BUILT_IN: dict[str, AbstractMetric] = {}
Metric = TypeVar("Metric", bound=type[AbstractMetric])


def _registered(metric: Metric) -> Metric:
    BUILT_IN[metric.name] = metric()  # pyright: ignore[reportArgumentType]
    return metric


def metrics_of(study: Study) -> dict[str, AbstractMetric]:
    in_traffic = study.has_masses or not study.is_uniform
    further = [Energy()] * study.has_masses + [Throughput()] * in_traffic
    metrics = BUILT_IN | {each.name: each for each in further}
    for each in study.metrics:
        name = getattr(each, "name", None)
        if (
            not (isinstance(name, str) and name.isidentifier())
            or name in metrics
            or hasattr(Metrics, name)
        ):
            raise InputError(
                f"{type(each).__name__}.name: should be a word that no other metric has, "
                f"not {name!r}."
            )
        metrics[name] = each
    return metrics


class Metrics(eqx.Module):
    """A run's metrics. Means are over the output samples, and extrema are those of the motion.

    With no collision, `collision_time` is infinite and `collision_follower` is 0. With no alarm,
    `first_alarm_time` is infinite, and so is `min_time_to_collision` if no gap ever closes.
    `own` holds by name those that only some studies have: `energy` if the followers have a mass,
    `throughput` then and in traffic, and those of `Study.metrics`. Each is also an attribute.
    """

    final_tracking_error: Float[Array, "*batch"]
    peak_tracking_error: Float[Array, "*batch"]
    rms_tracking_error: Float[Array, "*batch"]
    min_gap: Float[Array, "*batch"]
    rms_estimation_error: Float[Array, "*batch"]
    peak_acceleration: Float[Array, "*batch"]
    collision_time: Float[Array, "*batch"]
    collision_follower: Int[Array, "*batch"]
    intervention_share: Float[Array, "*batch"] | None = None
    alarms: Int[Array, "*batch"] | None = None
    first_alarm_time: Float[Array, "*batch"] | None = None
    rms_spacing_error: Float[Array, "*batch"] | None = None
    peak_spacing_error: Float[Array, "*batch"] | None = None
    amplification: Float[Array, "*batch"] | None = None
    min_time_to_collision: Float[Array, "*batch"] | None = None
    peak_jerk: Float[Array, "*batch"] | None = None
    own: dict[str, Real[Array, "*batch"]] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(values: dict[str, Any]) -> "Metrics":
        own = {name: value for name, value in values.items() if name not in BUILT_IN}
        built_in: dict[str, Any] = {name: values.get(name) for name in BUILT_IN}
        return Metrics(**built_in, own=own)

    @staticmethod
    def other_than(names: Iterable[str], known: Iterable[str] = BUILT_IN) -> tuple[str, ...]:
        """Those that a run may leave out if it is asked for these. It always finds a collision."""
        names = [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"metrics: there is no {unknown[0]!r}. Choose from {', '.join(known)}."
            )
        always = CollisionTime.name, CollisionFollower.name
        return tuple(name for name in known if name not in (*names, *always))

    def as_dict(self) -> dict[str, np.ndarray]:
        values = {name: getattr(self, name) for name in BUILT_IN} | (self.own or {})
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def __getattr__(self, name: str) -> Real[Array, "*batch"]:
        if name not in (own := self.__dict__.get("own", {})):
            raise AttributeError(f"There is no metric {name!r}.")
        return own[name]

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


def safe_sqrt(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero, not NaN."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


class _RootMeanSquare(AbstractMetric):
    """Over the output samples and the followers."""

    @abstractmethod
    def square(self, interval: Interval) -> Values: ...

    def update(self, state: Values, interval: Interval) -> Values:
        return state + interval.sampled(self.square(interval))

    def finalise(self, state: Values, study: Study) -> Number:
        return safe_sqrt(state.mean() / study.run.samples)


class _Peak(AbstractMetric):
    """Over the whole motion and the followers."""

    @abstractmethod
    def peak(self, interval: Interval) -> Values: ...

    def update(self, state: Values, interval: Interval) -> Values:
        return larger(state, self.peak(interval))

    def finalise(self, state: Values, study: Study) -> Number:
        return largest(state, 0)


@_registered
class FinalTrackingError(AbstractMetric):
    """The largest tracking error among the followers at the end of the run, in mixed units."""

    name = "final_tracking_error"

    def update(self, state: Values, interval: Interval) -> Values:
        return jnp.where(interval.sample >= 0, interval.squared_tracking_errors()[0], state)

    def finalise(self, state: Values, study: Study) -> Number:
        return safe_sqrt(largest(state, 0))


@_registered
class PeakTrackingError(_Peak):
    """The largest tracking error over followers and time, in mixed units."""

    name = "peak_tracking_error"

    def peak(self, interval: Interval) -> Values:
        return interval.peak_squared_tracking_error()

    def finalise(self, state: Values, study: Study) -> Number:
        return safe_sqrt(largest(state, 0))


@_registered
class RmsTrackingError(_RootMeanSquare):
    """The RMS tracking error over followers and time, in mixed units."""

    name = "rms_tracking_error"

    def square(self, interval: Interval) -> Values:
        return interval.squared_tracking_errors()[0]


@_registered
class MinGap(AbstractMetric):
    """The least distance from a follower to what is ahead of it, bumper to bumper."""

    name, unit = "min_gap", "m"

    def init(self, study: Study) -> Values:
        return jnp.full(study.graph.followers, jnp.inf)

    def update(self, state: Values, interval: Interval) -> Values:
        return smaller(state, interval.following(interval.gaps().minimum(), jnp.inf))

    def finalise(self, state: Values, study: Study) -> Number:
        return smallest(state, 0)


@_registered
class RmsEstimationError(_RootMeanSquare):
    """The RMS of the false data less its estimate, over links and time, in mixed units.

    With no observer the estimate is zero, so this is the size of the attack.
    """

    name = "rms_estimation_error"

    def init(self, study: Study) -> Float[Array, " link"]:
        return jnp.zeros(len(study.graph.links))

    def square(self, interval: Interval) -> Float[Array, " link"]:
        return interval.estimation_error


@_registered
class PeakAcceleration(_Peak):
    """The largest magnitude of any follower's acceleration."""

    name, unit = "peak_acceleration", "m/s²"

    def peak(self, interval: Interval) -> Values:
        return interval.peak_acceleration()


@_registered
class CollisionTime(AbstractMetric):
    """The first instant at which a gap reaches zero."""

    name, unit = "collision_time", "s"  # its state is that time, and the follower

    def init(self, study: Study) -> tuple[Number, Number]:
        return jnp.array(jnp.inf), jnp.array(0)

    def update(self, state: tuple[Number, Number], interval: Interval) -> tuple[Number, Number]:
        def contact() -> tuple[Number, Number]:
            places = interval.gaps().first_zero()
            return interval.start + interval.length * smallest(places, 0), places.argmin() + 1

        is_first = (state[1] == 0) & (interval.gaps().minimum() <= 0).any()
        return jax.lax.cond(is_first, contact, lambda: state)

    def finalise(self, state: tuple[Number, Number], study: Study) -> Number:
        return state[0]


@_registered
class CollisionFollower(CollisionTime):
    """The follower that then hits what is ahead of it."""

    name, unit = "collision_follower", ""

    def finalise(self, state: tuple[Number, Number], study: Study) -> Number:
        return state[1]


@_registered
class InterventionShare(AbstractMetric):
    """The share of the time in which the safety filter acts, as a mean over followers."""

    name = "intervention_share"

    def update(self, state: Values, interval: Interval) -> Values:
        if interval.intervening is None:
            return state
        return state + jnp.where(interval.intervening, interval.length, 0.0)

    def finalise(self, state: Values, study: Study) -> Number:
        return state.mean() / study.run.duration


@_registered
class Alarms(AbstractMetric):
    """How many alarms the monitors raise."""

    name = "alarms"  # its state is each follower's count, and whether its alarm was on

    def init(self, study: Study) -> tuple[Array, Array]:
        return jnp.zeros(study.graph.followers, int), jnp.zeros(study.graph.followers, bool)

    def update(self, state: tuple[Array, Array], interval: Interval) -> tuple[Array, Array]:
        if interval.alarm is None:
            return state
        return state[0] + (interval.alarm & ~state[1]), interval.alarm

    def finalise(self, state: tuple[Array, Array], study: Study) -> Number:
        return state[0].sum()


@_registered
class FirstAlarmTime(MinGap):
    """When the first alarm comes."""

    name, unit = "first_alarm_time", "s"

    def update(self, state: Values, interval: Interval) -> Values:
        if interval.alarm is None:
            return state
        return smaller(state, jnp.where(interval.alarm, interval.start, jnp.inf))


@_registered
class RmsSpacingError(_RootMeanSquare):
    """The RMS of the gap less d + h v, over followers and time."""

    name, unit = "rms_spacing_error", "m"

    def square(self, interval: Interval) -> Values:
        return interval.spacing_errors().first ** 2


@_registered
class PeakSpacingError(_Peak):
    """The largest magnitude of the gap less d + h v."""

    name, unit = "peak_spacing_error", "m"

    def peak(self, interval: Interval) -> Values:
        return interval.spacing_errors().peak()


@_registered
class Amplification(AbstractMetric):
    """The largest ratio of a follower's RMS acceleration to that of the vehicle ahead.

    It is 0 behind a vehicle that never accelerates. It bears on string stability only if the
    leader's manoeuvre is all that moves the platoon.
    """

    name = "amplification"

    def init(self, study: Study) -> tuple[Number, Values]:
        return jnp.zeros(()), jnp.zeros(study.graph.followers)

    def update(self, state: tuple[Number, Values], interval: Interval) -> tuple[Number, Values]:
        leader, followers = interval.leader[0][2] ** 2, interval.acceleration**2
        return state[0] + interval.sampled(leader), state[1] + interval.sampled(followers)

    def finalise(self, state: tuple[Number, Values], study: Study) -> Number:
        squares = jnp.append(*state) / study.run.samples
        moves = ~(squares[:-1] <= AT_REST**2)
        ratios = jnp.where(moves, squares[1:] / jnp.where(moves, squares[:-1], 1.0), 0.0)
        return safe_sqrt(largest(ratios, 0))


@_registered
class MinTimeToCollision(_Peak):
    """The least ratio of a gap to its closing speed. It is 0 after a collision."""

    name, unit = "min_time_to_collision", "s"

    def peak(self, interval: Interval) -> Values:
        return jnp.where(interval.gaps().minimum() <= 0, jnp.inf, interval.peak_closing_rate())

    def finalise(self, state: Values, study: Study) -> Number:
        closes = ~((rate := largest(state, 0)) <= AT_REST)
        return jnp.where(closes, 1 / jnp.where(closes, rate, 1.0), jnp.inf)


@_registered
class PeakJerk(_Peak):
    """The largest magnitude of any follower's jerk."""

    name, unit = "peak_jerk", "m/s³"

    def peak(self, interval: Interval) -> Values:
        return interval.jerk


class Energy(AbstractMetric):
    """Each follower's positive work at the wheels over its distance, as a mean over followers.

    Only a study with `vehicles.mass` has it. A follower that never moves counts as 0.
    """

    name, unit = "energy", "Wh/km"

    def init(self, study: Study) -> tuple[Values, Values]:
        return jnp.zeros(study.graph.followers), jnp.zeros(study.graph.followers)

    def update(self, state: tuple[Values, Values], interval: Interval) -> tuple[Values, Values]:
        assert interval.power is not None
        work = interval.length / 2 * sum(larger(each, 0.0) for each in interval.power)
        (first, last), cruise = interval.followers, interval.platoon.cruise_speed
        return state[0] + work, state[1] + abs(cruise * interval.length + last[0] - first[0])

    def finalise(self, state: tuple[Values, Values], study: Study) -> Number:
        work, distance = state
        moves = ~(distance <= AT_REST)
        return jnp.where(moves, work / jnp.where(moves, distance, 1.0), 0.0).mean() / 3.6


class Throughput(AbstractMetric):
    """The mean speed over the mean distance from one front bumper to the next.

    Only a study with `vehicles.mass`, a fleet, `idm` or lane changes has it.
    """

    name, unit = "throughput", "vehicles/h"

    def init(self, study: Study) -> tuple[Values, Values]:
        return jnp.zeros(study.graph.followers), jnp.zeros(study.graph.followers)

    def update(self, state: tuple[Values, Values], interval: Interval) -> tuple[Values, Values]:
        pair = interval.speed, interval.gap + interval.formation.length_ahead
        speed, spacing = (interval.sampled(interval.following(each)) for each in pair)
        return state[0] + speed, state[1] + spacing

    def finalise(self, state: tuple[Values, Values], study: Study) -> Number:
        return 3600 * state[0].sum() * safe_inverse(state[1].sum())
