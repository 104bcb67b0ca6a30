"""The loop as one would first write it, under diffrax, a NumPy Runge-Kutta loop, and SciPy.

The state is [position, speed, acceleration, z, y, x] by follower, in error coordinates.
"""

import itertools
from types import ModuleType
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

from scripts.peers.workload import Constants, Members


def _attack(xp: ModuleType, time: Any, c: Constants, member: Members) -> Float[Array, "6 follower"]:
    since = xp.maximum(time - c.start, 0.0)
    u = xp.minimum(since / c.rise, 1.0)
    s, ds = u**3 * (10 - 15 * u + 6 * u**2), 30 * (u - u**2) ** 2 / c.rise
    dds = 60 * (u - u**2) * (1 - 2 * u) / c.rise**2
    wave, slope = xp.sin(member.omega * since), member.omega * xp.cos(member.omega * since)
    state = [s * wave, ds * wave + s * slope, (dds - s * member.omega**2) * wave + 2 * ds * slope]
    signal = xp.concatenate([member.amplitude * xp.array(state), c.auxiliary * s * wave])
    return signal[:, None] * c.weights


def _rate(
    xp: ModuleType, time: Any, state: Any, modes: Any, c: Constants, member: Members
) -> Float[Array, "4 3 follower"]:
    injected = _attack(xp, time, c, member)
    if c.noise_period:
        cell = xp.floor(time / c.noise_period).astype(int)
        before, after = member.noise[cell], member.noise[cell + 1]
        injected = injected + before + (time / c.noise_period - cell) * (after - before)
    own, z, y, x = state
    A, B, C, Lz, Ly, Lx = xp.asarray(c.observer)[modes[1], :, :, None]
    gain, innovation, residual = member.gains[modes[0]], injected[3:] - C * z - y, injected[:3] - x
    ahead = xp.concatenate([xp.zeros((3, 1)), own[:, :-1]], axis=1)
    command = (
        xp.sum(gain[:, None] * (ahead + residual - own), axis=0) - gain[0] * c.headway * own[1]
    )
    motion = xp.stack([own[1], own[2], (command - own[2]) / member.lags[modes[0]]])
    return xp.stack(
        [motion, A * z + B * residual + Lz * innovation, Ly * innovation, Lx * innovation]
    )


def _initial(c: Constants) -> Float[np.ndarray, "4 3 follower"]:
    return np.concatenate([c.initial[None], np.zeros((3, *c.initial.shape))])


def _metrics(xp: ModuleType, own: Any, estimation_error: Any, c: Constants) -> Float[Array, "5"]:
    error = xp.sum(own**2, axis=1)
    gap = c.cruise_gap - xp.diff(own[:, 0], axis=1, prepend=0.0).max()
    squares = [error[-1].max(), error.max(), error.mean(), 3 * xp.mean(estimation_error**2)]
    final, peak, rms, estimation = xp.sqrt(xp.array(squares))
    return xp.array([final, peak, rms, gap, estimation])


def _metrics_of_states(states: Any, c: Constants, member: Members) -> Float[np.ndarray, "5"]:
    attack = np.array([_attack(np, k * c.output_step, c, member)[:3] for k in range(c.samples)])
    return np.asarray(_metrics(np, states[:, 0], attack - states[:, 3], c))


def diffrax_metrics(c: Constants, members: Members, tolerance: float) -> Float[Array, "member 5"]:
    """Tsit5 under PID control with `jump_ts`, under `vmap`."""
    times = np.arange(c.samples) * c.output_step

    def solve(member: Members) -> Float[Array, "5"]:
        def field(time: Any, state: Any, _: None) -> Any:
            modes = member.modes[
                jnp.searchsorted(member.events, time, side="right", method="compare_all")
            ]
            return _rate(jnp, time, state, modes, c, member)

        knots = np.arange(1, member.noise.shape[0]) * c.noise_period if c.noise_period else None
        controller = diffrax.ClipStepSizeController(
            diffrax.PIDController(rtol=tolerance, atol=tolerance), knots, member.events
        )
        own, estimate = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            0.05,
            jnp.asarray(_initial(c)),
            saveat=diffrax.SaveAt(ts=times, fn=lambda _, state, __: (state[0], state[3])),
            stepsize_controller=controller,
            max_steps=4096 + 2 * member.noise.shape[0],
        ).ys
        attack = jax.vmap(lambda time: _attack(jnp, time, c, member)[:3])(times)
        return _metrics(jnp, own, attack - estimate, c)

    return jax.vmap(solve)(members)


def _each(members: Members) -> list[Members]:
    return [Members(*row) for row in zip(*members, strict=True)]


def numpy_metrics(c: Constants, members: Members, step: float) -> Float[np.ndarray, "member 5"]:
    """A fixed-step loop in Python, with steps cut at the switches."""

    def solve(member: Members) -> Float[np.ndarray, "5"]:
        per_output = round(c.output_step / step)
        grid = np.round(np.arange((c.samples - 1) * per_output + 1) * step, 9)
        times = np.union1d(grid, member.events[np.isfinite(member.events)])
        modes = member.modes[np.searchsorted(member.events, times[1:])]
        states = [_initial(c)]
        for time, h, mode in zip(times, np.diff(times), modes, strict=False):
            k1 = _rate(np, time, states[-1], mode, c, member)
            k2 = _rate(np, time + h / 2, states[-1] + h / 2 * k1, mode, c, member)
            k3 = _rate(np, time + h / 2, states[-1] + h / 2 * k2, mode, c, member)
            k4 = _rate(np, time + h, states[-1] + h * k3, mode, c, member)
            states.append(states[-1] + h / 6 * (k1 + 2 * (k2 + k3) + k4))
        return _metrics_of_states(np.array(states)[np.isin(times, grid[::per_output])], c, member)

    return np.array([solve(member) for member in _each(members)])


def scipy_metrics(
    c: Constants, members: Members, tolerance: float
) -> Float[np.ndarray, "member 5"]:
    """`solve_ivp` with RK45, started again at each switch and each corner of the noise."""
    times, shape = np.round(np.arange(c.samples) * c.output_step, 9), _initial(c).shape

    def solve(member: Members) -> Float[np.ndarray, "5"]:
        knots = np.round(np.arange(member.noise.shape[0]) * c.noise_period, 9)
        edges = np.unique(np.minimum([0.0, *member.events, *knots], times[-1]))
        state, states = _initial(c).ravel(), []
        for start, end in itertools.pairwise(edges):
            mode = member.modes[np.searchsorted(member.events, end)]
            solution = solve_ivp(
                lambda time, y, mode=mode: _rate(
                    np, time, y.reshape(shape), mode, c, member
                ).ravel(),
                (start, end),
                state,
                t_eval=[*times[np.searchsorted(times, start) : np.searchsorted(times, end)], end],
                first_step=min(end - start, 0.1) * (1 - 1e-12),
                rtol=tolerance,
                atol=tolerance,
            )
            *inside, state = solution.y.T
            states += inside
        return _metrics_of_states(np.reshape([*states, state], (-1, *shape)), c, member)

    return np.array([solve(member) for member in _each(members)])
