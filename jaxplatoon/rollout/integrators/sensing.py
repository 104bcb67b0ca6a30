"""The range sensors in a run: the scenes that they see, and the readings that come of those."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxplatoon.model import loop
from jaxplatoon.model.channel import ticks_until
from jaxplatoon.model.fleet import ByGroup
from jaxplatoon.model.loop import Delayed, Held, Inputs, LoopState
from jaxplatoon.model.network import after_reading, initial_guards
from jaxplatoon.model.onboard import Guard, Track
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

    @staticmethod
    def start(study: Study, inputs: Inputs, state: LoopState, seen: Array, slots: int) -> "Sensing":
        """Before the run every vehicle is taken to have kept its first speed."""
        sensor, ahead = study.sensor, loop.vehicles_ahead(study, inputs, state)
        assert sensor is not None

        def scene(number: Int[Array, ""]) -> Reading:
            time = sensor.period * number - sensor.delay
            pairs = (each.T[:2] for each in (ahead, state.followers))
            return scene_of(study.platoon, *([s + v * time, v] for s, v in pairs))

        scenes = Ring(jax.vmap(scene)(jnp.arange(slots)))
        guards = initial_guards(study, scenes[jnp.array(0)])
        return Sensing(ticks_until(seen, sensor.period), jnp.array(-1), scenes, *guards)

    def at(
        self, study: Study, time: Array, seen: Array, inputs: Inputs, state: LoopState, heard: Track
    ) -> "Sensing":
        """After any reading that is due by then. What is in view now will be read at `seen`."""
        assert study.sensor is not None
        scene, number = (ticks_until(each, study.sensor.period) for each in (seen, time))
        view = scene_of(
            study.platoon, loop.vehicles_ahead(study, inputs, state).T, state.followers.T
        )
        slot = jnp.where(scene > self.scene, scene, scene + 1)  # one that is not due is overwritten
        reading = jax.tree.map(
            jnp.add, self.scenes.read(number, slot, view), study.sensor.error(number)
        )
        guards = self.supervision, self.guard
        guards = jax.lax.cond(
            number > self.reading,
            lambda: after_reading(study, guards, reading, inputs, state, heard),
            lambda: guards,
        )
        return Sensing(scene, number, self.scenes.with_value(slot, view), *guards)

    def held(self, study: Study, given: Float[Array, ""] | None = None) -> Held:
        """`given` is when the command that now leaves the actuator's delay was given."""
        assert study.sensor is not None
        commands, actuation = self.guard.commands, None
        if commands is not None and given is not None:
            age = self.reading - ticks_until(given, study.sensor.period)
            actuation = Delayed(jax.lax.dynamic_index_in_dim(commands, age, 1, keepdims=False))
        command = None if commands is None else commands[:, 0]
        return Held(None, None, self.guard.reading, self.supervision, command, actuation)
