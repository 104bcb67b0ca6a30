"""The controller as an FMI 2.0 co-simulation unit."""

import dataclasses
import hashlib
import io
import math
import re
import uuid
import zipfile
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp

import jaxplatoon
from jaxplatoon.model.car import Car
from jaxplatoon.wording import printable
from synthesis.exporting.render import prefixed, render
from synthesis.exporting.statement import Statement

MOTION = {"position": "m", "speed": "m/s", "acceleration": "m/s2"}
NO_PACKET = -1.0
"""The unit ignores a negative stamp."""


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    meaning: str
    unit: str = ""
    start: float = 0.0
    is_output: bool = False


def identifier(follower: int) -> str:
    return f"follower{follower}" if follower else "leader"


def _motion(prefix: str, meaning: str) -> list[Variable]:
    return [Variable(prefix + name, meaning.format(name), unit) for name, unit in MOTION.items()]


def _packet(prefix: str, packet: str, outputs: int) -> list[Variable]:
    numbers = range(1, outputs + 1)
    return [
        Variable(f"{prefix}_time", f"The stamp of {packet}; negative if none", "s", NO_PACKET),
        *_motion(f"{prefix}_", f"The {{}} in {packet}"),
        *(Variable(f"{prefix}_auxiliary{k}", f"Auxiliary output {k} in {packet}") for k in numbers),
    ]


def _extras(prefix: str, packet: str, words: int) -> list[Variable]:
    named = [
        Variable(f"{prefix}_word{k}", f"Word {k} of the law in {packet}")
        for k in range(1, words + 1)
    ]
    return [*named, Variable(f"{prefix}_sequence", f"The count of {packet}, from 1; 0 if unknown")]


def variables(car: Car, follower: int, words: int) -> list[Variable]:
    """In the order of their value references. New ones go at the end, so that those stay."""
    auxiliary, inputs, outputs = car.radio.outputs, _motion("", "The vehicle's own {}"), []
    links = {
        str(k) if k > 1 else "": follower - hop for k, hop in enumerate(car.hops, 1) if follower
    }
    later, last = [], _extras("send", "the packet to send", words)
    if follower:
        inputs += [
            Variable("mode", "The powertrain mode, from 1", start=1.0),
            Variable("sensor_gap", "The newest reading of the gap, bumper to bumper", "m"),
            Variable("sensor_speed", "The newest reading of the speed of the vehicle ahead", "m/s"),
        ]
        outputs = [
            Variable("command", "The acceleration to ask of the powertrain", "m/s2"),
            Variable("alarm", "1 while the link disagrees with the sensor, or is out"),
            Variable("intervening", "1 while the safety filter lowers the command"),
            Variable("fault", "1 while an input is not finite, or no reading has come for 1 s"),
        ]
        later = [
            Variable("no_target", "1 while the sensor works, and sees nothing ahead"),
            Variable("set_speed", "The set speed; 0 for the study's", "m/s"),
        ]
        last.append(Variable("on_sensor", "1 while the link is set aside"))
    for link, sender in links.items():
        packet = f"the newest packet from vehicle {sender}"
        inputs += _packet(f"packet{link}", packet, auxiliary)
        later += _extras(f"packet{link}", packet, words)
        outputs += _motion(f"estimate{link}_", f"The estimated false {{}} from vehicle {sender}")
    outputs += _packet("send", "the packet to send", auxiliary)
    outputs, last = (
        [dataclasses.replace(x, is_output=True) for x in each] for each in (outputs, last)
    )
    return inputs + outputs + later + last


def wrapped(
    car: Car, statement: Statement, controller: Mapping[str, str], name: str
) -> tuple[str, dict[str, str]]:
    """modelDescription.xml, and the controller's sources with those that wrap it.

    Every symbol starts with the unit's name, so that several link together.
    """
    fingerprint = hashlib.sha256("".join([name, *controller.values()]).encode()).digest()
    period, words = (
        car.onboard.car.sensor.period,
        eqx.filter_eval_shape(car.start, jnp.zeros(())).words.size,
    )
    shared = {
        "identifier": name,
        "guid": f"{{{uuid.UUID(bytes=fingerprint[:16])}}}",
        "variables": variables(car, statement.follower, words),
        "period": period,
        "is_leader": statement.follower == 0,
    }
    summary = [f"{statement.certificate.verdict}.", *statement.warnings]
    summary.append(f"Design digest {statement.digest}. sources/platoon.h says what is proved.")
    description = render(
        "modelDescription.xml",
        name=printable(statement.title).replace("\n", r"\n"),
        description=" ".join(summary),
        tool=f"jaxplatoon {jaxplatoon.__version__}",
        stop=round(math.ceil(statement.source.spec.duration / period - 1e-9) * period, 12),
        **shared,
    )
    sources = {**controller, "fmu.c": render("fmu.c", **shared)}
    sources = {file: prefixed(text, name) for file, text in sources.items()}
    functions = re.findall(r"^FMI2_Export [^(]*\b(fmi2\w+)\(", sources["fmu.c"], re.MULTILINE)
    types = render("fmi2_types.h", identifier=name, functions=functions)
    return description, sources | {"fmi2_types.h": types}


def archive(members: Mapping[str, str | bytes]) -> bytes:
    """A zip file with no dates in it, so that one design always gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as bundle:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o755 if name.startswith("binaries/") else 0o644) << 16
            bundle.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
