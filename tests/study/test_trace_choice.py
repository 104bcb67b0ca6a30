"""Which signal is the speed or the grade, whatever the format."""

import numpy as np
import pytest
from scipy.io import savemat

from jaxplatoon import InputError
from jaxplatoon.study.io.reader import as_document, read_study
from jaxplatoon.study.io.writer import study_text
from jaxplatoon.traces import read_speed_trace

TIME = np.arange(41) / 2
SPEED = 10 + np.sin(TIME / 3)


def table(columns):
    rows = zip(
        *(np.broadcast_to(each, TIME.shape).tolist() for each in columns.values()), strict=True
    )
    return "\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    "others",
    [
        {"vel_1": TIME},
        {"speed_time": TIME + 5},
        {"vel.header.stamp.secs": TIME // 1, "SpeedAccuracy (m/s)": 0.1, "speed_valid": 1},
    ],
)
def test_a_clock_or_an_aside_is_not_offered_beside_a_speed(write, others):
    path = write(table({"t": TIME, **others, "vel_2": SPEED}))
    assert read_speed_trace(path, unit="m/s").speed == SPEED.tolist()


def test_a_clock_is_not_offered_for_want_of_a_speed(write):
    clocks = {"time": TIME, "gps_time": TIME + 9, "ticks2": 1000 * TIME, "age (s)": TIME + 1}
    with pytest.raises(InputError, match="no numbers beside the time"):
        read_speed_trace(write(table(clocks)), unit="m/s")
    assert read_speed_trace(write(table(clocks | {"x": SPEED})), unit="m/s").speed == SPEED.tolist()


def test_a_lone_speed_that_equals_the_time_is_read_with_a_warning(write):
    trace = read_speed_trace(write(table({"time": TIME, "speed": TIME})), unit="m/s")
    assert trace.speed == TIME.tolist() and "equals the time" in trace.notes[3]


def test_matrices_of_time_and_value(tmp_path):
    matrices = {"vel": np.c_[TIME, SPEED], "cmd_vel": np.c_[TIME, SPEED + 1][::2], "t": TIME}
    savemat(path := tmp_path / "drive.mat", matrices)
    with pytest.raises(InputError, match="2 columns could be the speed: 'vel' or 'cmd_vel'"):
        read_speed_trace(path, unit="m/s")
    for name in ("vel", "vel_2", 2):
        assert read_speed_trace(path, unit="m/s", column=name).speed == SPEED.tolist()
    assert read_speed_trace(path, unit="m/s", column="cmd_vel").time == TIME[::2].tolist()


def test_real_matrices_of_time_and_value(shared):
    path = shared("data/circles-data.mat")
    with pytest.raises(InputError, match="could be the speed: 'cmd_vel' or 'vel'\\."):
        read_speed_trace(path, unit="m/s")
    trace = read_speed_trace(path, column="vel", unit="m/s", smoothing=0)
    assert (trace.time[-1], max(trace.speed)) == pytest.approx((63.6, 6.85), abs=0.005)


@pytest.mark.parametrize("above", ["", "speed\n"])
@pytest.mark.parametrize("cell", ["1O.5", "l0.5", "10.5x", "10..5", "1?"])
def test_a_damaged_first_cell_is_no_heading(write, above, cell):
    with pytest.raises(InputError, match=f"row {1 + len(above) // 6}: .* is not a finite number"):
        read_speed_trace(write(f"{above}{cell}\n11\n12\n13\n"), unit="m/s", step=1.0)


def test_a_lone_heading_that_names_nothing_gets_a_warning(write):
    trace = read_speed_trace(write("ERR\n11\n12\n13\n"), unit="m/s", step=1.0)
    assert trace.speed == [11, 12, 13] and "row 1, 'ERR', is taken for a heading" in trace.notes[3]


def test_a_folder_says_which_file_it_could_not_read(write):
    write(table({"time": TIME, "a": SPEED, "b": SPEED}), "drive/other.csv")
    path = write(b"\x1f\x8b\x08", "drive/speed.csv.gz")
    with pytest.raises(InputError, match="left out speed.csv.gz: .* damaged or cut short"):
        read_speed_trace(path.parent)


HILL = 0.04 * np.sin(TIME / 4)


def hilly(write, overrides, speed=10.0, **columns):
    path = write(table({"time": TIME, "speed (m/s)": speed, **columns}))
    return read_study("paper", overrides, leader=path)


@pytest.mark.parametrize(
    ("heading", "values", "overrides"),
    [
        ("grade", HILL, {"road": {}}),
        ("Road slope [%]", 100 * HILL, {"vehicles.mass": 1500}),
        ("pitch_deg", np.degrees(np.arctan(HILL)), {"road": {}}),
        ("Pitch (°)", np.degrees(np.arctan(HILL)), {"leader.grade_column": "pitch"}),
        ("pitch", np.arctan(HILL), {"leader.grade_unit": "rad"}),
        ("hill", HILL, {"leader.grade_column": 3}),
    ],
)
def test_a_recorded_grade_becomes_the_road(write, heading, values, overrides):
    source = hilly(write, overrides, **{heading: values, "pitch rate (deg/s)": 1})
    assert source.spec.road.position == pytest.approx(10 * TIME)
    assert source.spec.road.grade == pytest.approx(HILL)
    assert f"grade is from '{heading}'" in source.notes[-1]
    assert read_study(write(study_text(as_document(source.spec)), "a.toml")).spec == source.spec


def test_a_grade_that_is_not_asked_for_only_gets_a_note(write):
    level = hilly(write, {}, grade=100 * HILL)
    assert level.spec == hilly(write, {}).spec and "leader.grade_column" in level.notes[-1]
    own = hilly(write, {"road.grade": 0.0, "leader.grade_column": "grade"}, grade=HILL)
    assert own.spec.road.grade == 0 and "study gives road.grade" in own.notes[-1]
    assert "grade" not in " ".join(hilly(write, {}, grade=0).notes)


def test_positions_keep_a_metre_apart_through_stops_and_reversing(write):
    road = hilly(write, {"road": {}}, 3 * np.sin(TIME / 4) + 1, grade=HILL).spec.road
    assert np.diff(road.position).min() >= 1
    assert road.position[-1] == pytest.approx(12 * (1 + 8**0.5 / 3) + 4 * (np.pi + 0.34), abs=1)
    assert hilly(write, {"road": {}}, 0, grade=0.03).spec.road.grade == 0.03


def test_a_grade_on_a_clock_of_its_own(write):
    write(table({"time": TIME + 100, "value (m/s)": 2 * TIME}), "drive/speed.csv")
    path = write("time,data\n90,0\n105.25,1\n110,2\n130,4\n140,99\n", "drive/grade_percent.csv")
    road = read_study("paper", {"road": {}}, leader=path.parent).spec.road
    assert road.position == pytest.approx([0, 5.25**2, 100, 400], abs=1e-3)
    assert road.grade == pytest.approx([0.1 / 15.25, 0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"grade": 100 * HILL}, "row 4: .* steeper than any road.*leader.grade_unit"),
        ({"pitch": HILL}, "has no unit.*leader.grade_unit"),
        ({"grade": HILL, "map_slope": HILL}, "'grade' or 'map_slope'.*leader.grade_column"),
    ],
)
def test_an_unclear_grade_is_asked_about(write, columns, message):
    with pytest.raises(InputError, match=message):
        hilly(write, {"road": {}}, **columns)


def test_a_real_grade(shared):
    spec = read_study("paper", {"road": {}}, leader=shared("data/fastsim-tsdc-grade.csv")).spec
    assert (min(spec.road.grade), max(spec.road.grade)) == pytest.approx((-0.041, 0.05), abs=5e-4)
    distance = np.trapezoid(spec.leader.speed, spec.leader.time)
    assert spec.road.position[-1] == pytest.approx(distance, abs=1)
