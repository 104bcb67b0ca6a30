"""From a validated study to the pytree that rollouts take."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.limits import LARGEST
from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.channel import CounterNoise, Losses, Noise, Radio
from jaxplatoon.model.controller import AbstractController, LinkFeedback, Ploeg
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.monitor import Monitor
from jaxplatoon.model.observer import Auxiliary, Observer
from jaxplatoon.model.road import LoadedLag, Road
from jaxplatoon.model.safety import SafetyFilter
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.sensor import RangeSensor
from jaxplatoon.model.signal import AbstractSignal
from jaxplatoon.model.study import Run, Study
from jaxplatoon.model.vehicle import Limits, Platoon
from jaxplatoon.rollout.memory import require_memory
from jaxplatoon.rollout.resolution import coarse_ceiling, observer_rate, runge_kutta_step
from jaxplatoon.study.build import draws
from jaxplatoon.study.build.parts import build_part, own_metrics
from jaxplatoon.study.build.scenario import build_attack, build_leader, leaf
from jaxplatoon.study.io.plugins import PluginFile, module_of
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.consistency import missing_design
from jaxplatoon.study.schema.parts import ONBOARD, own_parts
from jaxplatoon.study.schema.tables import ObserverSpec, StudySpec

MATRICES = ("A", "B", "C", "Lz", "Ly", "Lx")
FALSE_OUTAGE_CHANCE = 1e-10
"""That honest losses make a packet the first of a run that the monitor takes for an outage."""
MOST_PATIENCE = 2.0
"""In s. After so long with no packet the link is out, however often that happens."""


def build(source: Source) -> Study:
    """Gains and matrices that the study leaves out are NaN, until `tune` finds them."""
    for plugin in source.plugins:
        if isinstance(plugin, PluginFile):
            module_of(plugin)  # a broken one is reported, whether or not this study needs it
    spec = source.spec
    _check_memory(spec)
    graph = Graph(spec.platoon.followers, tuple(spec.links))
    platoon, controller = _platoon(spec), _controller(spec)
    observer = (
        build_observer(spec.observer, max(spec.auxiliary_cycle)) if spec.runs_observer else None
    )
    attacks = tuple(_attack(source, index) for index in range(len(spec.attacks)))
    leader = build_leader(spec.leader)
    signals = [leader, *(attack for attack in attacks if isinstance(attack, AbstractInjection))]
    initial = (spec.initial.position, spec.initial.speed, spec.initial.acceleration)
    radio = spec.active_radio
    vehicles = observers = 1.0
    if not missing_design(spec):
        # The rate of a user's own law takes a Jacobian, which `refined` finds before a run.
        vehicles = 1.0 if spec.has_own_law else float(controller.rate_bound(platoon, graph, np))
        observers = float(observer_rate(None if radio else observer, np))
    study = Study(
        platoon=platoon,
        graph=graph,
        switching=_schedule(draws.powertrain_switches(spec)),
        controller=controller,
        mode_delay=_unless_zero(spec.controller.mode_delay),
        observer=observer,
        auxiliary_switching=_schedule(draws.auxiliary_switches(spec)),
        attacks=attacks,
        leader=leader,
        noise=_noise(spec),
        radio=_radio(spec),
        initial=leaf(np.stack([_per_follower(spec, values, 0.0) for values in initial], axis=1)),
        run=_run(spec, vehicles, observers, signals),
        packet_size=3 + spec.auxiliary_outputs,
        source=source,
        sensor=_sensor(spec),
        monitor=_monitor(spec),
        safety=_safety(spec),
        vehicle=_vehicle(spec),
        metrics=tuple(own_metrics(source).values()),
        road=_road(spec),
    )
    own = {part.field: build_part(part, source) for part in own_parts(spec, *ONBOARD)}
    return dataclasses.replace(study, **own) if own else study


def _attack(source: Source, index: int) -> AbstractInjection | Forgery:
    spec = source.spec
    own = [part for part in own_parts(spec, "attacks") if part.table == f"attacks.{index + 1}"]
    if not own:
        return build_attack(spec, index)
    attack = build_part(own[0], source)
    shape, weights = eqx.filter_eval_shape(attack.shape, np.zeros(())).shape, attack.weights
    sources, links, packet = np.shape(weights)[:1], len(spec.links), 3 + spec.auxiliary_outputs
    if (np.shape(weights), shape) != ((*sources, links), (*sources, packet)):
        raise InputError(
            f"{type(attack).__name__}: its weights have the shape {np.shape(weights)} and `shape` "
            f"returns {shape}. This study needs (sources, {links}) and (sources, {packet})."
        )
    return attack


def build_observer(observer: ObserverSpec, default_modes: int = 2) -> Observer:
    """Diagonals stay flat only if all six matrices are diagonal in every mode."""
    given = {name: [getattr(mode, name) for mode in observer.modes] for name in MATRICES}
    if not observer.modes:
        arrays = {name: np.full((default_modes, 3), np.nan) for name in MATRICES}
    else:
        states, outputs = len(given["A"][0]), len(given["C"][0])
        rows = {"Lz": states, "Ly": outputs, "Lx": 3}

        def full(name: str, matrix: list | None) -> Float[np.ndarray, "row column"]:
            if matrix is None:
                return np.where(np.eye(rows[name], outputs), np.nan, 0.0)
            return np.diag(matrix) if np.ndim(matrix) == 1 else np.array(matrix)

        arrays = {name: np.stack([full(name, each) for each in given[name]]) for name in MATRICES}
        if states == outputs == 3 and not any(
            a[:, ~np.eye(3, dtype=bool)].any() for a in arrays.values()
        ):
            arrays = {name: a.diagonal(axis1=1, axis2=2).copy() for name, a in arrays.items()}
    A, B, C, Lz, Ly, Lx = (leaf(arrays[name]) for name in MATRICES)
    return Observer(Auxiliary(A, B, C), Lz, Ly, Lx)


def _check_memory(spec: StudySpec) -> None:
    links, packet = len(spec.links), 3 + spec.auxiliary_outputs
    periods = [attack.period for attack in spec.attacks if attack.kind == "random"]
    periods += [spec.noise.period] * (spec.noise.enabled and not spec.draws_in_step)
    numbers = sum(3 * links * packet * spec.duration / period for period in periods)
    if spec.active_radio and not spec.draws_in_step:
        numbers += 2 * links * spec.duration * spec.active_radio.rate
    if spec.active_sensor and not spec.draws_in_step:
        numbers += 2 * spec.platoon.followers * spec.duration * spec.active_sensor.rate
    require_memory(8 * numbers, "Drawing this run's noise and losses", "Shorten run.duration.")


def _schedule(switches: draws.Switches) -> Schedule:
    return Schedule(leaf(switches[0]), leaf(switches[1], int))


def _unless_zero(value: float) -> Float[Array, ""] | None:
    return leaf(value) if value else None


def _per_follower(spec: StudySpec, values: list[float], default: float) -> list[float]:
    return (values + [default] * spec.platoon.followers)[: spec.platoon.followers]


def _platoon(spec: StudySpec) -> Platoon:
    vehicles = spec.vehicles
    bounds = (vehicles.max_acceleration, vehicles.max_braking)
    return Platoon(
        lags=leaf(spec.platoon.lags),
        headway=leaf(spec.platoon.headway),
        standstill_gap=leaf(spec.platoon.standstill_gap),
        cruise_speed=leaf(spec.cruise_speed),
        length=leaf(vehicles.length),
        lag_factors=leaf(_per_follower(spec, vehicles.lag_factors, 1.0)),
        limits=Limits(*(leaf(bound or LARGEST) for bound in bounds)) if any(bounds) else None,
        actuator_delay=_unless_zero(vehicles.actuator_delay),
        gain=leaf(spec.powertrain_gain),
        max_speed=_unless_zero(vehicles.max_speed or 0.0),
        lag_uncertainty=leaf(spec.lag_uncertainty),
        reversing=vehicles.reversing,
    )


def _vehicle(spec: StudySpec) -> LoadedLag | None:
    if not spec.has_road_load:
        return None
    table = spec.vehicles
    return LoadedLag(
        mass=_unless_zero(table.mass or 0.0),
        drag_area=leaf(table.drag_area or 0.0),
        rolling_resistance=leaf(table.rolling_resistance or 0.0),
        max_power=_unless_zero(table.max_power or 0.0),
        load_compensation=leaf(1.0 if table.load_compensation is None else table.load_compensation),
        slipstream=table.slipstream,
    )


def _road(spec: StudySpec) -> Road | None:
    if (road := spec.road) is None:
        return None
    position = road.position or [0.0, 1.0]
    return Road(leaf(position), leaf(np.resize(road.grades, len(position))))


def _controller(spec: StudySpec) -> AbstractController:
    table = spec.controller
    if table.law == "ploeg" or table.law == "acc":
        return Ploeg(leaf(table.kp), leaf(table.kd), cooperative=table.law == "ploeg")
    gains = table.gains or np.full((len(spec.platoon.lags), 3), np.nan)
    law = "mean" if table.law == "mean" else "sum"
    return LinkFeedback(leaf(gains), law, trim=table.defence == "msr")


def _noise(spec: StudySpec) -> Noise | None:
    if not (noise := spec.noise).enabled:
        return None
    deviations = leaf(noise.state + spec.auxiliary_noise)
    if not spec.draws_in_step:
        return Noise(deviations, leaf(draws.unit_noise(spec)), noise.period)
    # Only packets sample it, so with a radio it is drawn at their stamps.
    period = 1 / spec.active_radio.rate if spec.active_radio else noise.period
    memory = math.exp(-period / noise.correlation_time) if noise.correlation_time else 0.0
    key, no_table = leaf(draws.counter_key(spec, draws.Stream.NOISE), np.uint32), leaf([])
    return CounterNoise(deviations, no_table, period, key, leaf(memory))


def _radio(spec: StudySpec) -> Radio | None:
    if (radio := spec.active_radio) is None:
        return None
    if not spec.draws_in_step:
        return Radio(leaf(radio.delay), leaf(draws.deliveries(spec, radio), bool), 1 / radio.rate)
    jammed = [draws.link_mask(spec, each.links) for each in radio.outages]
    losses = Losses(
        leaf(draws.counter_key(spec, draws.Stream.LOSS), np.uint32),
        leaf(draws.loss_chances(radio)),
        leaf([(each.start, each.end) for each in radio.outages]).reshape(-1, 2),
        leaf(jammed, bool).reshape(-1, len(spec.links)),
    )
    return Radio(leaf(radio.delay), None, 1 / radio.rate, losses)


def _sensor(spec: StudySpec) -> RangeSensor | None:
    if (sensor := spec.active_sensor) is None:
        return None
    numbers = sensor.delay, sensor.gap_error, sensor.speed_error, draws.sensor_errors(spec)
    delay, gap_error, speed_error, errors = map(leaf, numbers)
    is_drawn = spec.draws_in_step and sensor.errors == "random"
    key = leaf(draws.counter_key(spec, draws.Stream.SENSOR), np.uint32) if is_drawn else None
    return RangeSensor(delay, gap_error, speed_error, errors, 1 / sensor.rate, key)


def _safety(spec: StudySpec) -> SafetyFilter | None:
    if (safety := spec.active_safety) is None:
        return None
    return SafetyFilter(
        leaf(safety.margin), leaf(safety.braking_ahead or spec.vehicles.max_braking)
    )


def _monitor(spec: StudySpec) -> Monitor | None:
    """It waits out any run of losses that an honest radio is likely to give."""
    if not spec.runs_monitor:
        return None
    if (radio := spec.active_radio) is None:
        return Monitor(leaf(MOST_PATIENCE))
    again = 1 - 1 / radio.burst if radio.burst and radio.loss else radio.loss
    losses = 1.0 if again == 0 else math.inf
    if 0 < again < 1:
        losses = math.ceil(math.log(FALSE_OUTAGE_CHANCE) / math.log(again) - 1e-9)
    return Monitor(leaf(min(losses / radio.rate, MOST_PATIENCE) + 1.25 / radio.rate))


def _ceiling(rate: float) -> float:
    return coarse_ceiling(rate if math.isfinite(rate) else LARGEST)


def _run(spec: StudySpec, vehicles: float, observer: float, signals: list[AbstractSignal]) -> Run:
    delays = [attack.delay for attack in spec.attacks if attack.kind == "replay"]
    delays += [spec.vehicles.actuator_delay, spec.active_radio.delay if spec.active_radio else 0]
    delays.append(spec.active_sensor.delay if spec.active_sensor else 0)
    if max(delays) > max(spec.duration, 60):
        raise InputError(f"A delay of {max(delays)} s outlasts the run. Delays are in seconds.")
    run = Run(
        duration=spec.duration,
        output_step=spec.run.output_step,
        stiffness=_ceiling(max(vehicles, observer)),
        vehicle_stiffness=_ceiling(vehicles),
        bandwidth=coarse_ceiling(max(0.5, *(float(signal.bandwidth()) for signal in signals))),
        lookback=coarse_ceiling(max(0.25, *delays)),
        longest_actuation=coarse_ceiling(max(0.125, spec.vehicles.actuator_delay)),
        step=spec.run.step,
        tolerance=spec.run.tolerance,
        method=spec.run.method,
    )
    if run.duration / runge_kutta_step(run) > limits.STEPS:
        raise InputError(
            f"The loop or its inputs move at {max(run.stiffness, run.bandwidth):.3g} rad/s, which "
            f"needs more than the limit of {limits.STEPS:,} steps. Check platoon.lags, the gains "
            "and each omega, or shorten run.duration."
        )
    return run
