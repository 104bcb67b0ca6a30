"""The worst attack of a given rate, found through the rollout's gradient.

The attack's rates are held between knots, and bounded on each link. For a linear loop a gap at
one time and place is linear in them, so one gradient gives the very best attack on that target.
The search tries many targets in a batch, and moves each to wherever its attack does the most.
"""

import dataclasses
import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxplatoon.display import card
from jaxplatoon.errors import InputError
from jaxplatoon.model.attack import RecordedAttack
from jaxplatoon.model.schedule import NEVER
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch, vary
from jaxplatoon.rollout.memory import require_device_memory
from jaxplatoon.rollout.resolution import refined
from jaxplatoon.rollout.results import Rollout, Trajectory
from jaxplatoon.rollout.simulate import simulate
from jaxplatoon.study.build.modules import build
from jaxplatoon.study.build.scenario import leaf
from jaxplatoon.study.io.reader import PathLike, Source
from jaxplatoon.study.load import source_of
from jaxplatoon.study.schema.consistency import packet_columns, require_design
from jaxplatoon.xla import quick_jit
from synthesis import scenarios

Aim = Literal["gap", "estimation"]
KNOT = 0.1
TARGETS = 16
MOST_LINKS = 300


@dataclasses.dataclass(frozen=True)
class WorstAttack:
    """An attack on every link that starts from zero, and what it does.

    Attributes:
        source: the study with this attack in place of its own, which replays it.
        columns: the attack, as a recorded attack's file holds it, with `time` first.
        rollout, unattacked: the study's run with this attack, and with none.
    """

    aim: Aim
    rate: float
    source: Source
    columns: dict[str, list[float]]
    rollout: Rollout
    unattacked: Rollout

    @property
    def figures(self) -> dict[str, float]:
        """The minimum gap, and the most that the attack moves a gap, spacing error or estimate."""
        run, nominal = self.rollout.trajectory, self.unattacked.trajectory
        assert run is not None and nominal is not None
        error = run.attack - run.estimate - (nominal.attack - nominal.estimate)
        return {
            "min_gap": float(self.rollout.metrics.min_gap),
            "unattacked_min_gap": float(self.unattacked.metrics.min_gap),
            "gap_loss": float(
                np.where(np.isinf(run.gap), 0.0, nominal.gap - np.nan_to_num(run.gap)).max()
            ),
            "spacing_error": float(abs(nominal.spacing_error - run.spacing_error).max()),
            "estimation_error": float(np.linalg.norm(error, axis=-1).max()),
        }

    def __repr__(self) -> str:
        lines = (f"\n  {name:<20}{value:.6g}" for name, value in self.figures.items())
        return self._title() + "".join(lines)

    def _repr_html_(self) -> str:
        return card(self._title(), ("Metric", "Value"), self.figures.items())

    def _title(self) -> str:
        return f"The worst attack found on the {self.aim}, at rate {self.rate:g}"


def _integrated(
    rates: Float[Array, "target knot link packet"],
) -> Float[Array, "target knot+1 link packet"]:
    return jnp.pad(jnp.cumsum(rates, axis=1) * KNOT, ((0, 0), (1, 0), (0, 0), (0, 0)))


def _objectives(run: Trajectory) -> Float[Array, "target 2 time link"]:
    """Less the gap in front of each link's receiver, and the squared estimation error."""
    gap = jnp.take_along_axis(run.gap, run.links[:, None, :, 0] - 1, axis=2)
    return jnp.stack([-gap, jnp.sum((run.attack - run.estimate) ** 2, axis=-1)], axis=1)


@quick_jit
def _ascent(
    study: Study,
    rates: Float[Array, "target knot link packet"],
    allowed: Bool[Array, "target 2 time link"],
) -> tuple[Float[Array, "target 2 time link"], Float[Array, "target knot link packet"]]:
    """The objectives, and the direction of the gradient of the greatest one that is allowed."""

    def total(rates: Array) -> tuple[Array, Array]:
        batch = vary(study, lambda each: each.attacks[0].samples, _integrated(rates))  # pyright: ignore[reportAttributeAccessIssue]
        run = simulate(batch, trajectory=True, metrics=(), sharded=False).trajectory
        assert run is not None
        objectives = _objectives(run)
        flat = jnp.where(allowed, objectives, -jnp.inf).reshape(len(rates), -1)
        return jnp.take_along_axis(flat, flat.argmax(axis=1)[:, None], axis=1).sum(), objectives

    gradient, objectives = jax.grad(total, has_aux=True)(rates)
    gradient = jnp.nan_to_num(gradient)
    size = jnp.linalg.norm(gradient, axis=-1, keepdims=True)
    return objectives, gradient / jnp.maximum(size, 1e-150)


def _search(
    source: Source, rate: float, aims: list[Aim]
) -> list[tuple[float, Float[np.ndarray, "knot link packet"]]]:
    """For each aim, the greatest objective and the rates that reach it. Aims share the targets."""
    step = source.spec.run.output_step
    coarse = {
        "attacks": [],
        "vary": {},
        "run.method": "auto",
        "run.output_step": step * max(round(KNOT / step), 1),
    }
    study = refined(Batch.of(build(source.changed(coarse)))).study
    links, knots, run = len(study.graph.links), math.ceil(study.run.duration / KNOT), study.run
    shape = (TARGETS, knots, links, study.packet_size)
    require_device_memory(8 * 40 * math.prod(shape), "This search", "Shorten run.duration.")
    blank = RecordedAttack(
        leaf(np.eye(links)),
        leaf(0),
        leaf(NEVER),
        leaf(np.arange(knots + 1) * KNOT),
        leaf(np.zeros((knots + 1, *shape[2:]))),
    )
    stiffness = (
        run.stiffness
        if study.radio
        else max(run.stiffness, scenarios.TUNED_STIFFNESS * math.sqrt(2))
    )
    # A direction needs few digits, and the classical method's gradient compiles soonest.
    step = run.step or (scenarios.STEP_REACH / stiffness if study.is_linear else None)
    study = dataclasses.replace(
        study, attacks=(blank,), run=dataclasses.replace(run, stiffness=stiffness, step=step)
    )
    kind = np.resize([aim == "estimation" for aim in aims], TARGETS).astype(int)
    anywhere = np.zeros((TARGETS, 2, run.samples, links), bool)
    anywhere[np.arange(TARGETS), kind] = True
    nominal = np.asarray(_ascent(study, np.zeros(shape), anywhere)[0])[0, 0]  # pyright: ignore[reportArgumentType]
    # An estimation error has no gradient at zero, so each target starts from its own small push.
    rates = np.broadcast_to(
        1e-3 * rate * np.eye(shape[3])[np.arange(TARGETS) // len(aims) % 3][:, None, None], shape
    ).copy()
    allowed = _first_targets(nominal, run.output_step, len(aims)) & anywhere
    best = [(-math.inf, rates[0])] * len(aims)
    for iteration in range(4 if study.is_linear else 12):
        objectives, direction = map(np.asarray, _ascent(study, rates, allowed))  # pyright: ignore[reportArgumentType]
        reached = np.nan_to_num(objectives[np.arange(TARGETS), kind], nan=-np.inf).max(axis=(1, 2))
        for target, value in enumerate(reached):
            if value > best[target % len(aims)][0]:
                best[target % len(aims)] = float(value), rates[target]
        share = 1.0 if study.is_linear or iteration < 3 else 2 / iteration
        rates, allowed = (1 - share) * rates + share * rate * direction, anywhere
    return best


def _first_targets(
    closeness: Float[np.ndarray, "time link"], step: float, aims: int
) -> Bool[np.ndarray, "target 1 time link"]:
    """The least unattacked gap in each part of the run, and the last link near the end."""
    samples, links = closeness.shape
    allowed, count = np.zeros((TARGETS, 1, samples, links), bool), TARGETS // aims
    parts = np.array_split(np.arange(samples), min(count // 2, samples))
    # Attacks add up down the chain, so of gaps that are much alike the last is the one to try.
    score = (
        np.nan_to_num(closeness)
        + 0.1 * np.arange(links) / links
        + 1e-3 * np.linspace(0, 1, samples)[:, None]
    )
    for target in range(TARGETS):
        index = target // aims
        if index < len(parts):
            time, link = np.unravel_index(score[parts[index]].argmax(), (parts[index].size, links))
            allowed[target, 0, parts[index][time], link] = True
        else:
            early = round(0.7 * (index - len(parts)) / step)
            allowed[target, 0, max(samples - 1 - early, 0), -1] = True
    return allowed


def worst_attack(
    study: Study | Source | PathLike, rate: float, aim: Aim = "gap", *, plugins: object = ()
) -> WorstAttack:
    """The attack of at most this `rate` on each link that most shrinks the minimum gap.

    With `aim="estimation"`, the one that most raises the estimation error. The rate is the norm
    of d/dt [x^a, y^a], as in the paper's Assumption 3. The study's own attacks are left out.
    `plugins` hold the classes that the study names, as for `jaxplatoon.load`.

    Examples:
        >>> study = jaxplatoon.load("paper", {"platoon.followers": 1, "run.duration": 10})
        >>> bool(synthesis.worst_attack(study, rate=0.5).figures["gap_loss"] > 1)
        True
    """
    source = source_of(study, plugins)
    spec = source.spec
    require_design(spec)
    if not 0 < rate < 1e6:
        raise InputError(f"rate: should be a positive number, such as 0.5, not {rate}.")
    if aim not in ("gap", "estimation"):
        raise InputError(f"aim: should be 'gap' or 'estimation', not {aim!r}.")
    if len(spec.links) > MOST_LINKS:
        raise InputError(
            f"platoon.followers: the search covers at most {MOST_LINKS} links. Use fewer."
        )
    with jax.enable_x64(True):
        ((_, rates),) = _search(source, rate * (1 - 1e-9), [aim])
        samples = np.asarray(_integrated(jnp.asarray(rates)[None])[0])
        time = np.round(np.arange(len(samples)) * KNOT, 9).tolist()
        columns = {
            f"{name}_{receiver}_{sender}": samples[:, link, component].tolist()
            for link, (receiver, sender) in enumerate(spec.links)
            for component, name in enumerate(packet_columns(spec))
        }
        replay = source.changed(
            {"attacks": [{"kind": "recorded", "time": time, "columns": columns}], "vary": {}}
        )
        attacked = build(replay)
        nominal = eqx.tree_at(
            lambda each: each.attacks[0].samples, attacked, replace_fn=np.zeros_like
        )
        rollouts = jax.device_get([simulate(each) for each in (attacked, nominal)])
    return WorstAttack(aim, rate, replay, {"time": time, **columns}, *rollouts)


def worst_attack_summary(source: Source) -> dict[str, float]:
    """The gap lost and the estimation error reached at unit rate, in the ideal cruising platoon."""
    cruising = scenarios.ideal(scenarios.quiet(source, 30.0, KNOT))
    (closeness, _), (squared_error, _) = _search(cruising, 1.0, ["gap", "estimation"])
    platoon = cruising.spec.platoon
    cruise_gap = platoon.standstill_gap + platoon.headway * platoon.cruise_speed
    return {
        "gap_loss": cruise_gap + closeness,
        "estimation_error": math.sqrt(max(squared_error, 0)),
    }
