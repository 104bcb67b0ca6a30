"""Small studies. Tests that share one also share its compiled programs."""

from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text

SMALL = {
    "platoon.followers": 2,
    "run.duration": 6.0,
    "run.output_step": 0.1,
    "attacks.1.start": 0.5,
    "attacks.1.rise": 2.0,
}
WAVES = {
    "attacks.1.amplitude": {"uniform": [-200.0, 10.0]},
    "attacks.1.omega": {"uniform": [0.2, 0.6]},
}


def small(vary, changes=None):
    return read_study("low-frequency", SMALL | (changes or {}) | {"vary": vary})


def small_file(path, vary=WAVES):
    path.write_text(study_text(as_document(small(vary).spec)))
    return path
