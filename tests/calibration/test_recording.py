"""Reading a platoon's recording, and refusing to fit what shows too little. Nothing is compiled."""

import json

import numpy as np
import pytest

import synthesis
from jaxplatoon import InputError
from synthesis.calibration.following import Following
from synthesis.calibration.recording import read_platoon
from synthesis.calibration.settings import PlatoonLogSpec
from synthesis.cli import run
from tests.calibration.platoons import Acc, record, write

CARS = [Acc(0.1, 0.25, 1.2), Acc(0.1, 0.6, 2.2)]
TIME, *SPEEDS, GAP_1, GAP_2 = record(CARS, duration=70, noise=(0, 0)).values()
SIGNALS = [*SPEEDS, GAP_1, GAP_2]
PLAIN = dict(zip(["time", "v0", "v1", "v2", "gap1", "gap2"], [TIME, *SIGNALS], strict=True))


def read(path, **settings):
    return read_platoon(path, PlatoonLogSpec(**settings))


def assert_is_the_platoon(platoon, followers=2):
    assert platoon.time == pytest.approx(TIME[::2] - TIME[0], abs=1e-6)
    assert platoon.speed == pytest.approx(np.array(SPEEDS)[: followers + 1, ::2], abs=0.06)
    assert platoon.gap == pytest.approx(np.array([GAP_1, GAP_2])[:followers, ::2], abs=0.06)


def test_numbered_columns_are_put_in_order_and_into_si_units(tmp_path):
    columns = {"t": TIME, "Gap10 (ft)": GAP_2 / 0.3048, "Gap9": GAP_1, "Gap8": 0 * TIME + 99}
    columns |= {f"Speed{8 + k} (km/h)": 3.6 * SPEEDS[k] for k in (2, 0, 1)}
    columns |= {"time_gap_9": GAP_1 / SPEEDS[1], "rel_speed_9": SPEEDS[0] - SPEEDS[1]}
    assert_is_the_platoon(read(write(tmp_path / "a.csv", columns)))


def test_a_leader_is_known_by_its_name_and_a_bare_speed_gets_a_warning(tmp_path):
    columns = {"time": TIME, "speed": SPEEDS[1], "lead_speed": SPEEDS[0], "range": GAP_1}
    platoon = read(write(tmp_path / "a.csv", columns))
    assert_is_the_platoon(platoon, followers=1)
    assert "log.unit" in platoon.notes[-1]


def test_unclear_columns_are_listed_and_can_be_named(tmp_path):
    names = ["time", "red_speed", "blue_speed", "grey_speed", "near", "far"]
    path = write(tmp_path / "a.csv", dict(zip(names, PLAIN.values(), strict=True)))
    with pytest.raises(InputError, match=r"(?s)needs 2 settings.*'blue_speed'.*'near'"):
        read(path)
    assert_is_the_platoon(read(path, speed=names[1:4], gap=["near", 6]))


def test_a_folder_of_signals_with_their_own_clocks_and_a_parquet_file(tmp_path):
    (folder := tmp_path / "drive").mkdir()
    for k, name in enumerate(["speed_1", "speed_2", "speed_3", "gap_2", "gap_3"]):
        rows = slice(None, None, 1 + k % 2)
        write(folder / f"{name}.csv", {"time": TIME[rows] + 1.7e9, "value": SIGNALS[k][rows]})
    assert_is_the_platoon(read(folder))
    arrow, parquet = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
    parquet.write_table(arrow.table(PLAIN), tmp_path / "a.parquet")
    assert_is_the_platoon(read(tmp_path / "a.parquet"))


def test_openacc_gives_the_makes_and_the_time_in_which_a_person_drives(tmp_path):
    names = ["Time", "Speed1", "Speed2", "Speed3", "IVS1", "IVS2"]
    columns = dict(zip(names, PLAIN.values(), strict=True))
    columns |= {"Driver2": ["Human"] * 700, "Driver3": ["Human"] * 100 + ["ACC"] * 600}
    platoon = read(write(tmp_path / "a.csv", columns, ["Vehicle_order,A,B,C,", "ACC,2"]))
    assert platoon.vehicles == ["A", "B", "C"]
    assert Following.of(platoon, 1).left_out == {}
    assert Following.of(platoon, 2).left_out == {"the law does not drive": 10.0}


def test_no_window_spans_a_cut_in_a_dropout_or_an_override(tmp_path):
    elapsed = TIME - TIME[0]
    columns = PLAIN | {"gap1": GAP_1 - 12 * (elapsed > 30), "pedal": 1.0 * (elapsed > 59.95)}
    columns["gap2"] = np.where((elapsed > 20) & (elapsed < 25), np.nan, GAP_2)
    platoon = read(write(tmp_path / "a.csv", columns), overridden="pedal")
    for follower, spans in [(1, [0, 30, 30, 60]), (2, [0, 20, 25, 60])]:
        windows = Following.of(platoon, follower).windows
        ends = np.concatenate([platoon.time[window[[0, -1]]] for window in windows])
        assert ends == pytest.approx(spans, abs=0.5)


def test_the_gap_reveals_an_offset_between_two_speedometers(tmp_path):
    platoon = read(write(tmp_path / "a.csv", PLAIN | {"v1": SPEEDS[1] + 0.4}))
    assert Following.of(platoon, 1).speed == pytest.approx(SPEEDS[1][::2], abs=0.02)


@pytest.mark.parametrize(
    ("columns", "settings", "reason"),
    [
        ({key: values[:300] for key, values in PLAIN.items()}, {}, "Only 30 s"),
        ({key: values[:2] for key, values in PLAIN.items()}, {}, "Only 0 s"),
        ({key: values[::20] for key, values in PLAIN.items()}, {}, "no sample for over 1.5 s"),
        (PLAIN | dict.fromkeys(["v0", "v1", "v2"], 0 * TIME + 20), {}, "hardly varies"),
        (PLAIN, {"log.unit": "mph"}, "changes 2.24 times as fast"),
        (PLAIN, {"log.speed": ["v1", "v0"], "log.gap": "gap1"}, "changes -1.00 times as fast"),
    ],
)
def test_what_cannot_be_fitted_is_undecided_and_says_why(tmp_path, columns, settings, reason):
    found = synthesis.calibrate(write(tmp_path / "a.csv", columns), settings)
    assert not found.ok
    for follower in found.as_dict()["followers"]:
        assert follower["verdict"] == "undecided" and reason in follower["reasons"][0]
        assert follower["string_gain"] is follower["string_gain_interval"] is None
    with pytest.raises(InputError, match=reason):
        found.save(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"log.gaps": "gap1"}, "Did you mean log.gap"),
        ({}, {"log.gap": "gap1"}, "one gap for each follower"),
        ({}, {"log.gap": ["gap1", "gap1"]}, "'gap1' is named twice"),
        ({}, {"log.gap_unit": "yd"}, "log.gap_unit"),
        ({}, {"log.active": ["v0", "v1", "v2"]}, "one for each of the 2 followers"),
        ({}, {"platoon.hedway": 1}, "headway"),
        ({"v1": [*SPEEDS[1][:-1], 65535]}, {}, "row 701: 65535 in 'v1' is no speed"),
        ({"gap2": ["far", *GAP_2[1:]]}, {}, "'far' in 'gap2'"),
        ({"note": ["x"] * 700}, {"log.active": "note"}, "holds no flag"),
        ({"time": 60 * TIME}, {"log.time_unit": "s"}, "limit of 3,600 s"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, settings, message):
    with pytest.raises(InputError, match=message):
        synthesis.calibrate(write(tmp_path / "a.csv", PLAIN | changes), settings)


def test_with_no_fit_the_command_writes_no_study_and_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    name = "<b>$\\x$ speed"
    columns = {"time": TIME, "lead speed": SPEEDS[1], name: SPEEDS[0], "gap": GAP_1}
    command = ["calibrate", str(write(tmp_path / "a.csv", columns)), "--out", str(tmp_path)]
    assert run([*command, "--law", "gipps"]) == 2
    assert "ovrv or idm" in capsys.readouterr().err
    assert run(command) == 1
    assert "Check the order" in capsys.readouterr().out
    assert not (tmp_path / "study.toml").exists()
    assert json.loads((tmp_path / "metrics.json").read_text())["followers"][0]["name"] == name
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;b&gt;$" in page and "<b>$" not in page
