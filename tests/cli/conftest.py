import dataclasses
import html
import re
from pathlib import Path

import pytest

from synthesis.cli import run


@dataclasses.dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path, pytestconfig):
    """Runs a command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(pytestconfig.cache.mkdir("jax")))
    monkeypatch.setenv("COLUMNS", "200")

    def invoke(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return invoke


@pytest.fixture(scope="session")
def stored_certificate():
    """The path of the published design's certificate."""
    return Path(__file__).parents[1] / "fixtures" / "format-3" / "certificate.json"


@pytest.fixture(scope="session")
def report_text():
    """The words of a folder's report, from its verdict up to how to make it again."""

    def read(folder):
        page = Path(folder, "report.html").read_text()
        body = page[page.index("<main>") : page.index('<section id="provenance">')]
        opening = re.split('<figure|<table class="heat"', body)[0]
        prose = re.sub(
            r'(?s)<div id="highlights">.*?</div>|<span class="mark".*?</span>', "", opening
        )
        if opening != body and "box bad" not in opening:  # a fault is explained in full
            assert len(re.sub("<[^>]*>", " ", prose).split()) < 120, "the picture comes too late"
        body = re.sub(r'<span class="mark".*?</span>|<[^>]*>', " ", body)
        return " ".join(html.unescape(body).split())

    return read
