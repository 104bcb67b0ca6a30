"""Times jaxplatoon beside its peers, after checking that they all agree.

    scripts/test --version   # installs the peers, once
    .venv/bin/python -m scripts.benchmark [SECTION ...]

Run it with nothing else running. It prints Markdown, which `docs/benchmarks.md` sums up.
"""

import argparse
import functools
import platform

from jaxplatoon.cores import available_cores

SECTIONS = (
    "peers",
    "noise",
    "offgrid",
    "varied",
    "real-world",
    "guarded",
    "traffic",
    "gradient",
    "packet-gradient",
    "usual",
    "matmul",
    "growth",
    "sweep",
    "cold",
    "sumo",
    "float32",
    "hostile",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 128, 4096])
    parser.add_argument("--numba", action="store_true", help="leave out the slower peers")
    parser.add_argument("--baseline", help="another checkout, for `cold` to time beside this one")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")

    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", available_cores())
    from scripts.benchmarks import (
        arithmetic,
        commands,
        comparisons,
        gradients,
        growth,
        hostile,
        packets,
        traffic,
    )

    print(f"{platform.machine()}, {available_cores()} cores, JAX {jax.__version__}")
    against_peers = functools.partial(
        comparisons.against_peers, sizes=arguments.batches, numba_alone=arguments.numba
    )
    sections = {
        "peers": lambda: against_peers("plain"),
        "noise": lambda: against_peers("noise"),
        "offgrid": lambda: against_peers("offgrid"),
        "varied": lambda: against_peers("varied"),
        "real-world": lambda: packets.sweeps("real-world", arguments.batches),
        "guarded": lambda: packets.sweeps("guarded", arguments.batches),
        "traffic": traffic.steps,
        "packet-gradient": lambda: packets.gradients(arguments.batches),
        "gradient": lambda: gradients.gradients(arguments.batches),
        "usual": gradients.at_usual_tolerance,
        "matmul": arithmetic.shares,
        "growth": growth.growth,
        "sweep": commands.further_samples,
        "cold": lambda: commands.from_cold(arguments.baseline),
        "sumo": comparisons.against_sumo,
        "float32": comparisons.single_precision,
        "hostile": hostile.run,
    }
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        sections[name]()


if __name__ == "__main__":
    main()
