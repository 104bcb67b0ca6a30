"""The exported C, compiled and called through its public functions, and runs to feed it."""

import ctypes
import subprocess
from ctypes import byref, c_double, c_int

import numpy as np
import pytest

import jaxplatoon
from synthesis.exporting.render import c_sources

STRICT = ["cc", "-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Werror"]
ROOM = 1 << 16
"""In bytes: more than any of these designs' states takes."""

GUARDED = {
    "platoon.followers": 3,
    "platoon.cruise_speed": 25.0,
    "platoon.headway": 0.9,
    "vehicles.actuator_delay": 0.12,
    "vehicles.gain": 0.95,
    "vehicles.lag_factors": [1.0, 1.2, 0.8],
    "uncertainty.lag": 0.1,
    "leader": {"kind": "brake", "start": 22.0, "deceleration": 8.0, "speed_drop": 25.0},
    "attacks": [
        {"kind": "ramp", "slope": 0.3, "start": 2.0, "links": [[1, 0]]},
        {"kind": "ramp", "slope": 3.0, "start": 3.0, "end": 12.0, "links": [[2, 1]]}
        | {"insider": True},
    ],
    "noise.enabled": True,
    "radio.loss": 0.2,
    "radio.outages": [{"links": [[3, 2]], "start": 6.0, "end": 10.0}],
    "run": {"duration": 32.0, "output_step": 0.05},
}
"""An attack that the observer removes, one that it cannot see, an outage, and a hard stop."""


class Inputs(ctypes.Structure):
    _fields_ = [("time", c_double), ("own", c_double * 3), ("mode", c_int), ("seen", c_double * 2)]


class Vehicle:
    """One controller and one sender. A packet is [stamp, position, speed, acceleration, ...]."""

    def __init__(self, library, links, packet_size, start=0.0):
        class Outputs(ctypes.Structure):
            _fields_ = [
                ("command", c_double),
                *((flag, c_int) for flag in ("alarm", "intervening", "fault")),
                ("estimate", c_double * 3 * links),
            ]

        self.library, self.Outputs, self.Packet = library, Outputs, c_double * (1 + packet_size)
        self.controller, self.sender = ((c_double * (ROOM // 8))() for _ in range(2))
        library.platoon_init(self.controller, c_double(start))
        library.platoon_sender_init(self.sender, c_double(start))

    def expect(self, link, motion):
        self.library.platoon_expect(self.controller, link, (c_double * 3)(*motion))

    def send(self, time, own):
        packet, own = self.Packet(), (c_double * 3)(*own)
        is_sent = self.library.platoon_send(self.sender, c_double(time), own, packet)
        return np.array(packet) if is_sent else None

    def receive(self, time, packet, link=0):
        given = self.controller, link, c_double(time), self.Packet(*packet)
        return bool(self.library.platoon_receive(*given))

    def step(self, time, own, mode, reading):
        inputs, outputs = Inputs(time, tuple(own), int(mode), tuple(reading)), self.Outputs()
        self.library.platoon_step(self.controller, byref(inputs), byref(outputs))
        return outputs


class Recording:
    """What the simulator's followers were given, in road coordinates, and what they did."""

    def __init__(self, study):
        self.study, self.run = study, jaxplatoon.simulate(study).trajectory
        self.time, self.state = np.asarray(self.run.time), np.asarray(self.run.state)
        self.mode, self.reading = np.asarray(self.run.mode), np.asarray(self.run.reading)
        self.steps = self._rows(study.sensor.period)[:-1]  # nothing happens as the run ends
        rows, speed = self._rows(study.radio.period)[:-1], float(study.platoon.cruise_speed)
        received = np.array(self.run.received)[rows]
        stamps = np.broadcast_to(self.time[rows, None, None], (*received.shape[:2], 1))
        received[..., 0] += speed * stamps[..., 0]
        received[..., 1] += speed
        self.packet_rows, self.packets = rows, np.concatenate([stamps, received], axis=-1)

    def _rows(self, period):
        return np.arange(0, self.time.size, round(period / self.study.run.output_step))

    def links(self, follower):
        """The simulator's numbers for its links, the nearest sender first."""
        return np.flatnonzero(self.study.graph.receivers == follower)[::-1]

    def arrivals(self, link):
        """For each step, the packets that have arrived since the last one."""
        radio, packets = self.study.radio, self.packets[:, link]
        packets = packets[np.asarray(radio.delivered)[: len(packets), link]]
        due = np.searchsorted(self.time[self.steps], packets[:, 0] + float(radio.delay) - 1e-9)
        return [packets[due == step] for step in range(self.steps.size)]

    def inputs(self, follower, row):
        own, reading = self.state[row, follower], self.reading[row, follower - 1]
        return self.time[row], own, self.mode[row], reading


@pytest.fixture(scope="session")
def strict_compiler():
    def run(folder, *arguments):
        done = subprocess.run([*STRICT, *arguments], cwd=folder, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, ""), done.stderr

    return run


@pytest.fixture(scope="session")
def compiled(tmp_path_factory, strict_compiler):
    """From a study and a follower to a maker of `Vehicle`s.

    It compiles what `export` wrote to `folder`, or else code for which nothing is certified.
    """

    def build(study, follower, folder=None):
        if folder is None:
            folder = tmp_path_factory.mktemp("controller")
            for name, text in c_sources(study, study.source.spec, follower, ["A test"]).items():
                (folder / name).write_text(text)
        strict_compiler(folder, "-shared", "-fPIC", "platoon.c", "-lm", "-o", "platoon.so")
        library = ctypes.CDLL(str(folder / "platoon.so"))
        links = int(study.graph.degrees[follower - 1])
        return lambda start=0.0: Vehicle(library, links, study.packet_size, start)

    return build


@pytest.fixture(scope="session")
def record():
    return lambda *given: Recording(jaxplatoon.load(*given))


@pytest.fixture(scope="session")
def guarded_study():
    return jaxplatoon.load("guarded", GUARDED)


@pytest.fixture(scope="session")
def guarded(guarded_study):
    return Recording(guarded_study)
