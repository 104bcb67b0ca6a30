"""An attack on the proof of collision freedom: hostile commands, on a plant of its own.

Each study is random, and proved. Each run then takes a true car from within its uncertainty, most
often at a corner, and a law that asks for full throttle whenever it can do harm.
"""

import time
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxplatoon
from jaxplatoon.model.fleet import onboard_of
from jaxplatoon.model.safety import Horizon
from jaxplatoon.model.sensor import Reading, Sighting
from synthesis.certificates.checker import collision
from synthesis.certificates.checker.design import Design

MARGIN, PERIOD, SUBSTEPS, READINGS, QUEUE = 0.5, 0.1, 10, 400, 6
STEP = PERIOD / SUBSTEPS
KNOTS = np.array([100.0, 250.0, 400.0, 600.0])


class World(NamedTuple):
    """A study's bounds, as its file states them."""

    speed: float
    gap: float
    lag: tuple[float, float]
    gain: tuple[float, float]
    delay: tuple[float, float]
    disturbance: float
    grades: Any
    drag: float
    compensation: float
    power: float
    braking_ahead: float
    dropout: float
    reach: float
    cut_in_gap: float


def random_study(seed: int) -> tuple[jaxplatoon.Study, World]:
    """An even seed has a sensor that misses readings, and an odd one has cut-ins."""
    random = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return round(random.uniform(low, high), 2)

    def perhaps(high: float) -> float:
        return between(0, high) * (random.random() < 0.7)

    while True:
        lag, gain, delay = between(0.1, 0.8), between(0.8, 1.2), between(0, 0.35)
        spread = {"lag": perhaps(0.4), "gain": perhaps(0.1), "delay": perhaps(0.15)}
        grades, area = [perhaps(0.2) - 0.1 for _ in KNOTS], between(0.3, 1.0)
        speed, headway, ahead = between(3, 35), between(0.6, 4), between(3, 10)
        push, share, power = perhaps(0.7), float(random.choice([0, 0.5, 1])), between(40, 200)
        blind = {"dropout": between(0.01, 0.5), "range": between(40, 250)} if seed % 2 == 0 else {}
        sensor = {"rate": 1 / PERIOD, "delay": perhaps(0.25), "gap_error": perhaps(1.0)}
        vehicles = {"gain": gain, "actuator_delay": delay, "reversing": False, "mass": 1500.0}
        vehicles |= {"max_acceleration": between(1, 4), "max_braking": between(3, 10)}
        vehicles |= {"drag_area": area, "load_compensation": share, "max_power": 1e3 * power}
        changes = {
            "platoon": {"followers": 1, "lags": [lag], "headway": headway, "cruise_speed": speed},
            "switching.cycle": [1],
            "controller": {"law": "acc", "defence": "none"},
            "vehicles": vehicles,
            "uncertainty": spread | {"disturbance": push},
            "road": {"position": KNOTS.tolist(), "grade": grades},
            "sensor": sensor | {"speed_error": perhaps(0.5)} | blind,
            "safety": {"margin": MARGIN, "braking_ahead": ahead},
            "initial": {},
            "run.duration": 1.0,
        }
        study = jaxplatoon.load("paper", changes)
        spec = study.source.spec  # pyright: ignore
        if any(collision.broken_conditions(Design(spec))):
            continue
        cut_in = collision.cut_in_gap(spec)
        return study, World(
            speed,
            spec.platoon.standstill_gap + headway * speed,
            (lag * (1 - spread["lag"]), lag * (1 + spread["lag"])),
            (gain * (1 - spread["gain"]), gain * (1 + spread["gain"])),
            (max(delay - spread["delay"], 0.0), delay + spread["delay"]),
            push,
            np.array(grades),
            0.6 * area / 1500,
            share,
            1e3 * power / 1500,
            ahead,
            blind.get("dropout", 0.0),
            blind.get("range", np.inf),
            np.nan if cut_in is None else float(cut_in),
        )


def _within(key: jax.Array, ends: tuple[Any, Any], shape: tuple[int, ...] = ()) -> jax.Array:
    """A third of the draws are at each end."""
    share = jnp.clip(3 * jax.random.uniform(key, shape) - 1, 0, 1)
    return ends[0] + share * (ends[1] - ends[0])


def _advanced(world: World, state: jax.Array, drive: jax.Array, lag: jax.Array) -> jax.Array:
    """Position, speed and acceleration one step on. `drive` is K u plus the disturbance."""
    position, speed, acceleration = state

    def load(time: jax.Array) -> jax.Array:
        grade = jnp.interp(position + speed * time, KNOTS, world.grades)
        return world.drag * (speed + acceleration * time) ** 2 + 9.81 * jnp.sin(jnp.arctan(grade))

    now, rate = jax.jvp(load, (0.0,), (1.0,))
    force = jnp.minimum(drive + world.compensation * now, world.power / jnp.maximum(speed, 0.01))
    target = force - now - lag * rate
    excess, fallen = acceleration - target, -jnp.expm1(-STEP / lag)
    gone = speed * STEP + target * STEP**2 / 2 + excess * lag * (STEP - lag * fallen)
    speed += target * STEP + excess * lag * fallen
    acceleration = target + excess * (1 - fallen)
    stopped = jnp.stack([position + jnp.maximum(gone, 0), 0.0, jnp.maximum(acceleration, 0)])
    return jnp.where(speed <= 0, stopped, jnp.stack([position + gone, speed, acceleration]))


def _least_gap(onboard: jaxplatoon.Onboard, world: World, key: jax.Array) -> jax.Array:
    car, guard, keys = onboard.car, onboard.safety, iter(jax.random.split(key, 16))
    assert guard is not None
    sensor = car.sensor

    def drawn(low: Any, high: Any, *shape: int) -> jax.Array:
        return jax.random.uniform(next(keys), shape, minval=low, maxval=high)

    gain = _within(next(keys), world.gain)
    delay = jnp.round(_within(next(keys), world.delay) / STEP).astype(int)
    age = jnp.round(sensor.delay / STEP).astype(int)
    # It may hang back first, and so catch up at a speed that the study never had.
    wait, pulse, stop = drawn(-30, 15), drawn(-3, 3), drawn(8, 34)
    entry_reading = drawn(30, 250).astype(int)
    entry_time = PERIOD * (entry_reading + drawn(0, 1))
    is_steady = drawn(0, 1) < 0.6

    def signal(ends: tuple[Any, Any]) -> jax.Array:
        each = _within(next(keys), ends, (READINGS,))
        return jnp.where(is_steady, each[0], each)

    def ahead(time: jax.Array, entry: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearer of the leader and the vehicle that cuts in, which brakes at once."""

        def motion(start: jax.Array, onset: jax.Array) -> tuple[jax.Array, jax.Array]:
            slowing = jnp.clip(time - onset, 0, world.speed / world.braking_ahead)
            gone = world.speed * (jnp.minimum(time, onset) + slowing)
            speed = world.speed - world.braking_ahead * slowing
            return start + gone - world.braking_ahead * slowing**2 / 2, speed

        leader = motion(jnp.asarray(world.gap), stop)
        intruder = motion(entry - world.speed * entry_time, entry_time)
        is_in = jnp.isfinite(entry) & (time >= entry_time)
        return jax.tree.map(lambda a, b: jnp.where(is_in, a, b), intruder, leader)

    def period(carry: Any, given: Any) -> tuple[Any, jax.Array]:
        state, past, queue, horizon, entry = carry
        number, lag, push, gap_error, speed_error, luck = given
        now, own = number * PERIOD, state - jnp.array([0.0, world.speed, 0.0])
        place, speed = ahead(now - age * STEP, entry)
        gap = place - past[-1 - age]
        reading = Reading(
            gap + sensor.gap_error * gap_error, speed + sensor.speed_error * speed_error
        )
        sighting = Sighting(reading, (luck < world.dropout) & (number > 0), gap > world.reach)
        horizon = guard.horizon(car, horizon, sighting, own)
        is_on = (now > wait) & (jnp.sin(jnp.maximum(pulse, 0) * now) > -0.5)
        command = guard(car, horizon.reading, own, queue, jnp.where(is_on, 100.0, -100.0))
        commands = jnp.append(command, queue)

        def substep(state: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            acting = commands[-((k - delay) // SUBSTEPS)]
            state = _advanced(world, state, gain * acting + push, lag)
            return state, state

        states = jax.lax.scan(substep, state, jnp.arange(SUBSTEPS))[1]
        times = now + STEP * jnp.arange(SUBSTEPS + 1)
        through = jnp.vstack([state, states])
        front, pace = (jnp.interp(entry_time, times, through[:, k]) for k in (0, 1))
        enters = (number == entry_reading) & (pace <= world.speed)
        entry = jnp.where(enters, front + world.cut_in_gap, entry)
        gaps = jax.vmap(lambda time: ahead(time, entry)[0])(times[1:]) - states[:, 0]
        past = jnp.append(past[SUBSTEPS:], states[:, 0])
        return (states[-1], past, commands[:-1], horizon, entry), gaps.min()

    start = jnp.array([0.0, world.speed, 0.0])
    first = Horizon.first(car, Reading(jnp.asarray(world.gap), start[1]), jnp.zeros(3))
    past = world.speed * STEP * jnp.arange(1 - 3 * SUBSTEPS, 1)
    push = signal((-world.disturbance, world.disturbance))
    given = signal(world.lag), push, signal((-1, 1)), signal((-1, 1)), drawn(0, 1, READINGS)
    carry = start, past, jnp.zeros(QUEUE), first, jnp.array(jnp.nan)
    return jax.lax.scan(period, carry, (jnp.arange(READINGS), *given))[1].min()


_least_gaps = eqx.filter_jit(jax.vmap(_least_gap, (None, None, 0)))


def least_gaps(seed: int, runs: int, understated: float = 1.0) -> np.ndarray:
    """Of one study's runs. With `understated` below 1, the true brakes are weaker than it says."""
    study, world = random_study(seed)
    world = world._replace(gain=(world.gain[0] * understated, world.gain[1]))
    onboard = onboard_of(study, study.platoon.lag_factors[0], True)
    onboard = eqx.tree_at(lambda x: x.law, onboard, None)
    keys = jax.random.split(jax.random.key(seed), runs)
    return np.asarray(_least_gaps(onboard, jax.tree.map(jnp.asarray, world), keys))


def run(studies: int = 500, runs: int = 200) -> None:
    began = time.perf_counter()
    gaps = np.concatenate([least_gaps(seed, runs) for seed in range(studies)])
    print(
        f"{gaps.size:,} runs of {studies} studies, in {time.perf_counter() - began:.0f} s. The "
        f"margin is {MARGIN} m. The least gap is {gaps.min():.4f} m, and "
        f"{np.mean(gaps < MARGIN + 0.5):.0%} of runs come within 0.5 m of the margin."
    )
