"""The files of each format. A command claims their names before it loads JAX."""

from typing import Literal

Format = Literal["c", "fmu"]

FMU, STUDY, CERTIFICATE = "controller.fmu", "study.toml", "certificate.json"
FILES: dict[str, tuple[str, ...]] = {
    "c": ("platoon.h", "platoon_design.h", "platoon.c", "example.c", STUDY, CERTIFICATE),
    "fmu": (FMU, STUDY, CERTIFICATE),
}
