"""On the simulator's recorded inputs, the C gives the simulator's outputs."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxplatoon

TOLERANCE = 1e-9


def sent_by(recording, vehicle, number):
    """Its packets, if it runs no law that has words. A packet that is not due is None."""
    rows = recording.packet_rows
    return [vehicle.send(recording.time[row], recording.stamped(row, number)) for row in rows]


def replay(recording, vehicle, follower, sent, wild):
    """Its outputs and its packets. `sent` gives the words of each sender, and when it sends."""
    links, outputs, packets = recording.links(follower), [], []
    arrivals, senders = [recording.arrivals(x) for x in links], recording.study.graph.senders[links]
    for place, sender in enumerate(senders):
        vehicle.expect(place, recording.stamped(0, sender))
    rows, restarts = list(recording.packet_rows), sorted(recording.restarts(follower))

    def restart_by(time):
        while restarts and restarts[0] <= time + 1e-9:
            vehicle.restart(restarts[0] + recording.errors(restarts.pop(0), follower)[1])

    for step, row in enumerate(recording.steps):
        time, *inputs = recording.inputs(follower, step)
        for place, (link, sender) in enumerate(zip(links, senders, strict=True)):
            for number in arrivals[place][step]:
                if (honest := sent[sender][number]) is not None:
                    recorded = recording.packets[number, link]
                    packet = [honest[0], *recorded[1:], *honest[recorded.size :]]
                    packet[recorded.size] += recorded[3] - honest[3]  # so is the command false
                    restart_by(recorded[0] + float(recording.study.radio.delay))
                    assert vehicle.receive(time, packet, place)
        restart_by(recording.time[row])
        while rows and rows[0] <= row:
            packets.append(
                vehicle.send(recording.time[rows[0]], recording.stamped(rows.pop(0), follower))
            )
        outputs.append(vehicle.step(time + wild.get(step, 0.0), *inputs))
    return outputs, packets


def assert_agrees(recording, compiled, *followers, wild=None):
    """A follower that is not listed sends no words of its law.

    At the steps in `wild`, the clock is misread by so many seconds, which must leave no trace.
    """
    sent, count = {}, recording.study.graph.followers
    for follower in followers:
        make = compiled(recording.study, follower)
        sent = {number: sent_by(recording, make(), number) for number in range(count)} | sent
        outputs, sent[follower] = replay(recording, make(), follower, sent, wild or {})
        for name in ("command", "alarm", "intervening", "on_sensor"):
            expected = np.asarray(getattr(recording.run, name), float)[recording.steps]
            difference = abs([getattr(each, name) for each in outputs] - expected[:, follower - 1])
            assert difference.max() <= TOLERANCE, (
                follower,
                name,
                (difference > TOLERANCE).argmax(),
            )
    return outputs


def test_the_guarded_run_uses_every_part(guarded):
    run = guarded.run
    assert np.any(run.alarm, axis=0)[1:].all() and not np.all(run.alarm[-100:, 1])
    assert np.any(run.intervening) and abs(run.estimate[:, 0]).max() > 3
    assert np.min(run.command) == -8 and guarded.state[:, 1:, 1].min() == 0


def test_guarded_commands(guarded, compiled):
    assert_agrees(guarded, compiled, 1, 2, 3)


def random_study(seed):
    """A law, a radio and a sensor with faults, traffic and an attack. The seed picks each."""
    random = np.random.default_rng(seed)

    def near(low, high):
        return round(random.uniform(low, high), 3) + 1e-4  # off every grid

    law, message = [("sum", None), ("ploeg", None), ("sum", "cam"), ("acc", None), ("sum", "bsm"),
                    ("ovrv", None), ("idm", None), ("sum", None)][seed % 8]  # fmt: skip
    outage, blind = near(3, 8), near(8, 12)
    events = [
        {"kind": "sensor_outage", "follower": 2, "start": blind, "end": blind + near(0.2, 2)},
        {"kind": "cut_in", "follower": 1, "start": near(13, 14), "end": near(18, 20)}
        | {"gap": near(10, 14), "speed": near(19, 21)},
        {"kind": "cut_out", "vehicle": 0, "start": near(26, 28)},
        {"kind": "restart", "follower": 1, "start": near(4, 11)},
        {"kind": "restart", "follower": 2, "start": blind + 0.1},
        {"kind": "restart", "follower": 2, "start": near(21, 25)},
    ]
    drift = {"position_error": near(0, 1.5), "clock_error": near(0, 0.02)} if seed % 2 == 0 else {}
    return {
        "platoon.followers": 2,
        "controller": {"law": law, "set_speed": near(23, 28)},
        "leader": {"kind": "trace", "time": [0, *(3 * k + near(1, 3) for k in range(11))]}
        | {"speed": [20, *(near(18, 22) for _ in range(11))]},
        "attacks": [{"kind": "ramp", "slope": near(-2, 2), "start": near(1, 9), "links": [[2, 1]]}
                    | {"insider": bool(seed % 3 == 1)}],
        "vehicles": {"actuator_delay": near(0, 0.3), "gain": near(0.9, 1.1)},
        "vehicles.max_jerk": near(2, 9),
        "uncertainty": {"gain": near(0, 0.05), "delay": near(0, 0.05), "disturbance": near(0, 0.3)},
        "radio": {"loss": near(0, 0.3), "burst": near(1.5, 3), "delay": near(0, 0.2)}
        | {"message": message, "outages": [{"start": outage, "end": outage + near(0.5, 3)}]}
        | drift,
        "sensor": {"dropout": near(0, 0.2), "range": near(60, 150)},
        "monitor.enabled": seed % 8 != 7,
        "events": events,
        "run": {"duration": 32.0, "output_step": 0.05, "seed": seed},
    }  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_studies_with_faults(record, compiled, seed):
    settings = {
        f"{table}.{key}": value
        for table, keys in random_study(seed).items()
        if isinstance(keys, dict) and table != "leader"
        for key, value in keys.items()
    }
    whole = {
        k: x for k, x in random_study(seed).items() if not isinstance(x, dict) or k == "leader"
    }
    recording = record("guarded", whole | settings)
    assert recording.missed.any() and recording.empty.any()
    assert_agrees(recording, compiled, 1, 2, wild={} if seed % 2 == 0 else {41: 3600, 300: -7.3})


@pytest.mark.parametrize("start", [24.0, 24.07])
def test_a_restart_under_attack_and_in_a_hard_stop(record, compiled, start):
    """The filter is acting then, and no longer knows the commands that are under way."""
    events = [{"kind": "restart", "follower": 1, "start": x} for x in (start - 15, start)]
    changes = {"platoon.followers": 1, "vehicles.actuator_delay": 0.22, "events": events}
    changes |= {"attacks": [{"kind": "ramp", "slope": 3.0, "insider": True}]}
    changes |= {"radio.loss": 0.3, "monitor.enabled": False}
    changes |= {"leader": {"kind": "brake", "start": 23.0, "deceleration": 8.0, "speed_drop": 20.0}}
    recording = record("guarded", changes | {"run": {"duration": 28.0, "output_step": 0.05}})
    assert recording.run.intervening[round(start / 0.05) - 1].all()
    assert_agrees(recording, compiled, 1)


class Smooth(jaxplatoon.AbstractLaw):
    """A network behind a low-pass filter, whose state it sends."""

    mlp: eqx.nn.MLP = eqx.field(
        default_factory=lambda: eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    )

    def initial_memory(self):
        return jnp.zeros(())

    def command(self, seen):
        errors = seen.received[-1] - seen.own - jnp.eye(3)[0] * seen.platoon.headway * seen.own[1]
        wanted = errors @ jnp.array([0.4, 0.9, 0.3]) + 0.1 * self.mlp(errors)
        return seen.memory + 0.1 * seen.words[-1, 0], 5 * (wanted - seen.memory)

    def words(self, memory, own, platoon):
        return memory[None]


@pytest.mark.slow
def test_a_user_s_own_law_estimator_and_detector(record, compiled):
    parts = {"controller.law": "test_against_simulator:Smooth"}
    parts |= {"observer": {"model": "parts:Doubter"}, "monitor.model": "parts:Timer"}
    parts |= {"monitor.parameters.patience": 5.01, "attacks": []}
    run = {"platoon.followers": 2, "run.duration": 10.0, "run.output_step": 0.05}
    plugins = [Path(__file__).parents[1] / "fixtures/parts.py", Smooth]
    recording = record("guarded", parts | run, plugins=plugins)
    assert 0 < np.mean(recording.run.alarm) < 1
    assert_agrees(recording, compiled, 1, 2)


def dense_observer():
    """Four auxiliary states and two outputs. It need not be a good observer to be the same one."""
    random = np.random.default_rng(0)
    shapes = {"B": (4, 3), "C": (2, 4), "Lz": (4, 2), "Ly": (2, 2), "Lx": (3, 2)}
    return [
        {name: 0.3 * random.normal(size=shape) for name, shape in shapes.items()}
        | {"A": 0.3 * random.normal(size=(4, 4)) - np.eye(4)}
        for _ in range(3)
    ]


SEVERAL_LINKS = {
    "platoon.followers": 3,
    "platoon.predecessors": 3,
    "leader": {"kind": "sine", "amplitude": 2.0, "omega": 0.8},
    "attacks": [{"kind": "sine", "amplitude": 2.0, "omega": 0.5, "links": [[3, 1]]}],
    "sensor.rate": 10.0,
    "radio": {"rate": 25.0, "delay": 0.07, "loss": 0.3},
    "run": {"duration": 10.0, "output_step": 0.02},
}


def test_a_dense_observer_on_several_links_with_a_fast_radio(record, compiled):
    modes = [{name: each.tolist() for name, each in mode.items()} for mode in dense_observer()]
    observer = {"modes": modes, "cycle": [1, 3, 2], "dwells": [0.3, 0.35, 0.4, 0.4, 0.3, 0.35]}
    overrides = {"observer": observer, "noise": {}, "vehicles.max_speed": 21.0, "radio.delay": 0.0}
    recording = record("paper", SEVERAL_LINKS | overrides)
    outputs = assert_agrees(recording, compiled, 3)
    estimates = np.asarray(recording.run.estimate)[recording.steps][:, recording.links(3)]
    assert abs(estimates).max() > 0.01
    assert abs([np.array(each.estimate) for each in outputs] - estimates).max() <= TOLERANCE
    # Nothing is added to this link, so it shows what follower 2 sent.
    sender, link = compiled(recording.study, 2)(), recording.links(3)[0]
    sent = np.array(sent_by(recording, sender, 2))[:, :-2]
    assert abs(sent - recording.packets[:, link]).max() <= TOLERANCE


def test_the_mean_law_with_msr(record, compiled):
    overrides = {"controller.law": "mean", "controller.defence": "msr"}
    recording = record("paper", SEVERAL_LINKS | overrides)
    assert_agrees(recording, compiled, 1, 3)


def closed_loop(study, compiled, reference):
    """The gaps of a platoon of exported controllers, on vehicles that are stepped exactly.

    The links are ideal but for their sampling, and carry the reference run's attack.
    """
    count, period = study.graph.followers, study.sensor.period
    makers = [compiled(study, follower) for follower in range(1, count + 1)]
    vehicles = [make() for make in (makers[0], *makers)]
    states, injected = np.asarray(reference.state), np.asarray(reference.injected)
    times, modes, lags = map(np.asarray, (reference.time, reference.mode, study.platoon.lags))
    rates = [np.diag([1, 1, 1 / lag], 1) - np.diag([0, 0, 1 / lag, 0]) for lag in lags]
    transitions, state, gaps = [expm(period * rate)[:3] for rate in rates], states[0].copy(), []
    for row, (time, mode) in enumerate(zip(times, modes, strict=True)):
        state[0], commands = states[row, 0], []
        gaps.append(state[:-1, 0] - state[1:, 0])
        for k, vehicle in enumerate(vehicles[1:]):
            if (packet := vehicles[k].send(time, state[k])) is not None:
                assert vehicle.receive(time, packet + np.pad(injected[row, k], (1, 2)))
            reading = gaps[-1][k], state[k, 1]
            commands.append(vehicle.step(time, state[k + 1], mode, reading).command)
        state[1:] = np.column_stack([state[1:], commands]) @ transitions[mode - 1].T
    return np.array(gaps)


def test_a_platoon_of_them_moves_as_the_simulator_s(compiled, exported_study):
    """The study as exported holds each command, as the code does. The paper's does not."""
    short = {"platoon.followers": 3, "run.output_step": 0.05}
    continuous = jaxplatoon.simulate(jaxplatoon.load("ramp", short)).trajectory
    study = exported_study("ramp", short)
    gaps, sampled = closed_loop(study, compiled, continuous), jaxplatoon.simulate(study).trajectory
    distances = [abs(gaps - np.asarray(run.gap)).max() for run in (sampled, continuous)]
    print("from the sampled and the continuous loop:", distances, "m; moves by", np.ptp(gaps))
    assert distances[0] < 1e-6 < distances[1] < 0.05 * np.ptp(gaps)
