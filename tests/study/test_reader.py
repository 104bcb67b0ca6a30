"""What a study file means."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.io.document import merge, parse_settings
from jaxplatoon.study.io.reader import as_document, preset_names, read_study
from jaxplatoon.study.io.writer import study_text

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1" / "study.toml"
STUDY = '# Müller\'s größe\nextends = "paper"\n[platoon]\nheadway = 1.5\n'


def with_settings(*settings, study="paper"):
    return read_study(study, parse_settings(settings)).spec


def holds(whole, part):
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


def test_the_format_1_study_opens_whole():
    written = tomllib.loads(FIXTURE.read_text())
    assert holds(as_document(read_study(FIXTURE).spec), written)
    study = jaxplatoon.load(FIXTURE)
    assert (len(study.attacks), study.packet_size, study.graph.followers) == (9, 5, 3)


@pytest.mark.parametrize("study", [*preset_names(), FIXTURE])
def test_a_written_study_reads_back_the_same(write, study):
    spec = read_study(study, {"platoon.headway": 1 / 3, "tune.leaders": []}).spec
    text = study_text(as_document(spec), "two\nlines\x00")
    assert read_study(write(text, "copy.toml")).spec == spec


def test_a_written_study_no_longer_needs_its_trace(write):
    trace = write("t,mph\n0,30\n1,31\n2,33\n")
    spec = read_study(leader=trace).spec
    trace.unlink()
    assert read_study(write(study_text(as_document(spec)), "copy.toml")).spec == spec


def test_the_published_studies_read_and_equal_their_presets(shared):
    specs = {path.stem: read_study(path).spec for path in shared("studies").glob("*.toml")}
    namesakes = specs.keys() & set(preset_names())
    assert len(namesakes) >= 6
    assert all(specs[name] == read_study(name).spec for name in namesakes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_encoding_reads_as_the_clean_file(write, encoding, newline):
    path = write(STUDY.replace("\n", newline), "s.toml", encoding)
    assert read_study(path).spec == with_settings("platoon.headway=1.5")


@pytest.mark.parametrize(
    ("base", "changes", "merged"),
    [
        ({"a": 1, "b": [1, 2]}, {"b": [3], "c": 4}, {"a": 1, "b": [3], "c": 4}),
        ({"b": [{"x": 1}]}, {"b": [{"y": 2}]}, {"b": [{"y": 2}]}),
        ({"kind": "sine", "start": 1}, {"kind": "brake"}, {"kind": "brake"}),
        ({"kind": "sine", "start": 1}, {"kind": "sine"}, {"kind": "sine", "start": 1}),
        ({"predecessors": 1}, {"links": [[1, 0]]}, {"links": [[1, 0]]}),
        ({"file": "a", "unit": "mph"}, {"time": [0]}, {"time": [0]}),
        ({"time": [0], "speed": [1]}, {"file": "a"}, {"file": "a"}),
    ],
)
def test_merging(base, changes, merged):
    assert merge({"table": base}, {"table": changes}) == {"table": merged}


def test_a_distribution_is_replaced_whole(write):
    text = 'extends = "benchmark"\n[vary]\n"attacks.1.omega" = { grid = [0.1] }'
    vary = as_document(read_study(write(text, "s.toml")).spec)["vary"]
    assert vary == {"attacks.1.amplitude": {"uniform": [5, 30]}, "attacks.1.omega": {"grid": [0.1]}}


def test_paths_are_relative_to_the_file_that_names_them(write):
    write("t,v (m/s)\n0,7\n3,8\n", "base/trace.csv")
    write('extends = "paper"\n[leader]\nkind = "trace"\nfile = "trace.csv"', "base/base.toml")
    spec = read_study(write('extends = "../base/base.toml"', "mine/s.toml")).spec
    assert spec.leader.speed == [7, 8]


def test_a_leader_file_sets_the_duration_and_the_first_speed(write):
    trace = write("t,v (m/s)\n100,7\n103,8\n")
    spec = read_study(leader=trace).spec
    assert (spec.duration, spec.cruise_speed) == (3, 7)
    assert read_study("paper", {"run.duration": 9}, leader=trace).spec.duration == 9


def test_a_design_gives_its_law_spacing_and_observer_and_nothing_else(write):
    study = 'extends = "ramp"\nplatoon.lags = [0.3, 0.5]\nswitching.cycle = [1, 2]\n'
    study += "controller.gains = []"
    path = write(study, "s.toml")
    expected, design = (as_document(read_study(each).spec) for each in (path, FIXTURE))
    expected["platoon"] |= {key: design["platoon"][key] for key in ("headway", "standstill_gap")}
    taken = "gains", "law", "defence", "kp", "kd"
    expected["controller"] |= {key: design["controller"][key] for key in taken}
    expected["observer"] = design["observer"]
    assert as_document(read_study(path, design=FIXTURE).spec) == expected


def test_settings_come_after_the_design(write):
    design = write("platoon.headway = 2\ncontroller.gains = [[1,1,1], [2,2,2], [3,3,3]]", "d.toml")
    spec = read_study("paper", {"controller.gains.2.3": 9}, design=design).spec
    assert (spec.platoon.headway, spec.controller.gains[1]) == (2, [2, 2, 9])


def test_a_whole_number_suits_both_kinds_of_key():
    spec = with_settings("platoon.followers=1", "platoon.headway=1", "platoon.lags.2=.4")
    values = spec.platoon.followers, spec.platoon.headway, spec.platoon.lags[1]
    assert repr(values) == "(1, 1.0, 0.4)"


def test_whole_numbers_can_be_varied():
    spec = with_settings("vary.platoon.followers={grid=[2,5]}", "vary.run.seed={choice=[1,2]}")
    assert repr(spec.vary["platoon.followers"].grid) == "[2, 5]"


def test_a_kind_goes_before_its_keys_but_after_its_list():
    spec = with_settings("attacks=[]", "attacks.1.factor=2", "attacks.1.kind=scale", study="ramp")
    assert [(attack.kind, attack.factor) for attack in spec.attacks] == [("scale", 2)]


def test_overrides_take_arrays_and_tuples():
    overrides = {"platoon.lags": (np.float64(0.1), 0.2, 0.3), "controller.gains": np.ones((3, 3))}
    spec = read_study("paper", overrides).spec
    assert (spec.platoon.lags, spec.controller.gains) == ([0.1, 0.2, 0.3], [[1] * 3] * 3)
