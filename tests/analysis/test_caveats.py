import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.assumptions import stray_dwells, unbounded_rates
from synthesis.certificates.caveats import caveats_of

SINE = {"kind": "sine", "amplitude": 2.0, "omega": 0.3, "start": 1.0}
RAMP = {"kind": "ramp", "slope": 1.0, "start": 1.0}
CONSTANT = {"kind": "constant", "state": [1.0, 0.0, 0.0], "start": 1.0}
RECORDED = {"kind": "recorded", "time": [0.0, 1.0, 2.0], "start": 1.0}
INJECTIONS = [
    *(
        attack | change
        for attack in (SINE, RAMP, CONSTANT)
        for change in (
            {},
            {"onset": "cubic"},
            {"onset": "cubic", "rise": 20.0},
            {"rise": 0.0},
            {"rise": 0.0, "start": 0.0},
            {"rise": 0.0, "start": 9.0},
            {"end": 4.0},
            {"end": 9.0},
        )
    ),
    CONSTANT | {"kind": "step"},
    CONSTANT | {"kind": "step", "start": 0.0},
    CONSTANT | {"kind": "random", "start": 0.0},
    *(
        RECORDED | {"columns": {"speed": values}} | change
        for values in ([0.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 1.0, 1.0])
        for change in ({}, {"end": 4.0})
    ),
]


@pytest.mark.parametrize("attack", INJECTIONS, ids=str)
def test_an_attack_is_flagged_exactly_when_its_signal_jumps(attack):
    source = read_study("paper", {"attacks": [attack], "run.duration": 5.0})
    study = jax.tree.map(jnp.asarray, build(source))
    signal = jax.vmap(study.injection)(np.linspace(0, 5, 5001))
    jumps = abs(np.diff(signal, axis=0)).max() > 0.1
    assert bool(unbounded_rates(source.spec)) == jumps


@pytest.mark.parametrize(
    "attack", [{"kind": "freeze"}, {"kind": "replay", "delay": 1.0}, {"kind": "scale"}]
)
def test_a_forgery_is_flagged_by_its_number(attack):
    (reason,) = unbounded_rates(read_study("paper", {"attacks": [SINE, attack]}).spec)
    assert reason.startswith(f"Attack 2 ({attack['kind']})")


def test_a_dwell_is_held_against_the_set_of_its_own_place():
    sets = {"observer.dwell_sets": [[0.3], [0.4]], "observer.dwells": [0.3, 0.4, 0.4, 0.4]}
    assert stray_dwells(read_study("paper", sets).spec) == [
        "Entry 3 of observer.dwells is 0.4 s, and its set is {0.3} s."
    ]
    assert not stray_dwells(read_study("paper", sets | {"controller.defence": "none"}).spec)
    assert not stray_dwells(read_study("paper", sets | {"observer.dwells": "random"}).spec)


def test_what_several_studies_share_is_said_once():
    limited = read_study("paper", {"vehicles.max_braking": 8.0}).spec
    options = caveats_of(read_study("paper").spec, limited, limited).options
    assert options == ["limits on acceleration or braking"]
