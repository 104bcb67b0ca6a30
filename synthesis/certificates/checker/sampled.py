"""Stability of a loop that holds its commands, by the argument principle on the unit circle.

With L(z) the loop's pulse transfer function, χ(z) = (z - 1)² (1 + L(z)) / (z T²) has all its poles
inside the circle, and grows as z. The loop is stable if χ makes half a turn from z = 1 to z = -1.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from flint import acb, arb, fmpq

from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, rational, require
from synthesis.certificates.checker.figures import Figures
from synthesis.certificates.checker.frequency import named_loop, span
from synthesis.certificates.checker.loops import Loop, Range, loops

MOST_BOXES = 600
"""Of lags, gains and delays, for one loop."""
NARROWEST = 1 / 64
"""A band of frequencies that is this narrow for its place is not split: the box is."""


@dataclasses.dataclass(frozen=True)
class HeldLoop:
    """For every constant lag, share of the gain, and delay in these ranges."""

    loop: Loop
    shares: Range
    delays: Range

    def halves(self) -> list["HeldLoop"]:
        """Split where it is widest for its effect."""
        (shortest, longest), scale = self.loop.lags, self.loop.lags[0] + self.delays[0]
        widths = {
            "lags": (longest - shortest) / shortest,
            "shares": self.shares[1] - self.shares[0],
            "delays": (self.delays[1] - self.delays[0]) / scale,
        }
        name = max(widths, key=widths.__getitem__)
        require(widths[name] > 0, "a pole lies too near the unit circle")
        low, high = self.loop.lags if name == "lags" else getattr(self, name)
        parts = (low, (low + high) / 2), ((low + high) / 2, high)
        if name == "lags":
            return [
                dataclasses.replace(self, loop=dataclasses.replace(self.loop, lags=x))
                for x in parts
            ]
        return [dataclasses.replace(self, **{name: x}) for x in parts]


class _Curve:
    """χ at z = exp(j angle)."""

    def __init__(self, design: Design, box: HeldLoop) -> None:
        spec, sensor = design.spec, design.spec.active_sensor
        assert sensor is not None
        self.design, self.box, self.period = design, box, 1 / rational(sensor.rate)
        self.age, self.lag = rational(sensor.delay), span(*box.loop.lags)
        self.feedback = [arb(each) * span(*box.shares) for each in box.loop.feedback]
        self.is_sampled = bool(spec.controller.sampled)

    def at(self, angle: arb) -> acb:
        z, (c0, c1, c2) = acb(angle.cos(), angle.sin()), self.feedback
        free = -((2 * (angle / 2).sin() / self.period) ** 2)
        if not self.design.spec.is_baseline:
            return free + self._held(
                angle, (c0, c1 - c0 * self.lag, c2 - (c1 - c0 * self.lag) * self.lag)
            )
        # Here c0 and c1 are kp and kd. The gap is read late, and the law filters what it sees.
        h, lag, x = arb(self.design.headway), self.lag, arb(self.period / self.design.headway)
        gap = self._held(angle, (c0, -c0 * lag, c0 * lag * lag), self.age)
        if self.is_sampled:
            pole = 1 - x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4)))  # of a Runge-Kutta step
            require(abs(pole) < 1, "the headway is too short for the law's period")
            own = self._held(angle, (arb(0), c0 * h + c1, c1 * h - (c0 * h + c1) * lag))
            return free + (gap + own) * (1 - pole) / (z - pole)
        pole, shared = (-x).exp(), c0 * h / (lag - h)
        own = self._held(angle, (arb(0), c0 * h + c1, -c1 * lag - shared * lag * lag))
        own += self._held(angle, (arb(0), arb(0), shared * h * h), lag=h)
        return free + gap * (1 - pole) / (z - pole) + own

    def _held(
        self,
        angle: arb,
        residues: tuple[arb, arb, arb],
        extra: fmpq | int = 0,
        lag: arb | None = None,
    ) -> acb:
        """The share of χ from r2 / s² + r1 / s + r0 / (lag s + 1), behind the hold and delay."""
        (r2, r1, r0), lag = residues, self.lag if lag is None else lag
        z, period, half = acb(angle.cos(), angle.sin()), arb(self.period), angle / 2
        step = acb(0, 2 * half.sin()) * acb(half.cos(), half.sin())  # z - 1
        pole, found = (-period / lag).exp(), []
        for whole, share in _pieces(*((each + extra) / self.period for each in self.box.delays)):
            # The newer of two commands acts for this share of a period.
            late = 1 - (-share * period / lag).exp()
            total = r2 * (1 + step * (share + 0.5 + step * share * share / 2))
            total += r1 * step * (1 + step * share) / period
            total += r0 * step * step * (late * step + 1 - pole) / ((z - pole) * period * period)
            found.append(total * acb((angle * (whole + 2)).cos(), -(angle * (whole + 2)).sin()))
        real, imaginary = found[0].real, found[0].imag
        for each in found[1:]:
            real, imaginary = real.union(each.real), imaginary.union(each.imag)
        return acb(real, imaginary)


def _pieces(low: fmpq, high: fmpq) -> Iterator[tuple[int, arb]]:
    """Delays in periods, as whole ones, and as what the rest leaves of one more."""
    for whole in range(int(low.floor()), max(int(high.ceil()), int(low.floor()) + 1)):
        yield whole, 1 - span(max(low - whole, fmpq(0)), min(high - whole, fmpq(1)))


def quarter_turns(design: Design, box: HeldLoop) -> int | None:
    """Of χ for every loop in the box, or None if the box is too wide to tell."""
    curve, sides = _Curve(design, box), [0]
    is_point = all(low == high for low, high in (box.loop.lags, box.shares, box.delays))
    pending = [(0.0, math.nextafter(math.pi, 4))]
    while pending:
        low, high = pending.pop()
        value = curve.at(span(low, high))
        holds = (value.real > 0, value.imag > 0, value.real < 0, value.imag < 0)
        if any(holds):
            sides.append(holds.index(True))
        elif high - low < (1e-9 if is_point else NARROWEST) * max(high, 1e-5):
            return None
        else:
            pending += [((low + high) / 2, high), (low, (low + high) / 2)]
    return sum((after - before + 1) % 4 - 1 for before, after in itertools.pairwise(sides))


def is_stable(design: Design, box: HeldLoop) -> bool:
    """Whether every loop in the box is. False means that one is not."""
    pending = [box]
    for _ in range(MOST_BOXES if box.loop.feedback[0] > 0 else 0):
        if (turns := quarter_turns(design, box := pending.pop())) is None:
            pending += box.halves()
        elif turns != 2 or not pending:
            return turns == 2
    if box.loop.feedback[0] <= 0:
        return False
    raise Rejected("a pole lies too near the unit circle")


def ranges(design: Design) -> tuple[Range, Range]:
    """Of the share of the nominal gain, and of the delay."""
    spec = design.spec
    gain, delay, nominal = map(
        rational, (spec.gain_uncertainty, spec.delay_uncertainty, spec.vehicles.actuator_delay)
    )
    return (1 - gain, 1 + gain), (max(nominal - delay, fmpq(0)), nominal + delay)


def prove(design: Design, witness: Witness, earlier: dict[str, Figures]) -> Figures:
    require(not witness, "it needs no witness")
    for mode in design.modes:
        boxes = (HeldLoop(loop, *ranges(design)) for loop in loops(design, mode))
        require(all(is_stable(design, box) for box in boxes), f"mode {mode + 1} is not stable")
    return {}


def refute(design: Design, witness: Witness) -> Figures:
    """The witness of `named_loop`, with a `share` of the gain and a `delay`."""
    point = [rational(witness[name]) for name in ("share", "delay")]
    for value, (low, high) in zip(point, ranges(design), strict=True):
        require(low <= value <= high, "no follower has such a gain and delay")
    box = HeldLoop(named_loop(design, witness), *((x, x) for x in point))
    require(not is_stable(design, box), "that follower is stable in that mode")
    return {}
