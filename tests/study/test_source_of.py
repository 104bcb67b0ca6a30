"""An edited pytree goes back to the file that describes it, or is refused."""

import equinox as eqx
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.study.load import source_of


@pytest.fixture(scope="module")
def ramp():
    return jaxplatoon.load("ramp")


def test_an_unedited_study_gives_its_own_file(ramp):
    assert source_of(ramp).spec == source_of("ramp").spec == read_study("ramp").spec


def test_edits_to_the_design_reach_the_file(ramp):
    gains = np.arange(1, 10).reshape(3, 3) / 7
    edited = eqx.tree_at(
        lambda study: (study.controller.gains, study.platoon.headway), ramp, (gains, np.array(1.7))
    )
    expected = read_study("ramp", {"controller.gains": gains, "platoon.headway": 1.7})
    assert source_of(edited).spec == expected.spec


def test_edits_to_the_observer_reach_the_file(ramp):
    edited = eqx.tree_at(lambda study: study.observer.auxiliary.A, ramp, replace_fn=lambda A: 2 * A)
    modes = source_of(edited).spec.observer.modes
    assert [mode.A for mode in modes] == [[-2.0, -2.6, -3.2], [-4.0, -2.0, -1.4]]


def test_an_edit_that_is_not_carried_over_is_refused(ramp):
    edited = eqx.tree_at(lambda study: study.attacks[0].slope, ramp, np.array(9.0))
    with pytest.raises(jaxplatoon.InputError, match="study.attacks was changed"):
        source_of(edited)


def test_an_invalid_edit_is_refused_by_its_key(ramp):
    edited = eqx.tree_at(lambda study: study.platoon.lags, ramp, np.array([0.3, -0.5, 0.7]))
    with pytest.raises(jaxplatoon.InputError, match="platoon.lags.2"):
        source_of(edited)
