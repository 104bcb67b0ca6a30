"""Which of a log's columns hold the command, the response, the mode and the flags."""

import dataclasses
import math
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxplatoon.errors import InputError
from jaxplatoon.traces import cells, columns, headings
from jaxplatoon.traces.headings import has_word
from jaxplatoon.traces.questions import Questions
from jaxplatoon.traces.signals import Signal
from jaxplatoon.traces.table import Table
from synthesis.identification.settings import LogSpec
from synthesis.log_settings import KEY, Heading

# The patterns match whole words of `headings.plain`.
_COMMAND = r"cmd|command(?:ed)?|des|desired|demand(?:ed)?|req|request(?:ed)?|target|setpoint|set"
_COMMAND += r"|ref|reference|soll\w*|u|actuators"
_ACCELERATION = r"a|ax|acc|\w*accel\w*|lonacc|longacc|\w*beschleunigung|m/s 2|mps 2"
_OTHER_AXIS = r"lat|lateral|vert|vertical|y|z|yaw|steer\w*|pedal|throttle|torque|pressure|gap"
_OTHER_VEHICLE = r"rel|relative|ahead|lead|leader|front|pred|predecessor|preceding|v 2 ?v"
_MODE = r"(?:(?:current|actual|engaged|transmission|powertrain|drive|vehicle) )?"
_MODE += r"(?:gear|gang|mode)(?: (?:no|number|index|id))?"
_CONTROLLER = r"(?:(?:is|cruise|c?acc|control(?:ler|s)?|command|cmd|long(?:itudinal)?|auto\w*) )*"
_ACTIVE = rf"{_CONTROLLER}(?:active|enabled|engaged|on)|\w+ released"
_OVERRIDDEN = r"(?:\w+ )*(?:overrid(?:e|den)|saturated)|(?:gas|brake|pedal) pressed"
_ON = {"true", "on", "yes", "active", "enabled", "engaged"}
_OFF = {"false", "off", "no", "inactive", "disabled", "disengaged"}


@dataclasses.dataclass(frozen=True)
class Channels:
    """Columns from 0. The response is the acceleration if there is one, and else the speed."""

    command: int
    speed: int | None
    acceleration: int | None
    unit: str
    mode: int | None
    flags: dict[int, bool]
    """For each column of flags, the state in which the command acts."""
    warnings: list[str]


def _is_command(heading: str) -> bool:
    foreign = headings.names_speed(heading) or has_word(f"{_OTHER_AXIS}|{_OTHER_VEHICLE}", heading)
    return has_word(_COMMAND, heading) and not (
        foreign or _is_flag(heading) or has_word("gear", heading)
    )


def _is_own(heading: str) -> bool:
    return not (
        has_word(f"{_COMMAND}|{_OTHER_AXIS}|{_OTHER_VEHICLE}", heading) or _is_flag(heading)
    )


def _is_flag(heading: str) -> bool:
    return re.fullmatch(f"{_ACTIVE}|{_OVERRIDDEN}", headings.plain(heading)) is not None


def _candidates(
    table: Table, taken: set[int], setting: Heading | None, name: str, test: Callable[[str], bool]
) -> list[int]:
    if setting is not None:
        return [columns.named_column(table, setting, f"{KEY}.{name}")]
    return [c for c in table.filled_columns() if c not in taken and test(table.headings[c])]


def speeds(table: Table, taken: set[int], spec: LogSpec) -> list[int]:
    found = _candidates(
        table, taken, spec.speed, "speed", lambda h: headings.names_speed(h) and _is_own(h)
    )
    if spec.speed is not None:
        return found
    return columns.likeliest(table, columns.without_clocks(table, found, taken))


def responses(table: Table, taken: set[int], spec: LogSpec) -> list[int]:
    return speeds(table, taken, spec) or accelerations(table, taken, spec)


def holds_both(table: Table, taken: set[int], spec: LogSpec) -> bool:
    """Whether a file has a command and a response, and so is a log by itself."""
    try:
        commands = _candidates(table, taken, spec.command, "command", _is_command)
        return bool(commands and set(responses(table, taken, spec)) - set(commands))
    except InputError:  # a setting names a column of another file
        return False


def accelerations(table: Table, taken: set[int], spec: LogSpec) -> list[int]:
    def test(heading: str) -> bool:
        return (
            has_word(_ACCELERATION, heading)
            and _is_own(heading)
            and not headings.names_speed(heading)
        )

    found = _candidates(table, taken, spec.acceleration, "acceleration", test)
    return _without_asides(table, found, _ACCELERATION)


def _without_asides(table: Table, found: list[int], quantity: str) -> list[int]:
    """Such as the counter and the checksum in a command's message."""
    return [c for c in found if not headings.is_aside(quantity, table.headings[c])] or found


def find_channels(table: Table, taken: set[int], spec: LogSpec, asks: Questions) -> Channels:
    """Raises every question that is open, those about the time included."""
    free = [column for column in table.filled_columns() if column not in taken]
    if len(free) < 2:
        raise table.lack("needs a column of commands and one of speeds or accelerations.")

    def choose(name: str, likely: list[int], what: str) -> int:
        if len(likely) != 1:
            doubt = "several columns could be" if likely else "no heading names"
            offered = likely or columns.without_clocks(table, free, taken) or free
            reason = f"{doubt} {what}. Choose {columns.listed(table, offered)} with"
            asks.ask(asks.option(name, "NAME"), reason)
        return (likely or free)[0]

    commands = _candidates(table, taken, spec.command, "command", _is_command)
    commands = [c for c in commands if has_word(_ACCELERATION, table.headings[c])] or commands
    likeliest = _without_asides(table, commands, f"{_COMMAND}|{_ACCELERATION}")
    command = choose("command", likeliest, "the acceleration command")
    taken = taken | set(commands)
    likely, measured = speeds(table, taken, spec), accelerations(table, taken, spec)
    speed = acceleration = None
    # A logged acceleration is usually filtered, which would pass for lag. So the speed goes first.
    if spec.acceleration is not None or (measured and not likely):
        acceleration = choose("acceleration", measured, "the measured acceleration")
        known = len(likely) == 1 and (spec.unit or columns.stated_unit(table, likely[0]))
        speed = likely[0] if known or spec.speed is not None else None
    else:
        instead = f" (for an acceleration, set {KEY}.acceleration instead)"
        speed = choose("speed", likely, f"the vehicle's own speed{instead}")
    unit, warnings = "m/s", []
    if speed is not None:
        unit, warnings = _speed_unit(table, likely or [speed], command, spec, asks)
    modes = _named(table, spec.mode, "mode", _MODE)
    mode = choose("mode", modes, "the powertrain mode") if modes else None
    asks.require_none(table.omissions)
    if command in (speed, acceleration):
        raise table.error(f"{table.label(command)} cannot be both the command and the response.")
    flags = dict.fromkeys(_named(table, spec.active, "active", _ACTIVE), True)
    flags |= dict.fromkeys(_named(table, spec.overridden, "overridden", _OVERRIDDEN), False)
    return Channels(command, speed, acceleration, unit, mode, flags, warnings)


def _speed_unit(
    table: Table, likely: list[int], command: int, spec: LogSpec, asks: Questions
) -> tuple[str, list[str]]:
    """A bare speed beside a bare command is taken as SI. A wrong guess shows in the gain."""
    if spec.unit is None and not any(columns.stated_unit(table, column) for column in likely):
        doubt = (
            f"the speed has no unit, and is taken to be in m/s like the command in "
            f"{table.label(command)}. If it is not, add {asks.option('unit', 'UNIT')}."
        )
        return "m/s", [table.warning(doubt)]
    return columns.speed_unit(table, likely, spec.unit, asks)


def _named(
    table: Table, setting: Heading | list[Heading] | None, name: str, pattern: str
) -> list[int]:
    if setting is None:
        return [c for c, heading in enumerate(table.headings) if _is_called(pattern, heading)]
    names = setting if isinstance(setting, list) else [setting]
    return [columns.named_column(table, each, f"{KEY}.{name}") for each in names]


def _is_called(pattern: str, heading: str) -> bool:
    """By its whole name, or by the end of one such as `/vehicle/cruise.active`.

    A word such as `active` or `mode` says too little once what it belongs to is cut off.
    """
    parts = re.split(r"[./]", re.split(r"[(\[]", heading)[0].strip("/"))
    endings = [headings.plain(" ".join(parts[start:])) for start in range(len(parts))]
    telling = [each for each in endings[1:] if " " in each or each in ("gear", "override")]
    return any(re.fullmatch(pattern, name) for name in [endings[0], *telling])


def flag_states(signal: Signal) -> Float[np.ndarray, " row"]:
    """1 or 0, and NaN for a blank. Of named states, those beside one such as `Active` are off."""
    texts = signal.cells()
    known = {text: flag_value(text) for text in set(texts)}
    states = np.array([known[text] for text in texts])
    if not signal.table.reads_on_demand:
        return states
    numbers = signal.table.numbers(signal.column)
    others = 0.0 if any(text.lower() in _ON for text in known) else numbers != 0
    return np.where(np.isnan(states) & np.isfinite(numbers), others, states)


def flag_value(cell: str) -> float:
    """1 or 0, and NaN for what is neither."""
    if cell.lower() in _ON | _OFF:
        return float(cell.lower() in _ON)
    value = cells.numbers([cell])[0]
    return value if math.isnan(value) else float(value != 0)


def acceleration_factor(heading: str) -> float:
    """To m/s², which a heading with no unit is taken to be in."""
    factors = {
        r"(?:ft|feet)/s(?:ec)?(?: 2|/s)": 0.3048,
        r"(?:km/h|kph|kmh)/s(?:ec)?": 1 / 3.6,
        r"mph/s(?:ec)?": 0.44704,
        r"g$": 9.80665,
    }
    return next((factor for unit, factor in factors.items() if has_word(unit, heading)), 1.0)
