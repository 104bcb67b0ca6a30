"""A hand-written Runge-Kutta loop, compiled by Numba, with a member on each core at a time.

It works in error coordinates, uses the diagonal matrices, allocates nothing while it steps, reuses
each step's last attack value, and keeps only the metrics. Steps are cut at the switches.
"""

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
from jaxtyping import Float

from scripts.peers.workload import Constants, Members

Array = np.ndarray
inline = numba.njit(fastmath=True, inline="always", error_model="numpy")


@cache
def _compiled(count: int) -> Callable[[Constants, Members, int], Array]:
    """The platoon's length is a constant of the compiled code, so its loops unroll."""

    @inline
    def attack_at(time: float, c: Constants, amplitude: float, omega: float, out: Array) -> None:
        since = max(time - c.start, 0.0)
        u = min(since / c.rise, 1.0)
        bump = u * (1 - u)
        s, ds = u**3 * (10 - 15 * u + 6 * u * u), 30 * bump * bump / c.rise
        dds = 60 * bump * (1 - 2 * u) / c.rise**2
        wave, slope = math.sin(omega * since), omega * math.cos(omega * since)
        out[0] = amplitude * s * wave
        out[1] = amplitude * (ds * wave + s * slope)
        out[2] = amplitude * ((dds - s * omega * omega) * wave + 2 * ds * slope)
        for k in range(3):
            out[3 + k] = c.auxiliary[k] * s * wave

    @inline
    def inject(time: float, c: Constants, attack: Array, noise: Array, out: Array) -> None:
        for k in range(6):
            for i in range(count):
                out[k * count + i] = attack[k] * c.weights[i]
        if noise.shape[0]:
            cell = int(time / c.noise_period)
            share = time / c.noise_period - cell
            for j in range(6 * count):
                out[j] += noise[cell, j] + share * (noise[cell + 1, j] - noise[cell, j])

    @inline
    def rate(
        y: Array, u: Array, gain: Array, inverse_lag: float, headway: float, m: Array, out: Array
    ) -> None:
        n = 3 * count
        for j in range(n):
            innovation = u[n + j] - m[2, j] * y[n + j] - y[2 * n + j]
            out[n + j] = m[0, j] * y[n + j] + m[1, j] * (u[j] - y[3 * n + j]) + m[3, j] * innovation
            out[2 * n + j] = m[4, j] * innovation
            out[3 * n + j] = m[5, j] * innovation
        for i in range(count):
            command = -gain[0] * headway * y[count + i]
            for k in range(3):
                j = k * count + i
                command += gain[k] * ((y[j - 1] if i else 0.0) + u[j] - y[3 * n + j] - y[j])
            out[i], out[count + i] = y[count + i], y[2 * count + i]
            out[2 * count + i] = (command - y[2 * count + i]) * inverse_lag

    @numba.njit(fastmath=True, error_model="numpy")
    def member(
        c: Constants, b: Members, index: int, matrices: Array, per_output: int, out: Array
    ) -> None:
        size, amplitude, omega = 12 * count, b.amplitude[index], b.omega[index]
        noise = b.noise[index].reshape(b.noise.shape[1], 6 * count)
        y, trial, slope, total = np.zeros(size), np.empty(size), np.empty(size), np.empty(size)
        first, middle, last = np.empty(6 * count), np.empty(6 * count), np.empty(6 * count)
        attack = np.zeros(6)
        y[: 3 * count] = c.initial.ravel()
        inject(0.0, c, attack, noise, first)
        time, event, tracking, peak, final, missed, least = 0.0, 0, 0.0, 0.0, 0.0, 0.0, 1e300
        for point in range((c.samples - 1) * per_output + 1):
            target = point * c.output_step / per_output
            while time < target - 1e-9:
                step = min(target, b.events[index, event]) - time
                mode = b.modes[index, event, 0]
                gain, inverse_lag = b.gains[index, mode], 1 / b.lags[index, mode]
                m = matrices[b.modes[index, event, 1]]
                attack_at(time + step / 2, c, amplitude, omega, attack)
                inject(time + step / 2, c, attack, noise, middle)
                attack_at(time + step, c, amplitude, omega, attack)
                inject(time + step, c, attack, noise, last)
                rate(y, first, gain, inverse_lag, c.headway, m, total)
                for j in range(size):
                    trial[j] = y[j] + step / 2 * total[j]
                for reach in (step / 2, step):
                    rate(trial, middle, gain, inverse_lag, c.headway, m, slope)
                    for j in range(size):
                        trial[j] = y[j] + reach * slope[j]
                        total[j] += 2 * slope[j]
                rate(trial, last, gain, inverse_lag, c.headway, m, slope)
                for j in range(size):
                    y[j] += step / 6 * (total[j] + slope[j])
                for j in range(6 * count):
                    first[j] = last[j]
                time += step
                event += b.events[index, event] < time + 1e-9
            if point % per_output == 0:
                final = 0.0
                for i in range(count):
                    error = y[i] ** 2 + y[count + i] ** 2 + y[2 * count + i] ** 2
                    tracking, final = tracking + error, max(final, error)
                    least = min(least, (y[i - 1] if i else 0.0) - y[i])
                    for k in range(3):
                        missed += (attack[k] * c.weights[i] - y[(9 + k) * count + i]) ** 2
                peak = max(peak, final)
        out[0], out[1], out[3] = math.sqrt(final), math.sqrt(peak), c.cruise_gap + least
        out[2], out[4] = (
            math.sqrt(tracking / (count * c.samples)),
            math.sqrt(missed / (count * c.samples)),
        )

    @numba.njit(parallel=True)
    def run(c: Constants, b: Members, per_output: int) -> Array:
        matrices = np.repeat(c.observer.ravel(), count).reshape(-1, 6, 3 * count)
        out = np.empty((b.omega.size, 5))
        for index in numba.prange(b.omega.size):
            member(c, b, np.int64(index), matrices, per_output, out[index])
        return out

    return run


def numba_metrics(
    constants: Constants, members: Members, per_output: int
) -> Float[np.ndarray, "member 5"]:
    return _compiled(constants.weights.size)(constants, members, per_output)
