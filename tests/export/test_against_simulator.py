"""On the simulator's recorded inputs, the C gives the simulator's outputs."""

import numpy as np
import pytest
from scipy.linalg import expm

import jaxplatoon

TOLERANCE = 1e-9


def replay(recording, vehicle, follower):
    links, outputs = recording.links(follower), []
    arrivals = [recording.arrivals(link) for link in links]
    for place, link in enumerate(links):
        vehicle.expect(place, recording.state[0, recording.study.graph.senders[link]])
    for step, row in enumerate(recording.steps):
        for place, arrived in enumerate(arrivals):
            assert all(vehicle.receive(recording.time[row], each, place) for each in arrived[step])
        outputs.append(vehicle.step(*recording.inputs(follower, row)))
    return outputs


def assert_agrees(recording, compiled, follower):
    outputs = replay(recording, compiled(recording.study, follower)(), follower)
    for name in ("command", "alarm", "intervening"):
        expected = np.asarray(getattr(recording.run, name), float)[recording.steps, follower - 1]
        difference = abs([getattr(each, name) for each in outputs] - expected).max()
        print(f"follower {follower}, {name}: {difference:.1e}")
        assert difference <= TOLERANCE
    return outputs


def test_the_guarded_run_uses_every_part(guarded):
    run = guarded.run
    assert np.any(run.alarm, axis=0)[1:].all() and not np.all(run.alarm[-100:, 1])
    assert np.any(run.intervening) and abs(run.estimate[:, 0]).max() > 3
    assert np.min(run.command) == -8 and guarded.state[:, 1:, 1].min() == 0


@pytest.mark.parametrize("follower", [1, 2, 3])
def test_guarded_commands(guarded, compiled, follower):
    assert_agrees(guarded, compiled, follower)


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
    sent = [sender.send(recording.time[k], recording.state[k, 2]) for k in recording.packet_rows]
    assert abs(sent - recording.packets[:, link]).max() <= TOLERANCE


def test_the_mean_law_with_msr(record, compiled):
    overrides = {"controller.law": "mean", "controller.defence": "msr"}
    recording = record("paper", SEVERAL_LINKS | overrides)
    for follower in (1, 3):
        assert_agrees(recording, compiled, follower)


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
                assert vehicle.receive(time, packet + np.append(0, injected[row, k]))
            reading = gaps[-1][k], state[k, 1]
            commands.append(vehicle.step(time, state[k + 1], mode, reading).command)
        state[1:] = np.column_stack([state[1:], commands]) @ transitions[mode - 1].T
    return np.array(gaps)


def test_a_platoon_of_them_moves_as_the_simulator_s(compiled):
    """With a filter the model holds each command, as the code does; with none it does not."""
    short = {"platoon.followers": 3, "run.output_step": 0.05}
    sampling = {"sensor.rate": 20.0, "radio.rate": 20.0}
    held = {"safety.margin": 0.5, "vehicles.max_braking": 8.0}
    continuous = jaxplatoon.simulate(jaxplatoon.load("ramp", short)).trajectory
    gaps = closed_loop(jaxplatoon.load("ramp", short | sampling), compiled, continuous)
    sampled = jaxplatoon.simulate(jaxplatoon.load("ramp", short | sampling | held)).trajectory
    distances = [abs(gaps - np.asarray(run.gap)).max() for run in (sampled, continuous)]
    print("from the sampled and the continuous loop:", distances, "m; moves by", np.ptp(gaps))
    assert distances[0] < 1e-6 < distances[1] < 0.05 * np.ptp(gaps)
