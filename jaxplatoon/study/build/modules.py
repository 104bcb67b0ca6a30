"""From a validated study to the pytree that rollouts take."""

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxplatoon import limits
from jaxplatoon.errors import InputError
from jaxplatoon.limits import LARGEST
from jaxplatoon.model.attack import AbstractInjection
from jaxplatoon.model.channel import CounterNoise, Losses, Noise, Radio
from jaxplatoon.model.forgery import Forgery
from jaxplatoon.model.graph import Graph
from jaxplatoon.model.message import Drift
from jaxplatoon.model.observer import Auxiliary, Observer
from jaxplatoon.model.road import Road
from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.signal import AbstractSignal
from jaxplatoon.model.study import Run, Study
from jaxplatoon.rollout.memory import require_memory
from jaxplatoon.rollout.metrics import BUILT_IN, AbstractMetric, metrics_of
from jaxplatoon.rollout.resolution import coarse_ceiling, observer_rate, runge_kutta_step
from jaxplatoon.study.build import draws, followers
from jaxplatoon.study.build.parts import build_part, own_metrics
from jaxplatoon.study.build.scenario import build_attack, build_event, build_leader, leaf
from jaxplatoon.study.io.plugins import PluginFile, module_of
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.consistency import missing_design
from jaxplatoon.study.schema.onboard import ObserverSpec
from jaxplatoon.study.schema.parts import ONBOARD, own_parts
from jaxplatoon.study.schema.tables import StudySpec

MATRICES = ("A", "B", "C", "Lz", "Ly", "Lx")


def build(source: Source) -> Study:
    """Gains and matrices that the study leaves out are NaN, until `tune` finds them."""
    for plugin in source.plugins:
        if isinstance(plugin, PluginFile):
            module_of(plugin)  # a broken one is reported, whether or not this study needs it
    spec = source.spec
    _check_memory(spec)
    graph = Graph(spec.platoon.followers, tuple(spec.links))
    platoon, controller = followers.build_platoon(spec), followers.build_controller(spec)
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
        # Where no formula gives the rate it takes a Jacobian, which `refined` finds before a run.
        rate = None if spec.has_own_law else controller.rate_bound(platoon, graph, np)
        vehicles = 1.0 if rate is None else float(rate)
        observers = float(observer_rate(None if radio else observer, np))
    study = Study(
        platoon=platoon,
        graph=graph,
        switching=_schedule(draws.powertrain_switches(spec)),
        controller=controller,
        mode_delay=followers.unless_zero(spec.controller.mode_delay),
        observer=observer,
        auxiliary_switching=_schedule(draws.auxiliary_switches(spec)),
        attacks=attacks,
        leader=leader,
        noise=_noise(spec),
        radio=_radio(spec),
        initial=leaf(
            np.stack([followers.per_follower(spec, values, 0.0) for values in initial], axis=1)
        ),
        run=_run(spec, vehicles, observers, signals),
        packet_size=3 + spec.auxiliary_outputs,
        source=source,
        sensor=followers.build_sensor(spec),
        monitor=followers.build_monitor(spec),
        safety=followers.build_safety(spec, spec),
        vehicle=followers.build_vehicle(spec),
        metrics=tuple(own_metrics(source).values()),
        road=_road(spec),
        groups=followers.build_groups(source),
        is_sampled=bool(spec.controller.sampled),
        events=tuple(map(build_event, spec.events or [])),
    )
    own = {part.field: build_part(part, source) for part in own_parts(spec, *ONBOARD)}
    return dataclasses.replace(study, **own) if own else study


def further_metrics(source: Source) -> dict[str, AbstractMetric]:
    """By name, those that this study has beyond the ones that every study has."""
    return {name: x for name, x in metrics_of(build(source)).items() if name not in BUILT_IN}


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
    if spec.any_sensor and not spec.draws_in_step:
        numbers += 2 * spec.platoon.followers * spec.duration * spec.any_sensor.rate
    require_memory(8 * numbers, "Drawing this run's noise and losses", "Shorten run.duration.")


def _schedule(switches: draws.Switches) -> Schedule:
    return Schedule(leaf(switches[0]), leaf(switches[1], int))


def _road(spec: StudySpec) -> Road | None:
    if (road := spec.road) is None:
        return None
    position = road.position or [0.0, 1.0]
    return Road(leaf(position), leaf(np.resize(road.grades, len(position))))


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
    bounds = radio.position_error or 0.0, radio.clock_error or 0.0
    drift = Drift(leaf(bounds), *map(leaf, draws.drifts(spec))) if any(bounds) else None
    if not spec.draws_in_step:
        delivered = leaf(draws.deliveries(spec, radio), bool)
        return Radio(leaf(radio.delay), delivered, 1 / radio.rate, None, drift, radio.message)
    jammed = [draws.link_mask(spec, each.links) for each in radio.outages]
    losses = Losses(
        leaf(draws.counter_key(spec, draws.Stream.LOSS), np.uint32),
        leaf(draws.loss_chances(radio)),
        leaf([(each.start, each.end) for each in radio.outages]).reshape(-1, 2),
        leaf(jammed, bool).reshape(-1, len(spec.links)),
    )
    return Radio(leaf(radio.delay), None, 1 / radio.rate, losses, drift, radio.message)


def _ceiling(rate: float) -> float:
    return coarse_ceiling(rate if math.isfinite(rate) else LARGEST)


def _run(spec: StudySpec, vehicles: float, observer: float, signals: list[AbstractSignal]) -> Run:
    delays = [attack.delay for attack in spec.attacks if attack.kind == "replay"]
    actuation = max(x.vehicles.actuator_delay + x.delay_uncertainty for x in spec.variants)
    delays += [actuation, spec.active_radio.delay if spec.active_radio else 0]
    delays.append(spec.any_sensor.delay if spec.any_sensor else 0)
    if max(delays) > max(spec.duration, 60):
        raise InputError(f"A delay of {max(delays)} s outlasts the run. Delays are in seconds.")
    run = Run(
        duration=spec.duration,
        output_step=spec.run.output_step,
        stiffness=_ceiling(max(vehicles, observer)),
        vehicle_stiffness=_ceiling(vehicles),
        bandwidth=coarse_ceiling(max(0.5, *(float(signal.bandwidth()) for signal in signals))),
        lookback=coarse_ceiling(max(0.25, *delays)),
        longest_actuation=coarse_ceiling(max(0.125, actuation)),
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
