"""Where a study steps outside the ideal model, which the paper's theorems assume.

Each key is either one that the ideal model takes in, or belongs to an `Option`. A key that this
file does not know is an option of its own, which no claim covers.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from pydantic import BaseModel

from jaxplatoon.study.schema.events import LANE_CHANGES
from jaxplatoon.study.schema.onboard import DRIVERS
from jaxplatoon.study.schema.parts import KINDS, ONBOARD, own_parts
from jaxplatoon.study.schema.plant import LOAD_KEYS
from jaxplatoon.study.schema.scenario import AttackSpec, ForgerySpec
from jaxplatoon.study.schema.tables import StudySpec


@dataclasses.dataclass(frozen=True)
class Option:
    """A departure from the ideal model. Certificates hold its `words`, so those must not change."""

    words: str
    keys: str
    is_on: Callable[[StudySpec], Any]


def _has_event(spec: StudySpec, *kinds: str) -> bool:
    return any(each.kind in kinds for each in spec.events or [])


_EVENT_KEYS = "kind start end follower vehicle gap speed deceleration braking_start position"
OPTIONS = {
    "packets": Option(
        "packets in place of a continuous link",
        "radio.enabled radio.rate",
        lambda spec: spec.active_radio,
    ),
    "link_delay": Option(
        "link delay", "radio.delay", lambda spec: spec.active_radio and spec.active_radio.delay
    ),
    "loss": Option(
        "packet loss",
        "radio.loss radio.burst",
        lambda spec: spec.active_radio and spec.active_radio.loss,
    ),
    "outages": Option(
        "link outages",
        "radio.outages.links radio.outages.start radio.outages.end",
        lambda spec: spec.active_radio and spec.active_radio.outages,
    ),
    "saturation": Option(
        "limits on acceleration or braking",
        "vehicles.max_acceleration vehicles.max_braking",
        lambda spec: spec.vehicles.max_acceleration or spec.vehicles.max_braking,
    ),
    "standstill": Option(
        "vehicles that cannot reverse",
        "vehicles.reversing",
        lambda spec: not spec.vehicles.reversing,
    ),
    "max_speed": Option(
        "a limit on speed", "vehicles.max_speed", lambda spec: spec.vehicles.max_speed
    ),
    "road_load": Option(
        "road load, grade or a limit on power",
        " ".join([*(f"vehicles.{key}" for key in LOAD_KEYS), "road.grade road.position"]),
        lambda spec: spec.has_road_load,
    ),
    "actuator_delay": Option(
        "actuator delay", "vehicles.actuator_delay", lambda spec: spec.vehicles.actuator_delay
    ),
    "lag_factors": Option(
        "lags that differ by vehicle",
        "vehicles.lag_factors",
        lambda spec: set(spec.vehicles.lag_factors[: spec.platoon.followers]) - {1},
    ),
    "powertrain_gain": Option(
        "a powertrain gain other than 1", "vehicles.gain", lambda spec: spec.powertrain_gain != 1
    ),
    "lag_uncertainty": Option(
        "lags that drift", "uncertainty.lag", lambda spec: spec.lag_uncertainty
    ),
    "gain_uncertainty": Option(
        "an uncertain gain", "uncertainty.gain", lambda spec: spec.gain_uncertainty
    ),
    "delay_uncertainty": Option(
        "an uncertain delay", "uncertainty.delay", lambda spec: spec.delay_uncertainty
    ),
    "disturbance": Option(
        "a disturbance",
        "uncertainty.disturbance",
        lambda spec: spec.uncertainty and spec.uncertainty.disturbance,
    ),
    "hold": Option(
        "commands that are held from one step to the next",
        "controller.sampled",
        lambda spec: spec.controller.sampled and (not spec.active_safety or spec.is_baseline),
    ),
    "message_errors": Option(
        "standard messages, or errors of position or of time",
        "radio.message radio.position_error radio.clock_error",
        lambda spec: (
            (radio := spec.active_radio)
            and (radio.message or radio.position_error or radio.clock_error)
        ),
    ),
    "per_vehicle": Option(
        "a mode signal for each vehicle",
        "switching.per_vehicle",
        lambda spec: spec.switching.per_vehicle,
    ),
    "mode_delay": Option(
        "a controller that learns of mode changes late",
        "controller.mode_delay",
        lambda spec: spec.controller.mode_delay,
    ),
    # The paper's law reads no sensor. The filter and the monitor do, and are options themselves.
    "sensor": Option(
        "a law that reads a sampled sensor with errors",
        "sensor.enabled sensor.rate sensor.delay sensor.gap_error sensor.speed_error sensor.errors",
        lambda spec: spec.active_sensor and spec.reads_sensor,
    ),
    "safety": Option(
        "commands that the safety filter holds or lowers",
        "safety.enabled safety.margin safety.braking_ahead",
        lambda spec: spec.active_safety,
    ),
    "monitor": Option(
        "the monitor's fallback to the sensor",
        "monitor.enabled monitor.checks",
        lambda spec: spec.runs_monitor,
    ),
    "set_speed": Option(
        "a set speed", "controller.set_speed", lambda spec: spec.controller.set_speed
    ),
    "max_jerk": Option("a limit on jerk", "vehicles.max_jerk", lambda spec: spec.vehicles.max_jerk),
    "missed_readings": Option(
        "a sensor with a range, or that misses readings",
        "sensor.range sensor.dropout sensor.cut_ins",
        lambda spec: (
            _has_event(spec, "sensor_outage")
            or (spec.active_sensor and (spec.active_sensor.range or spec.active_sensor.dropout))
        ),
    ),
    "lane_changes": Option(
        "cut-ins, cut-outs or obstacles",
        " ".join(f"events.{key}" for key in _EVENT_KEYS.split()),
        lambda spec: _has_event(spec, *LANE_CHANGES),
    ),
    "restart": Option("a controller that restarts", "", lambda spec: _has_event(spec, "restart")),
    "driver": Option(
        "a law that models a human driver or a commercial ACC",
        "controller.acceleration controller.deceleration",
        lambda spec: spec.controller.law in DRIVERS,
    ),
    "fleet": Option("followers that differ", "fleet", lambda spec: spec.fleet),
    "forgery": Option(
        "attacks made from the sender's own packets",
        "attacks.delay attacks.factor attacks.speed attacks.acceleration attacks.when",
        lambda spec: any(isinstance(attack, ForgerySpec) for attack in spec.attacks),
    ),
}
OWN_OPTIONS = {f"own_{field}": field for field in ONBOARD}
"""A user's own part is an option too. Its words name its class."""
_OTHER_KEYS = {
    "": "format vary",
    "platoon": "followers lags headway standstill_gap cruise_speed predecessors links",
    "vehicles": "length tuned",
    "switching": "cycle dwell dwell.average dwell.chatter",
    "controller": "law defence gains kp kd",
    "observer": "cycle dwell_sets dwells modes.A modes.B modes.C modes.Lz modes.Ly modes.Lx",
    "initial": "position speed acceleration",
    "leader": "kind amplitude omega start deceleration speed_drop rise time speed file column "
    "time_column unit time_unit smoothing max_gap where step dbc grade_column grade_unit",
    "attacks": "kind links start end link_growth insider rise onset auxiliary amplitude omega "
    "slope state least period file time_unit time columns",
    "noise": "enabled state auxiliary period correlation_time",
    "certify": "string_tolerance",
}
"""Those of the ideal model, and those that `uncovered_scenario` judges by their values."""
KNOWN_KEYS = frozenset(
    [f"{table}.{key}".lstrip(".") for table, keys in _OTHER_KEYS.items() for key in keys.split()]
    + [key for option in OPTIONS.values() for key in option.keys.split()]
    + [f"{kind.table}.{key}" for kind in KINDS.values() for key in (kind.key, "parameters")]
)
SETTINGS = ("run", "tune", "metrics", "standards")
"""Tables that say how to compute, and nothing about the platoon."""

_INJECTIONS = ("sine", "ramp", "constant", "step", "recorded")
_FORGERIES = {
    "freeze": "repeats an old packet, so its rate depends on how the platoon moves",
    "replay": "sends old packets, so it jumps, and its rate depends on how the platoon moves",
    "scale": "scales the sender's acceleration, so it jumps whenever that does",
}


def options_on(spec: StudySpec) -> dict[str, str]:
    """The name of each option that is on, and its words."""
    known = {f"own_{part.field}": part.words for part in own_parts(spec, *ONBOARD)}
    known |= {name: option.words for name, option in OPTIONS.items() if option.is_on(spec)}
    return known | {key: f"the key {key}" for key in _keys_set(spec) if key not in KNOWN_KEYS}


def uncovered_options(spec: StudySpec) -> list[str]:
    """The options that the paper's theorems leave out, in words."""
    return list(options_on(spec).values())


def _keys_set(table: BaseModel, prefix: str = "") -> Iterator[str]:
    """The dotted keys, without list indices, whose values are not their defaults."""
    for name, field in type(table).model_fields.items():
        key, value = prefix + name, getattr(table, name)
        if key in SETTINGS or value == field.default:
            continue
        entries = value if isinstance(value, list) else [value]
        if key == "fleet" or not (entries and isinstance(entries[0], BaseModel)):
            yield key
            continue
        if not any(known.startswith(f"{key}.") for known in KNOWN_KEYS):
            yield key  # a table may switch something on by being there
        for entry in entries:
            yield from _keys_set(entry, f"{key}.")


def active_attacks(spec: StudySpec) -> dict[int, AttackSpec]:
    """Those that act within the run, by their number."""
    numbered = enumerate(spec.attacks, 1)
    return {k: attack for k, attack in numbered if attack.start < spec.duration and attack.links}


def uncovered_scenario(spec: StudySpec) -> list[str]:
    """The attacks, noise and ranges that no bound on an attack's effect takes in, in words."""
    gaps = list(dict.fromkeys(part.words for part in own_parts(spec, "attacks")))
    for number, attack in active_attacks(spec).items():
        reasons = _rate_breaches(attack, spec.duration)
        if not reasons and attack.kind != "own" and _starts_abruptly(attack):
            reasons = ["is already on at time 0, while the bounds need it to start from zero"]
        gaps += [f"attack {number} ({attack.kind}), which {reason}" for reason in reasons[:1]]
    if spec.noise.enabled and any([*spec.noise.state, *spec.auxiliary_noise]):
        gaps.append("noise on the links, which has no bounded peak")
    # Every claim holds for every schedule that a seed can draw.
    return gaps + [f"the range of {key} in [vary]" for key in spec.vary if key != "run.seed"]


def unbounded_rates(spec: StudySpec) -> list[str]:
    """The attacks that break Assumption 3 within this run, each with the reason."""
    return [
        f"Attack {number} ({attack.kind}) {reason}."
        for number, attack in active_attacks(spec).items()
        for reason in _rate_breaches(attack, spec.duration)
    ]


def _rate_breaches(attack: AttackSpec, duration: float) -> list[str]:
    if attack.kind == "own":  # its rate is unknown, and `uncovered_scenario` names it
        return []
    if attack.kind == "random":
        return [f"jumps to a new value every {attack.period:g} s"]
    if attack.kind not in _INJECTIONS:
        rewrites = "rewrites the sender's packet, so its rate depends on how the platoon moves"
        return [_FORGERIES.get(attack.kind, rewrites)]
    if getattr(attack, "insider", None):
        return ["drives the sender's auxiliary system too, so its false output jumps at switches"]
    reasons, end = [], min(attack.end or duration, duration)
    # The assumption allows any initial value, so an attack that is on from the start has no jump.
    if attack.start > 0 and _starts_abruptly(attack):
        reasons.append(f"jumps as it starts, at {attack.start:g} s")
    if (attack.kind == "sine" or attack.kind == "ramp") and attack.onset == "cubic":
        risen = attack.start + attack.rise
        if attack.start < risen < end:
            reasons.append(f"has a cubic onset, so its false acceleration jumps at {risen:g} s")
    if end < duration and not _has_died_out(attack, end - attack.start):
        reasons.append(f"stops at once, at {end:g} s")
    return reasons


def _starts_abruptly(attack: AttackSpec) -> bool:
    if attack.kind == "recorded":
        return any(values[0] for values in attack.columns.values())
    return getattr(attack, "rise", 0.0) == 0


def _has_died_out(attack: AttackSpec, elapsed: float) -> bool:
    if attack.kind != "recorded" or elapsed < attack.time[-1]:
        return False
    return not any(values[-1] for values in attack.columns.values())


def stray_dwells(spec: StudySpec) -> list[str]:
    """The auxiliary dwells of this run that lie outside their admissible sets (Assumption 4)."""
    dwells = spec.auxiliary_dwells
    if not spec.runs_observer or dwells == "random":
        return []
    return [
        f"Entry {number} of observer.dwells is {dwell:g} s, and its set is "
        f"{{{', '.join(f'{each:g}' for each in allowed)}}} s."
        for number, (dwell, allowed) in enumerate(zip(dwells, itertools.cycle(spec.dwell_sets)), 1)
        if not any(math.isclose(dwell, each) for each in allowed)
    ]
