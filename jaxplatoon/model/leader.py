"""Leader manoeuvres. The leader follows them exactly, whatever its powertrain mode."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxplatoon.model.signal import AbstractSignal, entry, passed, progress, safe_inverse


class AbstractLeader(AbstractSignal):
    @abstractmethod
    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        """Position, speed, acceleration and jerk, as deviations from steady cruising."""

    def tabulated(self) -> "AbstractLeader":
        """The same motion, with any work that does not depend on the time done beforehand."""
        return self


class Cruise(AbstractLeader):
    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        return jnp.zeros(4)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return jnp.zeros(0)


class SineLeader(AbstractLeader):
    """The speed swings by `amplitude` (m/s) at `omega` (rad/s), from `start`."""

    amplitude: Float[Array, ""]
    omega: Float[Array, ""]
    start: Float[Array, ""]

    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        omega = self.omega
        sine, cosine = jnp.sin(omega * (time - self.start)), jnp.cos(omega * (time - self.start))
        shape = jnp.stack([(1 - cosine) / omega, sine, omega * cosine, -(omega**2) * sine])
        return jnp.where(time >= self.start, self.amplitude * shape, 0.0)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return self.start[None]

    def bandwidth(self) -> Float[Array, ""]:
        return abs(self.omega)


class Brake(AbstractLeader):
    """Sheds `speed_drop` at `deceleration`. The brakes take `rise` to go on, and to come off."""

    start: Float[Array, ""]
    deceleration: Float[Array, ""]
    speed_drop: Float[Array, ""]
    rise: Float[Array, ""]

    @property
    def release(self) -> Float[Array, ""]:
        return self.start + self.speed_drop / self.deceleration

    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        return self.deceleration * (self._push(time - self.release) - self._push(time - self.start))

    def _push(self, elapsed: Float[Array, ""]) -> Float[Array, "4"]:
        """The motion under an acceleration that rises to 1 and stays there."""
        level = progress(elapsed, self.rise)
        rising, after = level * self.rise, jnp.maximum(elapsed - self.rise, 0.0)
        position = level * rising**2 / 6 + (self.rise + after) * after / 2
        jerk = jnp.where((elapsed >= 0) & (elapsed < self.rise), safe_inverse(self.rise), 0.0)
        return jnp.stack([position, level * rising / 2 + after, level, jerk])

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        corners = jnp.stack([self.start, self.release])
        return jnp.concatenate([corners, corners + self.rise])


class Trace(AbstractLeader):
    """Recorded speeds joined by straight lines, from time 0. The last speed is then held."""

    time: Float[Array, " knot"]
    speed: Float[Array, " knot"]

    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        return self._parabolas().motion(time)

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return self.time

    def tabulated(self) -> AbstractLeader:
        return self._parabolas() if type(self) is Trace else self

    def _parabolas(self) -> "_Parabolas":
        speed, spans = self.speed - self.speed[0], jnp.diff(self.time)
        distance = jnp.cumulative_sum(spans * (speed[1:] + speed[:-1]) / 2, include_initial=True)
        return _Parabolas(self.time, distance, speed, jnp.append(jnp.diff(speed) / spans, 0.0))


class _Parabolas(AbstractLeader):
    """From each time on, a constant acceleration."""

    time: Float[Array, " knot"]
    position: Float[Array, " knot"]
    speed: Float[Array, " knot"]
    acceleration: Float[Array, " knot"]

    def motion(self, time: Float[Array, ""]) -> Float[Array, "4"]:
        piece = entry(self, passed(self.time, time) - 1)
        elapsed, slope = time - piece.time, piece.acceleration
        position = piece.position + (piece.speed + slope * elapsed / 2) * elapsed
        return jnp.stack([position, piece.speed + slope * elapsed, slope, 0.0])

    def breakpoints(self) -> Float[Array, " breakpoint"]:
        return self.time
