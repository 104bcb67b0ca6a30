"""No option is dropped in silence, and no run passes for better than it was."""

import re
from pathlib import Path

import pytest

from jaxplatoon.study.io.reader import read_study

SHORT = ["--set", "run.duration=40"]


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"noise.state": [1.0] * 3}, "noise.state has no effect, since noise.enabled is false."),
        ({"controller.kp": 0.3}, "controller.kp has no effect, since the law 'sum' does not"),
        ({"vary": {"controller.kp": {"uniform": [0.1, 0.3]}}}, "controller.kp has no effect"),
        ({"radio.burst": 2.0}, "radio.burst has no effect, since radio.loss is 0."),
    ],
)
def test_a_key_with_no_effect_is_warned_of(changes, warning):
    assert warning in " ".join(read_study("paper", changes).warnings)
    assert not read_study("paper", {"controller.law": "ploeg", "controller.kp": 0.3}).warnings


def test_a_design_brings_its_law(tmp_path):
    (tmp_path / "d.toml").write_text('extends = "paper"\ncontroller = { law = "ploeg", kp = -1.0 }')
    controller = read_study("ramp", design=tmp_path / "d.toml").spec.controller
    assert (controller.law, controller.kp) == ("ploeg", -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slope", "headline"),
    [(20, "Stable, but its own run collides"), (1.3, "Certified, but its attack exceeds")],
)
def test_a_fast_attack_qualifies_the_verdict(cli, slope, headline):
    changes = ["--set", "platoon.followers=2", "--set", f"attacks.1.slope={slope}"]
    result = cli("certify", "ramp", "--strict", *changes)
    assert result.out.startswith(headline) and result.status == ("collides" in headline)


def test_gaps_that_the_topology_makes_uneven_are_pointed_out(cli):
    leader = 'leader={kind="trace",time=[0,5],speed=[20,25]}'
    assert "mean" in cli("simulate", "--set", "platoon.predecessors=2", "--set", leader).out


@pytest.mark.parametrize(
    ("settings", "concern"),
    [
        (["radio.rate=2", "run.duration=600"], "the safety filter had to act"),
        (["attacks=[]", "radio.loss=0.6", "radio.burst=30"], "the monitor raised a false alarm"),
        (['leader={kind="brake",deceleration=8.0}', "safety.enabled=false"], "at over 5 m/s²"),
    ],
)
def test_a_strained_run_gets_no_green_tick(cli, settings, concern):
    given = [word for each in settings for word in ("--set", each)]
    result = cli("simulate", "guarded", *SHORT, *given, "--out", "out")
    assert re.match(f"No collision, but .*{concern}", result.out)
    assert 'id="verdict" class="box caution"' in Path("out/report.html").read_text()
