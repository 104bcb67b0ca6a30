"""Gaps, stray stamps and noise in a speed, and recorded attacks."""

import numpy as np
import pytest

from jaxplatoon import InputError, limits
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.traces import read_recording, read_speed_trace
from jaxplatoon.traces.smoothing import moving_average
from synthesis.report.core.exports import write_csv

TEN_HERTZ = np.arange(600) / 10


def csv(time, speed):
    return "time,speed (m/s)\n" + "".join(f"{t},{v}\n" for t, v in zip(time, speed, strict=True))


def warnings_of(trace):
    return "\n".join(note for note in trace.notes if note.startswith("Warning: "))


def peak_acceleration(trace):
    return abs(np.diff(trace.speed) / np.diff(trace.time)).max()


@pytest.mark.parametrize(
    ("time", "kept", "warning"),
    [
        ([0, 1, 1, 2, 3], [0, 1, 2, 3], "row 4, where the time repeats"),
        ([0, 1, 900, 2, 3], [0, 1, 2, 3], "row 4, where the time repeats"),
        ([5, 6, 0, 8, 9], [0, 1, 3, 4], "row 4, where the time repeats"),
        ([0, 1, 1 + 1e-7, 2, 3], [0, 1, 2, 3], "row 4, where the time repeats"),
        (["oops", 1, 2, "", 4], [0, 1, 3], "rows 2, 5, where a time or a value is missing"),
        ([0, 1, 2, 5, 6], [0, 1, 2, 5, 6], "bridges up to 3 s before row 5"),
    ],
)
def test_small_faults_are_mended_and_their_rows_named(write, time, kept, warning):
    trace = read_speed_trace(write(csv(time, [10] * 5)))
    assert trace.time == kept
    assert warning in warnings_of(trace)


def test_blank_speeds_and_a_footer_are_left_out(write):
    trace = read_speed_trace(write(csv(range(5), [1, "", "#N/A", 4, 5]) + "Mean,3.3\n"))
    assert (trace.time, trace.speed) == ([0, 3, 4], [1, 4, 5])
    assert "rows 3 to 4, 7," in warnings_of(trace)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (csv([0, 1, 2, 60, 61], [9] * 5), "row 5: follows a gap of 58 s since row 4.*max_gap"),
        (csv(range(30), [9] * 10 + [""] * 10 + [9] * 10), "row 22: follows a gap of 11 s"),
        (csv([*range(20), *range(20)], [9] * 40), "row 22: the time goes back by 19 s"),
        (csv(range(9, 0, -1), [9] * 9), "oldest row first"),
        (csv([3, 3, 3], [9] * 3), "does not advance"),
        (csv(range(3), [9, "fast", 9]), "row 3: 'fast'"),
        (csv(range(3), [9, "1e999", 9]), "row 3: '1e999'"),
        (csv(range(3), [9, -9999, 9]), "row 3: no road vehicle"),
        (csv([0], [9]), "at least two rows"),
        ("t kph slope\n0 9 0\n1 0\n2 9 0\n3 9 0\n", "row 3: has 2 cells"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
    ],
)
def test_what_cannot_be_mended_is_refused(write, text, message):
    with pytest.raises(InputError, match=f"trace.csv.*{message}"):
        read_speed_trace(write(text))


def test_max_gap_allows_a_long_gap(write):
    source = read_study(leader=write(csv([0, 1, 2, 60], [9] * 4)), overrides={"leader.max_gap": 60})
    assert source.spec.leader.time == [0, 1, 2, 60]


@pytest.mark.parametrize("limit", ["TRACE_BYTES", "TRACE_ROWS"])
def test_limits(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(InputError, match="than the limit"):
        read_speed_trace(write(csv(range(30), [9] * 30)))


def test_a_noisy_speed_is_smoothed_towards_the_true_one(write):
    true = 20 + 2 * np.sin(0.3 * TEN_HERTZ)
    noisy = true + np.random.default_rng(0).normal(0, 0.2, true.size)
    path = write(csv(TEN_HERTZ, noisy))
    smooth, raw = read_speed_trace(path), read_speed_trace(path, smoothing=0)
    assert peak_acceleration(smooth) < 1.5 < 6 < peak_acceleration(raw)
    assert np.std(smooth.speed - true) < 0.08
    assert "noisy, so it is smoothed" in smooth.notes[2]
    assert raw.speed == noisy.tolist()
    assert "leader.smoothing" in warnings_of(raw)


def test_clean_hard_braking_is_left_alone(write):
    speed = np.clip(30 - 8 * (TEN_HERTZ - 5), 0, 30)
    trace = read_speed_trace(write(csv(TEN_HERTZ, speed)))
    assert trace.speed == speed.tolist()
    assert not warnings_of(trace)


def test_a_jump_that_is_not_smoothed_is_warned_of(write):
    trace = read_speed_trace(write(csv(range(4), [10, 10, 30, 30])))
    assert "passes 10 m/s² at row 4" in warnings_of(trace)


def test_the_average_damps_a_sine_as_theory_says_and_keeps_a_ramp():
    time = np.cumsum(np.random.default_rng(1).uniform(0.002, 0.02, 2000))
    inner = (time > 2) & (time < time[-1] - 2)
    expected = np.sin(3 * time) * np.sin(1.5) / 1.5
    assert moving_average(time, np.sin(3 * time), 1.0)[inner] == pytest.approx(
        expected[inner], abs=1e-3
    )
    assert moving_average(time, 2 * time, 1.0) == pytest.approx(2 * time, abs=1e-7)


def test_an_exported_attack_reads_back_exactly(tmp_path):
    random = np.random.default_rng(2)
    time = np.cumsum([0.7, 40, *random.uniform(0.01, 0.2, 98)])
    values = random.normal(size=(3, 100)) * 10.0 ** random.integers(-20, 8, (3, 100))
    names = ["position_1_0", "speed_1_0", "auxiliary2_4_3"]
    write_csv(tmp_path / "attack.csv", ["time", *names], zip(time, *values, strict=True))
    recording = read_recording(tmp_path / "attack.csv")
    assert recording.time == time.tolist()
    assert recording.columns == dict(zip(names, values.tolist(), strict=True))
    assert not warnings_of(recording)


def test_an_attack_is_read_as_leniently_as_a_speed(write):
    text = "Bias\nZeit;POSITION_2_1 [m];Speed (km/h);Note\n9:00:00;1,5;3,6;a\n9:00:02;2;7,2;b\n"
    path = write(text, encoding="utf-16")
    source = read_study("paper", {"attacks": [{"kind": "recorded", "file": path}]})
    attack = source.spec.attacks[0]
    assert (attack.time, attack.columns) == ([0, 2], {"position_2_1": [1.5, 2], "speed": [1, 2]})
    assert "left out 'Note'" in warnings_of(source)


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("time,positon,speed", "Did you mean 'position'"),
        ("time,speed_1_3,speed", r"\[1, 3\] is not a link"),
        ("time,Speed,speed", "two columns named 'speed'"),
        ("time,position (ft),speed", "unit of 'position \\(ft\\)' is not known"),
        ("", "no headings"),
    ],
)
def test_bad_attack_columns(write, head, message):
    attack = {"kind": "recorded", "file": write(f"{head}\n0,0,0\n1,1,1\n")}
    with pytest.raises(InputError, match=message):
        read_study("paper", {"attacks": [attack]})
