"""The attacks and manoeuvres that designs are trained on, and judged on."""

from typing import Any

import numpy as np

from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source, as_document, read_study
from jaxplatoon.study.schema.consistency import split_column
from jaxplatoon.study.schema.parts import ONBOARD, own_parts
from jaxplatoon.study.schema.tables import StudySpec

MOST_FOLLOWERS = 10
"""A longer platoon is tuned on its first followers, and then certified whole."""
STEP_REACH = 0.8
"""A step over the fastest time constant, in runs that are only for a gradient."""
TUNED_STIFFNESS = 16.0
"""Steps are chosen for this, in 1/s: tuned observers are faster than their starts."""
AFTER_ANY_RUN = 1e8
IDEAL = {
    **dict.fromkeys(("radio", "sensor", "safety", "monitor", "uncertainty", "road")),
    **dict.fromkeys(("fleet", "events", "controller.set_speed", "controller.sampled")),
    "vehicles": {},
    "tune.weights.energy": None,
    "switching.per_vehicle": False,
    "controller.mode_delay": 0.0,
}
"""Turns off every option that the paper's model lacks."""


def quiet(
    source: Source, duration: float, output_step: float, changes: dict[str, Any] | None = None
) -> Source:
    """The platoon with its options, but with nothing happening to it, and then these changes.

    Its events stay, but never start, so that it keeps its structure.
    """
    nominal = {"attacks": [], "leader": {"kind": "cruise"}, "initial": {}, "noise.enabled": False}
    run = {"run.method": "auto", "run.duration": duration, "run.output_step": output_step}
    if events := as_document(source.spec).get("events"):
        idle = ({key: x for key, x in each.items() if key != "end"} for each in events)
        nominal["events"] = [each | {"start": AFTER_ANY_RUN} for each in idle]
    return source.changed(nominal | run | {"vary": {}, "tune.leaders": []} | (changes or {}))


def ideal(source: Source) -> Source:
    """The paper's model, but for the radio that a user's own estimator needs."""
    needs_radio = own_parts(source.spec, "observer")
    return source.changed({k: x for k, x in IDEAL.items() if not (k == "radio" and needs_radio)})


def shortened(source: Source) -> Source:
    """The study cut to its first followers, with the attacks and outages that reach them."""
    spec = source.spec
    count = min(max(MOST_FOLLOWERS, (spec.platoon.predecessors or 1) + 3), spec.platoon.followers)
    # Own parts, groups and events may concern any link or follower, so cannot be cut short.
    is_particular = own_parts(spec, *ONBOARD, "attacks") or spec.fleet or spec.events
    if count == spec.platoon.followers or is_particular:
        return source
    document, changes = as_document(spec), {"platoon.followers": count}

    def kept(tables: list[Document]) -> list[Document]:
        for table in tables:
            if table["links"] != "all":
                table["links"] = [link for link in table["links"] if link[0] <= count]
            if "columns" in table:
                table["columns"] = {
                    name: values
                    for name, values in table["columns"].items()
                    if (link := split_column(name)[1]) is None or link[0] <= count
                }
        return [table for table in tables if table["links"] and table.get("columns", True)]

    cut: dict[str, Any] = {"attacks": kept(document["attacks"]), **changes}
    if len(cut["attacks"]) < len(spec.attacks):
        cut["vary"] = {
            key: value for key, value in document["vary"].items() if not key.startswith("attacks.")
        }
    if spec.platoon.links:
        cut["platoon.links"] = [link for link in spec.platoon.links if link[0] <= count]
    if spec.radio:
        cut["radio.outages"] = kept(document["radio"]["outages"])
    return source.changed(cut)


def draw_attack(spec: StudySpec, index: int, random: np.random.Generator) -> Document:
    """From `[tune.attacks]`. The kinds take turns, with the first of them twice as often."""
    ranges = spec.tune.attacks
    turns = [*ranges.kinds, ranges.kinds[0]]
    kind, sign = turns[index % len(turns)], random.choice([-1.0, 1.0])

    def drawn(bounds: list[float]) -> float:
        return float(np.exp(random.uniform(*np.log(bounds))))

    size = drawn(ranges.slope if kind == "ramp" else ranges.amplitude)
    forged = random.random() < 0.7
    falloff = 2.0 ** -np.minimum(np.arange(spec.auxiliary_outputs), 2)
    auxiliary = forged * size * ranges.auxiliary * falloff * random.uniform(-1, 1, falloff.size)
    attack: Document = {"kind": kind, "start": 2.0, "auxiliary": auxiliary.tolist()}
    attack["rise"] = float(random.uniform(2, 12))
    if kind == "constant":
        return attack | {
            "state": (size * np.array([sign, *random.uniform(-1, 1, 2) * [0.15, 0.05]])).tolist()
        }
    if kind == "ramp":
        return attack | {"slope": float(sign * size)}
    return attack | {"amplitude": float(sign * size), "omega": drawn(ranges.omega)}


def published_attacks(spec: StudySpec) -> tuple[list[Document], list[float]]:
    """The paper's low-frequency and ramp attacks on this platoon, and how long each is run."""
    published = [read_study(name).spec for name in ("low-frequency", "ramp")]
    attacks = [each.attacks[0].model_dump(exclude_none=True) for each in published]
    attacks[0]["auxiliary"] = np.resize(attacks[0]["auxiliary"], spec.auxiliary_outputs).tolist()
    return attacks, [each.duration for each in published]


def draw_links(spec: StudySpec, random: np.random.Generator) -> list[list[int]]:
    """About half of the links, and at least one."""
    chosen = random.random(len(spec.links)) < 0.5
    chosen[random.integers(chosen.size)] = True
    return [list(link) for link, is_chosen in zip(spec.links, chosen, strict=True) if is_chosen]


def drive_cycle(random: np.random.Generator, duration: float, start_speed: float) -> Document:
    """Brisk driving: steady spells between pulls of up to 2.5 m/s² and stops of up to 3."""
    time, speed = [0.0, 2.0], [start_speed] * 2
    while time[-1] < duration:
        target = float(np.clip(speed[-1] + random.choice([-1, 1]) * random.uniform(3, 15), 0, 35))
        rate = random.uniform(0.6, 2.5 if target > speed[-1] else 3.0)
        time.append(time[-1] + np.ceil(abs(target - speed[-1]) / rate + 1e-9))
        time.append(time[-1] + random.integers(1, 10))
        speed += [round(target, 2)] * 2
    return {"kind": "trace", "time": [float(each) for each in time], "speed": speed}


def braking(speed: float, deceleration: float, share: float) -> Document:
    """From `speed`, or from 10 m/s if the platoon cruises slower than that."""
    speed = max(speed, 10.0)
    end = 3.0 + max(round(share * speed / deceleration, 1), 0.1)
    return {"kind": "trace", "time": [0.0, 3.0, end], "speed": [speed, speed, (1 - share) * speed]}


def training_leaders(
    spec: StudySpec, random: np.random.Generator, duration: float
) -> list[Document]:
    if spec.tune.leaders is not None:
        return [leader.model_dump(exclude_none=True) for leader in spec.tune.leaders]
    speed = spec.platoon.cruise_speed
    return [
        braking(speed, 3.0, 0.5),
        braking(speed, 5.0, 0.9),
        {"kind": "sine", "amplitude": min(2.0, speed), "omega": 0.4},
        drive_cycle(random, duration, speed),
    ]


def has_offsets(spec: StudySpec) -> bool:
    return any(any(values[: spec.platoon.followers]) for _, values in spec.initial)


def offsets(spec: StudySpec) -> Document:
    """The study's initial offsets or, if it has none, a metre either way."""
    if has_offsets(spec):
        return spec.initial.model_dump()
    return {"position": [(-1.0) ** i for i in range(spec.platoon.followers)]}
