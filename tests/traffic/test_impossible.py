"""Impossible traffic is refused by name, and no proof claims what it does not cover."""

import pytest

import synthesis
from jaxplatoon import InputError, load
from jaxplatoon.study.io.reader import read_study

CUT_IN = {"kind": "cut_in", "start": 5.0, "follower": 2, "gap": 10.0, "speed": 20.0}
LEAVES = {"kind": "cut_out", "start": 1.0, "vehicle": 2}
TRUCK = {"mass": 32e3, "rolling_resistance": 0.006, "max_power": 331.0}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"events": [CUT_IN | {"gap": 26.0}]}, "events.1.gap: .* would overlap vehicle 1"),
        ({"events": [CUT_IN | {"gap": 0.0}]}, "events.1.gap: should be more than 0"),
        ({"events": [CUT_IN | {"follower": 8}]}, "events.1.follower: there is no follower 8"),
        ({"events": [CUT_IN | {"end": 5.0}]}, "events.1.end: must come after"),
        ({"events": [CUT_IN, LEAVES]}, "events.1.follower: vehicle 2 left the lane at 1 s"),
        ({"events": [LEAVES | {"gap": 1.0}]}, "Kind 'cut_out' does not take it"),
        ({"events": [CUT_IN], "sensor.enabled": False}, "events.1: only a human driver"),
        ({"fleet": [{"followers": [2]}, {"followers": [3, 2]}]}, "follower 2 is in fleet.1"),
        ({"fleet": [{"followers": [9]}]}, "fleet.1.followers: there is no follower 9"),
        ({"fleet": [{"followers": [2], "vehicles": TRUCK}]}, "In fleet.1, .* cannot move"),
        ({"fleet": [{"followers": [2], "sensor": {"rate": 5.0}}]}, "followers share sensor.rate"),
        ({"fleet": [{"followers": [2], "platoon": {"headway": -1.0}}]}, "headway: should be at"),
        ({"fleet": [{"followers": [2], "platoon": {"lags": [1.0, 2.0]}}]}, "lags: has 2 entries"),
        ({"fleet": [{"followers": [2], "safety": {}}]}, "In fleet.1, safety: needs a range sensor"),
        ({"fleet": [{"followers": [2], "controller": {"law": "a:B"}}]}, "--plugin"),
        ({"controller": {"law": "idm", "set_speed": 20.0}}, "has no steady gap"),
    ],
)
def test_it_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        load("paper", {"initial": {}, "vehicles.length": 4.0} | changes)


@pytest.mark.parametrize(
    ("changes", "words", "keeps_margin"),
    [
        ({"events": [CUT_IN]}, "cut-ins, cut-outs or obstacles", False),
        ({"events": [{"kind": "restart", "start": 1.0, "follower": 1}]}, "restarts", False),
        ({"controller.set_speed": 30.0, "vehicles.max_jerk": 2.0}, "a limit on jerk", True),
        ({"controller.law": "ovrv"}, "a commercial ACC", True),
    ],
)
def test_a_proof_says_what_it_leaves_out(changes, words, keeps_margin):
    small = {"platoon.followers": 2, "controller": {"law": "acc"}, "leader": {"kind": "cruise"}}
    certificate = synthesis.certify(read_study("guarded", small | changes))
    assert any(words in each for each in certificate.not_covered)
    assert ("collision_freedom" in certificate.proved) == keeps_margin
    assert not certificate.passes(strict=True) and not synthesis.verify(certificate).problems
