"""Draws the README's figure: python scripts/draw_readme_figure.py DESIGN.toml docs/tracking.png"""

import sys

import jax

import jaxplatoon
from jaxplatoon.plot import drawing

jax.config.update("jax_enable_x64", True)
design, picture = sys.argv[1:]
studies = {
    "No defence": jaxplatoon.load("low-frequency", {"controller.defence": "none"}),
    "Published design": jaxplatoon.load("low-frequency"),
    "Tuned design": jaxplatoon.load("low-frequency", design=design),
}
figure, (axes,) = drawing.stacked_figure(["Largest tracking error (mixed units)"])
figure.set_size_inches(8, 3.2)
for (label, study), colour in zip(
    studies.items(), (drawing.VERMILION, drawing.BLACK, drawing.BLUE), strict=True
):
    run = jaxplatoon.simulate(study).trajectory
    axes.semilogy(run.time, run.tracking_error.max(axis=1), color=colour, linewidth=1, label=label)
axes.set_ylim(bottom=5e-3)
drawing.add_legend(figure, axes)
figure.savefig(picture, dpi=110)
