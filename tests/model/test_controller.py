import dataclasses

import equinox as eqx
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.model.controller import LinkFeedback

GAINS = np.array([0.5, 1.0, 0.5])


def msr_commands(heard):
    """Three followers at equilibrium, who hear one, two and three vehicles."""
    study = jaxplatoon.load("msr-comparison", {"platoon.followers": 3, "controller.defence": "msr"})
    still, mode = np.zeros((3, 3)), np.array([[0.0, 1.0, 0.0]])
    view = jaxplatoon.View(
        still, still, heard, np.zeros(6), mode, np.zeros(3), study.platoon, study.graph
    )
    return eqx.filter_jit(study.controller)(view)[0].tolist()


def test_msr_drops_the_largest_deviation_unless_it_is_the_only_one():
    heard = np.array([[9, 0, 0], [1, 1, 0], [0, 0, -2], [1, 0, 0], [0, -5, 0], [0, 2, 2]], float)
    kept = np.array([heard[0], heard[1], (heard[3] + heard[5]) / 2])
    assert msr_commands(heard) == pytest.approx(kept @ GAINS)


def test_msr_drops_only_one_of_equal_deviations():
    assert msr_commands(np.ones((6, 3))) == pytest.approx([GAINS.sum()] * 3)


def test_a_subclass_of_the_papers_law_is_not_taken_for_linear():
    class Squared(LinkFeedback):
        def __call__(self, view):
            command, memory_rate = super().__call__(view)
            return command * abs(command), memory_rate

    study = jaxplatoon.load()
    assert study.is_linear
    squared = Squared(study.controller.gains, "sum")
    assert not dataclasses.replace(study, controller=squared).is_linear
