"""A file for each signal, on clocks of their own, is one log."""

import numpy as np
import pytest

import synthesis
from jaxplatoon import InputError
from synthesis.identification.log import read_log, read_logs
from synthesis.identification.settings import LogSpec

TIME = np.arange(20) / 10


@pytest.fixture
def topics(write_log, tmp_path):
    def write(folder, late=0.05):
        (tmp_path / folder).mkdir()
        speed = {"Time": TIME + late, "twist.linear.x": 9 + TIME**2, "twist.linear.y": 0 * TIME}
        return [
            write_log({"Time": TIME[::2], "data": -TIME[::2]}, f"{folder}/cmd_accel.csv"),
            write_log(speed, f"{folder}/vel.csv"),
            write_log({"Time": [0.5, 1.0], "data": [True, False]}, f"{folder}/acc_active.csv"),
        ]

    return write


def test_the_files_of_each_folder_are_one_log(topics):
    logs = read_logs([*topics("first"), *topics("second")], LogSpec())
    assert [log.name for log in logs] == ["first", "second"]
    for log in logs:
        assert log.time == pytest.approx(TIME + 0.05) and log.speed == pytest.approx(9 + TIME**2)
        assert log.command_time == pytest.approx(TIME[::2]) == -log.command
        acts = ~log.excluded["the command does not act"]
        assert log.time[acts] == pytest.approx([0.55, 0.65, 0.75, 0.85, 0.95])


def test_whole_logs_stay_apart(write_log):
    columns = {"time": TIME, "ask": TIME / 9, "speed": 9 + TIME**2}
    paths = [write_log(columns, "a.csv"), write_log(columns | {"x": TIME}, "b.csv")]
    assert [log.name for log in read_logs(paths, LogSpec(command="ask"))] == ["a.csv", "b.csv"]


def test_clocks_that_never_meet_are_refused(topics):
    with pytest.raises(InputError, match="from 0 to 1.8 s.* from 1000 to 1001.9 s, so they never"):
        read_log(topics("drive", late=1000), LogSpec())


@pytest.mark.parametrize(
    ("folder", "truth"),
    [("faults/logs/topics", (0.35, 0.15, 1.0)), ("data/circles-topics", (0.31, 0.15, 1.05))],
)
def test_the_vehicle_is_identified(shared, folder, truth):
    fit = synthesis.identify(shared(folder)).powertrain
    assert (fit.lags[0].value, fit.delay.value, fit.gain.value) == pytest.approx(truth, abs=0.03)


def test_openpilots_names(shared):
    log = read_log(shared("faults/logs/driver-takes-over.csv"), LogSpec())
    assert 0 < log.excluded["the command does not act"].mean() < 1
