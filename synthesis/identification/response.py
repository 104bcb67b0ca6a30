"""The vehicle's response to a logged command: τ ṗ = min(K u(t − θ), P / v) − p, and a = p − load.

K, θ and τ may differ between driving and braking, which the simulator's vehicle does not allow.
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxplatoon.constants import GRAVITY
from synthesis.identification.experiment import LONGEST_DELAY, STEP, Experiment
from synthesis.identification.slow_load import SlowLoad

Series = Float[np.ndarray, " cell"]
Used = Float[np.ndarray, " used"]
"""A value for each usable window."""
Layout = Literal["summed", "switched", "parallel"]
"""How drive and brakes meet. Their delayed demands add ahead of one lag; or the newer demand takes
the place of the older; or each has its own lag, and their forces add."""

LAG_RANGE, GAIN_RANGE, DELAY_RANGE = (0.02, 15.0), (0.02, 20.0), (0.0, LONGEST_DELAY)
LEAST_LIMIT = 0.3
"""In m/s². A bend nearer to zero is the change from driving to braking."""
_RANGES = {
    "delay": DELAY_RANGE,
    "gain": GAIN_RANGE,
    "lag": LAG_RANGE,  # as "lag 0", "lag 1" and so on, by mode
    "braking_delay": DELAY_RANGE,
    "braking_gain": GAIN_RANGE,
    "braking_lag": LAG_RANGE,
    "bias": (-10.0, 10.0),  # m/s²
    "drag": (0.0, 10.0),  # m/s² at `DRAG_SPEED`
    "grade_share": (-3.0, 3.0),  # of the logged grade's pull, that shows in the acceleration
    "grade_lead": (-3.0, 3.0),  # the share that the powertrain cancels, after its lag
    "max_acceleration": (LEAST_LIMIT, 1e3),  # of the command, in m/s²
    "max_braking": (LEAST_LIMIT, 1e3),
    "grip": (LEAST_LIMIT, 1e3),  # on the brakes' force after the lag, in m/s²
    "power": (1.0, 1e5),  # W/kg
    "command_jerk": (0.1, 1e3),  # m/s³
    "jerk": (0.1, 1e3),  # of the acceleration itself
}
DRAG_SPEED = 30.0
_BLOCK = 4096
"""Arrays are padded to multiples of this, so that logs of like length share one compilation."""


def search_range(name: str) -> tuple[float, float]:
    return _RANGES[name.split()[0]]


@dataclasses.dataclass(frozen=True)
class Model:
    """A term that `values` lacks is absent, or is in braking what it is in driving.

    Attributes:
        knot_spacing: of the slow load, in seconds, or None for a constant one.
    """

    values: dict[str, float]
    layout: Layout = "summed"
    knot_spacing: float | None = None

    def having(self, values: dict[str, float]) -> "Model":
        return dataclasses.replace(self, values=self.values | values)

    def without(self, *names: str) -> "Model":
        kept = {name: value for name, value in self.values.items() if name not in names}
        return dataclasses.replace(self, values=kept)

    @property
    def lags(self) -> list[str]:
        """The names of the logged modes' lags."""
        return [name for name in self.values if name.startswith("lag ")]

    def in_braking(self, name: str) -> str:
        """The name of the gain or the delay that holds in braking."""
        return f"braking_{name}" if f"braking_{name}" in self.values else name


class Response:
    """From a model to the mean acceleration in each usable window, in open loop.

    Where the log is left out, the model follows the measured acceleration instead, so that it
    takes up the next stretch from the right state.
    """

    def __init__(self, experiment: Experiment, modes: Sequence[int]) -> None:
        """Each of the experiment's `modes` has a lag. With none, they share one."""
        self.experiment, self.modes, usable = experiment, list(modes), experiment.usable
        self.start, self.end = experiment.start[usable], experiment.end[usable]
        self.measured = experiment.measured[usable]
        self.command, self.left_out = experiment.command, experiment.left_out
        self.slow_load = SlowLoad(experiment.middle[usable], [end for *_, end in experiment.spans])
        self._mode = np.searchsorted(self.modes, experiment.mode)
        self._followed = np.interp(experiment.time + STEP, experiment.middle, experiment.measured)
        self._edges = STEP * np.arange(self.command.size + 1)
        self._pull = GRAVITY * np.sin(np.arctan(experiment.grade))

    def __call__(self, model: Model) -> Used:
        """Without the slow load."""
        values = model.values
        cancelled = values.get("grade_lead", 0.0) * self._pull
        load = self.load(model) + cancelled
        driving, braking, share = self._demands(model)
        driving = driving + cancelled
        if "power" in values:
            driving = np.minimum(driving, values["power"] / self.experiment.speed.clip(1.0))
        rates = _rate(np.array([values[name] for name in model.lags])).take(self._mode, mode="clip")
        brakes = _rate(values["braking_lag"]) if "braking_lag" in values else rates
        followed, jerk = self._followed + load, values.get("jerk", np.inf)
        if model.layout == "parallel":
            force = self._lagged(driving, rates, jerk, followed.clip(min=0))
            force += self._lagged(braking, brakes, jerk, followed.clip(max=0))
        else:
            force = self._lagged(
                driving + braking, rates + share * (brakes - rates), jerk, followed
            )
        return self.in_windows(force.clip(min=-values.get("grip", np.inf)) - load)

    def load(self, model: Model) -> Series:
        """The steady deceleration under no command, without the slow load."""
        values = model.values
        load = values.get("grade_share", 0.0) * self._pull - values["bias"]
        if "drag" in values:
            load += values["drag"] * (self.experiment.speed / DRAG_SPEED) ** 2
        return load

    def in_windows(self, series: Series) -> Used:
        integral = STEP * np.concatenate([[0.0], np.cumsum(series)])
        before, after = (np.interp(t, self._edges, integral) for t in (self.start, self.end))
        return (after - before) / (self.end - self.start)

    def _demands(self, model: Model) -> tuple[Series, Series, Series]:
        """On the drive and on the brakes, as they arrive, and the share of a cell that brakes."""
        values = model.values
        command = self.command.clip(
            -values.get("max_braking", np.inf), values.get("max_acceleration", np.inf)
        )
        if "command_jerk" in values:
            command = _track(command, np.ones(()), np.array(STEP * values["command_jerk"]))
        driving = values["gain"] * command.clip(min=0)
        braking = values[model.in_braking("gain")] * command.clip(max=0)
        delays = values["delay"], values[model.in_braking("delay")]
        is_braking = (command < 0).astype(float)
        if model.layout != "switched":
            share = _delayed(is_braking, delays[1])
            return _delayed(driving, delays[0]), _delayed(braking, delays[1]), share
        chosen = _delayed(is_braking, min(delays))
        first, second = (_delayed(driving + braking, delay) for delay in delays)
        demand = first + chosen * (second - first)
        first, second = (_delayed(is_braking, delay) for delay in delays)
        return demand.clip(min=0), demand.clip(max=0), first + chosen * (second - first)

    def _lagged(
        self, demand: Series, rate: Series | float, jerk: float, followed: Series
    ) -> Series:
        """The mean over each cell."""
        given, free = (demand, rate, STEP * jerk), (followed, 1.0, np.inf)
        ends = _track(*(np.where(self.left_out, *pair) for pair in zip(free, given, strict=True)))
        return (ends + np.concatenate([ends[:1], ends[:-1]])) / 2


def _rate(lag: Float[np.ndarray, " mode"] | float) -> Float[np.ndarray, " *mode"]:
    """Tustin's rule, under which the cells' means trail the demand by exactly the lag."""
    return np.asarray(STEP / (lag + STEP / 2))


def _delayed(series: Series, delay: float) -> Series:
    cells, part = divmod(delay / STEP, 1)
    shifted = np.concatenate([np.full(int(cells) + 1, series[0]), series])
    return part * shifted[: series.size] + (1 - part) * shifted[1 : series.size + 1]


def _track(
    target: Series, rate: Float[np.ndarray, " #cell"], most: Float[np.ndarray, " #cell"]
) -> Series:
    """A state that closes `rate` of its distance to `target` in each cell, and `most` at most."""
    cells = np.zeros((3, target.size + -target.size % _BLOCK))
    for row, values in zip(cells, (target, rate, most), strict=True):
        row[: target.size] = values
    with jax.enable_x64(True):  # differences of the response give its Jacobian
        return np.asarray(_scan(*cells))[: target.size]


@jax.jit
def _scan(
    target: Float[Array, " cell"], rate: Float[Array, " cell"], most: Float[Array, " cell"]
) -> Float[Array, " cell"]:
    def step(state: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        state += jnp.clip(cell[1] * (cell[0] - state), -cell[2], cell[2])
        return state, state

    return jax.lax.scan(step, target[0], (target, rate, most))[1]
