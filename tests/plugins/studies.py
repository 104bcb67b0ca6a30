"""Small studies with a user's own parts."""

from pathlib import Path

import jaxplatoon
from jaxplatoon.study.io.plugins import module_of, read_plugins
from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text

PLUGIN = Path(__file__).parents[1] / "fixtures" / "parts.py"
SMALL = {"platoon.followers": 2, "run.duration": 4.0, "run.output_step": 0.1}
SOFT = {"controller.law": "parts:Soft"}
MINE = {
    "controller.law": "parts:Network",
    "vehicles.model": "parts:Draggy",
    "observer.model": "parts:Doubter",
    "monitor.model": "parts:Timer",
    "metrics": [{"model": "parts:Distance"}],
    "leader": {"kind": "cruise"},
    "vary": {"vehicles.parameters.drag": {"grid": [0.0, 2e-3]}},
}
parts = module_of(*read_plugins(PLUGIN))


def load(overrides=None, preset="paper"):
    return jaxplatoon.load(preset, SMALL | (overrides or {}), plugins=[PLUGIN])


def written(path, overrides, preset="paper"):
    path.write_text(study_text(as_document(read_study(preset, SMALL | overrides).spec)))
    return path
