"""Studies that load, but that a verb must refuse by the key at fault."""

import pytest

import jaxplatoon
import synthesis
from jaxplatoon import InputError
from jaxplatoon.study.io.reader import as_document, read_study
from synthesis.exporting.sampling import sampled
from synthesis.identification.settings import split_settings


def test_gains_that_one_mode_leaves_out():
    modes = as_document(read_study("paper").spec)["observer"]["modes"]
    del modes[1]["Lx"]
    with pytest.raises(InputError, match="leaves out the observer's gains"):
        jaxplatoon.simulate(jaxplatoon.load("paper", {"observer.modes": modes}))


def test_a_leader_that_starts_backwards_has_no_certificate():
    leader = {"kind": "trace", "time": [0, 1], "speed": [-1, 0]}
    with pytest.raises(InputError, match="^leader.speed"):
        synthesis.certify(read_study("paper", {"leader": leader}))


def test_a_radio_that_is_too_fast_for_exported_code():
    with pytest.raises(InputError, match="^radio.rate"):
        sampled(read_study("paper", {"radio.rate": 2e4, "run.duration": 1.0}), 1, False)


def test_settings_of_a_log_that_are_no_table():
    with pytest.raises(InputError, match="^log: should be a table"):
        split_settings({"log": 5})
