"""The model's vector field as dx/dt = f(x, u), y = g(x, u), with a name for every entry."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxplatoon.linearisation.delays import Pade, followers_on
from jaxplatoon.model import fleet, loop
from jaxplatoon.model.sensor import Reading, scene_of
from jaxplatoon.model.study import Members, Study

MOTION = ("position", "speed", "acceleration")
Signals = dict[str, Any]


class Dynamics(eqx.Module):
    """The loop with its modes frozen. States, inputs and outputs are each a table of arrays.

    The leader's jerk is an input here, because the command that the leader sends holds it.

    Attributes:
        study: with no attack, noise or limit.
        mode: the powertrain's, one-hot.
        delays: in s, by their paths.
    """

    study: Study
    mode: Float[Array, "1 mode"]
    auxiliary_mode: Int[Array, ""]
    delays: dict[str, Float[Array, ""]]
    pade: Pade

    def cruising(self) -> tuple[Signals, Signals]:
        """The state and the input about which the loop is linearised."""
        study, start = self.study, loop.initial_state(self.study)
        start = dataclasses.replace(start, followers=loop.equilibrium(study))
        followers, links = study.graph.followers, len(study.graph.links)
        inputs = {
            "leader": jnp.zeros(2),
            "disturbance": jnp.zeros(followers),
            "attack": jnp.zeros((links, study.packet_size if study.observer else 3)),
        }
        messages = loop.sent_messages(study, self._inputs(jnp.zeros(2), inputs), start)
        shapes = {"packet": messages.shape, "reading": (followers, 2)}
        filters = {
            path: jnp.zeros(
                (
                    *(shapes.get(path.removeprefix("sampled_")) or followers_on(study, path).shape),
                    self.order,
                )
            )
            for path in self.delays
        }
        return {"leader": jnp.zeros(2), "loop": start, "pade": filters}, inputs

    @property
    def order(self) -> int:
        return len(self.pade.B)

    def _inputs(self, leader: Float[Array, "2"], inputs: Signals) -> loop.Inputs:
        spare = self.study.packet_size - inputs["attack"].shape[1]
        return dataclasses.replace(
            loop.inputs_at(self.study, jnp.zeros(())),
            leader=jnp.concatenate([leader, inputs["leader"]]),
            attack=jnp.pad(inputs["attack"], ((0, 0), (0, spare))),
            mode=self.mode,
            believed_mode=self.mode,
            auxiliary_mode=self.auxiliary_mode,
        )

    def __call__(self, states: Signals, inputs: Signals) -> tuple[Signals, Signals]:
        """The states' rates, and the outputs."""
        study, state, rates = self.study, states["loop"], {}
        # A sampled law's memory is taken to move on between readings too.
        holds, study = study.holding(), dataclasses.replace(study, is_sampled=False)
        given, formation = self._inputs(states["leader"], inputs), study.formation()

        def late(path: str, signal: Array) -> Array:
            if path not in self.delays:
                return signal
            steady = jax.lax.stop_gradient(signal)
            rates[path], change = self.pade(
                self.delays[path], states["pade"][path], signal - steady
            )
            return steady + change

        def commanded(path: str, command: Array) -> Array:
            members = followers_on(self.study, path)
            return command.at[members].set(late(path, command[members]))

        received = loop.exchange(study, given, state, loop.Held()).received
        heard = received - loop.as_message(loop.estimates(study, state), received)
        scene = scene_of(formation, loop.ahead(study, given, state).motion.T, state.followers.T)

        def held(prefix: str) -> loop.Held:
            stale, age = late(f"{prefix}packet", heard), self.delays.get(f"{prefix}packet", 0.0)
            reading = (
                Reading(*late(f"{prefix}reading", jnp.stack(scene, axis=1)).T)
                if study.sensor
                else None
            )
            return loop.Held(heard=loop.as_track(study, stale).aged(age), reading=reading)

        seen = held("")
        command = loop.flow(study, given, state, seen).command
        if holds.any():
            sampled = loop.flow(study, given, state, held("sampled_")).command
            command = commanded("hold", jnp.where(holds, sampled, command))
        applied = command + inputs["disturbance"]
        for path in (path for path in self.delays if path.startswith("actuator")):
            applied = commanded(path, applied)
        applied = loop.Delayed(applied)
        driven = loop.flow(study, given, state, dataclasses.replace(seen, actuation=applied)).rate
        rate = dataclasses.replace(
            loop.vector_field(study, given, state),
            followers=driven.followers,
            memory=driven.memory,
            vehicles=driven.vehicles,
        )
        motion = jnp.concatenate([given.leader[None, :3], state.followers])
        outputs = {
            "acceleration": motion[:, 2],
            "speed": motion[:, 1],
            "gap": scene.gap,
            "spacing_error": scene.gap - formation.extra_gap(motion[1:, 1]),
            "command": command,
            "estimate": loop.estimates(study, state)[:, : study.packet_size * bool(study.observer)],
        }
        return {"leader": given.leader[1:3], "loop": rate, "pade": rates}, outputs

    def names(self, attack: str) -> tuple[list[str], list[str], list[str]]:
        """Of the states, inputs and outputs, in the order in which JAX flattens their tables."""
        study, (states, inputs) = self.study, eqx.filter_eval_shape(Dynamics.cruising, self)
        state, vehicles = states["loop"], [str(k) for k in range(study.graph.followers + 1)]
        followers, links = vehicles[1:], [f"{i}_{j}" for i, j in study.graph.links]
        packet = [*MOTION, *_numbered("auxiliary", inputs["attack"].shape[1] - 3)]

        def numbered(name: str, owners: Sequence[str], array: Any) -> Any:
            size = array.size // len(owners)
            return _grid([name] if size == 1 else _numbered(name, size), owners)

        def numbers_of(members: Members) -> list[str]:
            return [followers[k] for k in members]

        def memory(owners: list[str], tree: PyTree) -> PyTree:
            def named(path: Any, leaf: Any) -> Any:
                words = re.findall(r"\w+", jax.tree_util.keystr(path))
                return numbered("_".join(["controller", *words]), owners, leaf)

            return jax.tree.map_with_path(named, tree)

        def on_path(path: str) -> list[str]:
            if "packet" in path or "reading" in path:
                return links if "packet" in path else followers
            return numbers_of(followers_on(study, path))

        groups = [numbers_of(members) for members, _ in study.by_group()]
        alike = [numbers_of(members) for members, _ in fleet.by_vehicle(study).by_group()]
        named_states = {
            "leader": np.array(["leader_position", "leader_speed"]),
            "loop": loop.LoopState(
                _grid(["position_error", "speed_error", "acceleration"], followers),
                tuple(map(memory, groups, state.memory))
                if study.groups
                else memory(followers, state.memory),
                numbered("auxiliary_state", vehicles[:-1], state.senders),
                numbered("observer", links, state.observers),
                numbered("insider", links, state.insiders),
                tuple(
                    numbered("vehicle", *each) for each in zip(alike, state.vehicles, strict=True)
                ),
            ),
            "pade": {
                path: numbered(f"{path}_delay", on_path(path), array)
                for path, array in states["pade"].items()
            },
        }
        named_inputs = {
            "leader": np.array(["leader_acceleration", "leader_jerk"]),
            "disturbance": _grid(["disturbance"], followers),
            "attack": _grid([f"{attack}_{part}" for part in packet], links),
        }
        outputs = {name: _grid([name], vehicles) for name in MOTION[1:]}
        outputs |= {name: _grid([name], followers) for name in ("gap", "spacing_error", "command")}
        outputs["estimate"] = _grid([f"estimate_{x}" for x in packet if study.observer], links)
        return _flat(named_states), _flat(named_inputs), _flat(outputs)


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}{k + 1}" for k in range(count)]


def _grid(parts: Sequence[str], owners: Sequence[str]) -> Any:
    return np.array([[f"{part}_{owner}" for part in parts] for owner in owners], str)


def _flat(names: PyTree) -> list[str]:
    return [name for leaf in jax.tree.leaves(names) for name in leaf.ravel().tolist()]
