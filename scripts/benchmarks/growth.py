"""How time, compilation and memory grow. Each case runs in a process of its own."""

import json
import re
import subprocess
import sys
from pathlib import Path

from scripts.benchmarks.timing import print_heading, print_row, timed

CASES = [
    (7, 160, 16, "ideal"),
    (70, 160, 16, "ideal"),
    (1000, 160, 16, "ideal"),
    (7, 160, 128, "radio"),
    (70, 160, 128, "radio"),
    (7, 1600, 128, "radio"),
    (7, 160, 1280, "radio"),
]
RADIO = {"radio": {"delay": 0.1, "loss": 0.1}, "vehicles.max_braking": 8.0}


def _measure(followers: int, duration: int, size: int, links: str) -> list[float]:
    import jax
    import numpy as np

    import jaxplatoon

    jax.config.update("jax_enable_x64", True)
    changes = {"platoon.followers": followers, "run.duration": duration}
    study = jaxplatoon.load("benchmark", changes | (RADIO if links == "radio" else {}))
    batch = jaxplatoon.vary(study, lambda s: s.attacks[0].amplitude, np.linspace(5, 30, size))
    run = timed(lambda: jaxplatoon.simulate(batch))
    if not run.result.ok.all():
        raise SystemExit("A run did not finish.")
    return [run.compilation, 1e3 * run.seconds, _peak_megabytes()]


def _peak_megabytes() -> float:
    """Linux only. `getrusage` would give the parent's peak, which a child inherits."""
    kibibytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kibibytes) * 1024 / 1e6


def growth() -> None:
    print_heading(
        "Followers", "Duration (s)", "Batch", "Links", "Compile (s)", "Run (ms)", "Peak memory (MB)"
    )
    for case in CASES:
        command = [sys.executable, "-m", __name__, json.dumps(case)]
        print_row(
            *case, *json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        )


if __name__ == "__main__":
    print(json.dumps(_measure(*json.loads(sys.argv[1]))))
