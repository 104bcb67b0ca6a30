"""What traffic costs: one step of `highway` and of `mixed`, beside one of `guarded`."""

import functools

import jax
import jax.numpy as jnp

import jaxplatoon
from jaxplatoon.rollout.integrators.selection import choose
from jaxplatoon.rollout.resolution import refined
from scripts.benchmarks.timing import print_heading, print_row, timed_in_turn

PRESETS = ("guarded", "highway", "mixed")
SIZE = 256
ALIKE = {"run.generator": "counter", "run.duration": 240.0, "platoon.followers": 8}


def steps() -> None:
    """Every metric is kept, and each member draws its own numbers within the step."""
    batches = [
        refined(
            jaxplatoon.stack([jaxplatoon.load(name, ALIKE | {"run.seed": k}) for k in range(SIZE)])
        )
        for name in PRESETS
    ]
    counts = [choose(batch, "auto")[0].plan.timeline.nodes.size for batch in batches]
    given = (jax.tree.map(jnp.asarray, batch) for batch in batches)
    runs = timed_in_turn([functools.partial(jaxplatoon.simulate, batch) for batch in given], 10.0)
    costs = [1e9 * run.seconds / (SIZE * count) for run, count in zip(runs, counts, strict=True)]
    print_heading("Preset", "Steps", "Compile (s)", "Run (ms)", "A step (ns)", "Times `guarded`")
    for name, count, run, cost in zip(PRESETS, counts, runs, costs, strict=True):
        if not run.result.ok.all():
            raise SystemExit(f"{name} did not finish, so timing it means nothing.")
        print_row(name, count, run.compilation, 1e3 * run.seconds, cost, cost / costs[0])
