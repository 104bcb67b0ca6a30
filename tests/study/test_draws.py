"""Seeded schedules, noise and losses have the statistics that their keys state."""

import numpy as np
import pytest

from jaxplatoon.study.build import draws
from jaxplatoon.study.io.reader import read_study


def spec_of(overrides, duration=600):
    return read_study("paper", {"run.duration": duration, **overrides}).spec


@pytest.mark.parametrize(("average", "chatter"), [(2.0, 1), (0.7, 2.5), (5.0, 6)])
def test_random_schedules_obey_assumption_2(average, chatter):
    dwell = {"average": average, "chatter": chatter}
    spec = spec_of({"switching.dwell": dwell, "switching.per_vehicle": True}, 200)
    all_times, all_modes = draws.powertrain_switches(spec)
    assert len(set(all_times[:, 0])) == spec.platoon.followers
    for times, modes in zip(all_times, all_modes, strict=True):
        first, last = np.triu_indices(times.size)
        assert (last - first + 1 <= chatter + (times[last] - times[first]) / average).all()
        assert times[-1] >= 200 and (times < 200).sum() > 0.5 * 200 / average
        assert set(modes) == {0, 1, 2} and np.diff(modes).all()


def test_a_cycle_switches_when_its_dwells_say():
    spec = spec_of({"switching.cycle": [3, 1], "switching.dwell": [0.1, 0.7]})
    times, modes = draws.powertrain_switches(spec)
    assert (times[:4].tolist(), modes[:4].tolist()) == ([0.1, 0.8, 0.9, 1.6], [2, 0, 2, 0])
    assert times[-1] >= 600


def test_random_dwells_come_from_the_set_of_their_place():
    sets = [[0.3, 0.4], [0.15, 0.5, 0.55]]
    spec = spec_of({"observer.dwells": "random", "observer.dwell_sets": sets})
    times, modes = draws.auxiliary_switches(spec)
    dwells = np.diff(times, prepend=0).round(8)
    assert [sorted(set(dwells[modes[:-1] == place])) for place in (0, 1)] == sets
    assert times[-1] >= 600


@pytest.mark.parametrize(("correlation_time", "expected"), [(0.05, np.exp(-0.4)), (0, 0)])
def test_noise_is_stationary_with_the_stated_memory(correlation_time, expected):
    noise = draws.unit_noise(spec_of({"noise.correlation_time": correlation_time}, 200))
    channels = noise.reshape(len(noise), -1)
    assert channels.mean() == pytest.approx(0, abs=0.02)
    assert channels.std(axis=0) == pytest.approx(1, abs=0.06)
    assert (channels[1:] * channels[:-1]).mean() == pytest.approx(expected, abs=0.02)
    assert abs(np.corrcoef(channels.T) - np.eye(42)).max() < 0.08


@pytest.mark.parametrize(("burst", "expected"), [({}, 1 / 0.8), ({"burst": 5}, 5)])
def test_the_loss_rate_and_the_burst_length(burst, expected):
    spec = spec_of({"radio": {"loss": 0.2, **burst}})
    lost = ~draws.deliveries(spec, spec.radio)
    assert lost.mean() == pytest.approx(0.2, abs=0.02)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(expected, rel=0.08)


def test_an_outage_loses_just_its_own_packets():
    spec = spec_of({"radio.outages": [{"links": [[3, 2]], "start": 0.3, "end": 0.6}]}, 1)
    assert np.argwhere(~draws.deliveries(spec, spec.radio)).tolist() == [[3, 2], [4, 2], [5, 2]]


def test_the_seed_alone_decides_a_draw():
    def times(overrides):
        return draws.auxiliary_switches(spec_of({"observer.dwells": "random", **overrides}))[0]

    assert np.array_equal(times({}), times({"radio.loss": 0.5, "switching.dwell.average": 1}))
    assert not np.array_equal(times({}), times({"run.seed": 1}))


@pytest.mark.parametrize(("loss", "burst"), [(0.2, 5), (0.45, 1), (0.4, 1.3), (0.5, 2), (0, 3)])
def test_bursts_are_the_chain_taken_a_packet_at_a_time(loss, burst):
    spec = spec_of({"radio": {"loss": loss, "burst": burst}}, 60)
    lost = ~draws.deliveries(spec, spec.radio)
    uniform = draws.generator(spec.run.seed, draws.Stream.LOSS).random(lost.shape)
    chances = np.where(lost[:-1], 1 - 1 / burst, loss / (1 - loss) / burst)
    assert np.array_equal(lost, uniform < np.vstack([np.full(lost.shape[1], loss), chances]))
