"""Designs near the published one, and ways to look at certificates."""

import jax
import numpy as np
import pytest

import jaxplatoon
from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.rules import rules_of

STRING_CLAIMS = {"frozen_string_stability", "string_stability", "residual_gain", "spacing_bound"}
NO_OBSERVER = {"controller.defence": "none"}
"""Leaves only the claims about the controller, which are quick to settle."""


def with_status(certificate, status):
    """Among the claims of the paper's theorems. Those of later formats have tests of their own."""
    return {name for name in rules_of(1) if certificate.claims[name].status == status}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def published_modes():
    return [mode.model_dump() for mode in read_study("paper").spec.observer.modes]


def full_matrix_modes(modes=None):
    """A diagonal observer, by default the published one, with its auxiliary states mixed."""
    mix = np.array([[1, 0.3, 0], [0, 1, 0.2], [0.1, 0, 1]])
    left, right = dict.fromkeys(("A", "B", "Lz"), mix), dict.fromkeys("AC", np.linalg.inv(mix))

    def mixed(name, diagonal):
        matrix = left.get(name, np.eye(3)) @ np.diag(diagonal) @ right.get(name, np.eye(3))
        return matrix.round(4).tolist()

    modes = modes or published_modes()
    return [{name: mixed(name, mode[name]) for name in mode} for mode in modes]


def replay(certificate, name, folder):
    path = folder / f"{name}.toml"
    path.write_text(certificate.counterexamples()[name])
    return jax.device_get(jaxplatoon.simulate(jaxplatoon.load(path)).trajectory)


def l2_ratios(trajectory):
    """Each follower's acceleration over its predecessor's."""
    energy = np.sum(trajectory.deviation[:-1, :, 2] ** 2, axis=0)
    return np.sqrt(energy[1:] / energy[:-1])


def growth(signal):
    """The peak of the whole run over the peak of its first fifth."""
    size = np.nan_to_num(abs(signal), nan=np.inf)
    return size.max() / size[: len(size) // 5].max()
