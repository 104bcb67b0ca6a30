"""No packet and no input gives a command that is not finite and within its limits."""

import numpy as np
import pytest

WILD = [np.nan, np.inf, -np.inf, 1e308, -1e308, 1e14, -1e14, 1e5, 5e-324]
GAP = 5 + 0.9 * 25


@pytest.fixture(scope="module")
def guarded_vehicle(guarded_study, compiled):
    return compiled(guarded_study, 1)


@pytest.fixture(scope="module", params=["guarded", "bare", "unstable observer"])
def vehicle(request, guarded_study, guarded_vehicle, compiled, exported_study):
    changes = {"monitor.enabled": False, "safety.enabled": False}
    if request.param == "unstable observer":
        changes |= {f"observer.modes.{mode}.Ly": [-40.0] * 3 for mode in (1, 2)}
    if request.param == "guarded":
        return guarded_vehicle
    return compiled(exported_study(guarded_study, changes), 1)


def cruising(time):
    return time, (25 * time, 25, 0), 1, (GAP, 25)


def honest_packets(sender, count):
    return [sender.send(time, (25 * time + GAP + 4.5, 25, 0)) for time in 0.1 * np.arange(count)]


def test_any_packets_give_a_command_within_the_limits(vehicle):
    random, honest = np.random.default_rng(0), honest_packets(vehicle(), 1100)
    follower, commands, taken = vehicle(), [], 0
    for step in range(2000):
        # Lost, repeated, late, out of order and early; and then damaged.
        for number in step // 2 + random.choice([0, 0, 0, -1, -3, -50, 9], random.integers(3)):
            packet = honest[number].copy()
            if random.random() < 0.3:
                packet[random.integers(packet.size)] = random.choice(WILD)
            taken += follower.receive(0.05 * step, packet)
        commands.append(follower.step(*cruising(0.05 * step)).command)
    assert 300 < taken < 1000 and np.isfinite(commands).all()
    assert min(commands) == -8 and max(commands) <= 3


def test_damaged_on_board_inputs_brake_and_leave_no_trace(guarded_vehicle):
    honest, follower = honest_packets(guarded_vehicle(), 100), guarded_vehicle()
    for step in range(200):
        time, own, mode, reading = cruising(0.05 * step)
        follower.receive(time, honest[step // 2])
        values = [time, *own, *reading]
        if step % 5 == 4 and step < 150:
            values[step // 5 % 6] = WILD[step // 30]
        is_damaged = not np.all(np.abs(values[:4]) < 1e300)  # a wild reading is only a missed one
        outputs = follower.step(values[0], values[1:4], mode - 7 * (step % 2), values[4:])
        assert (outputs.fault, outputs.alarm) == (is_damaged, 0)
        if is_damaged or np.all(np.abs(values) < 1e300):
            assert outputs.command == pytest.approx(-8 * is_damaged, abs=1e-9)


def test_a_rejected_packet_is_the_same_as_a_lost_one(guarded_vehicle):
    honest = honest_packets(guarded_vehicle(), 200)
    for number, packet in enumerate(honest):
        packet[1] += 0.02 * number
    quiet, pestered = guarded_vehicle(), guarded_vehicle()
    for number, packet in enumerate(honest[:-1]):
        time = 0.1 * number
        entry = np.arange(packet.size)
        rejected = [packet + 3.0 * (entry == 0), packet - 3.0 * (entry == 0)]
        rejected += [np.where(entry == k, x, packet) for k, x in ((1, np.nan), (6, np.inf))]
        assert not any(pestered.receive(time, each) for each in rejected)
        assert not pestered.receive(time, packet, link=1)
        if number % 3:
            assert quiet.receive(time, packet) and pestered.receive(time, packet)
            assert not any(pestered.receive(time, each) for each in (packet, honest[number - 1]))
        for now in (time, time + 0.05):
            first, second = (each.step(*cruising(now)) for each in (quiet, pestered))
            assert first.command == second.command and not first.fault
    assert first.estimate[0][0] == pytest.approx(0.02 * number, rel=0.2)


def test_late_packets_still_reach_the_observer(guarded_vehicle):
    honest = honest_packets(guarded_vehicle(), 100)
    prompt, late = guarded_vehicle(), guarded_vehicle()
    for packet in honest:
        packet[1] += 3.0
        for follower, time in ((prompt, packet[0]), (late, packet[0] + 1.5)):
            assert follower.receive(time, packet)
    estimates = [each.step(*cruising(11.4)).estimate[0][0] for each in (prompt, late)]
    assert estimates[0] == estimates[1] == pytest.approx(3.0, abs=0.3)
    assert not guarded_vehicle().receive(2.2, honest[0])


def test_a_clock_that_starts_late_or_leaps(guarded_vehicle):
    start = 1.4e9  # GPS time
    sender, follower = guarded_vehicle(start), guarded_vehicle(start)
    for elapsed in 0.05 * np.arange(200):
        _, own, mode, reading = cruising(elapsed)
        packet = sender.send(start + elapsed, (own[0] + GAP + 4.5, 25, 0))
        assert packet is None or follower.receive(start + elapsed, packet)
        outputs = follower.step(start + elapsed, own, mode, reading)
        assert abs(outputs.command) < 1e-3 and not outputs.alarm
    # Catching up on every packet of such a leap would take hours.
    assert sender.send(9e11, own) is None and sender.send(9e11 + 0.1, own) is not None
    for elapsed in 10 + 0.05 * np.arange(60):
        outputs = follower.step(9e11 + elapsed, *cruising(elapsed)[1:])
        assert not outputs.fault and (outputs.alarm or abs(outputs.command) < 0.01)
    assert outputs.alarm
