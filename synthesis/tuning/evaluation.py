"""Evaluates a design on full-length runs that it was not trained on."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.integrators.selection import Choice, choose
from jaxplatoon.rollout.metrics import BUILT_IN
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.results import Status, Trajectory
from jaxplatoon.rollout.simulate import run_integrator
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source
from jaxplatoon.xla import quick_jit
from synthesis import scenarios
from synthesis.attacks.worst import worst_attack_summary
from synthesis.certificates.search.studied import shortest_headway
from synthesis.tuning.design import Design, with_design

DURATION, LATE, OUTPUT_STEP = 160.0, 30.0, 0.02
BRAKING_DURATION = 40.0
NOISE_SEEDS = 5
HELD_OUT = 24
NAMED_CASES: tuple[str, ...] = ("low_frequency", "ramp", "braking", "drive_cycle")
_LEADER_TIMES = np.arange(0.0, DURATION + 0.25, 0.5)
_IDLE = {"sine": {"amplitude": 0.0, "omega": 0.05}, "ramp": {"slope": 0.0}, "constant": {}}

Metrics = dict[str, Float[Array, " case"]]


def metrics_of(
    run: Trajectory, onset: Float[Array, " case"], end: Float[Array, " case"]
) -> Metrics:
    """A `late_` metric is the steady state: from 30 s on, or half of a run under 45 s."""
    time = run.time[..., None]
    whole = time <= end[:, None, None] + 1e-9
    late = whole & (time >= jnp.where(end < 1.5 * LATE, end / 2, LATE)[:, None, None])

    def rms(squares: Array, mask: Bool[Array, "case time 1"]) -> Float[Array, " case"]:
        return jnp.sqrt(jnp.mean(squares, axis=(1, 2), where=mask))

    def peak(values: Array, mask: Bool[Array, "case time 1"]) -> Float[Array, " case"]:
        return jnp.where(mask, values, -jnp.inf).max(axis=(1, 2))

    tracking, error = run.squared_tracking_error, jnp.sum((run.attack - run.estimate) ** 2, axis=-1)
    return {
        "late_rms_tracking_error": rms(tracking, late),
        "rms_tracking_error": rms(tracking, whole & (time >= onset[:, None, None])),
        "peak_tracking_error": jnp.sqrt(peak(tracking, whole & (time >= onset[:, None, None]))),
        "late_rms_estimation_error": rms(error, late),
        "rms_spacing_error": rms(run.spacing_error**2, whole),
        "rms_acceleration": rms(run.acceleration**2, whole),
        "late_rms_acceleration": rms(run.acceleration**2, late),
        "peak_command": peak(abs(run.command), whole),
        "min_gap": -peak(-run.gap, whole),
    }


class Cases(eqx.Module):
    """A batch, the part of each run that counts, and how many trajectories to keep."""

    batch: Batch
    onset: Float[np.ndarray, " case"]
    end: Float[np.ndarray, " case"]
    shown: int = eqx.field(static=True, default=0)


def run_cases(cases: Cases, design: Design) -> tuple[Metrics, Trajectory]:
    """If the study has a user's own metrics, the key `own` holds them, over each whole run."""
    batch = refined(with_design(cases.batch, design))
    # Chosen outside `jit`, an integrator knows the times of the events, and compiles far sooner.
    choice = choose(batch, "auto")[0]
    return jax.device_get(_run(choice, dataclasses.replace(cases, batch=batch)))


@quick_jit
def _run(choice: Choice, cases: Cases) -> tuple[Metrics, Trajectory]:
    omitted = tuple(name for name in BUILT_IN if name != "min_gap")
    rollout = run_integrator(choice, cases.batch, True, False, omitted)
    run, end = rollout.trajectory, jnp.asarray(cases.end)
    assert run is not None
    metrics = metrics_of(run, jnp.asarray(cases.onset), end)
    # The study's own case counts to its end, and its samples may be too far apart to show a crash.
    is_whole = end >= cases.batch.study.run.duration
    metrics["min_gap"] = jnp.where(is_whole, rollout.metrics.min_gap, metrics["min_gap"])
    is_unresolved = rollout.status == Status.UNRESOLVED.value
    shown = jax.tree.map(lambda leaf: leaf[: cases.shown], run)
    found = metrics | {"own": rollout.metrics.own} if rollout.metrics.own else metrics
    return jax.tree.map(lambda values: jnp.where(is_unresolved, jnp.nan, values), found), shown


def _cases(studies: list[Study], onset: list[float], end: list[float], shown: int = 0) -> Cases:
    run = dataclasses.replace(
        studies[0].run, stiffness=max(studies[0].run.stiffness, scenarios.TUNED_STIFFNESS)
    )
    return Cases(
        stack([dataclasses.replace(studies[0], run=run), *studies[1:]]),
        np.array(onset),
        np.array(end),
        shown,
    )


def budget_cases(source: Source) -> Cases:
    """From the initial offsets: no attack, and the paper's two. Then noise alone, on each seed."""
    spec, quiet = source.spec, scenarios.quiet(source, DURATION, OUTPUT_STEP)
    (sine, ramp), durations = scenarios.published_attacks(spec)
    # Every case has both attacks, with their timing, so that all make one fast batch.
    no_sine = sine | {"amplitude": 0.0, "auxiliary": [0.0] * spec.auxiliary_outputs}
    no_ramp = ramp | {"slope": 0.0}
    noisy = quiet.changed({"noise.enabled": True, "attacks": [no_sine, no_ramp]})
    silence = {"noise.state": [0.0] * 3, "noise.auxiliary": [0.0] * spec.auxiliary_outputs}
    offset = noisy.changed({"initial": scenarios.offsets(spec), **silence})
    sources = [
        offset,
        *(offset.changed({"attacks": x}) for x in ([sine, no_ramp], [no_sine, ramp])),
    ]
    sources += [noisy.changed({"run.seed": spec.run.seed + k}) for k in range(NOISE_SEEDS)]
    ends = [DURATION, *durations] + [DURATION] * NOISE_SEEDS
    return _cases(list(map(build, sources)), [0.0] * len(sources), ends)


def _case(quiet: Source, attack: Document | None, leader: Document | None, **keys: Any) -> Source:
    """Every case has an attack of each kind and a recorded leader, so that all make one batch."""
    idle = [{"kind": kind, **numbers} for kind, numbers in _IDLE.items()]
    attacks = [attack if attack and attack["kind"] == each["kind"] else each for each in idle]
    leader = leader or {"time": [0.0], "speed": [quiet.spec.platoon.cruise_speed]}
    speed = np.interp(_LEADER_TIMES, leader["time"], leader["speed"]).tolist()
    trace = {"kind": "trace", "time": _LEADER_TIMES.tolist(), "speed": speed}
    return quiet.changed({"attacks": attacks, "leader": trace, **keys})


def held_out_cases(source: Source) -> tuple[Cases, list[str]]:
    """The named cases, then attacks drawn afresh; and words for each of those."""
    spec, quiet = source.spec, scenarios.quiet(source, DURATION, OUTPUT_STEP)
    random, speed = generator(spec.run.seed, Stream.TUNING, 100), spec.platoon.cruise_speed
    attacks, durations = scenarios.published_attacks(spec)
    leaders = [scenarios.braking(speed, 4.0, 0.7), scenarios.drive_cycle(random, DURATION, speed)]
    sources = [_case(quiet, attack, None, initial=scenarios.offsets(spec)) for attack in attacks]
    sources += [_case(quiet, None, leader) for leader in leaders]
    onset = [attack["start"] for attack in attacks] + [0.0] * (2 + HELD_OUT)
    end = durations + [BRAKING_DURATION] + [DURATION] * (1 + HELD_OUT)
    words = []
    for index in range(HELD_OUT):
        attack = scenarios.draw_attack(spec, index, random)
        attack["links"] = "all" if random.random() < 0.5 else scenarios.draw_links(spec, random)
        dwells = "random" if random.random() < 0.5 else spec.auxiliary_dwells
        keys = {"observer.dwells": dwells, "run.seed": int(random.integers(2**40))}
        sources.append(_case(quiet, attack, None, **keys))
        words.append(_described(attack, dwells == "random"))
    return _cases(list(map(build, sources)), onset, end, len(NAMED_CASES)), words


def _described(attack: Document, is_random: bool) -> str:
    sizes = {
        "sine": lambda: f"sine of {abs(attack['amplitude']):.0f} m at {attack['omega']:.2f} rad/s",
        "ramp": lambda: f"ramp of {abs(attack['slope']):.2f} m/s",
        "constant": lambda: f"constant of {abs(attack['state'][0]):.0f} m",
    }
    links = "all links" if attack["links"] == "all" else f"{len(attack['links'])} of the links"
    extras = ["with auxiliary injection"] * any(attack["auxiliary"]) + ["random dwells"] * is_random
    return ", ".join([f"{sizes[attack['kind']]()} on {links}", *extras])


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """One design's metrics. They are huge or not finite if a run diverged, and NaN if unresolved.

    Attributes:
        budgeted: the metrics that the budgets limit.
        cases: the metrics of each named case, and of `study`, its own scenario, if it has one.
        runs: those cases' trajectories.
        held_out: each metric, over the attacks that were drawn afresh.
        own: for each of `cases`, the user's own metrics.
    """

    budgeted: dict[str, float]
    cases: dict[str, dict[str, float]]
    runs: dict[str, Trajectory]
    held_out: dict[str, Float[np.ndarray, " attack"]]
    own: dict[str, dict[str, float]] = dataclasses.field(default_factory=dict)


class Evaluator:
    """Runs designs on the cases of one study. Each batch is built once, when it is first needed.

    `whole` is the study with all its followers, if a design's shortest headway on it is a budget.
    """

    def __init__(self, source: Source, whole: Source | None) -> None:
        self.source, self.whole = source, whole

    @functools.cached_property
    def budget_cases(self) -> Cases:
        return budget_cases(self.source)

    @functools.cached_property
    def held_out(self) -> tuple[Cases, list[str]]:
        return held_out_cases(self.source)

    def budgeted(self, design: Design) -> dict[str, float]:
        metrics = run_cases(self.budget_cases, design)[0]
        acceleration = metrics["late_rms_acceleration"]

        def over_seeds(values: Float[Array, " case"]) -> float:
            return float(np.sqrt(np.mean(values[-NOISE_SEEDS:] ** 2)))

        budgeted = {
            "estimation_noise": over_seeds(metrics["late_rms_estimation_error"]),
            "acceleration_noise": over_seeds(acceleration),
            "command": float(metrics["peak_command"][0]),
            "low_frequency_acceleration": float(acceleration[1]),
            "ramp_acceleration": float(acceleration[2]),
        }
        if self.whole is not None:
            designed = self.whole.changed(design.keys(self.whole.spec))
            budgeted["shortest_headway"] = shortest_headway(designed.spec)
        return budgeted

    def evaluate(self, design: Design) -> tuple[Evaluation, dict[str, float]]:
        """The metrics, and what the worst attacks of unit rate do."""
        spec, (held_out, _) = self.source.spec, self.held_out
        metrics, shown = run_cases(held_out, design)
        own: Any = metrics.pop("own", {})
        drawn = {key: np.asarray(values[len(NAMED_CASES) :]) for key, values in metrics.items()}
        named = {name: (metrics, own, shown, index) for index, name in enumerate(NAMED_CASES)}
        ends = dict(zip(NAMED_CASES, held_out.end, strict=False))
        if spec.attacks or spec.leader.kind != "cruise":
            scenario = _cases([build(self.source)], [0.0], [spec.duration], shown=1)
            metrics, shown = run_cases(scenario, design)
            own = metrics.pop("own", {})
            named["study"] = metrics, own, shown, 0
            ends["study"] = spec.duration
        cases, runs, users = {}, {}, {}
        for name, (metrics, own, shown, index) in named.items():
            cases[name] = {key: float(values[index]) for key, values in metrics.items()}
            users[name] = {key: float(values[index]) for key, values in own.items()}
            run = jax.tree.map(lambda leaf, index=index: leaf[index], shown)
            runs[name] = run.window(slice(int(np.searchsorted(run.time, ends[name] + 1e-9))))
        worst = worst_attack_summary(self.source.changed(design.keys(spec)))
        return Evaluation(self.budgeted(design), cases, runs, drawn, users), worst
