"""A design's shortest headway, beside that of Ploeg's CACC on the same platoon."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxplatoon.plot import drawing
from jaxplatoon.study.schema.tables import StudySpec
from synthesis.certificates.search import response, studied
from synthesis.certificates.search.response import Delays, Transfer
from synthesis.report.core.page import Picture, Section, Table

SHOWN = (0.02, 20.0)
"""The frequencies that are drawn, in rad/s."""
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": drawing.BLUE, "linestyle": "-"},
    {"color": drawing.ORANGE, "linestyle": "--"},
    {"color": drawing.VERMILION, "linestyle": ":"},
)


@dataclasses.dataclass(frozen=True)
class Candidate:
    """`responses` has one for each mode, and for each lag and packet age that counts."""

    words: str
    responses: list[Transfer]
    shortest: float

    def gain(self, headway: float) -> Float[np.ndarray, " frequency"]:
        """The greatest at each frequency. It is NaN if any of the loops is unstable."""
        gains = np.max([each.gain(headway) for each in self.responses], axis=0)
        return gains if all(each.is_stable(headway) for each in self.responses) else gains * np.nan


@dataclasses.dataclass(frozen=True)
class HeadwayComparison:
    """`candidates` has the tuned design first."""

    headway: float
    candidates: dict[str, Candidate]

    @staticmethod
    def of(spec: StudySpec) -> "HeadwayComparison":
        own, ploeg = (studied.Responses(spec, law, points=3) for law in ("paper", "ploeg"))
        kinds = {
            "tuned": ("Tuned, robust", own),
            "ploeg_nominal": (
                "Ploeg, nominal lags",
                lambda at: response.transfers(spec, "ploeg", Delays.of(spec), at),
            ),
            "ploeg": ("Ploeg, robust", ploeg),
        }
        candidates = {
            name: Candidate(words, at(response.FREQUENCIES), response.shortest_for(at))
            for name, (words, at) in kinds.items()
        }
        return HeadwayComparison(spec.platoon.headway, candidates)

    def record(self) -> dict[str, float]:
        return {name: each.shortest for name, each in self.candidates.items()}


def headway_table(comparison: HeadwayComparison) -> Table:
    headway = comparison.headway
    rows = [
        (each.words, each.shortest, max(float(each.gain(headway).max()), 1.0))
        for each in comparison.candidates.values()
    ]
    return Table(["Law", "Shortest time gap (s)", f"Frozen gain at {headway:g} s"], rows)


def headway_section(comparison: HeadwayComparison, spec: StudySpec) -> Section:
    words = (
        f"The design is tuned at {comparison.headway:g} s. These values come from a sweep over "
        "frequency; the certificate proves the tuned design's. Ploeg's CACC has "
        f"kp = {spec.controller.kp:g} and kd = {spec.controller.kd:g}. In the robust case, a law "
        "meets "
        "each vehicle's own lag and every packet age. At the nominal lags, all vehicles are alike "
        "and the ages are averaged."
    )
    caption = (
        "Left: the greatest gain from a vehicle to its follower, with each law's gains held as "
        "the time gap changes. A dot marks where it falls to 1. Right: that gain by frequency."
    )
    picture = Picture(headway_figure(comparison), caption)
    return Section("The shortest time gap", [words, headway_table(comparison), picture])


def headway_figure(comparison: HeadwayComparison) -> Figure:
    figure, (by_headway, by_frequency) = drawing.new_figure(1, 2, height=3.2)
    own, candidates = comparison.headway, comparison.candidates.values()
    longest = max([own, *(each.shortest for each in candidates if math.isfinite(each.shortest))])
    for each, style in zip(candidates, _STYLES, strict=True):
        headways = np.linspace(0.6 * own, 1.1 * longest, 60)
        if math.isfinite(each.shortest):
            headways = np.sort(np.append(headways, max(each.shortest, headways[0])))
            by_headway.plot(each.shortest, 1.0, "o", color=style["color"], zorder=4)
        peaks = [each.gain(headway).max() for headway in headways]
        by_headway.plot(headways, peaks, label=each.words, **style)
        _draw_response(by_frequency, each.gain(own), style)
    by_headway.set_xlabel("Time gap (s)", fontsize=9.5)
    by_headway.set_ylabel("Frozen gain", fontsize=9.5)
    by_headway.set_ylim(0.95, min(by_headway.get_ylim()[1], 2.0))
    by_frequency.axhline(1.0, color=drawing.GREY, linewidth=0.8)
    by_frequency.set_xlabel("Frequency (rad/s)", fontsize=9.5)
    by_frequency.set_ylabel(f"Gain at a time gap of {own:g} s", fontsize=9.5)
    drawing.add_legend(figure, by_headway)
    return figure


def _draw_response(axes: Axes, gain: Float[np.ndarray, " frequency"], style: dict) -> None:
    shown = slice(*np.searchsorted(response.FREQUENCIES, SHOWN))
    axes.semilogx(response.FREQUENCIES[shown], gain[shown], **style)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xmargin(0)
