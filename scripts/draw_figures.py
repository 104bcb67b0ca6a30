"""Draws the manual's pictures into docs/figures. It runs the tutorial, which takes two minutes.

.venv/bin/python -m scripts.draw_figures
"""

import base64
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
from matplotlib.figure import Figure

import jaxplatoon
from jaxplatoon.plot import drawing

DOCS = Path(__file__).parents[1] / "docs"
REPORTS = {"identify": "vehicle", "tune": "tuned", "standards": "sheet"}
LIE = {
    "platoon": {"followers": 1, "lags": [0.3, 0.5, 0.7], "headway": 1.2, "cruise_speed": 25.0},
    "leader": {"kind": "brake", "start": 25.0, "deceleration": 6.0, "speed_drop": 25.0},
    "attacks": [{"kind": "ramp", "slope": 1.0, "start": 5.0, "insider": True}],
    "run.duration": 40.0,
}


def save(figure: Figure, name: str) -> None:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(DOCS / "figures" / f"{name}.svg", metadata={"Date": None, "Creator": None})


def lie_figure() -> Figure:
    figure, (axes,) = drawing.stacked_figure(["Gap (m)"], height=1.9, legend_rows=1)
    guards = {
        "Attack observer alone": {"monitor.enabled": False, "safety.enabled": False},
        "With the safety filter": {"monitor.enabled": False},
        "With the monitor and the filter": {},
    }
    colours = drawing.VERMILION, drawing.GREEN, drawing.BLUE
    for (label, changes), colour, dash in zip(
        guards.items(), colours, (":", "--", "-"), strict=True
    ):
        run = jaxplatoon.simulate(jaxplatoon.load("guarded", LIE | changes)).trajectory
        assert run is not None
        time, gap = np.asarray(run.time), np.asarray(run.gap[:, 0])
        before = np.minimum.accumulate(gap) > 0
        axes.plot(time[before], gap[before], dash, color=colour, linewidth=1.8, label=label)
        if not before.all():
            axes.plot(time[before][-1], 0, "x", color=colour, ms=10, mew=2.5, clip_on=False)
    for time, words in ((5, "The sender starts to lie"), (25, "It brakes hard")):
        axes.axvline(time, color=drawing.GREY, linewidth=0.8)
        axes.text(time + 0.3, 64, words, fontsize=9)
    axes.set(xlim=(0, 40), ylim=(0, 70))
    drawing.add_legend(figure, axes)
    return figure


def example_figure(text: str) -> Figure:
    rows = re.findall(r"(\d+) s: gap +([\d.]+) m, speed +([\d.]+)", text)
    time, *signals = np.array(rows, float).T
    figure, panels = drawing.stacked_figure(["Gap (m)", "Speed (m/s)"], height=1.1, legend_rows=0)
    for axes, values in zip(panels, signals, strict=True):
        axes.plot(time, values, ".-")
    return figure


def draw_tutorial(folder: Path) -> None:
    blocks = re.findall(r"(?ms)^```bash\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", "-euc", "\n".join(blocks)]
    subprocess.run(script, cwd=folder, env=os.environ | {"PATH": path}, check=True)
    for name, out in REPORTS.items():
        first = re.findall(r'svg\+xml;base64,([^"]*)', (folder / out / "report.html").read_text())[
            0
        ]
        (DOCS / "figures" / f"{name}.svg").write_bytes(base64.b64decode(first))
    save(example_figure((folder / "example.txt").read_text()), "export")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save(lie_figure(), "lie")
    with tempfile.TemporaryDirectory() as scratch:
        draw_tutorial(Path(scratch))
