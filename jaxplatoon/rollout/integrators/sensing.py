"""The range sensors in a run: the scenes that they see, and the readings that come of those."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.model import loop
from jaxplatoon.model.channel import ticks_until
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.loop import Delayed, Held, Inputs, LoopState
from jaxplatoon.model.network import after_reading, held_by, initial_guards
from jaxplatoon.model.onboard import Guard, Track
from jaxplatoon.model.restart import Restarts
from jaxplatoon.model.sensor import Reading, scene_of
from jaxplatoon.model.study import Study
from jaxplatoon.rollout.integrators.delay_line import Ring


class Sensing(eqx.Module):
    """`scene` and `reading` are the numbers of the newest that was seen, and that was given."""

    scene: Int[Array, ""]
    reading: Int[Array, ""]
    scenes: Ring[Reading]
    supervision: ByGroup
    guard: Guard
    restarts: Restarts | None

    @staticmethod
    def start(study: Study, inputs: Inputs, state: LoopState, seen: Array, slots: int) -> "Sensing":
        """Before the run every vehicle is taken to have kept its first speed."""
        sensor, ahead = study.sensor, loop.ahead(study, inputs, state).motion
        assert sensor is not None

        def scene(number: Int[Array, ""]) -> Reading:
            time = sensor.period * number - sensor.delay
            pairs = (each.T[:2] for each in (ahead, state.followers))
            return scene_of(study.formation(), *([s + v * time, v] for s, v in pairs))

        scenes = Ring(jax.vmap(scene)(jnp.arange(slots)))
        guards = initial_guards(study, state, scenes[jnp.array(0)])
        restarts = Restarts.none_yet(study) if study.has_restarts else None
        return Sensing(ticks_until(seen, sensor.period), jnp.array(-1), scenes, *guards, restarts)

    def at(
        self, study: Study, time: Array, seen: Array, inputs: Inputs, state: LoopState, heard: Track
    ) -> tuple["Sensing", PyTree]:
        """With the laws' memory, after any reading that is due by then.

        What is in view now will be read at `seen`.
        """
        assert study.sensor is not None
        scene, number = (ticks_until(each, study.sensor.period) for each in (seen, time))
        ahead = loop.ahead(study, inputs, state).motion
        view = scene_of(study.formation(), ahead.T, state.followers.T)
        slot = jnp.where(scene > self.scene, scene, scene + 1)  # one that is not due is overwritten
        given = self.scenes.read(number, slot, view), number, inputs, state, heard
        before, is_due = (self.supervision, self.guard), number > self.reading

        def read() -> tuple[ByGroup, Guard, PyTree, Restarts | None]:
            if self.restarts is None:
                return *after_reading(study, before, *given), None
            return self.restarts.after_reading(study, before, *given)

        supervision, guard, memory, restarts = jax.lax.cond(
            is_due, read, lambda: (*before, state.memory, self.restarts)
        )
        scenes = self.scenes.with_value(slot, view)
        sensing = Sensing(scene, number, scenes, supervision, guard, restarts)
        return sensing, memory if study.is_sampled else state.memory

    def believed(self, study: Study, heard: Track, time: Float[Array, ""]) -> Track:
        """Without the packets that a restart has wiped."""
        return heard if self.restarts is None else self.restarts.believed(study, heard, time)

    def held(self, study: Study) -> Held:
        return held_by(study, self.guard, self.supervision)

    def command_at(self, study: Study, time: Float[Array, ""]) -> Delayed:
        """The one that each follower held at that earlier time."""
        assert study.sensor is not None
        age = self.reading - ticks_until(time, study.sensor.period)
        return Delayed(jax.lax.dynamic_index_in_dim(self.guard.commands, age, 1, keepdims=False))
