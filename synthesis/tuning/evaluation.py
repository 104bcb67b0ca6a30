"""Judges a design on full-length runs that it was not trained on."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.rollout.batch import Batch, stack
from jaxplatoon.rollout.results import Trajectory
from jaxplatoon.rollout.simulate import simulate
from jaxplatoon.study.build.draws import Stream, generator
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.io.document import Document
from jaxplatoon.study.io.reader import Source, read_study
from synthesis import scenarios
from synthesis.attacks.worst import unit_harm
from synthesis.tuning.objective import with_design
from synthesis.tuning.problem import Design

DURATION, LATE, OUTPUT_STEP = 160.0, 30.0, 0.02
NOISE_SEEDS = 5
HELD_OUT = 24
NAMED_CASES: tuple[str, ...] = ("low_frequency", "ramp", "braking", "drive_cycle")
_LEADER_TIMES = np.arange(0.0, DURATION + 0.25, 0.5)
_IDLE = {"sine": {"amplitude": 0.0, "omega": 0.05}, "ramp": {"slope": 0.0}, "constant": {}}

Figures = dict[str, Float[Array, " case"]]


def figures_of(
    run: Trajectory, onset: Float[Array, " case"], end: Float[Array, " case"]
) -> Figures:
    """ "Late" is from 30 s on, or the second half of a run that is shorter than 45 s."""
    time = run.time[..., None]
    whole = time <= end[:, None, None] + 1e-9
    late = whole & (time >= jnp.where(end < 1.5 * LATE, end / 2, LATE)[:, None, None])

    def rms(squares: Array, mask: Bool[Array, "case time 1"]) -> Float[Array, " case"]:
        return jnp.sqrt(jnp.mean(squares, axis=(1, 2), where=mask))

    def peak(values: Array, mask: Bool[Array, "case time 1"]) -> Float[Array, " case"]:
        return jnp.where(mask, values, -jnp.inf).max(axis=(1, 2))

    tracking, miss = run.squared_tracking_error, jnp.sum((run.attack - run.estimate) ** 2, axis=-1)
    return {
        "late_rms_tracking_error": rms(tracking, late),
        "rms_tracking_error": rms(tracking, whole & (time >= onset[:, None, None])),
        "peak_tracking_error": jnp.sqrt(peak(tracking, whole & (time >= onset[:, None, None]))),
        "late_rms_estimation_error": rms(miss, late),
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


@eqx.filter_jit
def run_cases(cases: Cases, design: Design) -> tuple[Figures, Trajectory]:
    run = simulate(
        with_design(cases.batch, design.gains, design.observer), trajectory=True, sharded=False
    ).trajectory
    assert run is not None
    shown = jax.tree.map(lambda leaf: leaf[: cases.shown], run)
    return figures_of(run, jnp.asarray(cases.onset), jnp.asarray(cases.end)), shown


def _cases(sources: list[Source], onset: list[float], end: list[float], shown: int = 0) -> Cases:
    studies = [build(source) for source in sources]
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
    """The initial offsets alone, and then noise alone from the study's seed onwards."""
    spec, quiet = (
        source.spec,
        scenarios.quiet(source, DURATION, OUTPUT_STEP).changed({"noise.enabled": True}),
    )
    silence = {"noise.state": [0.0] * 3, "noise.auxiliary": [0.0] * spec.auxiliary_outputs}
    noisy = [quiet.changed({"run.seed": spec.run.seed + k}) for k in range(NOISE_SEEDS)]
    sources = [quiet.changed({"initial": scenarios.offsets(spec), **silence}), *noisy]
    return _cases(sources, [0.0] * len(sources), [DURATION] * len(sources))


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
    published = [read_study(name).spec for name in ("low-frequency", "ramp")]
    attacks = [each.attacks[0].model_dump(exclude_none=True) for each in published]
    attacks[0]["auxiliary"] = np.resize(attacks[0]["auxiliary"], spec.auxiliary_outputs).tolist()
    leaders = [scenarios.braking(speed, 4.0, 0.7), scenarios.drive_cycle(random, DURATION, speed)]
    sources = [_case(quiet, attack, None, initial=scenarios.offsets(spec)) for attack in attacks]
    sources += [_case(quiet, None, leader) for leader in leaders]
    onset = [attack["start"] for attack in attacks] + [0.0] * (2 + HELD_OUT)
    end = [each.duration for each in published] + [40.0] + [DURATION] * (1 + HELD_OUT)
    words = []
    for index in range(HELD_OUT):
        attack = scenarios.draw_attack(spec, index, random)
        attack["links"] = "all" if random.random() < 0.5 else scenarios.draw_links(spec, random)
        dwells = "random" if random.random() < 0.5 else spec.auxiliary_dwells
        keys = {"observer.dwells": dwells, "run.seed": int(random.integers(2**40))}
        sources.append(_case(quiet, attack, None, **keys))
        words.append(_described(attack, dwells == "random"))
    return _cases(sources, onset, end, len(NAMED_CASES)), words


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
    """One design's figures. A diverged run gives figures that are huge, or not finite.

    Attributes:
        budgeted: the noise and command figures that the budgets limit.
        cases: the figures of each named case, and of `study`, its own scenario, if it has one.
        runs: those cases' trajectories.
        held_out: each figure, over the attacks that were drawn afresh.
    """

    budgeted: dict[str, float]
    cases: dict[str, dict[str, float]]
    runs: dict[str, Trajectory]
    held_out: dict[str, Float[np.ndarray, " attack"]]


class Judge:
    """Runs designs on the cases of one study. Each batch is built once, when it is first needed."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @functools.cached_property
    def budget_cases(self) -> Cases:
        return budget_cases(self.source)

    @functools.cached_property
    def held_out(self) -> tuple[Cases, list[str]]:
        return held_out_cases(self.source)

    def budgeted(self, design: Design) -> dict[str, float]:
        figures = jax.device_get(run_cases(self.budget_cases, design)[0])
        return {
            "estimation_noise": float(
                np.sqrt(np.mean(figures["late_rms_estimation_error"][1:] ** 2))
            ),
            "acceleration_noise": float(
                np.sqrt(np.mean(figures["late_rms_acceleration"][1:] ** 2))
            ),
            "command": float(figures["peak_command"][0]),
        }

    def evaluate(self, design: Design) -> tuple[Evaluation, dict[str, float]]:
        """The figures, and the harm that the worst attacks of unit rate do."""
        spec, (held_out, _) = self.source.spec, self.held_out
        figures, shown = jax.device_get(run_cases(held_out, design))
        drawn = {key: np.asarray(values[len(NAMED_CASES) :]) for key, values in figures.items()}
        named = {name: (figures, shown, index) for index, name in enumerate(NAMED_CASES)}
        ends = dict(zip(NAMED_CASES, held_out.end, strict=False))
        if spec.attacks or spec.leader.kind != "cruise":
            own = _cases([self.source], [0.0], [spec.duration], shown=1)
            named["study"], ends["study"] = (
                (*jax.device_get(run_cases(own, design)), 0),
                spec.duration,
            )
        cases, runs = {}, {}
        for name, (figures, shown, index) in named.items():
            cases[name] = {key: float(values[index]) for key, values in figures.items()}
            runs[name] = _until(
                jax.tree.map(lambda leaf, index=index: leaf[index], shown), ends[name]
            )
        worst = unit_harm(self.source.changed(design.keys()))
        return Evaluation(self.budgeted(design), cases, runs, drawn), worst


def _until(run: Trajectory, end: float) -> Trajectory:
    count = int(np.searchsorted(run.time, end + 1e-9))
    names = ("time", "deviation", "command", "injected", "estimated", "mode")
    return dataclasses.replace(run, **{name: getattr(run, name)[:count] for name in names})
