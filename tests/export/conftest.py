"""The exported C, compiled and called through its public functions, and runs to feed it."""

import ctypes
import functools
import re
import subprocess
from ctypes import byref, c_double, c_int

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.load import source_of
from synthesis.exporting.export import car_of
from synthesis.exporting.render import c_sources
from synthesis.exporting.sampling import sampled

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
    _fields_ = [
        ("time", c_double),
        ("own", c_double * 3),
        ("mode", c_int),
        ("seen", c_double * 2),
        ("no_target", c_int),
        ("set_speed", c_double),
    ]


class Vehicle:
    """A controller and a sender. A packet is [stamp, motion, auxiliary, words, sequence]."""

    def __init__(self, library, sizes, start=0.0):
        class Outputs(ctypes.Structure):
            _fields_ = [
                ("command", c_double),
                *((flag, c_int) for flag in ("alarm", "intervening", "fault")),
                ("estimate", c_double * 3 * sizes["LINKS"]),
                ("on_sensor", c_int),
            ]

        self.library, self.Outputs = library, Outputs
        self.Packet = c_double * (5 + sizes["AUXILIARY_OUTPUTS"] + sizes["WORDS"])
        self.controller, self.sender = ((c_double * (ROOM // 8))() for _ in range(2))
        library.platoon_init(self.controller, c_double(start))
        library.platoon_sender_init(self.sender, c_double(start))

    def restart(self, time):
        self.library.platoon_init(self.controller, c_double(time))
        self.library.platoon_share(self.controller, self.sender)

    def expect(self, link, motion):
        self.library.platoon_expect(self.controller, link, (c_double * 3)(*motion))

    def send(self, time, own):
        packet, own = self.Packet(), (c_double * 3)(*own)
        is_sent = self.library.platoon_send(self.sender, c_double(time), own, packet)
        return np.array(packet) if is_sent else None

    def receive(self, time, packet, link=0):
        given = self.controller, link, c_double(time), self.Packet(*packet)
        return bool(self.library.platoon_receive(*given))

    def step(self, time, own, mode, reading, no_target=False, set_speed=0.0):
        inputs = Inputs(time, tuple(own), int(mode), tuple(reading), int(no_target), set_speed)
        outputs = self.Outputs()
        self.library.platoon_step(self.controller, byref(inputs), byref(outputs))
        self.library.platoon_share(self.controller, self.sender)
        return outputs


def as_exported(*given, **named):
    """The study that `export` makes of this one."""
    return build(sampled(source_of(jaxplatoon.load(*given, **named)), 1, False)[0])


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

    def errors(self, time, vehicle):
        """Of its position and of its clock."""
        drift = self.study.radio.drift
        if drift is None:
            return np.zeros(2)
        return drift.bounds * np.sin(drift.rates[:, vehicle] * time + drift.phases[:, vehicle])

    def stamped(self, row, vehicle):
        """Its motion as it measures it, when its own clock shows that row's time."""
        position, early = self.errors(self.time[row], vehicle)
        back = np.array([[1, -early, early**2 / 2], [0, 1, -early], [0, 0, 1]])
        return back @ self.state[row, vehicle] + [position, 0, 0]

    def restarts(self, follower):
        events = self.study.source.spec.events or []
        return [x.start for x in events if x.kind == "restart" and x.follower == follower]

    def arrivals(self, link):
        """For each step, the numbers of the packets that have arrived since the last one."""
        radio, was_lost, numbers = self.study.radio, np.zeros(self.packets.shape[1], bool), []
        delivers = jax.jit(lambda *given: jax.tree.map(jnp.asarray, radio).delivers(*given))
        for number in range(len(self.packets)):
            was_lost, delivered = delivers(was_lost, number)
            numbers += [number] * bool(np.asarray(delivered)[link])
        stamps = self.packets[numbers, link, 0]
        due = np.searchsorted(self.time[self.steps], stamps + float(radio.delay) - 1e-9)
        return [np.array(numbers)[due == step] for step in range(self.steps.size)]

    @functools.cached_property
    def missed(self):
        sensor, spec, times = self.study.sensor, self.study.source.spec, self.time[self.steps]
        luck = jax.vmap(lambda number: jax.tree.map(jnp.asarray, sensor).draws(number))(
            np.arange(times.size)
        )[1]
        missed = np.array(luck < sensor.dropout)
        for event in (each for each in spec.events or [] if each.kind == "sensor_outage"):
            missed[:, event.follower - 1] |= (times >= event.start) & (times < event.end)
        return missed

    @functools.cached_property
    def empty(self):
        sensor, gap = self.study.sensor, np.asarray(self.run.gap)
        seen = np.maximum(self.steps - round(float(sensor.delay) / self.study.run.output_step), 0)
        return ~self.missed & (gap[seen] > (1e5 if sensor.range is None else float(sensor.range)))

    def inputs(self, follower, step):
        row, is_empty = self.steps[step], self.empty[step, follower - 1]
        own, reading = self.state[row, follower], self.reading[row, follower - 1]
        is_read = not (is_empty or self.missed[step, follower - 1])
        position, early = self.errors(self.time[row], follower)
        measured = self.time[row] + early, own + [position, 0, 0]
        return *measured, self.mode[row], reading if is_read else [np.nan] * 2, is_empty


@pytest.fixture(scope="session")
def strict_compiler():
    def run(folder, *arguments):
        done = subprocess.run([*STRICT, *arguments], cwd=folder, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, ""), done.stderr

    return run


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """From a study to a folder with its code, for which nothing is certified."""

    def write(study, follower=1, is_single=False):
        folder, car = tmp_path_factory.mktemp("controller"), car_of(study, follower, is_single)
        for name, text in c_sources(car, ["A test"], follower == 0).items():
            (folder / name).write_text(text)
        return folder

    return write


@pytest.fixture(scope="session")
def compiled(written, strict_compiler):
    """From a study and a follower, or what `export` wrote to `folder`, to a maker of `Vehicle`s."""

    def make(study, follower, folder=None):
        folder = folder or written(study, follower)
        strict_compiler(folder, "-shared", "-fPIC", "platoon.c", "-lm", "-o", "platoon.so")
        library, header = (
            ctypes.CDLL(str(folder / "platoon.so")),
            (folder / "platoon.h").read_text(),
        )
        sizes = {name: int(n) for name, n in re.findall(r"#define PLATOON_(\w+) (\d+)\s", header)}
        return lambda start=0.0: Vehicle(library, sizes, start)

    return make


@pytest.fixture(scope="session")
def exported_study():
    return as_exported


@pytest.fixture(scope="session")
def record():
    return lambda *given, **named: Recording(as_exported(*given, **named))


@pytest.fixture(scope="session")
def guarded_study():
    return as_exported("guarded", GUARDED)


@pytest.fixture(scope="session")
def guarded(guarded_study):
    return Recording(guarded_study)
