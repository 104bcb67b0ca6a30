import json
from pathlib import Path

import pytest

import synthesis
from jaxplatoon.study.io.reader import read_study


@pytest.fixture(scope="session")
def stored_path():
    """The published design's certificate, as format 1 first wrote it. Later releases read it."""
    return Path(__file__).parents[1] / "fixtures" / "format-1" / "certificate.json"


@pytest.fixture
def stored(stored_path):
    return json.loads(stored_path.read_text())


@pytest.fixture
def certify(tmp_path):
    """Certifies one follower by default, and checks that the saved certificate stands."""

    def run(overrides, study="paper"):
        certificate = synthesis.certify(read_study(study, {"platoon.followers": 1} | overrides))
        certificate.save(tmp_path / "certificate.json")
        verification = synthesis.verify(tmp_path / "certificate.json")
        assert verification.problems == {}
        assert verification.certificate == certificate
        return certificate

    return run
