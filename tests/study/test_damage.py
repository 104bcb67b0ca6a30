"""Damaged input either reads as something sound, or raises InputError and nothing else."""

import io
import os
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxplatoon import InputError
from jaxplatoon.study.io.document import parse_settings
from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.traces import read_recording, read_speed_trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
seeded = settings(
    max_examples=int(os.environ.get("DAMAGE_EXAMPLES", 100)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1" / "study.toml"
SCRAPS = [*"\n\r\t\0 ,;.:\"'#-=[]{}e09é٣", "nan", "1e308", "-1e308", "1e-320", "9" * 30, "12:00"]


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["time", "mph"], [0, 1], [1, 2], [2, 3]]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


TRACES = [
    (
        "Run 4\ntime,speed\ns,km/h\n" + "".join(f"{k / 10},{50 + k % 3}\n" for k in range(14))
    ).encode(),
    "Zeit;speed (mph)\r\n1.2.2024 9:00:00,5;1,5\r\n1.2.2024 9:00:01;2\r\n".encode("utf-16"),
    b"t speed_mps position\n0 1 2\n1 2 3\n2 3 4\n",
    workbook(),
]


@st.composite
def damaged(draw, originals):
    data = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        scrap = draw(st.sampled_from(SCRAPS).map(str.encode) | st.binary(max_size=3))
        data = data[:start] + scrap + data[start + draw(st.sampled_from([0, 1, 2, 9, 10**6])) :]
    return data


def keys_of(value, prefix=""):
    entries = enumerate(value, 1) if isinstance(value, list) else value.items()
    for key, entry in entries:
        yield f"{prefix}{key}"
        if isinstance(entry, list | dict):
            yield from keys_of(entry, f"{prefix}{key}.")


KEYS = st.sampled_from(list(keys_of(tomllib.loads(FIXTURE.read_text()))))
WORDS = st.sampled_from(["all", "random", "trace", "recorded", "ploeg", "kind", "file", "grid", ""])
VALUES = st.recursive(
    st.integers(-1, 4) | st.integers() | st.floats() | st.booleans() | WORDS | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=5,
)
CELLS = st.sampled_from([*SCRAPS, "", "1,5", "1.200", "0:01"]) | st.integers(0, 9) | st.floats()
GRIDS = st.lists(st.tuples(CELLS, CELLS), max_size=12).map(
    lambda rows: "".join(f"{t};{v}\n" for t, v in [("time", "speed (mph)"), *rows]).encode()
)


def check_study(write, read):
    try:
        spec = read().spec
    except InputError as error:
        assert len(str(error)) > 10
    else:
        assert read_study(write(study_text(as_document(spec)), "copy.toml")).spec == spec


@seeded
@given(damaged([FIXTURE.read_bytes()]))
def test_damaged_study_files(write, data):
    check_study(write, lambda: read_study(write(data, "s.toml")))


@seeded
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_value_at_any_key(write, overrides):
    check_study(write, lambda: read_study(FIXTURE, overrides))


@seeded
@given(st.sampled_from(["", "vary."]), KEYS, damaged([b"={ grid = [1, 2] }", b"=[1.5]", b".x=1"]))
def test_damaged_settings(write, prefix, key, rest):
    setting = prefix + key + rest.decode(errors="surrogateescape")
    check_study(write, lambda: read_study(FIXTURE, parse_settings([setting])))


@seeded
@given(damaged(TRACES) | GRIDS, st.sampled_from([None, 0, 1e-5, 0.5]))
def test_damaged_traces(write, data, smoothing):
    try:
        trace = read_speed_trace(write(data), smoothing=smoothing)
    except InputError as error:
        assert "trace.csv" in str(error) or "leader.smoothing" in str(error)
    else:
        assert trace.time[0] == 0 and np.diff(trace.time).min() >= 1e-6
        assert len(trace.speed) == len(trace.time) and np.isfinite(trace.speed).all()


@seeded
@given(damaged(TRACES) | GRIDS)
def test_damaged_attacks(write, data):
    try:
        recording = read_recording(write(data))
    except InputError as error:
        assert "trace.csv" in str(error)
    else:
        assert recording.time[0] >= 0 and np.diff(recording.time).min() >= 1e-6
        assert np.isfinite([recording.time, *recording.columns.values()]).all()
