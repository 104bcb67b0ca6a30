"""The pass or fail sheet."""

from typing import Any

from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.events import StandardsSpec
from jaxplatoon.wording import counted
from synthesis.report.core.page import (
    Block,
    Cell,
    Code,
    Highlight,
    Notice,
    Page,
    Picture,
    Section,
    Table,
    Verdict,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.core.scenario import link_words, platoon_heading, platoon_rows
from synthesis.report.standards.figures import envelope_figure, run_figure
from synthesis.standards.requirements import LIMITED
from synthesis.standards.scenarios import OURS
from synthesis.standards.suite import Standards, failure_words

MOST_DRAWN = 6
"""Failed scenarios. Each further one has its row, and its command in the scorecard."""
NO_CONFORMITY = (
    "The scenarios are after ISO 15622, UN R157 and Euro NCAP, on the study's model of the "
    "vehicle. This is no test of conformity."
)
_CREDIT = (
    "The values of UN R157 follow asam-oss/OSC-ALKS-scenarios, and those of Euro NCAP follow "
    "vectorgrp/OSC-NCAP-scenarios. Those of ISO 15622 are as they are commonly quoted. "
    "The [standards] table changes each limit."
)


def standards_page(
    study: Source, result: Standards, replays: dict[str, str], origin: Provenance
) -> Page:
    spec, failures = result.bed.spec, result.failures()
    limits, rows = spec.standards or StandardsSpec(), list(result.rows())
    caption = "The runs that are held to the limits on comfort, against those limits."
    failed = list(dict.fromkeys(row["scenario"] for row in failures))
    shown = failed[:MOST_DRAWN] or [next(x.title for x in result.scenarios if x.source == OURS)]
    left_out = ["The groups of [[fleet]]."] * bool(study.spec.fleet)
    sources = dict.fromkeys(each.source for each in result.scenarios)
    return Page(
        kind="Standards",
        name=study.name,
        heading=platoon_heading(study.spec),
        verdict=Verdict("bad" if failures else "good", result.headline, [NO_CONFORMITY]),
        notices=[Notice("Every follower has the study's own vehicle and law. Left out:", left_out)],
        highlights=[
            Highlight("Scenarios", str(len(result.scenarios))),
            Highlight("Requirements met", f"{len(rows) - len(failures)} of {len(rows)}"),
            Highlight("Minimum gap", _minimum_gap(rows), "m"),
        ],
        lead=[Picture(envelope_figure(result, limits), caption), totals_table(result)],
        sections=[
            Section("Failures", [rows_table(failures)] if failures else []),
            *(
                Section(title, _run_blocks(result, title, limits, replays[title]))
                for title in shown
            ),
        ],
        folded=[
            *(Section(f"Every requirement: {x}", [rows_table(_of(x, rows))]) for x in sources),
            Section(
                "What was run",
                [Table(["", ""], [*platoon_rows(spec), ("Links", link_words(spec))]), _CREDIT],
            ),
        ],
        provenance=origin,
    )


def _of(source: str, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row for row in rows if row["scenario"].startswith(f"{source}:")]


def _minimum_gap(rows: list[dict[str, Any]]) -> float:
    return min(row["value"] for row in rows if row["requirement"] == "no collision")


def _run_blocks(result: Standards, title: str, limits: StandardsSpec, replay: str) -> list[Block]:
    with_comfort = LIMITED[0] in result.scenarios[result.number_of(title)].requirements
    figure = run_figure(result.trajectory(title), limits, with_comfort)
    caption = "A mean is drawn at the end of its window. This command replays the run:"
    return [Picture(figure, caption), Code(replay)]


def rows_table(rows: list[dict[str, Any]]) -> Table:
    def verdict(passed: bool) -> Cell:
        return Cell("Pass", "good") if passed else Cell("Fail", "bad")

    keys = "scenario", "requirement", "value", "limit", "unit"
    cells = [[*(row[key] for key in keys), verdict(row["passed"])] for row in rows]
    return Table([*(key.capitalize() for key in keys), "Verdict"], cells)


def totals_table(result: Standards) -> Table:
    rows, table = list(result.rows()), []
    for source in dict.fromkeys(each.source for each in result.scenarios):
        own = _of(source, rows)
        failed = sum(not row["passed"] for row in own)
        gap = _minimum_gap(own)
        verdict = Cell(f"{failed} fail", "bad") if failed else Cell("Pass", "good")
        table.append((source, len({row["scenario"] for row in own}), len(own), gap, verdict))
    return Table(["After", "Scenarios", "Requirements", "Minimum gap (m)", "Verdict"], table)


def failures_notice(result: Standards) -> Notice:
    points = [failure_words(row) for row in result.failures()]
    more = [f"The report has {counted(len(points) - 10, 'more failure')}."] * (len(points) > 10)
    return Notice("These fail:", points[:10] + more, "bad")
