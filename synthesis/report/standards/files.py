"""The files that other programs read: the scorecard, and its form for a CI server."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from jaxplatoon.files import write_text
from jaxplatoon.study.io.reader import as_document
from jaxplatoon.study.io.writer import inline_text, study_text
from jaxplatoon.wording import printable
from synthesis.report.core.commands import command_line, study_arguments
from synthesis.report.core.exports import write_csv
from synthesis.standards.suite import Standards, finding


def write_replays(folder: Path, result: Standards, plugins: Sequence[str]) -> dict[str, str]:
    """Writes the study that every scenario changes. By title, the command that replays each."""
    bed, path = result.bed, folder / "study.toml"
    heading = f"{bed.name}, as `jaxplatoon assess --suite standards` starts each scenario from it."
    write_text(path, study_text(as_document(bed.spec), heading))
    commands = {}
    for each in result.scenarios:
        changes = [f"{key}={inline_text(x)}" for key, x in each.settings(bed.spec).items()]
        arguments = study_arguments(path, changes, plugins=plugins)
        commands[each.title] = command_line("simulate", *arguments)
    return commands


def write_scorecard(path: Path, result: Standards, replays: dict[str, str]) -> None:
    rows = [row | {"replay": replays[row["scenario"]]} for row in result.rows()]
    write_csv(path, list(rows[0]), (row.values() for row in rows))


def write_junit(path: Path, result: Standards, replays: dict[str, str]) -> None:
    """A test suite for each scenario, and a test case for each of its requirements."""
    rows = list(result.rows())

    def counts(rows: list[dict]) -> dict[str, str]:
        failures = sum(not row["passed"] for row in rows)
        return {"tests": str(len(rows)), "failures": str(failures), "errors": "0"}

    root = ElementTree.Element("testsuites", counts(rows), name=printable(result.bed.name))
    for title in replays:
        own = [row for row in rows if row["scenario"] == title]
        suite = ElementTree.SubElement(root, "testsuite", counts(own), name=title)
        for row in own:
            case = ElementTree.SubElement(
                suite, "testcase", classname=title, name=row["requirement"]
            )
            if row["passed"]:
                ElementTree.SubElement(case, "system-out").text = finding(row)
            else:
                failure = ElementTree.SubElement(case, "failure", message=finding(row))
                failure.text = printable(f"To replay it: {replays[title]}")
    ElementTree.indent(root)
    write_text(path, ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n")
