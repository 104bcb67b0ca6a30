"""What an integrator is: a choice of steps, and a way to follow the vector field across each."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.loop import Flow, LoopState
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.slots import Slots
from jaxplatoon.rollout.integrators.timeline import Step, Timeline


class Refusal(Exception):
    """An integrator cannot run a study. The message follows its name, as in "... needs a grid"."""


@dataclasses.dataclass(frozen=True)
class Cost:
    """Roughly, for one member of a large batch that keeps metrics only.

    Attributes:
        seconds: on one core.
        memory: the bytes that it holds while it runs, beyond the study itself.
    """

    seconds: float
    memory: float = 0.0


class Plan(eqx.Module):
    """What follows from the known timing. `jumps` are for a solver that picks its own steps."""

    timeline: Timeline
    jumps: Float[np.ndarray, " jump"]
    slots: Slots = eqx.field(static=True)

    @staticmethod
    def of(batch: Batch, longest_step: float) -> "Plan":
        timeline = Timeline.of(batch, longest_step)
        return Plan(timeline, np.zeros(1), Slots.of(batch, timeline))

    @staticmethod
    def stacked(plans: Sequence["Plan"]) -> "Plan":
        """Of batches that differ only in their numbers, as one with a leading axis."""
        size = max(plan.jumps.size for plan in plans)
        return Plan(
            Timeline.stacked([plan.timeline for plan in plans]),
            np.stack([np.pad(plan.jumps, (0, size - plan.jumps.size), "edge") for plan in plans]),
            Slots(*map(max, zip(*(plan.slots for plan in plans), strict=True))),
        )


class Advanced(eqx.Module):
    """One step's outcome.

    Attributes:
        state: at its end.
        flows: from its start to its end. A loop that remembers has two in the middle, and no more.
        is_sound: whether the method held.
    """

    state: LoopState
    flows: list[Flow]
    is_sound: Bool[Array, ""]


Field = Callable[[Float[Array, ""] | float, LoopState], Flow]
"""The vector field within a step, at a share of it from 0 to 1."""
Advance = Callable[[Field, LoopState, Step, Int[Array, ""]], Advanced]
"""Takes the step of that number."""


class AbstractIntegrator(eqx.Module):
    """A way to solve the loop. It plans a run outside JAX's transformations, and then runs it.

    Attributes:
        name: its value of `run.method`.
        summary: what it does, as the end of the sentence "It ...".
        has_fixed_steps: if so, it runs on through a stop, which is then located within the step.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    has_fixed_steps: ClassVar[bool] = True

    @abstractmethod
    def plan(self, batch: Batch) -> Plan:
        """Raises a `Refusal` if it cannot run this batch."""

    @abstractmethod
    def cost(self, study: Study | Batch) -> Cost: ...

    @abstractmethod
    def stepping(self, plan: Plan, study: Study) -> tuple[Advance, str | None]:
        """How it takes a step of one member, and any reason for which that must run under XLA."""

    @abstractmethod
    def is_sound(
        self, study: Study, held: Bool[Array, ""], blew_up: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether a run can be trusted. `held` is of its last step before any blow-up."""

    def refusal(self, study: Study | Batch) -> str | None:
        """Why it cannot run the study, or None if it can."""
        try:
            self.plan(Batch.of(study))
        except Refusal as reason:
            return f"{self.name!r} {reason}."
        return None


def link_seconds(study: Study | Batch) -> float:
    """The size of a run, to which every integrator's work is about proportional."""
    study = study.study if isinstance(study, Batch) else study
    return len(study.graph.links) * study.run.duration
