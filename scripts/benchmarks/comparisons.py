"""jaxplatoon and its peers, side by side."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxplatoon
from jaxplatoon.rollout.integrators.selection import choose
from scripts.benchmarks.accuracy import (
    ACCURACY,
    TOLERANCES,
    error_of,
    reference_of,
    require_agreement,
    with_extrema_of_the_motion,
)
from scripts.benchmarks.timing import print_heading, print_row, timed, timed_in_turn
from scripts.benchmarks.workloads import NOISY, drawing, metrics_of, workload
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
            4096,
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


def against_peers(kind: str, sizes: list[int]) -> None:
    """Settings are the cheapest that suit 128 members. Numba, the close rival, takes turns.

    Every solver is given the same random numbers, and is charged the time of drawing them.
    """
    largest = workload(kind, max(sizes))
    constants, members = plain_arrays(largest, 128)
    peers = _peers(kind, constants)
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
        draws = [drawing(kind, batch.size)] if kind in NOISY else []
        ours, whole, numba, *drawn = timed_in_turn([*calls, run_of(0, counts[0]), *draws])
        slow = [time_slow_peer(index, counts[index]) for index in range(1, len(peers))]
        error = error_of(ours.result[:128], of_the_motion)
        require_agreement("jaxplatoon", error)
        method = choose(batch, "auto")[0].integrator.name
        rows = [
            (f"jaxplatoon ({method})", error, ours.compilation, ours.seconds / batch.size),
            ("with every metric", "", whole.compilation, whole.seconds / batch.size),
        ]
        for k, (peer, run) in enumerate(zip(peers, [numba, *slow], strict=True)):
            error, name = error_of(run.result[:128], reference), f"{peer.name} {settings[k]:.2g}"
            rows.append((name, error, compilations[k], run.seconds / counts[k]))
        draw = sum(each.seconds for each in drawn) / batch.size
        for *cells, each in rows:
            ratio = (each + draw) / (rows[0][-1] + draw)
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
