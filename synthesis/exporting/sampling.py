"""The study that the code runs: with packets and readings, since code has no continuous link."""

from jaxplatoon.errors import InputError
from jaxplatoon.study.io.reader import Source
from jaxplatoon.study.schema.consistency import require_design
from jaxplatoon.study.schema.parts import ONBOARD, own_parts
from jaxplatoon.study.schema.tables import FASTEST_SENSOR, SensorSpec, StudySpec
from synthesis.certificates.assumptions import options_on


def require_exportable(spec: StudySpec, follower: int) -> None:
    for part in own_parts(spec, *ONBOARD):
        raise InputError(
            f"{part.key}: `export` writes the built-in parts only, so it cannot take {part.words}. "
            f"To export without it, remove {part.key} and {part.table}.parameters from the study."
        )
    require_design(spec)
    count = spec.platoon.followers
    if isinstance(follower, bool) or not isinstance(follower, int) or not 1 <= follower <= count:
        raise InputError(f"follower: should be a number from 1 to {count}, not {follower!r}.")
    options = options_on(spec)
    for name in options.keys() & {"set_speed", "max_jerk", "missed_readings", "fleet"}:
        raise InputError(f"export: the C code cannot hold {options[name]}. Remove that.")
    if spec.is_baseline:
        raise InputError(
            f"controller.law: {spec.controller.law!r} is a baseline, whose state the simulator "
            "integrates between samples. Only the laws 'sum' and 'mean' can be exported."
        )


def sampled(source: Source) -> tuple[Source, list[str]]:
    """With a sensor and a radio where the study has none, and a sentence about each addition."""
    spec, changes, notes = source.spec, {}, []
    rate = (spec.active_sensor or SensorSpec()).rate
    if spec.active_sensor is None:
        # No packet may be passed over between two steps.
        rate = max(rate, spec.active_radio.rate if spec.active_radio else 0.0)
        if rate > FASTEST_SENSOR:
            raise InputError(
                f"radio.rate: with no [sensor], the code takes a step for each packet, at up to "
                f"{FASTEST_SENSOR:g} Hz. Lower it, or add a [sensor]."
            )
        changes["sensor"] = {"rate": rate}
        notes.append(f"The study has no [sensor], so the code takes steps at {rate:g} Hz.")
    if spec.active_radio is None:
        changes["radio"] = {"rate": rate}
        notes.append(f"The study has no [radio], so packets go at {rate:g} Hz, with no delay.")
    return (source.changed(changes) if changes else source), notes
