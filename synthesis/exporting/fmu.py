"""The controller as an FMI 2.0 co-simulation unit."""

import dataclasses
import hashlib
import io
import math
import uuid
import zipfile
from collections.abc import Mapping

import jaxplatoon
from jaxplatoon.model.study import Study
from jaxplatoon.wording import printable
from synthesis.exporting.constants import hops_of
from synthesis.exporting.render import render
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
    return f"follower{follower}"


def _motion(prefix: str, meaning: str) -> list[Variable]:
    return [Variable(prefix + name, meaning.format(name), unit) for name, unit in MOTION.items()]


def _packet(prefix: str, packet: str, outputs: int) -> list[Variable]:
    numbers = range(1, outputs + 1)
    return [
        Variable(f"{prefix}_time", f"The stamp of {packet}; negative if none", "s", NO_PACKET),
        *_motion(f"{prefix}_", f"The {{}} in {packet}"),
        *(Variable(f"{prefix}_auxiliary{k}", f"Auxiliary output {k} in {packet}") for k in numbers),
    ]


def variables(study: Study, follower: int) -> list[Variable]:
    """In the order of their value references, which fmu.c relies on."""
    auxiliary, hops = study.packet_size - 3, hops_of(study, follower)
    links = {str(k) if k > 1 else "": follower - hop for k, hop in enumerate(hops, 1)}
    inputs = [
        *_motion("", "The follower's own {}"),
        Variable("mode", "The powertrain mode, from 1", start=1.0),
        Variable("sensor_gap", "The newest reading of the gap, bumper to bumper", "m"),
        Variable("sensor_speed", "The newest reading of the speed of the vehicle ahead", "m/s"),
    ]
    outputs = [
        Variable("command", "The acceleration to ask of the powertrain", "m/s2"),
        Variable("alarm", "1 while the link disagrees with the sensor, or is out"),
        Variable("intervening", "1 while the safety filter lowers the command"),
        Variable("fault", "1 while an on-board input or the law is not finite"),
    ]
    for link, sender in links.items():
        inputs += _packet(f"packet{link}", f"the newest packet from vehicle {sender}", auxiliary)
        outputs += _motion(f"estimate{link}_", f"The estimated false {{}} from vehicle {sender}")
    outputs += _packet("send", "the packet to send", auxiliary)
    return inputs + [dataclasses.replace(each, is_output=True) for each in outputs]


def wrapped(
    study: Study, statement: Statement, controller: Mapping[str, str]
) -> tuple[str, dict[str, str]]:
    """modelDescription.xml, and the controller's sources with those that wrap it."""
    assert study.sensor
    fingerprint = hashlib.sha256("".join(controller.values()).encode()).digest()
    period = study.sensor.period
    shared = {
        "identifier": identifier(statement.follower),
        "guid": f"{{{uuid.UUID(bytes=fingerprint[:16])}}}",
        "variables": variables(study, statement.follower),
        "period": period,
    }
    summary = [f"{statement.certificate.verdict}.", *statement.warnings]
    summary.append(f"Design digest {statement.digest}. sources/platoon.h says what is proved.")
    description = render(
        "modelDescription.xml",
        name=printable(statement.title).replace("\n", r"\n"),
        description=" ".join(summary),
        tool=f"jaxplatoon {jaxplatoon.__version__}",
        stop=round(math.ceil(study.run.duration / period - 1e-9) * period, 12),
        **shared,
    )
    wrapper = {"fmu.c": render("fmu.c", **shared), "fmi2_types.h": render("fmi2_types.h")}
    return description, {**controller, **wrapper}


def archive(members: Mapping[str, str | bytes]) -> bytes:
    """A zip file with no dates in it, so that one design always gives the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as bundle:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = (0o755 if name.startswith("binaries/") else 0o644) << 16
            bundle.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
