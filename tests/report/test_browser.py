"""A report as a reader's browser shows it."""

import dataclasses
import shutil

import pytest

from jaxplatoon.study.io.reader import read_study
from synthesis.certificates.caveats import caveats_of
from synthesis.outcome import Findings, run_study
from synthesis.report.core.html import write_page
from synthesis.report.core.page import Cell, Code, Notice, Section, Table
from synthesis.report.core.provenance import provenance
from synthesis.report.simulate.page import simulation_page

NAME = """<img src=x onerror="document.title='ran'"></pre><script>document.title='ran'</script>"""
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


def test_a_report_works_offline_puts_the_verdict_first_and_keeps_names_as_text(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    source = read_study("ramp", {"run.duration": 20, "run.output_step": 0.1})
    source = dataclasses.replace(source, name=NAME, notes=(NAME,))
    outcome, trajectory = run_study(source)
    findings, caveats = Findings.of(trajectory), caveats_of(source.spec)
    page = simulation_page(outcome, findings, caveats, provenance(NAME, source))
    blocks = [NAME, Code(NAME), Notice(NAME, [NAME]), Table([NAME], [[Cell(NAME, "bad")]], NAME)]
    page = dataclasses.replace(page, sections=[*page.sections, Section(NAME, blocks)])
    write_page(tmp_path / "report.html", page)

    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium, args=OFFLINE).new_page()
        requests, messages = [], []
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: messages.append(message.text))
        tab.goto((tmp_path / "report.html").as_uri())

        assert [url for url in requests if not url.startswith("data:")] == [tab.url]
        assert not messages
        assert tab.title() == f"Simulation: {NAME}"
        assert tab.inner_text("body").count(NAME) == 12
        assert tab.locator("script").count() == 0
        assert "No collision" in tab.locator("main > *").first.inner_text()
        assert tab.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True] * 4
        assert tab.locator(".platoon-player .film > g").count() == 150
        tab.set_viewport_size({"width": 400, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= 400
        assert tab.pdf().startswith(b"%PDF")
