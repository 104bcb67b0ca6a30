"""Files with several series, a counter for a clock, or no clock; SUMO's XML; MATLAB's files."""

import gzip
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from jaxplatoon import InputError, limits
from jaxplatoon.study.io.document import parse_settings
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.traces import read_speed_trace

TRACES = Path(__file__).parents[1] / "fixtures" / "traces"
SI, TENTH = {"unit": "m/s"}, {"step": 0.1}


def extent(trace):
    return pytest.approx((trace.time[-1], max(trace.speed)))


def table(head, row, count=12):
    return "\n".join([head, *(row(k) for k in range(count))]) + "\n"


def asked_for(path, **settings):
    with pytest.raises(InputError) as refusal:
        read_speed_trace(path, **settings)
    return set(re.findall(r"--set '?leader\.(\w+)=", str(refusal.value)))


@pytest.mark.parametrize(
    ("name", "settings", "duration", "peak"),
    [
        ("fcd_two_cars.csv", {"where": {"vehicle_id": "lead"}}, 10, 20),
        ("fcd_two_cars.csv", {"where": {"id": "second"}}, 18, 14),
        ("fcd_two_cars.xml", {"where": {"id": "lead"}}, 5, 15),
        ("fcd_two_cars.xml", {"where": {"vehicle_id": "second"}}, 5, 9),
        ("counter_gps_week.xlsx", {"column": 5, **SI}, 4, 14),
        ("index_no_time.csv", SI | TENTH, 4, 14),
        ("frames_headway.csv", {"unit": "ft/s", **TENTH}, 4, 12.192),
        ("logger_minute.vbo", {}, 10, 15),
        ("logger_modules.vbo", {}, 10, 15),
        ("first_time_na.csv", {}, 4, 15),
        ("first_time_fullwidth.xlsx", {}, 5, 15),
        ("one_vehicle_fts.csv", {}, 10, 15.24),
        (
            "long_by_vehicle_fts.csv",
            {"where": {"Vehicle_ID": 3}, "unit": "ft/s", "time_unit": "ms"},
            6,
            13.716,
        ),
        ("several_runs.csv", {"where": {"run_id": 1}}, 10, 14),
        ("obd_long_pid.csv", {"where": {"PID": "Vehicle speed"}}, 10, 20),
        ("obd_volts.csv", {}, 10, 20),
        ("speed_only.csv", SI | TENTH, 4, 14),
        ("cycle.mat", SI, 10, 20),
        ("wrapped_values.txt", {"unit": "km/h", "step": 1.0}, 19, 19),
    ],
)
def test_one_refusal_asks_for_just_what_gives_the_right_drive(name, settings, duration, peak):
    assert not settings or asked_for(TRACES / name) == set(settings)
    overrides = {f"leader.{key}": value for key, value in settings.items()}
    source = read_study(leader=TRACES / name, overrides=overrides)
    assert extent(source.spec.leader) == (duration, peak)
    warned = [note for note in source.notes if note.startswith("Warning")]
    assert bool(warned) == (name in ("first_time_na.csv", "cycle.mat"))  # 0, 1, 2 may be a counter


def test_the_advice_can_be_pasted_into_a_shell(write):
    names = ["it's", 'a "b"']
    rows = [
        f"{r};{t};{names[c]};{10 + r + 5 * c}" for r in (1, 2) for t in range(4) for c in (0, 1)
    ]
    path = write("\n".join(["run;time;car.name;speed (m/s)", *rows]))
    with pytest.raises(InputError) as refusal:
        read_study(leader=path)
    setting = shlex.split(str(refusal.value).partition("--set")[2])
    assert read_study(leader=path, overrides=parse_settings(setting)).spec.leader.speed == [11] * 4


@pytest.mark.parametrize(
    ("text", "where", "duration", "peak"),
    [
        (table("t,who,kph", lambda k: f"{k // 2},{'ab'[k % 2]},36"), {"who": "b"}, 5, 10),
        (table("t,src,mps", lambda k: f"{k / 2},{k % 2},{9 + k % 2 * 5}"), {"src": 0}, 5, 9),
        (table("t,car,mps", lambda k: f"{k},{'ab'[k // 6]},{9 + k // 6}"), {"car": "A"}, 5, 9),
        (table("t,tag,mps", lambda k: f"{k},{k // 6},{9 + k // 6 * 6}"), {"tag": 1}, 5, 15),
        (table("t,lap,mps", lambda k: f"{k % 6},{k // 6},{9 + k // 6}"), {"lap": 1}, 5, 10),
        (table("t,id,mps", lambda k: f"{k},{['1.1', '1.10'][k % 2]},{k}"), {"id": "1.1"}, 10, 10),
        (
            table("id,t,x,mps", lambda k: f"{['ego', 7, 8][k // 10]},{k % 10},0,{9 + k // 10}", 30),
            {"id": "ego"},
            9,
            9,
        ),
        (
            table("t,signal,value", lambda k: f"{k},{['rpm,900 rpm', 'speed,36 km/h'][k % 2]}"),
            {"signal": "speed"},
            10,
            10,
        ),
    ],
)
def test_series_are_never_spliced(write, text, where, duration, peak):
    assert asked_for(write(text)) == {"where"}
    assert extent(read_speed_trace(write(text), where=where)) == (duration, peak)


@pytest.mark.parametrize("heading", ["lane_id", "gear", "trip", "Preceding_ID"])
def test_a_label_that_changes_along_one_drive_splits_nothing(write, heading):
    text = table(f"time,{heading},mps", lambda k: f"{k},{k // 4},{10 + k}")
    assert extent(read_speed_trace(write(text))) == (11, 21)


def test_two_vehicles_with_nothing_to_tell_them_apart_are_refused(write):
    with pytest.raises(InputError, match="row 3: has the time of the row before"):
        read_speed_trace(write(table("t,mps", lambda k: f"{k // 2},{20 - k % 2 * 6}")))


@pytest.mark.parametrize("name", ["fcd_two_cars.csv", "fcd_two_cars.xml"])
def test_a_value_that_no_row_has_gets_the_ones_there_are(name):
    with pytest.raises(InputError, match="no row has 'led'.*'lead', 'second'"):
        read_speed_trace(TRACES / name, where={"id": "led"})


@pytest.mark.parametrize(
    "heading", ["", "id", "index", "Frame", "sample_no", "time_step", "Unnamed: 0"]
)
def test_a_counter_is_not_seconds_and_shows_dropped_samples(write, heading):
    path = write(table(f"{heading},mps,Headway (s)", lambda k: f"{k + (k > 5)},10,{1 + k / 9}"))
    assert asked_for(path) == asked_for(path, time_column=1) == {"step"}
    assert extent(read_speed_trace(path, step=0.04)) == (0.48, 10)


def test_with_no_headings_a_vehicles_number_is_not_the_time(write):
    path = write(table("", lambda k: f"{k // 6},{k % 6 / 2},{10 + k % 3}"))
    assert asked_for(path) == {"time_column", "where", "column", "unit"}
    assert extent(read_speed_trace(path, time_column=2, column=3, where={"1": 0}, **SI)) == (
        2.5,
        12,
    )


def test_a_long_gap_is_asked_about_with_the_rest(write):
    path = write(table("time,speed", lambda k: f"{k + 60 * (k > 5)},10"))
    assert asked_for(path) == {"unit", "max_gap"}


def test_a_step_that_contradicts_the_clock_is_warned_of():
    trace = read_speed_trace(TRACES / "one_vehicle_fts.csv", step=0.5)
    assert trace.time[-1] == 5 and "spans 10 s, but leader.step gives 5 s" in trace.notes[3]


@pytest.mark.parametrize(
    ("text", "time", "speed"),
    [
        ("time,mps\n95959,1\n100000,2\n100001,3", [0, 1, 2], [1, 2, 3]),
        ("UTC,mps\n235959.5,1\n000000.0,2\n000000.5,3", [0, 0.5, 1], [1, 2, 3]),
        ("time (ms),mps\n91559500,1\n91600000,2\n91600500,3", [0, 0.5, 1], [1, 2, 3]),
        ("t,mps\n20240131235959,1\n20240201000000,2\n20240201000001,3", [0, 1, 2], [1, 2, 3]),
        ("gps,mps\n2200:604799.5,1\n2201:0.0,2\n2201:0.5,3", [0, 0.5, 1], [1, 2, 3]),
        ("t (s),mps\n0,1\n10,2\n100,3\n120,3\n200,0", [0, 10, 100, 120, 200], [1, 2, 3, 3, 0]),
        ("time,speed\n0 s,12 m/s\n0.5 s,13 m/s\n1 s,14 m/s", [0, 0.5, 1], [12, 13, 14]),
        ("0 s 12 m/s\n0.5 s 13 m/s\n1 s 14 m/s", [0, 0.5, 1], [12, 13, 14]),
        ("t;v\n0ms;36km/h\n500ms;10,5 m/s\n1s;39,6km/h", [0, 0.5, 1], [10, 10.5, 11]),
        ("t,v (km/h)\n0,36\n1,11 m/s\n2,43.2", [0, 1, 2], [10, 11, 12]),
        ("t,mps,note\noops,1,a\n1,2,b\n2,3,c", [0, 1], [2, 3]),
        ("7,1\n8,2\n9,3\ntime,kph\n0,36\n1,36\n2,36", [0, 1, 2], [10, 10, 10]),
    ],
)
def test_clocks_and_cells_as_loggers_write_them(write, text, time, speed):
    trace = read_speed_trace(write(text))
    assert (trace.time, trace.speed) == (pytest.approx(time), pytest.approx(speed))


@pytest.mark.parametrize("first", ["#N/A", "#VALUE!", "oops", ""])
def test_a_damaged_first_time_gets_its_warning(write, first):
    trace = read_speed_trace(write(f"t,mps,note\n{first},1,a\n1,2,b\n2,3,c"))
    assert "left out row 2" in trace.notes[-1]


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_a_vehicle_named_like_a_unit(write, separator):
    text = (TRACES / "fcd_two_cars.csv").read_text().replace(";", separator)
    assert extent(read_speed_trace(write(text), where={"id": "second"})) == (18, 14)


def test_a_damaged_first_row_is_not_taken_for_the_headings(write):
    text = (TRACES / "obd_long_pid.csv").read_text().replace("30000.1", "inf")
    assert extent(read_speed_trace(write(text), where={"PID": "Vehicle speed"})) == (10, 20)
    lone = read_speed_trace(write("NaN;\n10;\n11;\n12;\n"), step=1.0, unit="m/s")
    assert lone.speed == [10, 11, 12] and "left out row 1" in lone.notes[-1]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("settings", [{}, {"step": 1.0}])
def test_beside_an_empty_speed_the_time_is_not_the_speed(write, separator, settings):
    text = table(f"Time (s){separator}Speed (ft/s)", lambda k: f"{k}{separator}")
    with pytest.raises(InputError, match="has no numbers beside the time"):
        read_speed_trace(write(text), **settings)


@pytest.mark.parametrize(("written", "asked"), [("Zoe\u0308", "Zoë"), ("Zoë", "zoe\u0308")])
def test_a_name_matches_in_any_case_and_with_accents_apart(write, written, asked):
    text = table("TIME,VEHICLE_ID,SPEED (m/s)", lambda k: f"{k // 2},{['b', written][k % 2]},{k}")
    assert extent(read_speed_trace(write(text), where={"id": asked})) == (5, 11)


def test_a_lone_column_with_decimal_commas_and_a_blank(write):
    trace = read_speed_trace(write("Speed (m/s)\n10,0\n10,5\n\n11,5\n12,0\n"), step=1.0)
    assert (trace.time, trace.speed) == ([0, 1, 3, 4], [10, 10.5, 11.5, 12])


def test_xml_is_streamed_past_the_limits_of_a_table(write, monkeypatch):
    monkeypatch.setattr(limits, "TRACE_BYTES", 1000)
    monkeypatch.setattr(limits, "TRACE_ROWS", 200)
    cars = "".join(f'<vehicle id="f.{car}" speed="{car}"/>' for car in range(20))
    steps = "".join(f'<timestep time="{t}">{cars}<person speed="1"/></timestep>' for t in range(99))
    path = write(gzip.compress(f"<fcd-export>{steps}</fcd-export>".encode()), "fcd.xml.gz")
    assert asked_for(path) == {"where"}
    assert extent(read_speed_trace(path, where={"id": "f.17"})) == (98, 17)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY b "9">]><a><vehicle speed="&b;"/></a>', "entities are not read"),
        ('<fcd-export><timestep time="0">', "unfinished XML"),
        ('<?xml version="1.0"?><routes><vehicle id="a"/></routes>', "--fcd-output"),
        (b"MATLAB 7.3 MAT-file".ljust(512, b"\0"), "MATLAB file that is damaged"),
        ((TRACES / "cycle.mat").read_bytes()[:200], "not a readable MATLAB file"),
    ],
)
def test_xml_and_matlab_files_that_cannot_be_read(write, content, message):
    with pytest.raises(InputError, match=message):
        read_speed_trace(write(content))


TIME, KPH = np.arange(9) / 2, 36 + 3.6 * np.arange(9)


@pytest.mark.parametrize(
    "variables",
    [
        {"v_kph": KPH, "t": TIME, "mass": 1500, "title": "a run"},
        {"log": {"time": TIME[:, None], "speed_kph": KPH}, "map": np.ones((40, 40))},
        {"cyc_kph": np.stack([TIME, KPH])},
    ],
)
def test_matlab_variables(tmp_path, variables):
    savemat(tmp_path / "drive.mat", variables, do_compression=True)
    assert extent(read_speed_trace(tmp_path / "drive.mat")) == (4, 18)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = ""', "extends is empty"),
        ('extends = "paper"\n[leader]\nkind = "trace"\nfile = ""', "leader.file: is empty"),
        ('extends = "paper"\n[leader]\nkind = "trace"\nwhere = { id = [] }', "leader.where.id"),
    ],
)
def test_empty_names(write, text, message):
    with pytest.raises(InputError, match=message):
        read_study(write(text, "study.toml"))


def test_a_vehicle_in_sumos_xml_can_be_chosen_by_its_columns_number():
    assert extent(read_speed_trace(TRACES / "fcd_two_cars.xml", where={"2": "second"})) == (5, 9)


def test_a_counter_that_drops_every_third_frame(write):
    path = write(table("frame,mps", lambda k: f"{k + k // 2},10", count=5))
    assert read_speed_trace(path, step=0.1).time == pytest.approx([0, 0.1, 0.3, 0.4, 0.6])


def test_a_unit_that_is_glued_on_or_scaled(write):
    def drive(heading):
        return write(table(f"time (s),{heading}", lambda k: f"{k},36"))

    assert extent(read_speed_trace(drive("SPEEDKMPH"))) == (11, 10)
    assert extent(read_speed_trace(drive("Speed (10 Hz; km/h)"))) == (11, 10)
    for heading in ("TRUCKMPH", "Speed [0.1 km/h]", "Speed (1e-2 m/s)"):
        assert "unit" in asked_for(drive(heading))
