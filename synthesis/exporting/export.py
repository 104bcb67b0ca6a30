"""The verb `export`."""

import dataclasses
from pathlib import Path

import jax

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.files import atomic_file
from jaxplatoon.model.car import Car
from jaxplatoon.model.study import Study
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import PathLike, Source, as_document
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.study.load import source_of
from jaxplatoon.wording import printable
from synthesis.certificates.certify import certify
from synthesis.certificates.checker.certificate import Certificate
from synthesis.exporting import fmu
from synthesis.exporting.compiler import (
    NotCompiled,
    StepTime,
    binary_path,
    shared_library,
    time_step,
)
from synthesis.exporting.formats import CERTIFICATE, FILES, FMU, STUDY, Format
from synthesis.exporting.render import c_sources, prefixed, render
from synthesis.exporting.sampling import require_exportable, sampled
from synthesis.exporting.statement import Statement


@dataclasses.dataclass(frozen=True, repr=False)
class Exported:
    """One follower's controller.

    Attributes:
        files: by name. The certificate is saved beside them.
        certificate: of the study that the code runs, with any sensor and radio that were added.
        digest: SHA-256 of that study's design.
        step_time: on this machine, or None if it cannot compile the code.
        warnings: what a user must know before running it.
    """

    files: dict[str, bytes]
    certificate: Certificate
    digest: str
    step_time: StepTime | None
    notes: list[str]
    warnings: list[str]

    def save(self, folder: PathLike) -> None:
        """Writes the files and the certificate into a folder."""
        for name, content in self.files.items():
            with atomic_file(Path(folder, name)) as file:
                file.write(content)
        self.certificate.save(Path(folder, CERTIFICATE))

    def __repr__(self) -> str:
        opening = f"{', '.join(self.files)}: {self.certificate.verdict}"
        return printable("\n".join([opening, *self.warnings, *self.notes]))

    def _repr_html_(self) -> str:
        rows = [(name, len(content)) for name, content in self.files.items()]
        return card(self.certificate.verdict, ("File", "Bytes"), rows, self.warnings + self.notes)


def export(
    study: Study | Source | PathLike = "paper",
    format: Format = "c",
    follower: int = 1,
    *,
    precision: str = "double",
    prefix: str | None = None,
    plugins: object = (),
) -> Exported:
    """Certifies a design, and gives one follower's sampled controller as C99 or as an FMU.

    A design that is not certified is exported too, with a warning in the result and the header.

    Args:
        follower: its place behind the leader. 0 gives the leader's sender.
        precision: "single" computes in floats, but for times and places on the road.
        prefix: of the symbols and macros, in place of "platoon".
        plugins: they hold the classes that the study names, as for `jaxplatoon.load`.

    Examples:
        >>> code = synthesis.export(jaxplatoon.load("paper", {"platoon.followers": 1}))
        >>> "platoon.c" in code.files
        True
    """
    if not isinstance(format, str) or format not in FILES:
        raise InputError(f"format: should be 'c' or 'fmu', not {format!r}.")
    source = source_of(study, plugins)
    require_exportable(source.spec, follower, precision, "platoon" if prefix is None else prefix)
    source, notes = sampled(source, follower, format == "fmu")
    with jax.enable_x64(True):
        car = car_of(build(source), follower, precision == "single")
        statement = Statement(source, follower, certify(source), notes, precision == "single")
        sources = c_sources(car, statement.paragraphs(), follower == 0)
    warnings, step_time, trouble = statement.warnings, None, ""
    try:
        step_time = time_step(sources) if follower else None
    except NotCompiled as error:
        trouble = str(error)
    if format == "c":
        texts = sources | {"example.c": render("example.c", is_leader=follower == 0)}
        files = {
            name: prefixed(text, prefix or "platoon").encode("ascii")
            for name, text in texts.items()
        }
        notes = [*notes, f"{trouble} So a step was not timed."] if trouble else notes
    else:
        unit, troubles = _unit(car, statement, sources, prefix, trouble)
        files, warnings = {FMU: unit}, warnings + troubles
    heading = printable(f"The study that the exported code runs. Design digest {statement.digest}")
    files[STUDY] = study_text(as_document(source.spec), heading).encode("utf-8", "backslashreplace")
    return Exported(files, statement.certificate, statement.digest, step_time, notes, warnings)


def car_of(study: Study, follower: int, is_single: bool) -> Car:
    """The leader sends as the first follower does. A float cannot hold a place on a long road."""
    car = Car.of(study, max(follower, 1))
    calibration = dataclasses.replace(car.onboard.car, is_single=is_single)
    onboard = dataclasses.replace(car.onboard, car=calibration)
    return dataclasses.replace(car, onboard=onboard, has_origin=not is_single)


def _unit(
    car: Car, statement: Statement, controller: dict[str, str], prefix: str | None, trouble: str
) -> tuple[bytes, list[str]]:
    """The FMU, and any warnings. `trouble` says why this machine cannot compile, if it cannot."""
    name = prefix or fmu.identifier(statement.follower)
    description, sources = fmu.wrapped(car, statement, controller, name)
    members: dict[str, str | bytes] = {"modelDescription.xml": description}
    members |= {f"sources/{name}": text for name, text in sources.items()}
    try:
        if not trouble:
            members[binary_path(name)] = shared_library(sources)
    except NotCompiled as error:
        trouble = str(error)
    warnings = [f"{trouble} So the FMU holds its sources, and no binary."] if trouble else []
    if car.radio.period < car.onboard.car.sensor.period:
        warnings.append(
            "The FMU sends and takes one packet a step, and radio.rate is above sensor.rate, so "
            "the other packets count as lost. The C code can take them all."
        )
    return fmu.archive(members), warnings
