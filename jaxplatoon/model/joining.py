"""What a follower assumes as it starts, when it may have no packet and has one reading at most."""

from jaxtyping import Array, Bool, Float

from jaxplatoon.codegen.outline import outlined
from jaxplatoon.model.channel import extrapolated, packet_number
from jaxplatoon.model.order import chosen, larger, smaller
from jaxplatoon.model.sensor import Calibration, Reading, Sighting, scene_of

Motion = Float[Array, "3"]


@outlined("formed_reading", "reading")
def formed_reading(car: Calibration, own: Motion, sighting: Sighting) -> Reading:
    """With no news, the platoon is as near to formed as the reading allows."""
    platoon, sensor, seen = car.platoon, car.sensor, sighting.reading
    formed = Reading(platoon.cruise_gap + platoon.headway * own[1], platoon.cruise_speed + own[1])
    errors = sensor.gap_error, sensor.speed_error
    near = (smaller(larger(x, y - z), y + z) for x, y, z in zip(formed, seen, errors, strict=True))
    is_seen = ~(sighting.is_missed | sighting.is_empty) & (seen.gap > 0)
    return chosen(is_seen, Reading(*near), formed)


def formed_motion(own: Motion, ahead: Motion, hops: Array | int) -> Motion:
    """Of the vehicle so many places ahead, if each keeps the gap and the speed of the nearest."""
    return ahead.at[0].set(own[0] + hops * (ahead[0] - own[0]))


def first_reading(
    car: Calibration,
    is_known: Bool[Array, ""],
    ahead: Motion,
    own: Motion,
    formed: Reading,
    sighting: Sighting,
) -> Reading:
    """The first state of the tracker: the scene by the link, if the sensor bears it out."""
    steady = (extrapolated(x.at[2].set(0.0), -car.sensor.delay) for x in (ahead, own))
    told, errors = scene_of(car.platoon, *steady), (car.sensor.gap_error, car.sensor.speed_error)
    is_known &= ~(sighting.is_missed | sighting.is_empty)
    for value, seen, error in zip(told, sighting.reading, errors, strict=True):
        is_known &= abs(value - seen) <= error + 1e-6
    return chosen(is_known, told, formed)


def unheard_age(
    age: Float[Array, "*link"], time: Float[Array, ""], delay: Float[Array, ""], period: float
) -> Float[Array, "*link"]:
    """Of a link that has delivered nothing yet. No packet before the start counts as lost."""
    return larger(age, time - packet_number(time - delay, period) * period)
