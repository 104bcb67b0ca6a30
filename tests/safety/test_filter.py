"""The safety filter against its promise, and the checker against the filter."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import fmpq

import jaxplatoon
from jaxplatoon import InputError, load, simulate
from jaxplatoon.model import safety
from jaxplatoon.model.fleet import onboard_of
from jaxplatoon.model.sensor import Reading
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker import collision
from synthesis.certificates.checker.design import Design

DURATION, MARGIN = 30.0, 0.5
BASE = {"platoon.followers": 3, "run": {"duration": DURATION, "output_step": 0.1}, "attacks": []}
BASE |= {"monitor.enabled": False}
STOP = {"kind": "brake", "start": 8.0, "deceleration": 8.0, "speed_drop": 30.0, "rise": 0.0}


class Throttle(jaxplatoon.AbstractController):
    """Asks for `level` in pulses, and for full braking in between."""

    level: jax.Array
    pulse: jax.Array

    def __call__(self, view):
        is_on = jnp.sin(self.pulse * view.memory) >= -0.5
        return jnp.where(is_on, self.level, -100.0), jnp.ones_like(view.memory)


def is_proved(study):
    return not any(collision.broken_conditions(Design(study.source.spec)))


def random_study(seed):
    """A fleet, sensor and leader for which the checker accepts the proof's conditions."""
    random = np.random.default_rng(seed)

    def between(low, high, size=None):
        return np.round(random.uniform(low, high, size), 4).tolist()

    while True:
        ahead, speeds = between(3, 10), [between(0, 30)]
        for _ in range(15):  # as hard as is allowed, to rest and away again
            change = random.choice([-1.999 * ahead, between(-ahead, 6)])
            speeds.append(round(max(speeds[-1] + change, 0), 4))
        changes = {
            "platoon.lags": between(0.1, 1.0, 3),
            "platoon.headway": between(0.5, 3.0),
            "switching": {"dwell": {"average": 0.5, "chatter": 3}, "per_vehicle": True},
            "vehicles.lag_factors": between(0.7, 1.5, 3),
            "vehicles.gain": between(0.8, 1.2),
            "vehicles.max_acceleration": between(1, 5),
            "vehicles.max_braking": between(3, 10),
            "vehicles.actuator_delay": between(0.001, 0.35),
            "sensor": {"rate": 10.0, "delay": between(0, 0.25)},
            "sensor.gap_error": between(0, 1) * (seed % 3 > 0),
            "sensor.speed_error": between(0, 0.5) * (seed % 3 > 0),
            "safety.braking_ahead": ahead,
            "initial": {"position": between(-3, 3, 3), "speed": between(0, 2, 3)},
            "leader": {"kind": "trace", "time": list(range(0, 32, 2)), "speed": speeds},
            "run.seed": seed,
        }
        if is_proved(study := load("guarded", BASE | changes)):
            # Errors at their bounds: all the worst way, or either way.
            errors = np.sign(study.sensor.errors + 2 * (seed % 2))
            return eqx.tree_at(lambda each: each.sensor.errors, study, errors)


def test_no_gap_falls_below_the_margin_whatever_the_controller_asks():
    levels = [100.0, 100.0, 0.7, np.inf, np.nan]
    studies = [
        dataclasses.replace(
            random_study(seed),
            controller=Throttle(np.asarray(levels[seed % 5]), np.asarray(seed % 4 * 1.3)),
        )
        for seed in range(48)
    ]
    rollouts = simulate(jaxplatoon.stack(studies))
    assert rollouts.ok.all() and rollouts.metrics.min_gap.min() >= MARGIN - 1e-6
    assert np.median(rollouts.metrics.min_gap) < MARGIN + 1, "the test must press on the margin"


HOSTILE = {
    "platoon.cruise_speed": 30.0,
    "leader": STOP,
    "run.duration": 18.0,
    "sensor.errors": "worst",
    "attacks": [
        {"kind": "random", "state": [1.0] * 3, "period": 1.0, "insider": True, "start": 1.0}
    ],
}


@pytest.fixture(scope="module")
def hostile():
    return load("guarded", BASE | HOSTILE)


@eqx.filter_jit
def gaps_and_slopes(study, samples):
    def total(samples):
        rollouts = simulate(jaxplatoon.vary(study, lambda s: s.attacks[0].samples, samples))
        return rollouts.metrics.min_gap.sum(), rollouts

    slopes, rollouts = jax.grad(total, has_aux=True)(samples)
    return rollouts, slopes


def test_no_packet_breaks_the_margin(hostile):
    sizes = np.array([1e2, 1e4, 1e9, 1e14, 1e300, np.inf, -np.inf, np.nan])
    shape = hostile.attacks[0].samples
    with np.errstate(invalid="ignore"):
        samples = np.multiply.outer(sizes, abs(shape) + 0.2 * shape)
    rollouts = simulate(jaxplatoon.vary(hostile, lambda s: s.attacks[0].samples, samples))
    assert rollouts.ok.all() and rollouts.metrics.min_gap.min() >= MARGIN - 1e-6
    assert rollouts.metrics.intervention_share.min() > 0


@pytest.mark.slow
def test_a_gradient_search_for_the_worst_attack_fails(hostile):
    samples = np.random.default_rng(0).normal(size=(4, *hostile.attacks[0].samples.shape))
    least = []
    for _ in range(10):
        rollouts, slopes = gaps_and_slopes(hostile, samples)
        assert np.isfinite(slopes).all()
        least.append(float(rollouts.metrics.min_gap.min()))
        samples = samples - 0.7 * np.sign(slopes)
    assert MARGIN - 1e-6 <= min(least) < least[0] - 0.5


def test_it_is_not_timid(hostile):
    study = dataclasses.replace(hostile, controller=Throttle(np.asarray(100.0), np.asarray(0.0)))
    gaps = simulate(study).trajectory.gap.min(axis=0)
    assert (gaps >= MARGIN - 1e-6).all() and (gaps < MARGIN + 1).all()


@pytest.mark.parametrize("cycle", ["us06", "wltc3b"])
def test_it_is_idle_on_a_drive_cycle(shared, cycle):
    study = load("guarded", {"attacks": []}, leader=shared(f"data/fastsim-{cycle}.csv"))
    metrics = simulate(study, trajectory=False).metrics
    assert metrics.intervention_share < 1e-3 and metrics.alarms == 0


@eqx.filter_jit
def first_command(study, reading, own, queued, desired):
    car = onboard_of(study, study.platoon.lag_factors[0], True).car
    reading, desired = jax.tree.map(jnp.asarray, (Reading(*reading), desired))
    return study.safety(car, reading, jnp.array(own), jnp.full(3, queued), desired)


def filtered(study, gap, speed, speed_ahead, desired):
    own = [0.0, speed - study.platoon.cruise_speed, 0.0]
    return first_command(study, np.array([gap, speed_ahead]), np.array(own), 0.0, desired)


@pytest.mark.parametrize(("ahead", "push"), [(4.0, 0.0), (8.0, 0.0), (10.0, 0.0), (8.0, 0.5)])
def test_the_checkers_idle_headway_is_the_filters(ahead, push):
    cruise = {"leader": {"kind": "cruise"}, "platoon.cruise_speed": 30.0, "platoon.followers": 1}
    cruise |= {"safety.braking_ahead": ahead, "platoon.standstill_gap": 1.0}
    cruise |= {"uncertainty.disturbance": push}
    study = load("guarded", BASE | cruise)
    reading = 1.0 + 30 * float(collision.idle_headway(study.source.spec)) - 0.3
    assert filtered(study, reading + 1e-6, 30.0, 29.8, 0.0) == 0
    assert filtered(study, reading - 1e-6, 30.0, 29.8, 0.0) < 0


def test_it_fails_closed(hostile):
    def command(desired=3.0, acceleration=0.0, queued=0.0, gap=10.0):
        given = [gap, 0.0], [0.0, 0.0, acceleration], queued, desired
        return first_command(hostile, *map(np.array, given))

    assert command(np.inf) == command(-50.0) == command(gap=np.nan) == -8
    assert command(acceleration=np.nan, gap=500.0) == command(queued=np.nan, gap=500.0) == -8
    assert command(np.inf, gap=500.0) == 3


def test_a_follower_that_starts_at_rest_with_its_brakes_on_does_not_roll_back():
    parked = {"leader": {"kind": "cruise"}, "platoon.cruise_speed": 0.0, "run.duration": 1.0}
    parked |= {"platoon.standstill_gap": MARGIN, "initial.acceleration": [-8.0]}
    study = load("guarded", BASE | parked)
    assert is_proved(study)
    assert simulate(study, trajectory=False).metrics.min_gap >= MARGIN - 1e-6


def test_it_changes_the_command_as_little_as_it_can_and_has_its_gradient(hostile):
    def command(gap):
        return first_command(hostile, (gap, 30.0), np.zeros(3), 0.0, 3.0)

    command, gaps = jax.jit(command), np.linspace(25, 35, 401)
    commands = jax.jit(jax.vmap(command))(gaps)
    assert (commands[0], commands[-1]) == (-8, 3) and (np.diff(commands) >= 0).all()
    gap = gaps[np.argmax(commands > 1)]
    difference = (command(gap + 1e-4) - command(gap - 1e-4)) / 2e-4
    assert jax.jit(jax.grad(command))(gap) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_cheap_test_passes_nothing_that_the_whole_plan_would_refuse(seed):
    """Each gap is the least that it passes, where it could most easily be wrong."""
    study, random, shape = random_study(seed), np.random.default_rng(seed), (3, 20_000)
    platoon, limits = study.platoon, study.platoon.limits
    speed, ahead = random.choice([0.0, 1.0, 40.0], (2, *shape)) * random.random((2, *shape))
    acceleration, desired, *queue = random.uniform(
        -limits.braking, limits.acceleration, (9, *shape)
    )
    own = np.stack([0 * speed, speed - platoon.cruise_speed, platoon.gain * acceleration], axis=-1)

    def of_follower(follower, *encounters):
        car = onboard_of(study, jnp.asarray(platoon.lag_factors)[follower], follower == 0).car

        def verdict(reading, own, queue, desired):
            problem = study.safety.problem(car, reading, own, queue)
            return problem.is_far(desired), problem.passes(problem.committed(desired), desired)

        return jax.vmap(verdict)(*encounters)

    def verdicts(gap):
        given = Reading(gap, ahead), own, np.stack(queue, axis=-1), desired
        return jax.vmap(of_follower)(np.arange(3), *given)

    verdicts, gap = jax.jit(verdicts), np.full(shape, 2048.0)
    for step in 2.0 ** np.arange(10, -8, -1):
        gap = np.where(verdicts(gap - step)[0], gap - step, gap)
    assert np.all(verdicts(gap)) and not verdicts(gap - 5.0)[1].all()


def test_the_checker_and_the_filter_use_one_staircase_that_bounds_the_lag():
    assert [tuple(map(float, each)) for each in collision.STAIRS] == list(safety.STAIRS)
    heights, widths = np.transpose(safety.STAIRS)
    x = np.linspace(0, 10, 10001)
    area = np.interp(x, np.cumsum([0, *widths]), np.cumsum([0, *(heights * widths)]))
    assert (area >= 1 - np.exp(-x) - 1e-15).all()
    assert collision.stairs_cover_the_lag(collision.STAIRS)
    for place in range(3):
        narrow = list(collision.STAIRS)
        narrow[place] = narrow[place][0], narrow[place][1] - fmpq(1, 20)
        assert not collision.stairs_cover_the_lag(narrow)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sensor.enabled": False, "monitor.enabled": False}, "safety: needs a range sensor"),
        ({"sensor.enabled": False, "safety.enabled": False}, "monitor: needs a range sensor"),
        ({"safety.margin": 0.0}, "safety.margin"),
        ({"vehicles": {}}, "vehicles.max_braking"),
        ({"platoon.predecessors": 2}, "monitor: the sensor sees only"),
    ],
)
def test_a_guard_without_what_it_needs_is_bad_input(changes, cause):
    with pytest.raises(InputError, match=cause):
        read_study("guarded", changes)


def test_a_follower_keeps_to_its_top_speed():
    far = {"leader": {"kind": "cruise"}, "initial.position": [-300.0, -300.0, -300.0]}
    study = load("guarded", BASE | far | {"vehicles.max_speed": 30.0, "safety.enabled": False})
    speeds = simulate(study).trajectory.state[:, 1:, 1]
    assert 29.99 < speeds.max() <= 30 + 1e-6
