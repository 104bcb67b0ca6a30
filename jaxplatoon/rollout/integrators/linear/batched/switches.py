"""Every member's powertrain switches in one list, in the order that `BatchedExpm` meets them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxplatoon.model.schedule import Schedule
from jaxplatoon.model.study import Run
from jaxplatoon.rollout.batch import Batch
from jaxplatoon.rollout.integrators.linear.batched.grid import switch_intervals

ROOMS = (4, 8, 16, 32, 64)
"""Each compiles a program of its own, so there are few."""


def room_for(schedule: Schedule, run: Run, intervals: int) -> int | None:
    """The least of `ROOMS` that one member's switches fit, in any run of so many intervals."""
    times, span = np.asarray(schedule.times), _span(run, intervals)

    def fit(room: int) -> bool:
        first, last = times[..., :-room], times[..., room:]
        return bool(np.all((last - first > span) | (first > run.end + run.output_step)))

    return next(filter(fit, ROOMS), None)


def always_has_room(average: float, chatter: float, run: Run, intervals: int) -> bool:
    """Whether `room_for` finds room in every schedule with this average dwell (Assumption 2)."""
    return chatter + _span(run, intervals) / average <= ROOMS[-1]


def _span(run: Run, intervals: int) -> float:
    """With a margin, since rounding may put a switch in the next interval."""
    return (intervals + 0.5) * run.output_step


class Switches(eqx.Module):
    """A round holds at most one switch of each member, all in one interval.

    Attributes:
        time: since the start of its interval.
        earlier: how many rows back the member's last switch in this interval is, or 0.
        is_last: whether it is the member's last in this interval.
        room: the most switches that a member has in a stretch, and the rounds in an interval.
    """

    round: Int[Array, " switch"]
    member: Int[Array, " switch"]
    time: Float[Array, " switch"]
    old: Int[Array, " switch"]
    new: Int[Array, " switch"]
    earlier: Int[Array, " switch"]
    is_last: Bool[Array, " switch"]
    room: int = eqx.field(static=True)

    @staticmethod
    def of(batch: Batch, room: int) -> "Switches":
        run = batch.study.run
        schedule = batch.map(lambda study: study.switching, reads=lambda study: study.switching)
        interval = switch_intervals(schedule, run, on_grid=False)
        number = np.arange(len(interval))[:, None]
        opens = interval != jnp.pad(interval[:-1], ((1, 0), (0, 0)))
        rank = number - jax.lax.cummax(jnp.where(opens, number, 0))
        columns = jnp.broadcast_arrays(
            interval * room + rank,
            jnp.arange(batch.size),
            jnp.clip(schedule.times - interval * run.output_step, 0, run.output_step),
            schedule.modes[:-1],
            schedule.modes[1:],
            jnp.pad(opens[1:], ((0, 1), (0, 0)), constant_values=True),
        )
        order = jnp.argsort(columns[0].ravel())
        rounds, members, times, old, new, is_last = (column.ravel()[order] for column in columns)
        place = jnp.zeros_like(order).at[order].set(jnp.arange(order.size), unique_indices=True)
        earlier = jnp.where(rounds % room > 0, place[order] - place[order - batch.size], 0)
        return Switches(rounds, members, times, old, new, earlier, is_last, room)

    @property
    def interval(self) -> Int[Array, " switch"]:
        return self.round // self.room

    def bounds(self, index: Int[Array, "*interval"], run: Run) -> Int[Array, "*interval 2"]:
        """Where each interval's switches start and end. Those after the last sample have none."""
        edges = jnp.minimum(index[..., None] + np.arange(2), run.samples - 1)
        return jnp.searchsorted(self.round, edges * self.room).astype(int)
