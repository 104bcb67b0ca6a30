"""Runs the tuning scripts, and every `python` and `bash` block of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "XLA_FLAGS": ""}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("scripts/tune_*.py")), ids=lambda path: path.name
)
def test_script(script, tmp_path):
    run([sys.executable, script], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path):
    """The blocks of a page build on each other: its shell runs first, then its Python."""
    blocks = BLOCK.findall(page.read_text("utf-8"))
    for language, program in (("bash", ["bash", "-euc"]), ("python", [sys.executable, "-c"])):
        if code := "\n".join(text for name, text in blocks if name == language):
            run([*program, code], tmp_path)
