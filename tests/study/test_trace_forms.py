"""One drive, saved in many ways, must read as the same drive."""

import datetime

import numpy as np
import openpyxl
import pytest

from jaxplatoon import InputError
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.traces import read_speed_trace

TIME = [0.0, 0.5, 1.0, 2.0, 2.5, 3.5, 4.0]
KMH = [36.0, 36.9, 37.8, 39.6, 40.5, 40.5, 39.6]
SPEED = [10.0, 10.25, 10.5, 11.0, 11.25, 11.25, 11.0]
BEFORE_MIDNIGHT = datetime.datetime(2024, 1, 31, 23, 59, 58)


def drive(head="time,speed (km/h)", row="{t},{v}", *, comma=False, end="\n"):
    lines = []
    for t, v in zip(TIME, KMH, strict=True):
        at = BEFORE_MIDNIGHT + datetime.timedelta(seconds=t)
        line = row.format(t=t, v=v, ms=round(1000 * t), late=t + 1.7e9, at=at, mph=v / 1.609344)
        lines.append(line.replace(".", ",") if comma else line)
    return end.join([head, *lines]) + end


def assert_is_the_drive(trace):
    assert trace.time == pytest.approx(TIME, abs=1e-9)
    assert trace.speed == pytest.approx(SPEED)


FORMS = {
    "tabs": drive("TIME\tSPEED [KM/H]", "{t}\t{v}"),
    "bars": drive("t | v_kph\n--|--", "{t} | {v}"),
    "spaces": drive("Time (s)  Vehicle Speed (km/h)", "  {t}   {v}"),
    "comment heading": drive("# time speed_kmh", "{t:.6e} {v:.6e}"),
    "spaces and decimal commas": drive("t [s] v [km/h]", "{t} {v}", comma=True),
    "semicolons": drive("Zeit;Geschwindigkeit in km/h;", "{t};{v};", comma=True),
    "quoted decimal commas": drive(row='"{t}","{v}"', comma=True),
    "title and metadata": drive('Run 4, 5" tyres\nDate,8,10,2019\nMass,1500\n\ntime,kph'),
    "stray quote": drive('"Run 4\ntime,kph'),
    "row of units": drive("Time,Speed,Slope\n[ms],[km/h],%", "{ms},{v},0"),
    "units alone": drive("s,km/h"),
    "unit in metadata": drive("Speed unit: km/h\ntime,speed"),
    "one heading for two": drive('Title\tof it\n"Time, secs Speed, mph"\t', "{t}\t{mph}"),
    "heading on two lines": drive('"Time\n(s)","Speed\n(km/h)"'),
    "empty rows": drive(row="{t},{v},,\n,,,\n"),
    "old Mac": drive(end="\r"),
    "Windows": drive("sep=,\r\ntime,kph", end="\r\n"),
    "speed first": drive("id,SpeedKmh,accel (m/s²),time_gap,TimeMs", "car,{v},0.1,1.2,{ms}"),
    "one case": drive("CYCSECS,CYCMPH", "{t},{mph}"),
    "engine speed": drive("t,engine speed (rpm),speed (km/h)", "{t},900,{v}"),
    "distance called s": drive("s,h (m),t,kph,a (km/h/s)", "{ms},{ms},{t},{v},0"),
    "comments": drive("# 2024 run\n# by Ann\n# time kph\n# no-time left", "{t} {v}"),
    "index first": drive(",time,speed_kph", "{ms},{t},{v}"),
    "thousands": drive("time (ms)\tkph", "{ms:,}\t{v}"),
    "Unix time": drive(row="{late},{v}"),
    "clock": drive(row="{at:%H:%M:%S.%f},{v}"),
    "minutes and seconds": drive(row="{at:%M:%S.%f},{v}"),
    "ISO": drive("stamp,kph", "{at:%Y-%m-%dT%H:%M:%S.%f}+02:00,{v}"),
    "day first": drive("Datum;km/h", "{at:%d/%m/%Y %H:%M:%S.%f};{v}", comma=True),
    "month first": drive("when,kph", "{at:%m/%d/%Y %I:%M:%S.%f %p},{v}"),
    "date apart": drive("Date,Time,kph", "{at:%d/%m/%Y},{at:%H:%M:%S.%f},{v}"),
    "date among spaces": drive("date time kph", "{at:%Y-%m-%d %H:%M:%S.%f} {v}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_drive_without_a_warning(write, form):
    trace = read_speed_trace(write(FORMS[form]))
    assert_is_the_drive(trace)
    assert not [note for note in trace.notes if note.startswith("Warning")]


@pytest.mark.parametrize(
    ("encoding", "head"),
    [
        ("utf-8-sig", "time,kph"),
        ("utf-16", "time,kph"),
        ("utf-16-le", "time,kph"),
        ("utf-16-be", "time,kph"),
        ("utf-32", "time,kph"),
        ("cp1252", "Temps écoulé (s),Vitesse réelle (km/h)"),
        ("cp1251", "Время (с),Скорость (км/ч)"),
        ("gb18030", "时间 (s),车速 (km/h)"),
    ],
)
def test_encodings(write, encoding, head):
    trace = read_speed_trace(write(drive(head), encoding=encoding))
    assert_is_the_drive(trace)
    assert head.split(",")[1] in trace.notes[0]


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda t: datetime.timedelta(seconds=t + 1),
        lambda t: BEFORE_MIDNIGHT + datetime.timedelta(seconds=t),
    ],
)
def test_a_workbook_with_a_cover_sheet(tmp_path, stamp):
    book = openpyxl.Workbook()
    book.active.append(["Test drive"])
    sheet = book.create_sheet("Data")
    for row in [["Run 4"], [], [None, "Time", "Speed"], [None, "s", "km/h"]]:
        sheet.append(row)
    for t, v in zip(TIME, KMH, strict=True):
        sheet.append([None, stamp(t), v])
    book.save(tmp_path / "drive.xlsx")
    trace = read_speed_trace(tmp_path / "drive.xlsx")
    assert_is_the_drive(trace)
    assert "sheet 'Data'" in trace.notes[0]


@pytest.mark.parametrize(
    ("text", "named", "settings"),
    [
        (drive("time,speed"), "leader.unit=", {"unit": "KPH"}),
        (drive("Top speed 80 mph\ntime,speed"), "leader.unit=", {"unit": "km/h"}),
        (drive("", "{t} {v}"), "leader.unit=", {"unit": "km/h"}),
        (drive("t,A (mph),B (kph)", "{t},1,{v}"), "leader.column=", {"column": "b"}),
        (drive("", "{t},1,{v}"), "leader.column=", {"column": 3, "unit": "km/h"}),
        (drive("x,kph"), "leader.time_column=", {"time_column": "x"}),
        (drive(row="{ms},{v}"), "leader.time_unit=", {"time_unit": "ms"}),
    ],
)
def test_what_the_file_leaves_open_is_asked_for(write, text, named, settings):
    with pytest.raises(InputError, match=f"trace.csv.*--set {named}"):
        read_speed_trace(write(text))
    assert_is_the_drive(read_speed_trace(write(text), **settings))


def test_a_setting_that_contradicts_the_file_wins_with_a_warning(write):
    trace = read_speed_trace(write(drive()), unit="m/s")
    assert trace.speed == KMH
    assert "Warning: trace.csv: the file says km/h" in trace.notes[-1]


def test_a_misspelt_column_gets_the_nearest(write):
    with pytest.raises(InputError, match="Did you mean 'speed \\(km/h\\)'"):
        read_speed_trace(write(drive()), column="sped")


def test_decimal_commas_between_commas_are_refused(write):
    with pytest.raises(InputError, match="row 2: has 4 cells.*semicolons"):
        read_speed_trace(write(drive(comma=True)))


def test_openacc_is_known_by_its_form(write):
    text = drive("Vehicle_order,A,B\nTime,Speed1,Speed2", "{t},{v},3")
    assert read_speed_trace(write(text)).speed == KMH
    assert set(read_speed_trace(write(text), column="speed2").speed) == {3}


def test_a_training_leader_is_named_by_its_own_key(write):
    leaders = [{"kind": "trace", "file": write(drive("time,speed"))}]
    with pytest.raises(InputError, match="--set tune.leaders.1.unit="):
        read_study("paper", {"tune.leaders": leaders})


CARMA = {"leader.column": "leader_GPS_speed", "leader.unit": "m/s"}


@pytest.mark.parametrize(
    ("name", "settings", "duration", "peak", "distance"),
    [
        ("epa-us06col.txt", {}, 600, 35.897, 12887.6),
        ("epa-hwycol-no-header.txt", {"leader.unit": "mph"}, 765, 26.778, 16506.5),
        ("fastsim-us06.csv", {}, 600, 35.897, 12887.6),
        ("fastsim-wltc3b.csv", {}, 1800, 36.472, 23266.3),
        ("openacc-zalazone-part16.csv", {}, 119.9, 11.173, 1297.4),
        ("carma-data6.csv", CARMA, 299.8, 26.833, None),
    ],
)
def test_published_traces(shared, name, settings, duration, peak, distance):
    spec = read_study("paper", settings, leader=shared(f"data/{name}")).spec
    time, speed = spec.leader.time, spec.leader.speed
    assert spec.duration == duration
    assert max(speed) == pytest.approx(peak, abs=5e-4)
    assert distance is None or np.trapezoid(speed, time) == pytest.approx(distance, abs=0.05)
    assert abs(np.diff(speed) / np.diff(time)).max() < 4
