"""jaxplatoon and its peers, side by side."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxplatoon
from scripts.benchmarks.accuracy import (
    ACCURACY,
    TOLERANCES,
    error_of,
    reference_of,
    require_agreement,
    with_extrema_of_the_motion,
)
from scripts.benchmarks.timing import print_heading, print_row, timed, timed_in_turn
from scripts.benchmarks.workloads import MOST_NOISY, NOISY, drawing, metrics_of, workload
from scripts.peers import plain, sumo
from scripts.peers.numba_rk4 import numba_metrics
from scripts.peers.workload import Constants, Members, plain_arrays

Solve = Callable[[Constants, Members, Any], Any]


def _diffrax(constants: Constants) -> Solve:
    solve = jax.jit(functools.partial(plain.diffrax_metrics, constants))
    return lambda _, members, tolerance: solve(members, tolerance)


@dataclasses.dataclass(frozen=True)
class Peer:
    """`settings` run from the cheapest. A slow peer runs only `most` members, and is scaled up."""

    name: str
    solve: Solve
    settings: Sequence[Any]
    most: int


def _peers(kind: str, constants: Constants) -> list[Peer]:
    noisy = kind in NOISY
    peers = [
        Peer(
            "Numba RK4, steps per output",
            numba_metrics,
            range(5, 41, 5) if noisy else range(1, 41),
            MOST_NOISY if noisy else 4096,
        ),
        Peer("diffrax Tsit5, tolerance", _diffrax(constants), TOLERANCES, 16 if noisy else 128),
        Peer("NumPy RK4, step", plain.numpy_metrics, [0.005], 1),
        Peer("SciPy solve_ivp, tolerance", plain.scipy_metrics, TOLERANCES[::2], 1),
    ]
    return peers[:2] if kind in ("varied", "offgrid") else peers


def _cheapest(peer: Peer, constants: Constants, members: Members, reference: np.ndarray) -> Any:
    for setting in peer.settings:
        if error_of(peer.solve(constants, members, setting), reference) <= ACCURACY:
            return setting
    raise SystemExit(f"{peer.name}: no setting agrees with the reference.")


def _compilation(peer: Peer, constants: Constants, members: Members) -> float:
    """Of one member. Numba compiles once in a process, so later sections show about none."""
    run = functools.partial(peer.solve, constants, members.first(1), peer.settings[0])
    return timed_in_turn([run], patience=0.1)[0].compilation


def against_peers(kind: str, sizes: list[int], numba_alone: bool) -> None:
    """Settings are the cheapest that suit 128 members. Numba, the close rival, takes turns.

    Every solver runs on the same noise. Ours draws it within the step. The peers read a table,
    and are charged the time that NumPy takes to fill one.
    """
    largest = workload(kind, max(sizes))
    constants, members = plain_arrays(largest, 128)
    peers = _peers(kind, constants)[: 1 if numba_alone else None]
    compilations = [_compilation(peer, constants, members) for peer in peers[:2]] + ["", ""]
    reference = reference_of(constants, members)
    of_the_motion = with_extrema_of_the_motion(constants, members, reference)
    settings = [_cheapest(peer, constants, members.first(peer.most), reference) for peer in peers]
    print_heading("Batch", "Solver", "Error", "Compile (s)", "Run (ms)", "Draws (ms)", "Times ours")

    def run_of(index: int, count: int) -> Callable[[], Any]:
        own = members.first(count) if count <= 128 else plain_arrays(largest, count)[1]
        return functools.partial(peers[index].solve, constants, own, settings[index])

    time_slow_peer = functools.cache(lambda index, count: timed(run_of(index, count)))
    for size in sizes:
        batch = largest if size == max(sizes) else workload(kind, size)
        counts = [min(batch.size, peer.most) for peer in peers]
        calls = [functools.partial(each, batch) for each in (metrics_of, jaxplatoon.simulate)]
        shares = {"counter": size, "numpy": counts[0]} if kind in NOISY else {}
        draws = [drawing(kind, count, generator) for generator, count in shares.items()]
        ours, whole, numba, *drawn = timed_in_turn([*calls, run_of(0, counts[0]), *draws])
        slow = [time_slow_peer(index, counts[index]) for index in range(1, len(peers))]
        error = error_of(ours.result[:128], of_the_motion)
        require_agreement("jaxplatoon", error)
        own, table = [x.seconds / n for x, n in zip(drawn, shares.values(), strict=True)] or (0, 0)
        rows = [
            (
                f"jaxplatoon ({whole.result.backend})",
                error,
                ours.compilation,
                ours.seconds / size,
                own,
            ),
            ("with every metric", "", whole.compilation, whole.seconds / size, own),
        ]
        for k, (peer, run) in enumerate(zip(peers, [numba, *slow], strict=True)):
            error, name = error_of(run.result[:128], reference), f"{peer.name} {settings[k]:.2g}"
            rows.append((name, error, compilations[k], run.seconds / counts[k], table))
        for *cells, each, draw in rows:
            ratio = (each + draw) / sum(rows[0][-2:])
            print_row(size, *cells, 1e3 * each * size, 1e3 * draw * size, ratio)


def against_sumo() -> None:
    print_heading(
        "Leader", "Largest speed difference (m/s)", "SUMO at 0.01 s (ms)", "Ours (ms)", "Times ours"
    )
    for manoeuvre in ("sine", "brake"):
        study = jaxplatoon.load("paper", sumo.study_overrides(manoeuvre))
        ours = timed(lambda study=study: jaxplatoon.simulate(study).trajectory.state[..., 1])
        theirs = timed(functools.partial(sumo.simulate_sumo, manoeuvre))
        difference = float(np.abs(ours.result - theirs.result[1]).max())
        if difference > 0.1:
            raise SystemExit(f"SUMO's speeds differ from ours by {difference:.2g} m/s.")
        print_row(
            manoeuvre,
            difference,
            1e3 * theirs.seconds,
            1e3 * ours.seconds,
            theirs.seconds / ours.seconds,
        )


def single_precision() -> None:
    print_heading("Workload", "Largest relative error of a metric", "Median")
    for kind in ("plain", "varied", "noise"):
        batch = jax.device_get(workload(kind, 32))
        double = np.asarray(metrics_of(batch))
        with jax.enable_x64(False):
            errors = np.abs(np.asarray(metrics_of(batch)) / double - 1)
        print_row(kind, float(errors.max()), float(np.median(errors)))
