"""An hour of 40 CAN messages at 100 Hz, which fills a bus of 500 kbit/s, in each format."""

import json
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest

from tests.study.log_writers import DBC, EPOCH, unfinalised_mdf

MESSAGES, SAMPLES, MOTION = 40, 360_000, 291
READ = """if True:
    import json, re, sys, time
    from pathlib import Path
    from jaxplatoon.traces import read_speed_trace
    trace = read_speed_trace(Path(sys.argv[1]), dbc=sys.argv[2])
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
    print(json.dumps([time.process_time(), peak * 1024e-6, len(trace.time), max(trace.speed)]))
"""


def batches():
    """The microseconds, the identifiers and the data of some frames. The libraries are too slow."""
    random = np.random.default_rng(0)
    for frame in np.split(np.arange(MESSAGES * SAMPLES), 100):
        time, identifier = 250 * frame + random.integers(100, size=frame.size), MOTION - frame % 40
        data = random.integers([300, 16, 1, 65536], size=(frame.size, 4)).astype(">u2")
        moving = identifier == MOTION
        data[moving, 0] = np.round(2000 + 500 * np.sin(time[moving] / 2e7))
        yield time, identifier, data.view("u1")


def lines(*parts):
    """From texts, and from numbers with their count of digits and their base."""
    symbols, columns = np.frombuffer(b"0123456789ABCDEF", "u1"), []
    for part in parts:
        if isinstance(part, bytes):
            columns.append(np.tile(np.frombuffer(part, "u1"), (parts[1][0].size, 1)))
        else:
            numbers, count, base = part
            columns.append(symbols[numbers[:, None] // base ** np.arange(count)[::-1] % base])
    return np.hstack(columns).tobytes()


def candump(path):
    with path.open("wb") as file:
        for time, identifier, data in batches():
            stamp = (EPOCH + time // 10**6, 10, 10), b".", (time, 6, 10)
            payload = [(byte, 2, 16) for byte in data.T]
            file.write(lines(b"(", *stamp, b") can0 ", (identifier, 3, 16), b"#", *payload, b"\n"))


def asc(path):
    with path.open("wb") as file:
        file.write(b"base hex  timestamps absolute\n")
        for time, identifier, data in batches():
            start = b" ", (time // 10**6, 4, 10), b".", (time, 6, 10), b" 1  ", (identifier, 3, 16)
            payload = [part for byte in data.T for part in (b" ", (byte, 2, 16))]
            file.write(lines(*start, b"             Rx   d 8", *payload, b"\n"))


def blf(path):
    with path.open("wb") as file:
        file.write(struct.pack("<4sL136x", b"LOGG", 144))
        for time, identifier, data in batches():
            objects = np.zeros(time.size, "S24,<u8,<u2,>u2,<u4,(8,)u1")
            header = struct.pack("<4sHHLLL", b"LOBJ", 32, 1, 48, 1, 2)
            values = header, 1000 * time, 1, 8, identifier, data
            for name, value in zip(objects.dtype.names, values, strict=True):
                objects[name] = value
            content = objects.tobytes()
            for part in (content[n : n + 2**17] for n in range(0, len(content), 2**17)):
                size = 32 + len(packed := zlib.compress(part, 1))
                file.write(struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, size, 10, 2, len(part)))
                file.write(packed + bytes(size % 4))


def mdf(path):
    unfinalised_mdf(path, ((time / 1e6, *rest) for time, *rest in batches()))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak of memory is read from /proc")
@pytest.mark.parametrize("write_log", [blf, candump, asc, mdf])
def test_it_takes_seconds_and_under_a_gigabyte(write_log, write, tmp_path):
    write_log(path := tmp_path / "hour")
    command = [sys.executable, "-c", READ, path, write(DBC, "car.dbc")]
    try:
        size, done = (
            path.stat().st_size,
            subprocess.run(command, stdout=subprocess.PIPE, check=True),
        )
    finally:
        path.unlink()
    seconds, megabytes, samples, peak = json.loads(done.stdout)
    print(f"\n{write_log.__name__}: {size / 1e6:.0f} MB in {seconds:.1f} s and {megabytes:.0f} MB")
    assert (samples, peak) == (SAMPLES, pytest.approx(25))
    assert seconds < 60 and megabytes < 1000
