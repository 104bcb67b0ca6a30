from pathlib import Path

import numpy as np
import pytest

from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.checker.certificate import read_certificate
from synthesis.report.certify.bounds import Bounds
from synthesis.report.certify.effects import probe, pushing_attack
from synthesis.report.certify.evidence import Evidence, monodromy_eigenvalues

STORED = Path(__file__).parents[1] / "fixtures" / "format-1" / "certificate.json"


@pytest.fixture
def certificate():
    return read_certificate(STORED)[0]


def test_the_published_design_has_the_published_radii_and_headway(certificate):
    evidence = Evidence.of(certificate)
    radii = np.sort(evidence.spectral_radii)
    assert radii.size == 9
    assert radii[[0, -1]] == pytest.approx([0.5328, 0.7882], abs=5e-5)
    assert evidence.headways.least_at_own["paper"] == pytest.approx(0.84187, abs=1e-5)
    assert [mode.is_stable and mode.gain.max() <= 1 for mode in evidence.responses] == [True] * 3


def test_an_observer_that_overflows_has_no_eigenvalues_to_draw():
    spec = read_study("paper", {"observer.modes.1.Ly": [-5000.0] * 3}).spec
    assert monodromy_eigenvalues(spec) == []


def test_the_probe_presses_on_the_bounds_and_stays_inside_them(certificate):
    effects, bounds = probe(certificate), Bounds.of(certificate)
    assert bounds.estimation_error / 2 < effects.estimation_error.max() < bounds.estimation_error
    assert bounds.gap_loss / 10 < effects.gap_loss.max() < bounds.gap_loss


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"observer.modes.1.A": [[-1.0, 0.2, 0.0], [0.0, -1.3, 0.0], [0.1, 0.0, -1.6]]},
        {"observer.dwell_sets": [[0.3, 0.37], [0.45]], "observer.dwells": "random"},
    ],
)
def test_the_probe_has_unit_rate(overrides):
    attack = pushing_attack(read_study("paper", overrides).spec)
    samples = np.array(list(attack["columns"].values()))
    assert samples.shape[0] == 6 and not samples[:, 0].any()
    rates = np.linalg.norm(np.diff(samples), axis=0) / np.diff(attack["time"])
    np.testing.assert_allclose(rates, 1, rtol=1e-6)
