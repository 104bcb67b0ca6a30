"""Packets on a drive cycle: an honest but stale packet must not be read as an attack."""

import jax
import numpy as np
import pytest

import jaxplatoon
from tests.rollout import physical
from tests.rollout.irregular import irregular_tables

LIMITS = {"max_acceleration": 3.0, "max_braking": 8.0, "reversing": False}
# Limits that never bind, so that both kinds of vehicle share one compiled program.
NO_LIMITS = LIMITS | {"max_acceleration": 1e3, "max_braking": 1e3}


def made_up_cycle():
    """Ten minutes from rest, with hard starts and full stops, sampled each second as US06 is."""
    corners = [0, 5, 13, 40, 52, 60, 68, 95, 200, 215, 330, 350, 470, 484, 500, 507, 580, 592, 600]
    speeds = [0, 0, 26, 31, 0, 0, 22, 35, 28, 36, 33, 20, 34, 0, 0, 24, 27, 0, 0]
    time = np.arange(601.0)
    speed = np.interp(time, corners, speeds) * (1 + 0.02 * np.sin(0.9 * time))
    return {"kind": "trace", "time": time.tolist(), "speed": speed.tolist()}


@pytest.fixture(params=["made up", "US06"])
def leader(request, shared):
    if request.param == "made up":
        return made_up_cycle()
    return {"kind": "trace", "file": str(shared("data/fastsim-us06.csv"))}


@pytest.fixture(params=[LIMITS, NO_LIMITS], ids=["limited", "unlimited"])
def drive(request, leader):
    def run(seed=0, **radio):
        overrides = {"leader": leader, "vehicles": request.param}
        overrides |= {"radio": {"rate": 10.0, "delay": 0.1} | radio}
        overrides |= {"run": {"output_step": 0.1, "seed": seed}}
        rollout = jaxplatoon.simulate(jaxplatoon.load("paper", overrides))
        assert rollout.ok
        return jax.device_get(rollout)

    return run


def test_delay_alone_raises_no_estimate(drive):
    rollout = drive()
    assert rollout.trajectory.deviation[-1, -1, 0] > 10_000
    assert abs(rollout.trajectory.estimated).max() < 1e-6
    assert rollout.metrics.min_gap > 0


def test_a_tenth_of_the_packets_lost_raises_a_small_estimate(drive):
    assert 1e-4 < drive(loss=0.1).metrics.rms_estimation_error < 0.1


def test_the_estimate_and_the_gaps_recover_after_an_outage(drive):
    calm = drive().trajectory
    # Both cycles change their acceleration within these two seconds.
    cut = drive(outages=[{"start": 12.0, "end": 14.0}]).trajectory
    assert abs(cut.estimated[cut.time < 12]).max() < 1e-6
    assert abs(cut.estimate).max() > 0.1
    # The observer's stated decay, 0.29 a second, leaves 0.3% after 20 s.
    assert abs(cut.estimated[cut.time > 34]).max() < 0.003 * abs(cut.estimated).max()
    assert abs(cut.estimated[cut.time > 74]).max() < 1e-6
    assert abs(cut.gap - calm.gap)[cut.time > 60].max() < 1e-3


def test_an_outage_touches_only_its_links_and_those_behind():
    overrides = {"leader": made_up_cycle(), "vehicles": LIMITS, "run": {"output_step": 0.1}}
    calm, cut = (
        jaxplatoon.simulate(jaxplatoon.load("paper", overrides | {"radio.outages": each}))
        for each in ([], [{"links": [[3, 2]], "start": 12.0, "end": 14.0}])
    )
    raised = abs(cut.trajectory.estimated).max(axis=(0, 2)) > 1e-6
    moved = abs(cut.trajectory.gap - calm.trajectory.gap).max(axis=0) > 1e-6
    assert raised.tolist() == [False, False, True, False, False, False, False]
    assert moved.tolist() == [False, False, True, True, True, True, True]


def test_packets_converge_to_the_continuous_link_as_their_period_shrinks():
    tables = irregular_tables()
    tables["attacks"] = [tables["attacks"][0] | {"end": 100.0}]
    continuous, errors = physical.integrate(tables), []
    for rate in (100.0, 1000.0):
        ours = jaxplatoon.simulate(jaxplatoon.load("paper", tables | {"radio.rate": rate}))
        names = ("state", "estimate")
        errors.append([abs(getattr(ours.trajectory, n) - continuous[n]).max() for n in names])
    coarse, fine = np.array(errors)
    assert (fine < coarse / 5).all() and (fine < 0.01).all()
