"""The report of `tradeoff`."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxplatoon.plot import drawing
from jaxplatoon.wording import counted
from synthesis.report.certify import answers
from synthesis.report.core.metrics import MIXED_UNITS
from synthesis.report.core.page import (
    Answer,
    Answers,
    Cell,
    Heading,
    Highlight,
    Notice,
    Page,
    Picture,
    Section,
    Step,
    Table,
    Verdict,
    left_out_words,
)
from synthesis.report.core.provenance import Provenance
from synthesis.report.tune.improvement import Improvement, finite_or_nan
from synthesis.report.tune.summary import tuned_safety
from synthesis.tuning.result import Tuned
from synthesis.tuning.trade_offs import TradeOffs

Row = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Curve:
    """`across` and each of `panels` are columns of `TradeOffs.rows`."""

    title: str
    setting: str
    across: str
    panels: tuple[str, ...]
    caption: str


CURVES = {
    "noise": Curve(
        "Attack error against noise",
        "Noise budget (ratio)",
        "estimation_noise",
        ("attack_error",),
        "The steady-state RMS tracking error under the low-frequency attack, against the RMS "
        "estimation error under noise alone. A budget is a ratio to the reference design's noise. "
        + MIXED_UNITS,
    ),
    "headway": Curve(
        "Time gap against command size",
        "Time gap (s)",
        "headway",
        ("command", "braking_command"),
        "The largest command from the initial offsets, and behind a braking leader. At each "
        "time gap, the controller is tuned for small commands.",
    ),
}
_COLUMNS = {
    "headway": "Time gap (s)",
    "estimation_noise": "Estimation noise (mixed units)",
    "acceleration_noise": "Acceleration noise (m/s²)",
    "attack_error": "Attack error (mixed units)",
    "command": "Command, offsets (m/s²)",
    "braking_command": "Command, braking (m/s²)",
}


def point_name(curve: str, setting: float) -> str:
    """Its folder."""
    return f"{curve}-{float(setting)!r}"


def named_points(result: TradeOffs) -> dict[str, Tuned]:
    """In the order of `TradeOffs.rows`."""
    return {
        point_name(curve, setting): tuned
        for curve, points in (("noise", result.noise), ("headway", result.headway))
        for setting, tuned in points.items()
    }


def trade_off_figures(result: TradeOffs) -> dict[str, Figure]:
    """One for each curve that has points."""
    return {name: _figure(CURVES[name], rows) for name in CURVES if (rows := _rows(result, name))}


def trade_off_page(
    title: str, result: TradeOffs, figures: Mapping[str, Figure], provenance: Provenance
) -> Page:
    points = named_points(result)
    unmet = [f"{name}: {tuned.unmet[0]}" for name, tuned in points.items() if tuned.unmet]
    certified = sum(tuned.certified for tuned in points.values())
    notes = dict.fromkeys(note for tuned in points.values() for note in tuned.notes)
    return Page(
        kind="Trade-offs",
        name=title,
        heading=Heading(f"{counted(len(points), 'tuned design')}, and what each trades away"),
        verdict=_verdict(list(points.values())),
        highlights=[
            Highlight("Designs certified", f"{certified} of {len(points)}"),
            Highlight("Shortest time gap tried", min(row["headway"] for row in result.rows()), "s"),
        ],
        lead=[Picture(figure, CURVES[name].caption) for name, figure in figures.items()],
        notices=[
            Notice("The constraint that binds at each uncertified point:", unmet, "bad"),
            Notice("About some of these tunings:", list(notes), "plain"),
        ],
        sections=[Section(CURVES[name].title, [points_table(result, name)]) for name in figures],
        provenance=provenance,
    )


def _verdict(points: Sequence[Tuned]) -> Verdict:
    certificates = [each.certificate for each in points]
    gaps = dict.fromkeys(gap for each in certificates for gap in each.not_covered)
    assumed = dict.fromkeys(point for each in certificates for point in answers.assumptions(each))
    given = Answers(
        _tally([tuned_safety(each, Improvement.of(each)) for each in points]),
        _tally([answers.string_stability(each) for each in certificates]),
        None,
        list(assumed),
        [Step("Choose a point. Its design.toml and its certificate are in a subfolder.")],
        _tally([answers.stability(each) for each in certificates]),
    )
    details = [left_out_words(list(gaps))] if gaps else []
    total, failed = counted(len(points), "point"), sum(not each.certified for each in points)
    if failed:
        return Verdict("bad", f"Not certified: {failed} of {total}", details, given)
    weakest = max(points, key=lambda each: len(each.certificate.not_covered))
    return Verdict("caution" if gaps else "good", f"{weakest.verdict}: {total}", details, given)


def _tally(found: Sequence[Answer]) -> Answer:
    """One answer for all the points, with the tone of the worst."""
    worst = min(found, key=lambda each: ("bad", "caution", "plain", "good").index(each.tone))
    counts = collections.Counter(each.short for each in found)
    short = "; ".join(f"{words} at {counted(count, 'point')}" for words, count in counts.items())
    is_shared = len({each.reason for each in found}) == 1
    return Answer(worst.tone, short, worst.reason if is_shared else "Each certificate says why.")


def _rows(result: TradeOffs, name: str) -> list[Row]:
    rows = [
        {**row, **{column: finite_or_nan(row[column]) for column in _COLUMNS}}
        for row in result.rows()
        if row["curve"] == name
    ]
    return sorted(rows, key=lambda row: row["setting"])


def points_table(result: TradeOffs, name: str) -> Table:
    curve, points = CURVES[name], named_points(result)
    columns = [each for each in (curve.across, *curve.panels) if each != "headway"]
    columns += ["acceleration_noise"] * (name == "noise")
    rows = []
    for row in _rows(result, name):
        tuned = points[point_name(name, row["setting"])]
        status = Cell("Certified", "good") if tuned.certified else Cell("Not certified", "bad")
        if tuned.certified and tuned.certificate.not_covered:
            status = Cell(tuned.verdict, "caution")
        rows.append((row["setting"], *map(row.get, columns), status))
    return Table([curve.setting, *(_COLUMNS[each] for each in columns), "Verdict"], rows)


def _figure(curve: Curve, rows: Sequence[Row]) -> Figure:
    figure, panels = drawing.new_figure(1, len(curve.panels), height=3.2)
    kinds = {
        True: {"label": "Every claim proved", "color": drawing.BLUE, "marker": "o"},
        False: {
            "label": "Not certified",
            "color": drawing.VERMILION,
            "marker": "X",
            "ls": "",
            "ms": 9,
        },
    }
    for axes, column in zip(panels, curve.panels, strict=True):
        for certified, style in kinds.items():
            kept = [row for row in rows if row["certified"] == certified]
            if kept:
                axes.plot(
                    [row[curve.across] for row in kept], [row[column] for row in kept], **style
                )
        for row in rows if curve.across != "headway" else ():
            place = (row[curve.across], row[column])
            axes.annotate(
                f"Budget {row['setting']:g}", place, (5, 6), textcoords="offset points", size=9
            )
        axes.set_xlabel(_COLUMNS[curve.across], fontsize=9.5)
        axes.set_ylabel(_COLUMNS[column], fontsize=9.5)
        axes.set_xmargin(0.15)
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    drawing.add_legend(figure, panels[0])
    return figure
