"""How often the study that `identify` writes holds the true car.

.venv/bin/python -m scripts.benchmarks.identification [FIRST_SEED] [CARS]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import synthesis
from jaxplatoon.study.io.reader import read_study
from jaxplatoon.study.schema.tables import StudySpec
from scripts.benchmarks.random_cars import GRAVITY, Drive, random_drive


def usage(spec: StudySpec, drive: Drive) -> dict[str, float]:
    """How much of each written range the true car takes. Above 1, it lies outside."""
    car, vehicles, uncertainty = drive.car, spec.vehicles, spec.uncertainty
    assert (
        uncertainty
        and uncertainty.gain
        and uncertainty.delay
        and uncertainty.disturbance
        and vehicles.gain
    )
    actuators, lags = (car.drive, car.brakes), spec.platoon.lags
    gains = [each.gain * (1 + sign * car.heat) for each in actuators for sign in (-1, 1)]
    drag = 0.6 * (vehicles.drag_area or 0) / (vehicles.mass or 1)
    written = drag * drive.speed**2 + GRAVITY * (vehicles.rolling_resistance or 0)
    written *= 1 - (vehicles.load_compensation or 0)
    load = drive.load - written
    pushes = abs(load) + max(x.lag for x in actuators) * abs(np.gradient(load, drive.time))
    shares = {
        "lag": max(abs(car.drive.lag / lags[0] - 1), abs(car.brakes.lag / lags[-1] - 1))
        / uncertainty.lag,
        "delay": max(abs(x.delay - vehicles.actuator_delay) for x in actuators) / uncertainty.delay,
        "gain": max(abs(gain / vehicles.gain - 1) for gain in gains) / uncertainty.gain,
        "disturbance": float(pushes.max()) / uncertainty.disturbance,
    }
    if vehicles.max_braking is not None:
        reached = min(min(gains[2:]) * vehicles.max_braking, car.grip)
        shares["braking"] = vehicles.gain * (1 - uncertainty.gain) * vehicles.max_braking / reached
    return shares


def trial(seed: int, folder: Path) -> tuple["synthesis.Identified", dict[str, float]]:
    """The usage is that of the saved study, and empty if the log is refused."""
    drive = random_drive(seed)
    found = synthesis.identify(drive.write(folder / "drive.csv"))
    if not found.ok:
        return found, {}
    found.save(folder / "study.toml")
    return found, usage(read_study(folder / "study.toml").spec, drive)


def coverage(first_seed: int = 0, cars: int = 100) -> None:
    outcomes = dict.fromkeys(["Held", "Refused", "Missed, with a caution", "Missed in silence"], 0)
    usages: list[dict[str, float]] = []
    cautioned, began = 0, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first_seed, first_seed + cars):
            found, shares = trial(seed, Path(folder))
            missed = {key: round(share, 3) for key, share in shares.items() if share > 1}
            kind = 1 if not found.ok else 0 if not missed else 2 if found.cautions else 3
            outcomes[list(outcomes)[kind]] += 1
            cautioned += kind == 0 and bool(found.cautions)
            usages.append(shares)
            if kind:
                print(
                    f"Seed {seed}: {missed or ''} {' '.join(repr(found).splitlines())}", flush=True
                )
    print("\n| Outcome | Cars |\n|---|---|")
    print("\n".join(f"| {outcome} | {count} |" for outcome, count in outcomes.items()))
    print("\n| Range | Cars | Median share that the truth takes | Largest |\n|---|---|---|---|")
    for key in dict.fromkeys(key for shares in usages for key in shares):
        taken = [shares[key] for shares in usages if key in shares]
        print(f"| {key} | {len(taken)} | {np.median(taken):.3f} | {max(taken):.3f} |")
    seconds = (time.process_time() - began) / cars
    print(f"\n{cautioned} of those held have a caution. A car takes {seconds:.1f} s of CPU time.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("cars", type=int, nargs="?", default=100)
    coverage(**vars(parser.parse_args()))
