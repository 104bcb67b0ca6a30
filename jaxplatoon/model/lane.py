"""What is ahead of each follower, among the platoon, the vehicles that cut in, and obstacles."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxplatoon.model.events import CutIn, CutOut, Entry, Obstacle
from jaxplatoon.model.order import chosen
from jaxplatoon.model.sensor import FAR_AWAY
from jaxplatoon.model.study import Study

Vehicles = Float[Array, "vehicle 3"]
"""Deviations from steady cruising, with the leader first."""
Flags = tuple[Bool[Array, ""], ...]
"""Whether each event is on."""
Entries = tuple[Entry | None, ...]
"""For each event, where it entered the lane, if it is of that kind."""


class Ahead(eqx.Module):
    """What each follower has in front of it.

    Attributes:
        motion: as a deviation from the place of its predecessor in the formation. An empty lane
            holds something `FAR_AWAY` that moves as the follower does.
        is_present: whether there is anything, or None if there always is.
    """

    motion: Float[Array, "follower 3"]
    is_present: Bool[Array, " follower"] | None


def pending(study: Study) -> Entries:
    entry = Entry.pending(study.graph.followers)
    return tuple(entry if isinstance(x, CutIn | Obstacle) else None for x in study.events)


def nearest(
    study: Study, time: Float[Array, ""], on: Flags, entries: Entries, vehicles: Vehicles
) -> Ahead:
    """Only followers react. The leader, and those that cut in, drive through what they meet."""
    if not (entries and study.has_lane_changes):
        return Ahead(vehicles[:-1], None)
    rears = _rears(study)
    ahead, stays = vehicles[:-1] + rears, jnp.ones(len(vehicles), bool)
    departures = [(x, y) for x, y in zip(study.events, on, strict=True) if isinstance(x, CutOut)]
    for event, is_on in departures:
        stays &= ~(is_on & (jnp.arange(len(vehicles)) == event.vehicle))
    is_present = stays[:-1]
    for _ in departures:  # each turn looks past one more that has left
        ahead = chosen(is_present, ahead, jnp.vstack([ahead[:1], ahead[:-1]]))
        is_present |= jnp.append(False, is_present[:-1])
    for event, is_on, entry in zip(study.events, on, entries, strict=True):
        if entry is not None and isinstance(event, CutIn | Obstacle):
            other = event.motion(time).at[0].add(entry.position) - study.platoon.frame(time)
            is_nearer = is_on & entry.is_behind & (~is_present | (other[0] < ahead[:, 0]))
            ahead, is_present = jnp.where(is_nearer[:, None], other, ahead), is_present | is_nearer
    is_present &= stays[1:]
    nothing = vehicles[1:] + jnp.array([FAR_AWAY, 0.0, 0.0])
    return Ahead(jnp.where(is_present[:, None], ahead - rears, nothing), is_present)


def entered(
    study: Study, time: Float[Array, ""], on: Flags, entries: Entries, vehicles: Vehicles
) -> Entries:
    """With the place of each that has just come on. `vehicles` are as of `time`."""
    formation, places = study.formation(), jnp.arange(1, len(vehicles))
    front, speed, _ = (vehicles + formation.offsets() + study.platoon.frame(time))[1:].T
    result = list(entries)
    for number, (event, is_on, old) in enumerate(zip(study.events, on, entries, strict=True)):
        if old is None:
            continue
        if isinstance(event, Obstacle):
            new = Entry(is_on, event.position, front < event.position, jnp.array(False))
        else:
            assert isinstance(event, CutIn)
            is_own = places == event.follower
            # The term in the time is zero but for a tie, and gives `start` its gradient there.
            position = jnp.where(is_own, front + speed * (event.start - time), 0.0).sum()
            earlier = tuple(x & x_on for x, x_on in zip(_but(number, result), on, strict=True))
            ahead = nearest(study, time, earlier, tuple(result), vehicles).motion
            room = formation.cruise_gap + ahead[:, 0] - vehicles[1:, 0] - study.platoon.length
            overlaps = is_on & (is_own & (room <= event.gap)).any()
            new = Entry(is_on, position + event.gap, places >= event.follower, overlaps)
        result[number] = chosen(old.has_happened, old, new)
    return tuple(result)


def _but(number: int, entries: list[Entry | None]) -> list[Bool[Array, ""] | bool]:
    """Which events count in the room for that one: those that have a place, or need none."""
    return [k != number and (x is None or x.has_happened) for k, x in enumerate(entries)]


def _rears(study: Study) -> Float[Array, "follower 3"]:
    """Added to the deviations of all but the last vehicle, they give their rears in the frame."""
    formation = study.formation()
    return formation.offsets()[:-1].at[:, 0].add(-formation.length_ahead)
