"""The functions of platoon.h, each generated from the method of `Car` that it stands for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxplatoon.codegen import c_text
from jaxplatoon.codegen.c import Program
from jaxplatoon.codegen.c_text import Place
from jaxplatoon.codegen.graph import Unsupported
from jaxplatoon.codegen.outline import leaf_names
from jaxplatoon.errors import InputError
from jaxplatoon.model.car import Car, CarState, Inputs, Outputs
from jaxplatoon.model.part import is_own
from jaxplatoon.model.sensor import Reading
from jaxplatoon.model.transceiver import Message

MOTION = ("position", "speed", "acceleration")
_SHORTER = {"onboard_car_platoon_": "vehicle_", "onboard_car_": "", "onboard_": ""}


@dataclasses.dataclass(frozen=True)
class Generated:
    """What the templates are filled with. `bodies` and `structs` go by the names in them."""

    bodies: dict[str, str]
    structs: dict[str, str]
    parts: list[str]
    helpers: list[str]
    constants: list[str]
    words: int


def _real(text: str, *shape: int) -> Place:
    return Place(text, "double", np.float64, shape)


def _motion(text: str) -> Place:
    return Place(text, "double", np.float64, (3,), MOTION)


def _flag(text: str) -> Place:
    return Place(text, "int", np.bool_, ())


def _renamed(name: str) -> str:
    old = next((each for each in _SHORTER if name.startswith(each)), "")
    return _SHORTER.get(old, "") + name.removeprefix(old)


def _fields(shapes: PyTree, holder: str, narrow: str, original: str | None = None) -> PyTree:
    """A struct's members. What `Onboard.step` keeps is narrow. The rest holds times or places."""

    def place(name: str, leaf: Any) -> Place:
        kind = c_text.type_of(leaf.dtype, narrow if name.startswith("onboard_") else "double")
        name = name.removeprefix("onboard_").removeprefix("supervision_")
        return Place(
            holder + name, kind, leaf.dtype, leaf.shape, original=original and original + name
        )

    leaves, structure = jax.tree.flatten(shapes)
    return structure.unflatten(map(place, leaf_names(shapes), leaves))


def generated(car: Car, is_single: bool, is_leader: bool) -> Generated:
    """A leader's code only sends."""
    try:
        return _generated(car, "float" if is_single else "double", is_leader)
    except Unsupported as error:
        own = [
            type(x).__name__
            for x in vars(car.onboard).values()
            if isinstance(x, eqx.Module) and is_own(x)
        ]
        raise InputError(
            f"export: {' or '.join(own) or 'the controller'} cannot be written as C, since it "
            f"{error}."
        ) from None


def _generated(car: Car, narrow: str, is_leader: bool) -> Generated:
    program, time = Program(car, narrow, _renamed), _real("time")
    state = eqx.filter_eval_shape(Car.start, car, jnp.zeros(()))
    (words,), links = state.words.shape, range(len(state.links))
    sender = eqx.filter_eval_shape(lambda car: car.radio.sending(jnp.zeros(()), words), car)

    def packet(holder: str) -> Message:
        places: list[Any] = [
            _real(f"{holder}time"),
            _motion(f"{holder}motion"),
            _real(f"{holder}auxiliary", car.radio.outputs),
            _real(f"{holder}words", words),
            _real(f"{holder}sequence"),
        ]
        return Message(*places)

    def controller(holder: str, original: str | None = None) -> CarState:
        each = (
            _fields(
                state.links[k],
                f"{holder}links[{k}].",
                narrow,
                original and f"{original}links[{k}].",
            )
            for k in links
        )
        own = _fields(dataclasses.replace(state, links=()), holder, narrow, original)
        return dataclasses.replace(own, links=tuple(each))

    sending, sent = (
        _fields(sender, "before.", narrow, "sender->"),
        _fields(sender, "sender->", narrow),
    )
    entries: dict[str, tuple[Callable[..., PyTree], tuple, PyTree]] = {
        "sender_init": (lambda car, time: car.radio.sending(time, words), (time,), sent),
        "send": (
            lambda car, *given: car.radio.send(*given),
            (sending, time, _motion("(*own)")),
            (sent, packet("made."), _flag("is_sent")),
        ),
    }
    structs = {"sender": c_text.fields(jax.tree.leaves(sent))}
    if not is_leader:
        now, following = controller("before.", "controller->"), controller("controller->")
        link, changed = (
            _fields(state.links[0], "before.", narrow, "channel->"),
            _fields(state.links[0], "channel->", narrow),
        )
        mode = Place("inputs->mode", "int", np.int64, ())
        reading = Reading(_real("inputs->sensor_gap"), _real("inputs->sensor_speed"))  # pyright: ignore
        given: Any = _real("inputs->time"), _motion("inputs->own"), mode, reading
        inputs = Inputs(*given, _flag("inputs->no_target"), _real("inputs->set_speed"))  # pyright: ignore
        flags: Any = [
            _flag(f"outputs->{name}") for name in ("alarm", "intervening", "fault", "on_sensor")
        ]
        estimates: Any = tuple(_motion(f"outputs->estimate[{k}]") for k in links)
        outputs = Outputs(_real("outputs->command"), *flags[:3], estimates, flags[3])  # pyright: ignore
        entries |= {
            "init": (Car.start, (time,), following),
            "expect": (
                lambda car, *given: car.radio.expect(*given),
                (link, following.clock.time, _motion("(*motion)")),
                changed,
            ),
            "receive": (
                Car.receive,
                (following.clock, link, time, packet("packet->")),
                (changed, _flag("is_taken")),
            ),
            "step": (Car.step, (now, inputs), (following, outputs)),
        }
        structs["link"] = c_text.fields(jax.tree.leaves(changed))
        structs["controller"] = c_text.fields(
            jax.tree.leaves(dataclasses.replace(following, links=()))
        )
    bodies = {name: program.body(*entry) for name, entry in entries.items()}
    text = "\n".join([*bodies.values(), *program.functions.values()])
    constants = [c_text.definition(each.name, each.values) for each in program.constants_in(text)]
    return Generated(
        bodies, structs, list(program.functions.values()), c_text.helpers(text), constants, words
    )
