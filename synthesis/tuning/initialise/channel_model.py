"""One channel of the observer, stepped by whole dwells: cheap enough to search from many starts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.model.exponential import exponential
from jaxplatoon.model.observer import Observer, SampledObserver
from synthesis.tuning.initialise.dwells import RUN_DWELLS, Dwells

ATTACK_OMEGA = 0.12
"""In rad/s: the slow attack that a start is scored on, from the middle of the default range."""
SHARPNESS = 100.0
"""Of the soft maximum over cycles. It overstates log q by at most log(cycles) / this."""


class ChannelModel(eqx.Module):
    """The state is the error, the attack's rates, and the integral of the residual.

    Attributes:
        part: the state's transition over a part of each kind of dwell.
        noise: the error's response to noise that is held over that part.
        whole: the state's transition over the whole of each kind of dwell.
    """

    part: Float[Array, "*channel kind state state"]
    noise: Float[Array, "*channel kind error rate"]
    whole: Float[Array, "*channel kind state state"]

    @staticmethod
    def of(observer: Observer, dwells: Dwells) -> "ChannelModel":
        """For every channel, along a leading axis."""
        count, size = observer.channels.shape

        def split(matrices: Float[Array, "mode rows columns"]) -> Float[Array, "channel kind n m"]:
            # States and packets both interleave their channels.
            grid = matrices.reshape(len(matrices), size, count, -1, count)
            return jnp.moveaxis(jnp.diagonal(grid, axis1=2, axis2=4), -1, 0)[:, dwells.mode]

        if dwells.period:
            sampled = SampledObserver.of(observer, dwells.period)
            error = split(sampled.error_transitions())
            intake = split(jnp.concatenate([sampled.drive, sampled.gain], axis=-1))
        else:
            error, intake = map(split, observer.matrices())
        rates, picked = intake.shape[-1], 3 // count
        states = size + rates + picked
        wiring = np.zeros((states + rates, states + rates))
        wiring[size - rates : size, size : size + rates] = np.eye(rates)
        wiring[size + rates : states, size - picked : size] = np.eye(picked)
        top = jnp.concatenate(
            [error, jnp.zeros((*error.shape[:3], rates + picked)), intake], axis=-1
        )
        own = jnp.pad(top, ((0, 0), (0, 0), (0, len(wiring) - size), (0, 0)))
        span = (dwells.length / dwells.parts)[:, None, None]
        if dwells.period:
            step = own + wiring * span + np.diag(np.arange(len(wiring)) >= size)
        else:
            step = exponential((own + wiring) * span, squarings=2)
        part = step[..., :states, :states]

        def extend(done: Array, index: Array) -> tuple[Array, None]:
            return jnp.where((index < dwells.parts)[:, None, None], part @ done, done), None

        whole = jax.lax.scan(extend, part, jnp.arange(1, dwells.most_parts))[0]
        return ChannelModel(part, step[..., :size, states:], whole)

    def contraction(self, dwells: Dwells, shape: Float[Array, "error error"]) -> Float[Array, ""]:
        """A smooth upper bound on q = max ‖S Φ S⁻¹‖ over the cycles' monodromies Φ.

        `shape` holds S, and SᵀS is the paper's P_o.
        """
        size = len(shape)
        steps = similar(shape, self.whole[:, :size, :size])[dwells.cycles.T]
        cycles = jax.lax.scan(lambda done, step: (step @ done, None), steps[0], steps[1:])[0]
        logarithms = jnp.log(jnp.linalg.eigvalsh(cycles.mT @ cycles)[:, -1] + 1e-30) / 2
        return jnp.exp(jax.nn.logsumexp(SHARPNESS * logarithms) / SHARPNESS)

    def noise_variance(self, dwells: Dwells, variances: Float[Array, " rate"]) -> Float[Array, ""]:
        """The state estimate's variance, from Σ ← Φ Σ Φᵀ + G W Gᵀ / Δt on the study's dwells."""
        size, rates = self.noise.shape[1:]
        picked = self.part.shape[-1] - size - rates
        kicks = (
            self.noise * variances @ self.noise.mT / (dwells.length / dwells.parts)[:, None, None]
        )

        def step(covariance: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            flow, kick = given
            return flow @ covariance @ flow.T + kick, covariance[-picked:, -picked:]

        flows = self.part[:, :size, :size]
        seen = jax.lax.scan(
            step, jnp.zeros((size, size)), (flows[dwells.ticks], kicks[dwells.ticks])
        )[1]
        return jnp.trace(seen[-(len(seen) // 3) :].mean(axis=0))

    def residual_squares(
        self, dwells: Dwells
    ) -> tuple[Float[Array, " rate"], Float[Array, " rate"]]:
        """Under a slow attack on each input: the residual as vehicles smooth it, and as it is."""
        size, rates = self.noise.shape[1:]
        lengths = jnp.asarray(dwells.length)[dwells.runs.T]
        waves = jnp.sin(ATTACK_OMEGA * (jnp.cumsum(lengths, axis=0) - lengths / 2))
        wholes = self.whole[dwells.runs.T]
        forcing = waves[..., None, None] * wholes[..., size : size + rates]

        def step(error: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            moved = given[0] @ error + given[1]
            return moved[:, :size], moved[:, size + rates :]

        areas = jax.lax.scan(step, jnp.zeros((2, size, rates)), (wholes[..., :size], forcing))[1]
        window = np.hanning(7 + 2 * dwells.cycles.shape[1])[1:-1]
        smoothing = np.array(
            [np.convolve(row, window / window.sum(), "valid") for row in np.eye(RUN_DWELLS)]
        )
        felt = jnp.tensordot(smoothing.T, areas, axes=1)
        return jnp.mean(felt**2, axis=(0, 1, 2)), jnp.mean(areas**2, axis=(0, 1, 2))

    def ripple(self, dwells: Dwells) -> Float[Array, ""]:
        """Under a ramp of unit slope in the state packet: the RMS of ∫ residual, less its trend.

        At the cycle's rate a vehicle integrates its command, so its acceleration follows this.
        """
        size, rates = self.noise.shape[1:]
        picked = self.part.shape[-1] - size - rates
        start = jnp.zeros(self.part.shape[-1]).at[size + rates - picked].set(1.0)
        settling = dwells.runs[0, : RUN_DWELLS - RUN_DWELLS % dwells.cycles.shape[1]]

        def step(state: Array, flow: Array) -> tuple[Array, Array]:
            return flow @ state, state[size + rates]

        settled = jax.lax.scan(step, start, self.whole[settling])[0]
        integral = jax.lax.scan(step, settled, self.part[dwells.ticks])[1]
        spans = jnp.asarray(dwells.length / dwells.parts)[dwells.ticks]
        time = jnp.cumsum(spans) - spans
        time, integral = time - time.mean(), integral - integral.mean()
        return jnp.sqrt(
            jnp.mean((integral - time * (time @ integral) / (time @ time)) ** 2) + 1e-30
        )


def similar(
    shape: Float[Array, "... n n"], matrix: Float[Array, "... n n"]
) -> Float[Array, "... n n"]:
    """S M S^-1, where `shape` holds the upper triangle of S, with logarithms on the diagonal."""
    unit = jnp.eye(shape.shape[-1])
    factor = jnp.triu(shape, 1) + unit * jnp.exp(shape * unit)
    inverse = jax.lax.linalg.triangular_solve(
        factor, jnp.broadcast_to(unit, shape.shape), left_side=True
    )
    return factor @ matrix @ inverse
