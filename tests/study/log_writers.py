"""One drive, written in each format by that format's own library."""

import json
import struct

import can
import cantools
import h5py
import numpy as np
import pyarrow as pa
from asammdf import MDF, Signal
from mcap.writer import Writer as McapWriter
from pyarrow import parquet
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

EPOCH = 1_700_000_000
TIME, COMMAND_TIME = np.arange(100) / 10, 0.03 + np.arange(200) / 20
SPEED, COMMAND = (20 + 2 * np.sin(TIME / 2)).round(2), np.cos(COMMAND_TIME / 2).round(2)
DBC = """VERSION ""
NS_ :
BS_:
BU_:
BO_ 291 Motion: 8 Vector__XXX
 SG_ VehicleSpeed : 7|16@0+ (0.036,0) [0|300] "km/h" Vector__XXX
 SG_ VehicleSpeedValid : 16|1@1+ (1,0) [0|1] "" Vector__XXX
 SG_ EngineSpeed : 24|16@1+ (1,0) [0|9000] "rpm" Vector__XXX

BO_ 2147549185 Cruise: 4 Vector__XXX
 SG_ AccelCmd : 3|12@1- (0.01,0) [-9|9] "m/s^2" Vector__XXX
 SG_ AccelCmdCounter : 24|4@1+ (1,0) [0|15] "" Vector__XXX

BO_ 292 NeverSent: 8 Vector__XXX
 SG_ WheelSpeed : 0|16@1+ (0.01,0) [0|300] "km/h" Vector__XXX
"""


def frames(**options):
    """An unknown message and a remote frame lie among them. Some data spells BLF's signature."""
    database = cantools.database.load_string(DBC)

    def frame(time, name, **values):
        message = database.get_message_by_name(name)
        data = message.encode(dict.fromkeys((s.name for s in message.signals), 1) | values)
        is_long = message.is_extended_frame
        return can.Message(EPOCH + time, message.frame_id, is_long, data=data, **options)

    found = [frame(t, "Motion", VehicleSpeed=3.6 * v) for t, v in zip(TIME, SPEED, strict=True)]
    found += [frame(t, "Cruise", AccelCmd=u) for t, u in zip(COMMAND_TIME, COMMAND, strict=True)]
    found += [can.Message(EPOCH + t + 0.01, 0x77, False, data=b"LOBJ\x30\0\0\0") for t in TIME]
    found += [can.Message(EPOCH + 1.02, 291, False, is_remote_frame=True, dlc=8)]
    found += [can.Message(EPOCH + 1.04, is_error_frame=True)]
    return sorted(found, key=lambda message: message.timestamp)


def can_log(path, messages=None, **options):
    with can.Logger(path) as writer:
        if path.suffix == ".blf":
            writer.max_container_size = 1000  # so that frames run on from one to the next
        for message in messages or frames(**options):
            writer.on_message_received(message)


def can_fd_log(path):
    can_log(path, is_fd=True)


def candump_screen(path):
    def line(m):
        name = f"{m.arbitration_id:0{8 if m.is_extended_id else 3}X}"
        data = "remote request" if m.is_remote_frame else m.data.hex(" ").upper()
        return f" ({m.timestamp:.6f})  can0  {name:>8}   [{m.dlc}]  {data}\n"

    path.write_text("".join(line(m) for m in frames() if not m.is_error_frame))


def unfinalised_mdf(path, batches=None):
    """As a logger leaves it: unsorted, with no counts, and with each frame's data apart.

    No library writes that. Each batch is the seconds, the identifiers and eight bytes of data.
    """
    content = bytearray(struct.pack("<8s8s8s4xH30xHH", b"UnFinMF ", b"4.11    ", b"", 411, 37, 0))

    def block(kind, links=(), data=b""):
        data += bytes(-len(data) % 8)
        address, length = len(content), 24 + 8 * len(links) + len(data)
        content.extend(
            struct.pack(f"<4s4xQQ{len(links)}Q", kind, length, len(links), *links) + data
        )
        return address

    def channel(name, after, byte, bits, *, kind=0, sync=0, form=0, inner=0, data=0):
        links = after, inner, block(b"##TX", data=name.encode() + b"\0"), 0, 0, data, 0, 0
        return block(b"##CN", links, struct.pack("<4BLL60x", kind, sync, form, 0, byte, bits))

    header = block(b"##HD", [0] * 6, struct.pack("<Q24x", EPOCH * 10**9))
    apart = block(b"##CG", [0] * 6, struct.pack("<QQHH4xLL", 2, 0, 1, 0, 0, 0))
    field = channel("CAN_DataFrame.DataBytes", 0, 13, 64, kind=1, form=10, data=apart)
    field = channel("CAN_DataFrame.DataLength", field, 12, 8)
    field = channel("CAN_DataFrame.ID", field, 8, 29)
    frame = channel("CAN_DataFrame", 0, 8, 104, form=10, inner=field)
    clock = channel("Timestamp", frame, 0, 64, kind=2, sync=1, form=4)
    group = block(b"##CG", [apart, clock, 0, 0, 0, 0], struct.pack("<QQHH4xLL", 1, 0, 6, 46, 21, 0))
    data_group = block(b"##DG", [0, group, len(content) + 64, 0], b"\x01")
    struct.pack_into("<Q", content, header + 24, data_group)
    block(b"##DT")
    if batches is None:
        sent = [m for m in frames() if m.data and not m.is_remote_frame]
        data = [list(m.data.ljust(8, b"\0")) for m in sent]
        batches = [([m.timestamp - EPOCH for m in sent], [m.arbitration_id for m in sent], data)]
    with path.open("wb") as file:
        file.write(content)
        written = 0
        for seconds, identifiers, data in batches:
            records = np.zeros(len(seconds), "u1,<f8,<u4,u1,<u8,u1,<u4,(8,)u1")
            offsets = 12 * (written + np.arange(len(seconds)))
            values = 1, seconds, identifiers, 8, offsets, 2, 8, data
            for name, value in zip(records.dtype.names, values, strict=True):
                records[name] = value
            file.write(records.tobytes())
            written += len(seconds)


def mdf(path, version="4.10", compression=2):
    with MDF(version=version) as file:
        file.append(
            [
                Signal(100 * SPEED, TIME, "km/h", "Speed", conversion={"a": 0.036, "b": 0}),
                Signal(0 * SPEED, TIME, "m/s", "SpeedAccuracy"),
                Signal(TIME, TIME, "s", "Speed_Time"),
            ]
        )
        file.append(Signal(COMMAND, COMMAND_TIME, "m/s²", "accel_cmd"))
        file.save(path, compression=compression).replace(path)


def old_mdf(path):
    mdf(path, "3.30")


def ros_messages(store):
    """The topic, the type, the nanoseconds and the message of each."""
    vector, twist, number = (
        store.types[name]
        for name in ("geometry_msgs/msg/Vector3", "geometry_msgs/msg/Twist", "std_msgs/msg/Float64")
    )
    found = [
        ("/car/motion", t, twist(vector(v, 0.1, 0.0), vector(0.0, 0.0, 0.2)))
        for t, v in zip(TIME, SPEED, strict=True)
    ]
    found += [("/car/cmd_accel", t, number(u)) for t, u in zip(COMMAND_TIME, COMMAND, strict=True)]
    return [
        (topic, message.__msgtype__, EPOCH * 10**9 + round(1e9 * time), message)
        for topic, time, message in sorted(found, key=lambda each: each[1])
    ]


def _write_bag(writer, store, serialize):
    with writer:
        connections = {}
        for topic, kind, stamp, message in ros_messages(store):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], stamp, serialize(message, kind))


def ros1_bag(path, compression="LZ4"):
    store, writer = get_typestore(Stores.ROS1_NOETIC), rosbag1.Writer(path)
    writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    _write_bag(writer, store, store.serialize_ros1)


def ros2_bag(path, storage="SQLITE3", compression=None):
    store = get_typestore(Stores.LATEST)
    writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    _write_bag(writer, store, store.serialize_cdr)


def mcap(path, encoding="cdr", **options):
    store = get_typestore(Stores.LATEST)
    encode = {
        "cdr": store.serialize_cdr,
        "ros1": store.serialize_ros1,
        "json": lambda m, _: json.dumps(
            {"speed_mps": m.linear.x} if hasattr(m, "linear") else {"value": m.data}
        ).encode(),
    }[encoding]
    with path.open("wb") as file:
        writer, channels = McapWriter(file, chunk_size=2000, **options), {}
        writer.start()
        for topic, kind, stamp, message in ros_messages(store):
            if topic not in channels:
                text = store.generate_msgdef(kind, ros_version=1 if encoding == "ros1" else 2)[0]
                schema = writer.register_schema(kind, "ros2msg", text.encode())
                channels[topic] = writer.register_channel(topic, encoding, schema)
            writer.add_message(channels[topic], stamp, bytes(encode(message, kind)), stamp)
        writer.finish()


def parquet_table(path):
    """Each signal lies on rows of its own."""
    time = np.concatenate([TIME, COMMAND_TIME])
    stamps = pa.array(EPOCH * 10**6 + (1e6 * time).round().astype(int), pa.timestamp("us", "UTC"))
    speed = pa.array([*SPEED, *[None] * COMMAND.size])
    control = pa.StructArray.from_arrays(
        [pa.array([*[None] * SPEED.size, *COMMAND])], ["accel_cmd"]
    )
    table = pa.table({"logged": stamps, "v": speed, "control": control, "note": ["x"] * time.size})
    schema = table.schema.set(1, table.schema[1].with_metadata({"unit": "m/s"}))
    parquet.write_table(table.cast(schema).take(np.argsort(time)), path, write_page_checksum=True)


def matlab_73(path, variables=None):
    """HDF5 behind MATLAB's header, with each matrix transposed."""
    variables = variables or {
        "car/time": TIME[:, None],
        "car/speed_mps": SPEED[:, None],
        "accel_cmd": np.stack([COMMAND_TIME, COMMAND], axis=1),
    }
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            array = file.create_dataset(name, data=value.T, compression="gzip")
            array.attrs["MATLAB_class"] = np.bytes_("double")
        file["speed_note"] = np.arange(100, dtype="u2")[None]
        file["speed_note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def matlab(path):
    variables = {"t_speed": TIME, "speed_mps": SPEED, "t_cmd": COMMAND_TIME, "accel_cmd": COMMAND}
    savemat(path, variables, do_compression=True)


def text(heading, time, values):
    return "".join([f"{heading}\n", *map("{:.2f},{}\n".format, time, values)])


def topic_files(path):
    path.mkdir()
    (path / "speed.csv").write_text(text("Time,data (m/s)", EPOCH + TIME, SPEED))
    (path / "cmd_accel.csv").write_text(text("Time,data", EPOCH + COMMAND_TIME, COMMAND))
    (path / "README.md").write_text("A drive.")
