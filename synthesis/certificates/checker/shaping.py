"""The residual's energy through a filter that stresses slow errors, which move a vehicle most."""

import dataclasses
import functools
import math
from typing import Any

from flint import arb, arb_mat, fmpq, fmpq_mat

from synthesis.certificates.checker import balls
from synthesis.certificates.checker.channel import Channel
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import (
    Rejected,
    Witness,
    blocks,
    identity,
    listed,
    positive_matrix,
    rational,
    require,
)

_UNBOUNDED = "the filter's storage is not shown to stay finite"


@dataclasses.dataclass(frozen=True)
class Shaping:
    """The residual of each component is `gain` (s + `slow`) / (s + `fast`) times a signal z.

    With the past discounted at rate `alpha`, z has no more energy than the attack's rate.
    """

    slow: fmpq
    fast: fmpq
    alpha: fmpq
    gains: list[fmpq]


def proved_shaping(design: Design, witness: Witness) -> Shaping:
    slow, fast, alpha = (rational(witness[name]) for name in ("slow", "fast", "alpha"))
    count = len(design.channels)
    gains = [rational(gain) for gain in listed(witness["gains"], count, "gains")]
    require(min(slow, fast, alpha, *gains) > 0, "a rate or a gain of the filter is not positive")
    shaping = Shaping(slow, fast, alpha, gains * (3 // count))
    given = listed(witness["Q"], count, "Q")
    for channel, gain, storages in zip(design.channels, gains, given, strict=True):
        _check_channel(design, channel, shaping, gain, storages, attack_inlets(channel))
    return shaping


def noise_gains(design: Design, slow: fmpq, fast: fmpq, witness: Witness) -> list[fmpq]:
    """For each channel, the L2 gain from its noise to (s + `fast`) / (s + `slow`) times r."""
    count = len(design.channels)
    gains = [rational(gain) for gain in listed(witness["gains"], count, "gains")]
    require(min(gains) > 0, "a gain of the noise is not positive")
    shaping, given = Shaping(slow, fast, fmpq(0), gains), listed(witness["Q"], count, "Q")
    for channel, gain, storages in zip(design.channels, gains, given, strict=True):
        _check_channel(design, channel, shaping, gain, storages, noise_inlets(channel))
    # The storage leaves out the state packet's own noise, which reaches r directly.
    return [gain + 1 for gain in gains]


def attack_inlets(channel: Channel) -> list[fmpq_mat]:
    """In each place, how the attack's rate drives the error and then the filter."""
    rates = channel.attack_rates
    inlet = blocks([[rates], [fmpq_mat(channel.state_attack.nrows(), rates.ncols())]])
    return [inlet] * len(channel.places)


def noise_inlets(channel: Channel) -> list[fmpq_mat]:
    """The same for noise. With no attack, the error is minus the observer's state."""
    direct = channel.state_attack * channel.attack_rates
    return [blocks([[-mode.intake], [direct]]) for mode in channel.places]


def _check_channel(
    design: Design,
    channel: Channel,
    shaping: Shaping,
    gain: fmpq,
    given: list[Any],
    inlets: list[fmpq_mat],
) -> None:
    """The state is the error and then the filter's. Over a dwell, Q obeys a Riccati equation."""
    pick = channel.state_attack
    unit, size = identity(pick.nrows()), channel.size + pick.nrows()
    outlet = blocks([[pick, unit * (shaping.fast - shaping.slow)]]) / gain
    drain = outlet.transpose() * outlet
    given = listed(given, len(channel.places), "Q of a channel")
    storages = [positive_matrix(rows, size, "Q") for rows in given]
    for mode, inlet, dwells, Q, next_Q in zip(
        channel.places,
        inlets,
        design.dwell_sets,
        storages,
        storages[1:] + storages[:1],
        strict=True,
    ):
        source = inlet * inlet.transpose()
        rate = blocks([[mode.error, pick.transpose() * 0], [pick, unit * -shaping.slow]])
        riccati = _Riccati(rate + identity(size) * (shaping.alpha / 2), source, drain)
        riccati.require_finite(Q, max(dwells), balls.MOST_GRID_POINTS // len(storages))
        for dwell in dwells:
            holds = balls.is_positive(arb_mat(next_Q) - riccati.after(Q, dwell))
            require(holds, "an admissible dwell adds more energy than the filter's gain allows")


class _Riccati:
    """dQ/dt = He(rate Q) + source + Q drain Q. It is X Y^-1, where [X; Y] has a linear flow."""

    def __init__(self, rate: fmpq_mat, source: fmpq_mat, drain: fmpq_mat) -> None:
        self.size = rate.nrows()
        hamiltonian = blocks([[rate, source], [-drain, -rate.transpose()]])
        self.flow = functools.cache(functools.partial(balls.flow, hamiltonian))
        self.norms = [balls.norm(arb_mat(each)) for each in (source, rate * 2, drain)]

    def _pair(self, Q: fmpq_mat) -> arb_mat:
        return arb_mat(blocks([[Q], [identity(self.size)]]))

    def _quotient(self, pair: arb_mat) -> arb_mat:
        first, second = range(self.size), range(self.size, 2 * self.size)
        try:
            return balls.part(pair, first, first) * balls.part(pair, second, first).inv()
        except ZeroDivisionError:
            raise Rejected(_UNBOUNDED) from None

    def after(self, Q: fmpq_mat, time: fmpq) -> arb_mat:
        """Only valid up to a time that `require_finite` has passed."""
        return self._quotient(self.flow(time) * self._pair(Q))

    def require_finite(self, Q: fmpq_mat, end: fmpq, most_steps: int) -> None:
        """Each step is too short for the norm of Q to grow from q to 2 q + 1."""
        pair, time = self._pair(Q), fmpq(0)
        for _ in range(most_steps):
            q = balls.largest([balls.length(self._quotient(pair))])
            pace = sum((norm * (2 * q + 1) ** k for k, norm in enumerate(self.norms)), arb(0))
            step = fmpq(2) ** (math.frexp(0.99 * float((q + 1) / pace))[1] - 1)
            require(pace * arb(step) < q + 1, _UNBOUNDED)
            pair, time = self.flow(step) * pair, time + step
            if time >= end:
                return
        raise Rejected(_UNBOUNDED)
