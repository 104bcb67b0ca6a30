"""A study in words: what was run, and where it leaves the paper's assumptions."""

from collections.abc import Iterable, Sequence

from jaxplatoon.study.schema.allowance import braking_ahead
from jaxplatoon.study.schema.events import EventSpec
from jaxplatoon.study.schema.parts import KINDS, own_parts
from jaxplatoon.study.schema.plant import RandomDwellSpec
from jaxplatoon.study.schema.scenario import AttackSpec, LeaderSpec
from jaxplatoon.study.schema.tables import GroupSpec, StudySpec
from jaxplatoon.wording import counted
from synthesis.certificates.caveats import Caveats
from synthesis.report.core.page import Heading, Notice, Table

_UNITS = {
    "amplitude": "m",
    "omega": "rad/s",
    "slope": "m/s",
    "state": "(m, m/s, m/s²)",
    "period": "s",
    "delay": "s",
    "factor": "",
    "speed": "m/s",
    "acceleration": "m/s²",
}

_BASELINES = {
    "ploeg": "Ploeg's CACC",
    "acc": "Sensor-only ACC",
    "idm": "Human driver (IDM)",
    "ovrv": "Commercial ACC (OVRV)",
}
BLIND_SPOT = (
    "The observer cannot see a false state that comes with its matching auxiliary output. A sender "
    "that lies makes such a pair for free, and so does anyone who scales a whole packet. That "
    "breaks no theorem: the false auxiliary output then jumps at each switch, and the theorems "
    "assume that false data changes at a bounded rate. Only the range sensor shows such a lie."
)


def platoon_heading(spec: StudySpec) -> Heading:
    """The followers, their time gap and their vehicle."""
    followers = range(1, spec.platoon.followers + 1)
    own = [spec.of_follower(k) for k in followers] if spec.fleet else [spec]
    is_truck = all(each.vehicles.slipstream == "truck" for each in own)
    count = counted(len(followers), "following truck" if is_truck else "follower")
    time_gaps = _span(each.platoon.headway for each in own)
    masses = [each.vehicles.mass for each in own if each.vehicles.mass]
    delays = [each.vehicles.actuator_delay for each in own]
    particulars = [f"{_span(masses, ',g')} kg"] if masses else []
    particulars += [f"powertrain lag {_span(x for each in own for x in each.platoon.lags)} s"]
    particulars += [f"actuator delay {_span(delays)} s"] * any(delays)
    if radio := spec.active_radio:
        particulars.append(f"{radio.rate:g} Hz radio, {100 * radio.loss:g}% loss")
    if spec.fleet:
        particulars.insert(0, "mixed fleet")
    return Heading(f"{count} at a time gap of {time_gaps} s", particulars)


def _span(values: Iterable[float], form: str = ".3g") -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(each, form) for each in (ordered[0], ordered[-1])))


def caveat_notices(caveats: Caveats) -> list[Notice]:
    return [
        Notice(
            "The proofs of stability and string stability leave out:",
            [option[0].upper() + option[1:] + "." for option in caveats.options],
        ),
        Notice("The gaps are not those of the time gap:", caveats.uneven_gaps),
        Notice(
            "The bounded-rate assumption is broken, so the estimation bound does not apply:",
            caveats.unbounded_rates,
        ),
        Notice(
            "A dwell lies outside its set, so the observer's certificate does not apply:",
            caveats.stray_dwells,
        ),
    ]


def scenario_table(spec: StudySpec, *, with_controller: bool = True) -> Table:
    run = f"{spec.duration:g} s, sampled every {spec.run.output_step:g} s; seed {spec.run.seed}"
    attacks = [(f"Attack {k}", _attack(attack)) for k, attack in enumerate(spec.attacks, 1)]
    rows = [
        *platoon_rows(spec, with_controller=with_controller),
        ("Leader", _leader(spec.leader, spec.cruise_speed)),
        *(attacks or [("Attack", "None")]),
        *((f"Event {k}", _event(event)) for k, event in enumerate(spec.events or [], 1)),
        ("Links", link_words(spec)),
        ("Run", run),
    ]
    return Table(["", ""], rows)


def platoon_rows(spec: StudySpec, *, with_controller: bool = True) -> list[tuple[str, str]]:
    controller = f"{controller_words(spec)}; time gap {spec.platoon.headway:g} s"
    rows = [("Platoon", _platoon(spec)), ("Powertrain", _powertrain(spec))]
    own = own_parts(spec, "vehicle", "fallback")
    rows += [("Controller", controller)] * with_controller + _guard_rows(spec)
    rows += [(KINDS[part.field].noun.capitalize(), _own(part.model)) for part in own]
    return rows + [
        _group_row(*pair) for pair in zip(spec.fleet or [], spec.variants[1:], strict=True)
    ]


def _group_row(group: GroupSpec, alike: StudySpec) -> tuple[str, str]:
    parts = [f"{controller_words(alike)}; time gap {alike.platoon.headway:g} s"]
    parts += ["no radio"] * (not group.connected) + _vehicle_words(alike)
    return f"Follower{'s' * bool(group.followers[1:])} {_listed(group.followers)}", "; ".join(parts)


def _event(event: EventSpec) -> str:
    when = f"from {event.start:g} s" + (
        f" to {end:g} s" if (end := getattr(event, "end", 0)) else ""
    )
    match event.kind:
        case "cut_in":
            braking = f", and brakes at {event.deceleration:g} m/s²" * bool(event.deceleration)
            where = f"{event.gap:g} m ahead of follower {event.follower}"
            return f"A vehicle cuts in {where} at {event.speed:g} m/s, {when}{braking}"
        case "cut_out":
            return f"Vehicle {event.vehicle} leaves the lane at {event.start:g} s"
        case "obstacle":
            return f"An obstacle stands at {event.position:g} m, {when}"
        case "sensor_outage":
            return f"Follower {event.follower} has no readings, {when}"
        case "restart":
            return f"The controller of follower {event.follower} restarts at {event.start:g} s"


def _own(model: str) -> str:
    return f"Your own {model}"


def _guard_rows(spec: StudySpec) -> list[tuple[str, str]]:
    rows = []
    if sensor := spec.active_sensor:
        errors = (
            f"{sensor.errors} errors within {sensor.gap_error:g} m and {sensor.speed_error:g} m/s"
        )
        errors += f", a range of {sensor.range:g} m" if sensor.range else ""
        errors += f", {100 * sensor.dropout:g}% missed" if sensor.dropout else ""
        rows.append(("Range sensor", f"{sensor.rate:g} Hz, {sensor.delay:g} s of delay, {errors}"))
    if spec.monitor and spec.runs_monitor:
        words = "Checks each packet against the sensor, and falls back on it"
        words = (
            "Falls back on the sensor while the link is out" if spec.checks_stamps_only else words
        )
        rows.append(("Monitor", _own(spec.monitor.model) if spec.monitor.model else words))
    if safety := spec.active_safety:
        ahead = braking_ahead(spec, spec)
        words = f"Keeps {safety.margin:g} m behind a vehicle that brakes at up to {ahead:g} m/s²"
        rows.append(("Safety filter", _own(safety.model) if safety.model else words))
    return rows


def controller_words(spec: StudySpec) -> str:
    guard = ["monitor"] * spec.runs_monitor + ["safety filter"] * bool(spec.active_safety)
    law, defence = spec.controller.law, spec.controller.defence
    if spec.is_baseline:
        return ", ".join([_BASELINES[law], *guard])
    on_links = {"observer": ["attack observer"], "none": [], "msr": ["MSR filter"]}[defence]
    on_links = on_links if spec.runs_estimator or defence == "msr" else []
    on_links = [part.words for part in own_parts(spec, "observer")] or on_links
    name = f"Your own law {law}" if spec.has_own_law else f"{law.capitalize()} law"
    return ", ".join([name, *(on_links + guard or ["no defence"])])


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _platoon(spec: StudySpec) -> str:
    count = f"{counted(spec.platoon.followers, 'follower')} on {counted(len(spec.links), 'link')}"
    parts = [count, *_vehicle_words(spec)]
    if spec.road:
        ends = sorted({min(spec.road.grades), max(spec.road.grades)})
        parts.append(f"a grade of {' to '.join(f'{100 * each:g}%' for each in ends)}")
    return "; ".join(parts)


def _vehicle_words(spec: StudySpec) -> list[str]:
    vehicles = spec.vehicles
    extras = {
        "length {:g} m": vehicles.length,
        "accelerating at up to {:g} m/s²": vehicles.max_acceleration,
        "braking at up to {:g} m/s²": vehicles.max_braking,
        "actuator delay {:g} s": vehicles.actuator_delay,
        "powertrain gain {:g}": vehicles.gain,
        "at most {:g} m/s": vehicles.max_speed,
        "set speed {:g} m/s": spec.controller.set_speed,
        "jerk up to {:g} m/s³": vehicles.max_jerk,
        "mass {:g} kg": vehicles.mass,
        "drag area {:g} m²": vehicles.drag_area,
        "a {}'s slipstream": vehicles.slipstream,
        "rolling resistance {:g}": vehicles.rolling_resistance,
        "power up to {:g} kW": (vehicles.max_power or 0) / 1e3,
    }
    parts = [f"standstill gap {spec.platoon.standstill_gap:g} m"]
    parts += [words.format(value) for words, value in extras.items() if value]
    if vehicles.load_compensation is not None:
        parts.append(f"{100 * vehicles.load_compensation:g}% of the road load compensated")
    return parts


def _powertrain(spec: StudySpec) -> str:
    lags, dwell = [spec.platoon.lags[mode - 1] for mode in spec.cycle], spec.switching.dwell
    if len(set(spec.cycle)) == 1:
        return f"A fixed lag of {lags[0]:g} s"
    if isinstance(dwell, RandomDwellSpec):
        return f"Lags of {_listed(lags)} s, at random, with an average dwell of {dwell.average:g} s"
    dwells = f"{_listed(dwell)} s" if isinstance(dwell, list) else f"{dwell:g} s each"
    return f"Lags of {_listed(lags)} s in turn, for {dwells}"


def _leader(leader: LeaderSpec, speed: float) -> str:
    match leader.kind:
        case "cruise":
            return f"Cruises at {speed:g} m/s"
        case "sine":
            return (
                f"Swings by {leader.amplitude:g} m/s about {speed:g} m/s, at {leader.omega:g} rad/s"
            )
        case "brake":
            return (
                f"Brakes from {speed:g} to {speed - leader.speed_drop:g} m/s at "
                f"{leader.deceleration:g} m/s², from {leader.start:g} s"
            )
        case "trace":
            return (
                f"Follows a recorded speed of {counted(len(leader.time), 'sample')}, "
                f"up to {max(leader.speed):.3g} m/s"
            )


def _attack(attack: AttackSpec) -> str:
    if attack.kind == "own":
        return _own(attack.model)
    if attack.links == "all":
        where = "every link"
    elif 0 < len(attack.links) <= 4:
        where = "link" + "s" * (len(attack.links) > 1) + " " + ", ".join(map(str, attack.links))
    else:
        where = counted(len(attack.links), "link")
    when = f"from {attack.start:g} s" + (f" to {attack.end:g} s" if attack.end else "")
    sizes = [
        f"{key} {_listed(value if isinstance(value, list) else [value])} {_UNITS[key]}".strip()
        for key, value in attack
        if key in _UNITS and value is not None
    ]
    sizes += ["told by the sender itself"] * bool(getattr(attack, "insider", False))
    return "; ".join([f"{attack.kind.capitalize()}, on {where}, {when}", *sizes])


def link_words(spec: StudySpec) -> str:
    noise = "with noise" if spec.noise.enabled else "with no noise"
    if not (radio := spec.active_radio):
        return f"Continuous, {noise}"
    outages = f", {counted(len(radio.outages), 'outage')}" if radio.outages else ""
    return (
        f"Packets at {radio.rate:g} Hz, {radio.delay:g} s of delay, "
        f"{100 * radio.loss:g}% lost{outages}, {noise}"
    )
