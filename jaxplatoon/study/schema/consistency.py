"""Checks that span several keys of a study."""

import itertools
import math
import re
from collections import Counter
from typing import Any

from jaxplatoon import limits
from jaxplatoon.constants import GRAVITY
from jaxplatoon.errors import InputError
from jaxplatoon.study.schema.allowance import allowance
from jaxplatoon.study.schema.parts import KINDS, ONBOARD, own_parts
from jaxplatoon.study.schema.plant import LOAD_KEYS, RandomDwellSpec
from jaxplatoon.study.schema.scenario import AttackSpec, LeaderSpec, RecordedAttackSpec
from jaxplatoon.study.schema.tables import StudySpec
from jaxplatoon.study.schema.traffic import check_driver, check_events, check_groups
from jaxplatoon.wording import nearest

CRAWL = 0.5
"""In m/s. A vehicle whose power cannot hold this speed cannot move."""


def check_consistency(spec: StudySpec) -> None:
    _check_graph(spec)
    _check_switching(spec)
    _check_road(spec)
    check_groups(spec)
    for number, alike in enumerate(spec.variants):
        try:
            for check in (
                _check_own_parts,
                _check_load,
                _check_controller,
                _check_guard,
                check_driver,
            ):
                check(alike)
        except InputError as error:
            raise InputError(f"In fleet.{number}, {error}" if number else str(error)) from None
    if spec.tune.weights.energy and any(x.vehicles.mass is None for x in spec.variants):
        raise InputError("tune.weights.energy: needs vehicles.mass, in kg.")
    check_events(spec)
    _check_observer(spec)
    _check_leader("leader", spec.leader, spec)
    for number, leader in enumerate(spec.tune.leaders or [], 1):
        _check_leader(f"tune.leaders.{number}", leader, spec)
    for number, attack in enumerate(spec.attacks, 1):
        _check_attack(f"attacks.{number}", attack, spec)
    _check_radio(spec)
    _check_size(spec)


def missing_design(spec: StudySpec) -> str | None:
    """What a run needs that the study leaves for `tune` to find."""
    if not (spec.is_baseline or spec.has_own_law or spec.controller.gains):
        return "controller.gains"
    for number, alike in enumerate(spec.variants):
        if not (alike.is_baseline or alike.has_own_law or alike.controller.gains):
            return f"fleet.{number}.controller.gains"
    if spec.runs_observer and not spec.observer.modes:
        return "observer.modes"
    for number, mode in enumerate(spec.observer.modes if spec.runs_observer else [], 1):
        for name in ("Lz", "Ly", "Lx"):
            if getattr(mode, name) is None:
                return f"observer.modes.{number}.{name}"
    return None


def require_design(spec: StudySpec) -> None:
    if key := missing_design(spec):
        raise InputError(
            f"{key}: missing. Add it, pass --design, or let `jaxplatoon tune` find it."
        )


def packet_columns(spec: StudySpec) -> list[str]:
    """The names of a packet's components in a recorded attack."""
    outputs = range(1, spec.auxiliary_outputs + 1)
    return ["position", "speed", "acceleration", *(f"auxiliary{k}" for k in outputs)]


def split_column(name: str) -> tuple[str, tuple[int, int] | None]:
    """`speed_4_3` is the speed on link [4, 3]; `speed` is the same on every attacked link."""
    if match := re.fullmatch(r"(.*)_(\d{1,9})_(\d{1,9})", name):
        return match[1], (int(match[2]), int(match[3]))
    return name, None


def _check_graph(spec: StudySpec) -> None:
    platoon = spec.platoon
    if platoon.links is None:
        reach = min(platoon.predecessors or 1, platoon.followers)
        if reach * platoon.followers - reach * (reach - 1) // 2 > limits.LINKS:
            raise InputError(f"platoon.predecessors: the limit is {limits.LINKS:,} links in all.")
        return
    if platoon.predecessors is not None:
        raise InputError("platoon.links takes the place of platoon.predecessors. Keep one.")
    for (receiver, sender), count in Counter(spec.links).items():
        link = f"platoon.links: [{receiver}, {sender}]"
        if not (0 <= receiver <= platoon.followers and 0 <= sender <= platoon.followers):
            raise InputError(
                f"{link} names a vehicle outside 0 to {platoon.followers}. "
                "Correct it, or raise platoon.followers."
            )
        if sender >= receiver:
            raise InputError(
                f"{link} has vehicle {receiver} listen to one that is not ahead of it, which "
                "breaks Assumption 1. A link is [receiver, sender]."
            )
        if count > 1:
            raise InputError(f"{link} is listed {count} times. Keep one.")
    deaf = set(range(1, platoon.followers + 1)) - {receiver for receiver, _ in spec.links}
    if deaf:
        raise InputError(
            f"platoon.links: vehicle {min(deaf)} receives from nobody, so the leader does not "
            "reach it "
            f"(Assumption 1). Add a link such as [{min(deaf)}, {min(deaf) - 1}]."
        )


def _check_length(key: str, values: list[Any] | None, expected: int, each: str) -> None:
    if values is not None and len(values) != expected:
        entries = "1 entry" if len(values) == 1 else f"{len(values)} entries"
        raise InputError(f"{key}: has {entries}. Give {expected}, one for each {each}.")


def _check_switching(spec: StudySpec) -> None:
    modes = len(spec.platoon.lags)
    if max(spec.cycle) > modes:
        raise InputError(
            f"switching.cycle: names mode {max(spec.cycle)}, but platoon.lags has {modes}. "
            f"Use modes 1 to {modes}, such as switching.cycle = {list(range(1, modes + 1))}."
        )
    if isinstance(spec.switching.dwell, list):
        _check_length(
            "switching.dwell", spec.switching.dwell, len(spec.cycle), "place in the cycle"
        )


def _check_own_parts(spec: StudySpec) -> None:
    for name, key, noun, _ in map(KINDS.__getitem__, ONBOARD):
        table = getattr(spec, name)
        if table and table.parameters and ":" not in (getattr(table, key) or ""):
            raise InputError(
                f"{name}.parameters: are for a {noun} of your own. Name its class in "
                f"{name}.{key}, as 'module:Class', or remove them."
            )
    if own_parts(spec, "observer") and not spec.active_radio:
        raise InputError("observer.model: your own estimator runs on packets. Add a [radio] table.")
    if spec.has_own_law and spec.controller.defence == "msr":
        raise InputError("controller.defence: your own law has no MSR. Use 'observer' or 'none'.")


def _check_road(spec: StudySpec) -> None:
    if (road := spec.road) is None or (road.position is None and not isinstance(road.grade, list)):
        return
    if len(road.position or []) < 2:
        raise InputError("road.position: a list of grades needs at least two positions, in m.")
    _check_length("road.grade", road.grades, len(road.position or []), "position")
    if any(later - earlier < 1 for earlier, later in itertools.pairwise(road.position or [])):
        raise InputError("road.position: must increase by at least 1 m from each to the next.")


def _check_load(spec: StudySpec) -> None:
    vehicles = spec.vehicles
    for key in (key for key in LOAD_KEYS if getattr(vehicles, key) is not None):
        if vehicles.model:
            raise InputError(
                f"vehicles.{key}: is for the built-in vehicle. Remove it, or vehicles.model."
            )
        if key in ("drag_area", "max_power") and vehicles.mass is None:
            raise InputError(f"vehicles.{key}: needs vehicles.mass, in kg.")
    if vehicles.slipstream and vehicles.drag_area is None:
        raise InputError("vehicles.slipstream: lowers the drag, so it needs vehicles.drag_area.")
    grade = max(spec.road.grades) if spec.road else 0.0
    load = GRAVITY * ((vehicles.rolling_resistance or 0.0) + grade) / math.hypot(1, grade)
    if vehicles.max_power and vehicles.max_power < CRAWL * load * (vehicles.mass or 0.0):
        raise InputError(
            f"vehicles.max_power: with {vehicles.max_power:g} W, a follower of {vehicles.mass:g} "
            f"kg cannot move at even {CRAWL:g} m/s on a grade of {grade:g}. The power is in watts."
        )
    if vehicles.max_acceleration is None or vehicles.load_compensation is None:
        return
    needed = (1 - vehicles.load_compensation) * load / spec.powertrain_gain
    if vehicles.max_acceleration <= needed:
        raise InputError(
            f"vehicles.max_acceleration: a follower cannot move on a grade of {grade:g}, which "
            f"takes a command of over {needed:.3g} m/s². Raise it, or vehicles.load_compensation."
        )


def _check_controller(spec: StudySpec) -> None:
    if spec.has_own_law:
        return
    if not spec.is_baseline:
        each = "of platoon.lags, or set controller.gains = [] for `tune` to find them"
        gains = spec.controller.gains or None
        _check_length("controller.gains", gains, len(spec.platoon.lags), each)
        return
    if spec.platoon.headway == 0:
        raise InputError(f"platoon.headway: law {spec.controller.law!r} needs a positive headway.")
    if spec.controller.defence == "msr":
        raise InputError(f"controller.defence: law {spec.controller.law!r} has no MSR. Use 'none'.")
    if spec.controller.law == "ploeg":
        links = set(spec.links)
        for i in range(1, spec.platoon.followers + 1):
            if (i, i - 1) not in links:
                raise InputError(f"platoon.links: Ploeg's law needs the link [{i}, {i - 1}].")


def _check_observer(spec: StudySpec) -> None:
    observer, cycle = spec.observer, spec.auxiliary_cycle
    modes = len(observer.modes) or limits.MODES
    if max(cycle) > modes:
        raise InputError(f"observer.cycle: names mode {max(cycle)}. Use modes 1 to {modes}.")
    _check_length("observer.dwell_sets", observer.dwell_sets, len(cycle), "place in the cycle")
    if isinstance(observer.dwells, list) and (
        not observer.dwells or len(observer.dwells) % len(cycle)
    ):
        _check_length("observer.dwells", observer.dwells, len(cycle), "place in the cycle")
    outputs = spec.auxiliary_outputs
    states = len(observer.modes[0].A) if observer.modes else 3
    if not (1 <= states <= limits.MODES and 1 <= outputs <= limits.MODES):
        raise InputError(f"observer.modes.1: A and C need from 1 to {limits.MODES} rows.")
    shapes = {"A": (states, states), "B": (states, 3), "C": (outputs, states)}
    shapes |= {"Lz": (states, outputs), "Ly": (outputs, outputs), "Lx": (3, outputs)}
    for number, mode in enumerate(observer.modes, 1):
        for name, (rows, columns) in shapes.items():
            if (matrix := getattr(mode, name)) is None:
                continue
            widths = {len(row) if isinstance(row, list) else len(matrix) for row in matrix}
            if len(matrix) != rows or widths != {columns}:
                diagonal = f", or a flat list of {rows} for a diagonal" if rows == columns else ""
                raise InputError(
                    f"observer.modes.{number}.{name}: has the wrong shape. "
                    f"Give {rows} rows of {columns}{diagonal}."
                )
    if spec.noise.enabled:
        _check_length("noise.auxiliary", spec.noise.auxiliary, outputs, "auxiliary output")


def _check_times(key: str, time: list[float]) -> None:
    if len(time) < 2:
        raise InputError(
            f"{key}.file: missing. Add it, or give at least two samples with {key}.time."
        )
    if any(later - earlier < 1e-6 for earlier, later in itertools.pairwise(time)):
        raise InputError(
            f"{key}.time: must increase by at least 1e-6 s from each sample to the next."
        )


def _check_leader(key: str, leader: LeaderSpec, spec: StudySpec) -> None:
    if leader.kind == "trace":
        _check_times(key, leader.time)
        _check_length(f"{key}.speed", leader.speed, len(leader.time), "time")
        if leader.time[0] != 0:
            raise InputError(f"{key}.time: must start at 0.")
    if leader.kind == "brake" and leader.speed_drop > spec.platoon.cruise_speed:
        raise InputError(
            f"{key}.speed_drop: {leader.speed_drop} m/s would make the leader reverse. "
            f"Use at most platoon.cruise_speed ({spec.platoon.cruise_speed})."
        )


def _check_links(key: str, links: Any, spec: StudySpec) -> None:
    if links == "all" or not links:
        return
    known = set(spec.links)
    for receiver, sender in links:
        if (receiver, sender) not in known:
            heard = [j for i, j in spec.links if i == receiver]
            advice = (
                f"vehicle {receiver} receives from {heard}"
                if heard
                else f"there is no follower {receiver}"
            )
            raise InputError(
                f"{key}: [{receiver}, {sender}] is not a link of the graph. "
                f"A link is [receiver, sender], and {advice}."
            )


def _check_attack(key: str, attack: AttackSpec, spec: StudySpec) -> None:
    _check_links(f"{key}.links", attack.links, spec)
    if attack.end is not None and attack.end <= attack.start:
        raise InputError(f"{key}.end: must come after start ({attack.start} s).")
    auxiliary = getattr(attack, "auxiliary", None)
    _check_length(f"{key}.auxiliary", auxiliary, spec.auxiliary_outputs, "auxiliary output")
    if attack.kind == "recorded":
        _check_recording(key, attack, spec)
    if attack.kind == "overwrite" and attack.speed is None and attack.acceleration is None:
        raise InputError(f"{key}: overwrites nothing. Give its speed, its acceleration, or both.")


def _check_recording(key: str, attack: RecordedAttackSpec, spec: StudySpec) -> None:
    _check_times(key, attack.time)
    valid = packet_columns(spec)
    if not attack.columns:
        raise InputError(f"{key}: holds no signal. Name its columns from {', '.join(valid)}.")
    known = set(spec.links)
    for name, values in attack.columns.items():
        component, link = split_column(name)
        if component not in valid:
            raise InputError(
                f"{key}: unknown column {name!r}. Did you mean {nearest(component, valid)!r}?"
            )
        if link and link not in known:
            _check_links(f"{key}, column {name!r}", [link], spec)
        _check_length(f"{key}.columns.{name}", values, len(attack.time), "time")


def _check_radio(spec: StudySpec) -> None:
    if not (radio := spec.active_radio):
        return
    for number, outage in enumerate(radio.outages, 1):
        _check_links(f"radio.outages.{number}.links", outage.links, spec)
        if outage.end <= outage.start:
            raise InputError(f"radio.outages.{number}.end: must come after start.")
    if radio.burst is not None and radio.loss > radio.burst / (1 + radio.burst):
        raise InputError(
            f"radio.burst: bursts of {radio.burst} packets cannot lose {radio.loss:.0%} of them. "
            "Lengthen the bursts, or lower radio.loss."
        )


def _check_guard(spec: StudySpec) -> None:
    for table, is_on in (("safety", spec.active_safety), ("monitor", spec.runs_monitor)):
        if is_on and not spec.active_sensor:
            raise InputError(
                f"{table}: needs a range sensor. Add a [sensor] table, or set "
                f"{table}.enabled = false."
            )
    if spec.active_safety and spec.vehicles.max_braking is None:
        raise InputError(
            "safety: the filter plans with the brakes' limit. Give vehicles.max_braking."
        )
    if spec.controller.sampled and not (spec.any_sensor or spec.sensor):
        raise InputError("controller.sampled: the law runs at each reading. Add a [sensor] table.")
    if spec.active_safety and spec.vehicles.max_braking:
        sure = spec.powertrain_gain * (1 - spec.gain_uncertainty) * spec.vehicles.max_braking
        if sure <= allowance(spec).push:
            raise InputError(
                f"safety: the brakes are sure of {sure:.3g} m/s², and the disturbance and the road "
                f"may push by {allowance(spec).push:.3g}, so a follower may never stop."
            )
    if spec.runs_monitor and not (spec.is_chain or spec.checks_stamps_only):
        raise InputError(
            "monitor: the sensor sees only the vehicle ahead, so no other link can be checked. "
            "Set platoon.predecessors = 1, or monitor.enabled = false."
        )


def _check_size(spec: StudySpec) -> None:
    if spec.run.output_step > spec.duration:
        raise InputError(
            f"run.output_step: must not exceed run.duration ({spec.duration} s). Shorten it."
        )
    dwell = spec.switching.dwell
    dwells = [dwell.average] if isinstance(dwell, RandomDwellSpec) else dwell
    used = spec.auxiliary_dwells
    spacings = {
        "run.output_step": spec.run.output_step,
        "run.step": spec.run.step or math.inf,
        "switching.dwell": min(dwells) if isinstance(dwells, list) else dwells,
        "observer.dwells": min(map(min, spec.dwell_sets) if used == "random" else used),
        "noise.period": spec.noise.period if spec.noise.enabled else math.inf,
        "radio.rate": 1 / spec.active_radio.rate if spec.active_radio else math.inf,
        "sensor.rate": 1 / spec.any_sensor.rate if spec.any_sensor else math.inf,
    }
    for number, attack in enumerate(spec.attacks, 1):
        spacings[f"attacks.{number}.period"] = getattr(attack, "period", math.inf)
    for key, spacing in spacings.items():
        if spec.duration / spacing > limits.STEPS:
            raise InputError(
                f"{key}: gives {spec.duration / spacing:.3g} steps, and the limit is "
                f"{limits.STEPS:,}. Change it, or shorten run.duration."
            )
