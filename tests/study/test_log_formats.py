"""Every format gives the same drive, and refuses a file that is damaged or unpacks too far."""

import bz2
import gzip
import lzma
import random
import struct
import subprocess
import sys
import zipfile
from functools import partial

import can
import cantools
import numpy as np
import pyarrow as pa
import pytest
from asammdf import MDF, Signal
from mcap.writer import CompressionType, IndexType, Writer
from pyarrow import parquet

from jaxplatoon import InputError, limits
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.traces import columns, packed, read_recording, read_speed_trace
from jaxplatoon.traces.opening import open_signals
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Reading
from synthesis.identification.log import read_log
from synthesis.identification.settings import LogSpec
from tests.study import log_writers as writers
from tests.study.log_writers import COMMAND, COMMAND_TIME, EPOCH, SPEED, TIME

CAN_LOGS = {
    "can.blf": writers.can_log,
    "can.asc": writers.can_log,
    "can.log": writers.can_log,
    "can.mf4": writers.can_log,
    "can.log.gz": writers.can_log,
    "fd.blf": writers.can_fd_log,
    "fd.asc": writers.can_fd_log,
    "fd.log": writers.can_fd_log,
    "screen.txt": writers.candump_screen,
    "unfinalised.MF4": writers.unfinalised_mdf,
}
LOGS = CAN_LOGS | {
    "drive.mf4": writers.mdf,
    "plain.mf4": partial(writers.mdf, compression=0),
    "drive.dat": writers.old_mdf,
    "lz4.bag": writers.ros1_bag,
    "bz2.bag": partial(writers.ros1_bag, compression="BZ2"),
    "ros2": writers.ros2_bag,
    "ros2-mcap": partial(writers.ros2_bag, storage="MCAP"),
    "ros2-files": partial(writers.ros2_bag, compression="FILE"),
    "ros2-messages": partial(writers.ros2_bag, compression="MESSAGE"),
    "cdr.mcap": writers.mcap,
    "ros1.mcap": partial(writers.mcap, encoding="ros1", compression=CompressionType.LZ4),
    "json.mcap": partial(writers.mcap, encoding="json"),
    "unindexed.mcap": partial(
        writers.mcap, index_types=IndexType.NONE, repeat_channels=False, repeat_schemas=False
    ),
    "drive.parquet": writers.parquet_table,
    "v73.mat": writers.matlab_73,
    "v7.mat": writers.matlab,
    "topics": writers.topic_files,
}
FILES = [name for name in LOGS if "." in name] + ["ros2/ros2.db3"]
TEXT = writers.text("time,speed (m/s)", TIME, SPEED).encode()


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    for name, write in LOGS.items():
        write(folder / name)
    (folder / "car.dbc").write_text(writers.DBC)
    return folder


def database(logs, name):
    return logs / "car.dbc" if name in CAN_LOGS else None


def assert_is_the_drive(trace):
    assert trace.time == pytest.approx(TIME, abs=2e-6) and trace.speed == pytest.approx(SPEED)


def read_all(path, names, **settings):
    """As a command that wants many named signals does."""
    asks = Questions(path, "log")
    with open_signals(path, asks, lambda *_: [], Reading(**settings)) as signals:
        chosen = [columns.named_column(signals.table, name, "log.speed") for name in names]
        asks.require_none()
        return [(each.seconds, each.values()) for each in signals.read(chosen)]


@pytest.mark.parametrize("name", [*LOGS, "ros2/ros2.db3"])
def test_each_format_gives_the_leader_and_the_log(logs, name):
    dbc = database(logs, name)
    assert_is_the_drive(read_speed_trace(logs / name, dbc=dbc))
    log = read_log(logs / name, LogSpec(dbc=dbc))
    assert log.time == pytest.approx(TIME, abs=2e-6) and log.speed == pytest.approx(SPEED)
    assert log.command_time == pytest.approx(COMMAND_TIME, abs=2e-6)
    assert log.command == pytest.approx(COMMAND)


@pytest.mark.parametrize("name", ["can.blf", "fd.asc", "can.log", "can.mf4", "unfinalised.MF4"])
def test_a_log_is_the_same_in_small_batches(logs, name, monkeypatch):
    monkeypatch.setattr("jaxplatoon.traces.formats.blf._BATCH_BYTES", 700)
    monkeypatch.setattr("jaxplatoon.traces.formats.can_text._BATCH_BYTES", 700)
    monkeypatch.setattr("jaxplatoon.traces.formats.mdf._BATCH_FRAMES", 70)
    assert_is_the_drive(read_speed_trace(logs / name, dbc=logs / "car.dbc"))


def zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("drive", data)
    return path.read_bytes()


def packings(data, folder):
    return {
        "gz": gzip.compress(data),
        "bz2": bz2.compress(data),
        "xz": lzma.compress(data, preset=0),
        "zst": pa.compress(data, "zstd", asbytes=True),
        "lz4": pa.compress(data, "lz4", asbytes=True),
        "zip": zipped(data, folder / "made.zip"),
    }


def test_compressed_files_whole_and_cut(logs, write, tmp_path):
    for content in (TEXT, (logs / "drive.mf4").read_bytes()):
        for ending, data in packings(content, tmp_path).items():
            assert_is_the_drive(read_speed_trace(write(data, f"drive.{ending}")))
            with pytest.raises(InputError, match="damaged or cut short"):
                read_speed_trace(write(data[: len(data) * 2 // 3], f"cut.{ending}"))


def test_what_unpacks_past_the_limit_is_refused(write, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TRACE_BYTES", 100_000)
    dbc = write(writers.DBC, "car.dbc")
    for ending, data in packings(b"0,1\n" * 30_000, tmp_path).items():
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read_speed_trace(write(data, f"large.{ending}"))
    for content in (b"(1.0) can0 123#0000\n" * 100_000, b"MDF     4.10" + bytes(2_000_000)):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read_speed_trace(write(gzip.compress(content), "large.gz"), dbc=dbc)


@pytest.mark.parametrize(
    "name",
    ["can.blf", "drive.mf4", "bz2.bag", "cdr.mcap", "ros2-messages", "drive.parquet", "v73.mat"],
)
def test_a_block_that_unpacks_past_the_limit_is_refused(logs, name, monkeypatch):
    read_speed_trace(logs / name, dbc=database(logs, name))  # which imports its format
    for module in [m for key, m in sys.modules.items() if key.startswith("jaxplatoon.traces")]:
        if hasattr(module, "BLOCK_BYTES") and not module.__name__.endswith("bags"):
            monkeypatch.setattr(module, "BLOCK_BYTES", 500 if name == "can.blf" else 20)
    assert packed.BLOCK_BYTES <= 500
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_speed_trace(logs / name, dbc=database(logs, name))


@pytest.mark.parametrize("name", [name for name in FILES if name != "unfinalised.MF4"])
def test_a_cut_file_is_refused(logs, name, write, capfd):
    data = (logs / name).read_bytes()
    for share in (0.3, 0.6, 0.9):
        end = int(share * len(data))
        if name.endswith((".log", ".txt")):  # at the end of a line it is only a shorter log
            end = data.index(b"\n", end) - 4
        with pytest.raises(InputError, match="cut short|not a readable"):
            read_speed_trace(write(data[:end], "cut"), dbc=database(logs, name))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["can.blf", "can.asc", "can.log", "drive.mf4", "cdr.mcap"])
def test_damage_gives_a_refusal_or_a_sound_trace(logs, name, write):
    seeded, refusals = random.Random(0), 0
    for _ in range(10):
        data = bytearray((logs / name).read_bytes())
        place = seeded.randrange(len(data) - 40)
        data[place : place + 40] = seeded.randbytes(40)
        try:
            trace = read_speed_trace(write(bytes(data), "log"), dbc=database(logs, name))
        except InputError:
            refusals += 1
        else:
            assert trace.speed == pytest.approx(np.interp(trace.time, TIME, SPEED), abs=1e-4)
    assert refusals


def test_an_mdf_file_whose_list_never_ends(logs, write):
    data = bytearray((logs / "drive.mf4").read_bytes())
    first = data.index(b"##DG")
    struct.pack_into("<Q", data, first + 24, first)
    with pytest.raises(InputError, match="never ends"):
        read_speed_trace(write(bytes(data)))


def test_a_missing_library_names_the_extra_and_no_reader_loads_jax(logs):
    script = """if True:
        import sys
        from jaxplatoon.extras import LOG_LIBRARIES
        from jaxplatoon.study.io.reader import InputError, read_study
        sys.modules.update(dict.fromkeys(LOG_LIBRARIES))
        for path in sys.argv[2:]:
            try:
                read_study(leader=path)
            except InputError as error:
                print(error)
        read_study(leader=sys.argv[1])
        assert "jax" not in sys.modules
    """
    names = ["topics", "can.blf", "can.log", "drive.mf4", "ros2", "drive.parquet", "v73.mat"]
    command = [sys.executable, "-c", script, *(str(logs / name) for name in names)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ['pip install ".[logs]"' in line for line in lines] == [True] * 6


def test_the_database_is_asked_for_and_lies_beside_the_study(logs, write):
    with pytest.raises(InputError, match=r"car\.dbc.*--set leader\.dbc=FILE"):
        read_speed_trace(logs / "can.blf")
    with pytest.raises(InputError, match="none of its 40\\d frames.*0x10001"):
        read_speed_trace(logs / "can.asc", dbc=write(writers.DBC.split("BO_")[0], "other.dbc"))
    with pytest.raises(InputError, match="no readable DBC file"):
        read_speed_trace(logs / "can.log", dbc=write("time,speed", "table.dbc"))
    write(writers.DBC, "studies/own.dbc")
    table = f'[leader]\nkind = "trace"\nfile = "{logs.as_posix()}/can.blf"\ndbc = ["own.dbc"]'
    leader = read_study(write(f'extends = "paper"\n{table}', "studies/a.toml")).spec.leader
    assert_is_the_drive(leader)
    assert leader.dbc is None


ODD_DBC = """VERSION ""
NS_ :
BS_:
BU_:
BO_ 1 Odd: 24 Vector__XXX
 SG_ Page M : 0|2@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Intel m1 : 3|21@1- (0.5,-3) [0|1] "" Vector__XXX
 SG_ Motorola m2 : 13|19@0- (2,1) [0|0] "" Vector__XXX
 SG_ Wide : 36|64@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Real : 135|32@0- (1,0) [0|0] "" Vector__XXX

SIG_VALTYPE_ 1 Real : 1;
"""


@pytest.mark.parametrize("ending", ["blf", "asc", "log", "mf4"])
def test_random_frames_decode_as_the_libraries_decode_them(tmp_path, write, ending):
    seeded, path = random.Random(1), tmp_path / f"odd.{ending}"
    payloads = (
        bytes([1 + n % 2]) + seeded.randbytes(15) + b"\x41" + seeded.randbytes(7) for n in range(99)
    )
    sent = [
        can.Message(EPOCH + n, 1, False, is_fd=True, data=data) for n, data in enumerate(payloads)
    ]
    writers.can_log(path, sent)
    names, message = ["Intel", "Motorola", "Wide", "Real"], cantools.database.load_string(ODD_DBC)
    with can.LogReader(path) as reader:
        theirs = [message.decode_message(1, frame.data) for frame in reader]
    ours = read_all(path, names, dbc=write(ODD_DBC, "odd.dbc"))
    for name, (seconds, values) in zip(names, ours, strict=True):
        assert values.tolist() == [float(each[name]) for each in theirs if name in each]
        assert set(np.diff(seconds).round(5)) == {1 if name in ("Wide", "Real") else 2}


def test_vectors_compact_frames_and_coarse_stamps_in_blf(write):
    """python-can reads this form, but does not write it."""
    content = b""
    for time, speed in zip(TIME, SPEED, strict=True):
        body = struct.pack("<4BL4xL24x", 1, 8, 8, 0, 291, 0x1000) + round(100 * speed).to_bytes(2)
        header = struct.pack("<4sHHLLLHHQ", b"LOBJ", 32, 1, 80, 101, 1, 0, 0, round(1e5 * time))
        content += (header + body).ljust(80, b"\0")
    container = struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, 32 + len(content), 10, 0, len(content))
    path = write(struct.pack("<4sL136x", b"LOGG", 144) + container + content, "a.blf")
    with can.BLFReader(path) as reader:
        assert [frame.timestamp for frame in reader] == pytest.approx(TIME)
    assert_is_the_drive(read_speed_trace(path, dbc=write(writers.DBC, "car.dbc")))


def test_j1939_matches_any_sender_and_leaves_out_what_is_not_available(write):
    dbc = writers.DBC.split("BO_")[0] + (
        "BO_ 2566844926 CCVS: 8 Vector__XXX\n"
        ' SG_ WheelBasedSpeed : 8|16@1+ (0.00390625,0) [0|250.996] "km/h" Vector__XXX\n\n'
        'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";\n'
        'BA_DEF_DEF_ "VFrameFormat" "J1939PG";\nBA_ "VFrameFormat" BO_ 2566844926 3;\n'
    )
    codes = ["0024", "FFFF", "0048"]
    log = "".join(f"({n}.0) can0 18FEF100#00{code}0000000000\n" for n, code in enumerate(codes))
    trace = read_speed_trace(write(log), dbc=write(dbc, "truck.dbc"))
    assert (trace.time, trace.speed) == ([0, 2], pytest.approx([10, 20]))
    assert "left out sample 2" in trace.notes[3]


def test_a_message_on_two_buses_is_a_choice(write):
    log = "".join(f"({n}.0) can{b} 123#0{b + 1}00\n" for n in range(3) for b in range(2))
    path, dbc = write(log), write(writers.DBC, "car.dbc")
    with pytest.raises(InputError, match="2 columns.*'can0.Motion.VehicleSpeed .*'can1.Motion"):
        read_speed_trace(path, dbc=dbc)
    trace = read_speed_trace(path, dbc=dbc, column="can1.Motion.VehicleSpeed")
    assert trace.speed == pytest.approx([5.12] * 3)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("(0.0) can0 123#0100\nnoise\n(1.0) can0 123#0100\n", "line 2 is no frame"),
        ("(0.0) can0 123#0100\n(1.0) can0 123#01G0\n", "line 2 is no whole frame"),
        ("  can0  123   [2]  01 00\n", "candump -l"),
        ("base hex timestamps relative\n0.1 1 123 Rx d 2 01 00\n", "absolute time stamps"),
    ],
)
def test_can_logs_in_text_that_cannot_be_read(write, log, message):
    with pytest.raises(InputError, match=message):
        read_speed_trace(write(log), dbc=write(writers.DBC, "car.dbc"))


def test_an_asc_file_in_decimal_with_other_events(write):
    lines = ["date Mo Mär 4 10:00:00 2024", "base dec  timestamps absolute", "// version 9"]
    for n in range(3):
        lines += [
            f" {n}.000 1  Statistic: D {n}",
            f" {n}.5 1  291   Rx   d 2 {n + 1} 10  Length = 1",
        ]
    trace = read_speed_trace(write("\r\n".join(lines)), dbc=write(writers.DBC, "car.dbc"))
    assert (trace.time, trace.speed) == ([0, 1, 2], pytest.approx([2.66, 5.22, 7.78]))


def test_mdf_leaves_out_invalid_samples_and_names_its_gears(tmp_path):
    codes, time = np.array([100, 255, 110, 120, 130], "u1"), np.arange(5.0)
    scale = {"val_0": 255, "text_0": b"SNA", "default_addr": {"a": 0.1, "b": 0}}
    gears = {"val_0": 1, "text_0": b"Low", "val_1": 2, "text_1": b"High"}
    states = {"val_0": 1, "text_0": b"Standby", "val_1": 2, "text_1": b"Active"}
    with MDF() as file:
        file.append(Signal(codes, time, "m/s", "v", scale, invalidation_bits=time == 3))
        file.append(Signal(time / 9, time, "m/s2", "a_des"))
        changes = np.array([1, 2], "u1"), np.array([0.0, 1.5])
        file.append(Signal(*changes, name="gear", conversion=gears))
        file.append(Signal(*changes, name="acc_active", conversion=states))
        log = read_log(file.save(tmp_path / "a.mf4"), LogSpec())
    assert (log.time.tolist(), log.speed) == ([0, 2, 4], pytest.approx([10, 11, 13]))
    assert log.mode == ["Low", "High", "High"]
    assert log.excluded["the command does not act"].tolist() == [True, False, False]


def test_topics_that_cannot_be_decoded_are_named(tmp_path):
    definition = "module car { module msg { struct State { float speed_mps; }; }; };"
    topics = {
        "/state": ("cdr", "car/msg/State", f"{'=' * 80}\nIDL: car/msg/State\n{definition}"),
        "/count": ("cdr", "std_msgs/msg/Int32", ""),  # as ROS 2 Humble stores it
        "/wheels": ("cdr", "car/msg/Wheels", ""),
        "/odometry": ("protobuf", "Odometry", ""),
        "/short": ("cdr", "geometry_msgs/msg/Twist", ""),
    }
    with (path := tmp_path / "a.mcap").open("wb") as file:
        (writer := Writer(file)).start()
        for name, (encoding, kind, text) in topics.items():
            schema = writer.register_schema(kind, "", text.encode())
            channel = writer.register_channel(name, encoding, schema)
            for n in range(3):
                writer.add_message(channel, n * 10**9, struct.pack("<2B2xf", 0, 1, 5 + n), 0)
        writer.finish()
    assert read_speed_trace(path).speed == [5, 6, 7]
    assert len(read_all(path, ["/count"])[0][1]) == 3
    with pytest.raises(InputError, match="(?s)protobuf.*/short.*does not define car/msg/Wheels"):
        read_speed_trace(path, column="/wheels.speed")


def test_parquet_takes_the_settings_of_a_table(tmp_path, monkeypatch):
    table = {"car": ["a", "b"] * 100, "t_ms": 1000 * TIME.repeat(2), "other": np.ones(200)}
    table["speed (m/s)"] = np.stack([SPEED + 5, SPEED], axis=1).ravel()
    parquet.write_table(pa.table(table), path := tmp_path / "fleet.parquet")
    with pytest.raises(InputError, match="'car' holds 'a', 'b'"):
        read_speed_trace(path)
    asked, read = set(), parquet.ParquetFile.read
    monkeypatch.setattr(
        parquet.ParquetFile,
        "read",
        lambda self, names, **kw: asked.update(names) or read(self, names),
    )
    assert_is_the_drive(read_speed_trace(path, where={"car": "b"}))
    assert asked == {"car", "t_ms", "speed (m/s)"}


def test_a_recorded_attack_is_any_table(logs, tmp_path):
    parquet.write_table(pa.table({"time": [0, 2], "position": [1.0, 3.0]}), tmp_path / "a.parquet")
    assert read_recording(tmp_path / "a.parquet").columns == {"position": [1, 3]}
    with pytest.raises(InputError, match="must be a table"):
        read_recording(logs / "lz4.bag")


def test_signals_in_files_with_other_starts_share_one_axis(tmp_path):
    for name, late in (("lead", 0), ("follower", 2.5)):
        with MDF() as file:
            file.header.start_time = file.header.start_time.fromtimestamp(EPOCH + late)
            file.append([Signal(SPEED, TIME, "m/s", "speed"), Signal(2 * SPEED, TIME, "m", "gap")])
            file.save(tmp_path / f"{name}.mf4")
    lead, own, gap = read_all(tmp_path, ["lead.speed", "follower.speed", "follower.gap"])
    assert own[0] - lead[0] == pytest.approx(2.5) and gap[1] == pytest.approx(2 * SPEED)


@pytest.mark.parametrize(
    ("name", "dbc", "duration", "peak"),
    [("decoded", None, 41.98, 14.592), ("raw", "data/canedge-gps.dbc", 599.05, 24.189)],
)
def test_a_real_logger(shared, name, dbc, duration, peak):
    trace = read_speed_trace(shared(f"data/canedge-{name}.mf4"), dbc=dbc and shared(dbc))
    assert trace.time[-1] == pytest.approx(duration, abs=0.01)
    assert max(trace.speed) == pytest.approx(peak)
