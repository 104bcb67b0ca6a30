"""The presets `real-world` and `guarded` as a hand-written Runge-Kutta loop, compiled by Numba.

It knows that the radio's delay is one packet and that every event lies on the packets' grid. The
observer is diagonal and in error coordinates, what the members share is tabulated beforehand, and
only metrics are kept. Each core draws a member's losses, dwells and sensor errors, and runs it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import jax
import numba
import numpy as np
from jaxtyping import Float, Int

import jaxplatoon
from jaxplatoon.cores import available_cores
from jaxplatoon.model import fallback as backup
from jaxplatoon.model import loop, monitor
from jaxplatoon.model.observer import SampledObserver
from jaxplatoon.study.build import draws
from jaxplatoon.study.schema.tables import StudySpec
from scripts.peers.numba_guard import Guard, check, filtered, inline

Array = np.ndarray
METRICS = (
    "min_gap",
    "rms_tracking_error",
    "rms_estimation_error",
    "rms_spacing_error",
    "amplification",
    "peak_tracking_error",
    "peak_spacing_error",
    "peak_acceleration",
    "min_time_to_collision",
    "peak_jerk",
)


class Shared(NamedTuple):
    """A tick is a reading or, with no sensor, a packet. `observer` holds the diagonal blocks."""

    leader: Float[Array, "tick 3"]
    mode: Int[Array, " tick"]
    attack: Float[Array, "packet 6 follower"]
    observer: Float[Array, "mode 6 3"]
    gains: Float[Array, "mode 3"]
    lags: Float[Array, " mode"]
    period: float
    headway: float
    standstill_gap: float
    cruise_speed: float
    acceleration: float
    braking: float
    guard: Guard

    @staticmethod
    def of(study: jaxplatoon.Study) -> "Shared":
        platoon, radio, ticks = study.platoon, study.radio, 2 if study.sensor else 1
        assert radio and platoon.limits and study.observer
        times = np.arange((study.run.samples - 1) * ticks + 1) * radio.period / ticks + 1e-9
        inputs = jax.jit(jax.vmap(loop.inputs_at, (None, 0)))(study, times)
        sampled = SampledObserver.of(jax.device_put(study.observer), radio.period)
        blocks = sampled.transition[:, :3, :3], sampled.drive[:, :3], *np.hsplit(sampled.gain, 3)
        blocks = [np.diagonal(each, axis1=1, axis2=2) for each in blocks]
        numbers = platoon.headway, platoon.standstill_gap, platoon.cruise_speed
        return Shared(
            np.array(inputs.leader[:, :3]),
            np.array(inputs.mode[:, 0].argmax(axis=-1)),
            np.array(inputs.attack[::ticks]).swapaxes(1, 2).copy(),
            np.stack([*blocks[:2], study.observer.auxiliary.C, *blocks[2:]], axis=1),
            np.array(study.controller.gains),
            np.array(platoon.lags),
            radio.period,
            *map(float, (*numbers, platoon.limits.acceleration, platoon.limits.braking)),
            Guard.of(study),
        )


@cache
def _compiled(count: int, is_guarded: bool) -> Callable[..., None]:
    """Both are constants of the compiled code. Column 0 of `x` is the leader."""
    ticks = 2 if is_guarded else 1

    @inline
    def receive(
        c: Shared, x: Array, m: Array, added: Array, got: Array, z: Array, track: Array
    ) -> float:
        """Updates the observers `z` and the `track`. Returns the squared estimation error."""
        missed, T = 0.0, c.period
        for i in range(count):
            track[0, i] += (track[1, i] + track[2, i] * T / 2) * T
            track[1, i] += track[2, i] * T
            track[3, i] = 0.0 if got[i] else track[3, i] + T
        for k in range(3):
            for i in range(count):
                innovation = added[3 + k, i] - m[2, k] * z[0, k, i] - z[1, k, i] if got[i] else 0.0
                drive = added[k, i] - z[2, k, i] if got[i] else track[k, i] - x[k, i]
                z[0, k, i] = m[0, k] * z[0, k, i] + m[1, k] * drive + m[3, k] * innovation
                z[1, k, i] += m[4, k] * innovation
                z[2, k, i] += m[5, k] * innovation
                left = added[k, i] - z[2, k, i]
                track[k, i] = x[k, i] + left if got[i] else track[k, i]
                missed += left * left
        return missed

    @inline
    def law(
        c: Shared, gain: Array, heard: Array, i: int, age: float, s: float, v: float, a: float
    ) -> float:
        position = heard[0, i] + (heard[1, i] + heard[2, i] * age / 2) * age
        wish = gain[0] * (position - s - c.headway * v) + gain[2] * (heard[2, i] - a)
        wish += gain[1] * (heard[1, i] + heard[2, i] * age - v)
        return min(max(wish, -c.braking), c.acceleration)

    @inline
    def advance(
        c: Shared, x: Array, mode: int, heard: Array, held: Array, age: float, h: float, top: Array
    ) -> None:
        gain, inverse_lag, rest = c.gains[mode], 1 / c.lags[mode], -c.cruise_speed

        def jerk(i: int, late: float, s: float, v: float, a: float) -> float:
            command = held[i] if is_guarded else law(c, gain, heard, i, age + late, s, v, a)
            is_held = x[1, i + 1] <= rest and a <= 0 and command < a
            return 0.0 if is_held else (command - a) * inverse_lag

        for i in range(count):
            s, v, a = x[0, i + 1], x[1, i + 1], x[2, i + 1]
            p = jerk(i, 0.0, s, v, a)
            q = jerk(i, h / 2, s + h / 2 * v, v + h / 2 * a, a + h / 2 * p)
            r = jerk(
                i, h / 2, s + h / 2 * (v + h / 2 * a), v + h / 2 * (a + h / 2 * p), a + h / 2 * q
            )
            u = jerk(
                i, h, s + h * (v + h / 2 * (a + h / 2 * p)), v + h * (a + h / 2 * q), a + h * r
            )
            s += h * (v + h / 2 * (a + h / 6 * (p + q)))
            v += h * (a + h / 6 * (p + q + r))
            a += h / 6 * (p + 2 * (q + r) + u)
            if v < rest:  # it stopped within the step, so take back the distance that it reversed
                s, v, a = s - (v - rest) ** 2 / (2 * a) if a < 0 else s, rest, max(a, 0.0)
            x[0, i + 1], x[1, i + 1], x[2, i + 1] = s, v, a
            top[4, i] = max(top[4, i], abs(p))

    @inline
    def guard(
        c: Shared,
        x: Array,
        mode: int,
        heard: Array,
        age: float,
        errors: Array,
        scene: Array,
        watch: Array,
        queue: Array,
    ) -> None:
        """`scene` is that of the last tick. Row 0 of `queue` becomes the command that acts now."""
        g, cruise_gap = c.guard, c.standstill_gap + c.headway * c.cruise_speed
        for i in range(count):
            s, v, a = x[0, i + 1], x[1, i + 1], x[2, i + 1]
            gap, speed = (
                scene[0, i] + g.gap_error * errors[i, 0],
                scene[1, i] + g.speed_error * errors[i, 1],
            )
            scene[0, i], scene[1, i] = cruise_gap + x[0, i] - s, c.cruise_speed + x[1, i]
            then, own = age - g.period, c.cruise_speed + v
            ahead = heard[0, i] + (heard[1, i] + heard[2, i] * then / 2) * then
            residuals = (
                cruise_gap + ahead - s + (v - a * g.period / 2) * g.period - gap,
                c.cruise_speed + heard[1, i] + heard[2, i] * then - speed,
            )
            swing, silence = c.acceleration + c.braking, heard[3, i] + age
            tolerance = monitor.GAP_TOLERANCE * c.standstill_gap
            check(
                g,
                watch[i],
                swing,
                tolerance,
                residuals,
                speed,
                heard[2, i],
                silence,
                silence - c.period,
            )
            desired = law(c, c.gains[mode], heard, i, age, s, v, a)
            if watch[i, 1] > 0:
                headway = c.headway + watch[i, 2] * (g.fallback_headway - c.headway)
                error = gap - c.standstill_gap - headway * own
                fallback = (speed - own + backup.GAP_RATE * error) / g.fallback_headway
                desired += watch[i, 1] * (min(max(fallback, -c.braking), c.acceleration) - desired)
            hardest = max(g.braking_ahead, c.braking) if i else g.braking_ahead
            worst = gap - g.gap_error - g.margin, max(speed - g.speed_error, 0.0), hardest
            queue[0, i], queue[1, i] = queue[1, i], queue[2, i]
            queue[2, i] = filtered(g, c.braking, worst, own, a, (queue[0, i], queue[1, i]), desired)

    @inline
    def measure(c: Shared, x: Array, sums: Array, top: Array, least: Array) -> None:
        cruise_gap = c.standstill_gap + c.headway * c.cruise_speed
        for i in range(count):
            s, v, a = x[0, i + 1], x[1, i + 1], x[2, i + 1]
            error = (s - x[0, 0] + (i + 1) * c.headway * x[1, 0]) ** 2
            error += (v - x[1, 0]) ** 2 + (a - x[2, 0]) ** 2
            spacing, gap = x[0, i] - s - c.headway * v, cruise_gap + x[0, i] - s
            sums[0, i + 1] += error
            sums[1, i + 1] += spacing * spacing
            sums[2, i + 1] += a * a
            top[0, i], top[1, i] = max(top[0, i], error), max(top[1, i], abs(spacing))
            top[2, i], top[3, i] = max(top[2, i], abs(a)), max(top[3, i], (v - x[1, i]) / gap)
            closing, bend = v - x[1, i], x[2, i] - a
            if 2 * abs(closing) < bend * c.period:  # the gap turns near this sample
                gap -= closing * closing / (2 * bend)
            least[i] = min(least[i], gap)
        sums[2, 0] += x[2, 0] ** 2

    # Without reference counts, a view of an array costs nothing.
    @numba.njit(fastmath=True, error_model="numpy", _nrt=False)
    def drive(c: Shared, drawn: tuple, steps: int, state: tuple, totals: tuple) -> float:
        (delivered, switches, modes, errors), (sums, top, least) = drawn, totals
        x, z, newest, heard, scene, watch, queue = state
        switch, missed, h = 0, 0.0, c.period / (ticks * steps)
        for tick in range(len(c.leader)):
            packet, age = tick // ticks, c.period * (1 + tick % ticks / ticks)
            for k in range(3):
                x[k, 0] = c.leader[tick, k]
            if tick % ticks == 0:
                while switches[switch] <= packet * c.period + 1e-9:
                    switch += 1
                for k in range(4):
                    for i in range(count):
                        heard[k, i] = newest[k, i]
                m = c.observer[modes[switch]]
                missed += receive(c, x, m, c.attack[packet], delivered[packet], z, newest)
                measure(c, x, sums, top, least)
            if is_guarded:
                guard(c, x, c.mode[tick], heard, age, errors[tick], scene, watch, queue)
            for step in range(steps):
                advance(c, x, c.mode[tick], heard, queue[0], age + step * h, h, top)
        return missed

    @numba.njit(nogil=True)
    def member(c: Shared, drawn: tuple, steps: int, out: Array) -> None:
        """The platoon starts at rest."""
        x, z, sums = np.zeros((3, count + 1)), np.zeros((3, 3, count)), np.zeros((3, count + 1))
        top, least, tracks = np.zeros((5, count)), np.full(count, 1e300), np.zeros((2, 4, count))
        scene, watch, queue = np.zeros((2, count)), np.zeros((count, 5)), np.zeros((3, count))
        scene[0], watch[:, 0] = c.standstill_gap, monitor.CLEARING_TIME
        state, total = (x, z, tracks[0], tracks[1], scene, watch, queue), count * len(c.attack)
        missed = drive(c, drawn, steps, state, (sums, top, least))
        out[0], out[4] = least.min(), (sums[2, 1:] / sums[2, :-1]).max()
        out[1], out[2], out[3] = sums[0].sum() / total, missed / total, sums[1].sum() / total
        out[5], out[6], out[7] = top[0].max(), top[1].max(), top[2].max()
        out[8], out[9] = 1 / top[3].max(), top[4].max()
        out[1:6] = np.sqrt(out[1:6])

    return member


def numba_sweep(
    shared: Shared, spec: StudySpec, seeds: range, steps: int
) -> Float[Array, "member metric"]:
    """With so many `steps` in each tick."""
    member = _compiled(spec.platoon.followers, shared.guard.period > 0)
    out = np.empty((len(seeds), len(METRICS)))

    def run(row: int) -> None:
        own = spec.reseeded(seeds[row])
        assert own.radio is not None
        drawn = draws.deliveries(own, own.radio), *draws.auxiliary_switches(own)
        member(shared, (*drawn, draws.sensor_errors(own)), steps, out[row])

    with ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(run, range(len(seeds))))
    return out
