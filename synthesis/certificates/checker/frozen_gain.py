"""The gain from a vehicle to its follower in a frozen mode, bounded at every frequency."""

import dataclasses
import itertools

from flint import arb, arb_poly, fmpq

from synthesis.certificates.checker import frequency, loops
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Witness, entry, rational, require
from synthesis.certificates.checker.frequency import Characteristic, ceiling_at, span
from synthesis.certificates.checker.loops import Loop, Range

MOST_PAIRS = 12
"""Of lag factors, a follower's and that of the vehicle ahead. More are joined into ranges."""
ZERO = fmpq(0)


@dataclasses.dataclass(frozen=True)
class Feedforward:
    """Ploeg's law adds exp(-delay s) (lag s + 1) s^2 to the numerator, over both ranges."""

    lags: Range
    delays: Range


@dataclasses.dataclass(frozen=True)
class Link:
    """A follower's transfer function, N / ((1 + filter s) loop).

    Without `feedforward`, |N|^2 is at most c0^2 + `rise` omega^2 + `peak`^2 omega^4.
    """

    loop: Loop
    filter: fmpq
    rise: fmpq
    peak: fmpq
    feedforward: Feedforward | None = None


def ages(design: Design) -> Range:
    """How old the newest packet may be, if none is lost."""
    radio = design.spec.active_radio
    if radio is None or design.spec.controller.law == "acc":
        return ZERO, ZERO
    return rational(radio.delay), rational(radio.delay) + 1 / rational(radio.rate)


def _link(design: Design, mode: int, lags: Range, age: Range, ahead: Range) -> Link:
    loop, spec = loops.loop_of(design, mode, 0, lags), design.spec
    if spec.is_baseline:
        # The vehicle ahead gave its command one actuator delay before it moved.
        heard = Feedforward(ahead, (age[0] - loop.delay, age[1] - loop.delay))
        is_ploeg = spec.controller.law == "ploeg"
        return Link(loop, design.headway, loop.feedback[1] ** 2, ZERO, heard if is_ploeg else None)
    k1, k2, k3 = (k * rational(spec.powertrain_gain) for k in design.gains[mode])
    vertex = [-k2 / k1] if k1 and age[0] < -k2 / k1 < age[1] else []
    peak = max(abs(k3 + k2 * each + k1 * each**2 / 2) for each in [*age, *vertex])
    return Link(loop, ZERO, k2**2 - 2 * k1 * k3, peak)


def neighbours(design: Design) -> list[tuple[fmpq, fmpq]]:
    """Each follower's lag factor, after that of the vehicle ahead. A lone one follows its twin."""
    factors = loops.lag_factors(design)
    return list(itertools.pairwise(factors)) or [(factors[0], factors[0])]


def modes_ahead(design: Design, mode: int) -> list[int]:
    return list(design.modes) if design.spec.switching.per_vehicle else [mode]


def lag_pairs(design: Design, mode: int) -> list[tuple[Range, Range]]:
    """Ranges that hold each follower's lag in this mode, and what Ploeg's law may follow."""
    if design.spec.controller.law != "ploeg":
        return [(loop.lags, (ZERO, ZERO)) for loop in loops.loops(design, mode)]

    def ahead(factors: list[fmpq]) -> Range:
        modes, extremes = modes_ahead(design, mode), (min(factors), max(factors))
        lags = [x for p in modes for f in extremes for x in loops.lag_range(design, p, f)]
        return min(lags), max(lags)

    pairs = sorted(set(neighbours(design)))
    ranges = [(loops.lag_range(design, mode, own), front) for front, own in pairs]
    if len(pairs) <= MOST_PAIRS:
        return [(own, ahead([front])) for own, front in ranges]
    return [
        ((low, high), ahead([front for own, front in ranges if low <= own[0] <= high]))
        for low, high in loops.joined(own for own, _ in ranges)
    ]


def links(design: Design) -> list[Link]:
    """Between them, they hold every follower in every mode."""
    return [
        _link(design, mode, own, ages(design), ahead)
        for mode in design.modes
        for own, ahead in lag_pairs(design, mode)
    ]


def leader_links(design: Design, *, with_jerk: bool) -> list[Link]:
    """Ploeg's first follower. K times the leader's command is a + lag * jerk; on a trace, a."""
    factor, found = loops.lag_factors(design)[0], []
    for mode in design.modes:
        link = _link(design, mode, loops.lag_range(design, mode, factor), *[(ZERO, ZERO)] * 2)
        lag = design.lags[mode] if with_jerk else ZERO
        heard = Feedforward((lag, lag), ages(design))
        found.append(dataclasses.replace(link, feedforward=heard))
    return found


class _Excess:
    """(|X|^2 - c0^2) / omega^2, for the numerator and the denominator of a link."""

    def __init__(self, link: Link) -> None:
        self.link, self.curve = link, Characteristic(link.loop)
        self.rise, self.peak, self.filter = arb(link.rise), arb(link.peak**2), arb(link.filter**2)

    def denominator(self, omega: arb) -> arb:
        """Its lower end is a bound, for every lag."""
        (real, imaginary), y, c0 = self.curve.at(omega), omega * omega, self.curve.c0
        loop = real * (2 * c0 + y * real) + imaginary.abs_lower() ** 2
        return loop.lower() * (1 + self.filter * y) + c0 * c0 * self.filter

    def numerator(self, omega: arb) -> arb:
        """Its upper end is a bound. The square is convex in the lag ahead, so the ends decide."""
        y, heard = omega * omega, self.link.feedforward
        if heard is None:
            return self.rise + self.peak * y
        c0, c1 = self.curve.c0, self.curve.c1
        size, lead, bounds = (c0 * c0 + c1 * c1 * y).sqrt(), (c1 * omega / c0).atan(), []
        for lag in map(arb, set(heard.lags)):
            phase, square = lead - (lag * omega).atan(), 1 + lag * lag * y
            widest = max(abs(phase + omega * arb(delay)).upper() for delay in heard.delays)
            cosine = widest.cos() if widest < arb.pi() else arb(-1)
            bounds.append(y * square - 2 * size * square.sqrt() * cosine)
        return self.rise + bounds[0].union(bounds[-1])

    def rises_from_zero(self, omega: arb) -> bool:
        """Whether the margin of a gain of 1 is at least its value at zero frequency."""
        y, curve = arb_poly([0, 1]), self.curve
        angle = curve.delay * curve.delay
        reach = span(0, (angle * omega * omega).abs_upper())
        cosine = arb_poly([1, angle * (reach / 24 - fmpq(1, 2))])
        sinc = arb_poly([1, angle * (reach / 120 - fmpq(1, 6))])
        half_sinc = arb_poly([1, angle / 4 * (reach / 480 - fmpq(1, 6))])
        real, free = curve.parts(y, cosine, sinc, half_sinc)
        imaginary = free - y * span(*curve.lags)
        loop = real * (y * real + 2 * curve.c0) + imaginary * imaginary
        margin = loop * (y * self.filter + 1) - y * self.peak
        return arb_poly(margin.coeffs()[1:])(omega * omega) > 0


def _margin_at_zero(link: Link) -> fmpq:
    c0, c1, c2 = link.loop.feedback
    return c1**2 - 2 * c0 * (1 + c2) + (c0 * link.filter) ** 2 - link.rise


def _tail_start(link: Link, gain: fmpq) -> float:
    """Past it the plant's terms outweigh all the others together."""
    loop, heard = link.loop, link.feedforward

    def dominates(omega: fmpq) -> bool:
        plant = max(loop.lags[0] * omega, fmpq(1)) * omega**2
        floor = gain * (plant - ceiling_at(loop.feedback, omega))
        if heard is None:
            terms = (loop.feedback[0] ** 2, link.rise, link.peak**2)
            return floor > 0 and floor**2 > ceiling_at(terms, omega**2)
        terms = (*loop.feedback[:2], fmpq(1), heard.lags[1])
        return floor * link.filter * omega > ceiling_at(terms, omega)

    return frequency.tail_start(dominates)


def require_gain(link: Link, gain: fmpq) -> None:
    """That the link is stable, and has at most this gain at every frequency, lag and age."""
    complaint = f"a mode is not shown to keep within a gain of {float(gain):.7g}"
    require(gain >= 1 and frequency.is_stable(link.loop), complaint)
    (c0, c1, c2), lag, at_zero = link.loop.feedback, link.loop.lags[1], _margin_at_zero(link)
    if gain == 1 and link.loop.delay == 0 and link.filter == 0:
        # Lemma 3's parabola, which is exact even where it touches zero. The longest lag decides.
        slope = (1 + c2) ** 2 - link.peak**2 - 2 * lag * c1
        require(at_zero >= 0 if slope >= 0 else 4 * lag**2 * at_zero >= slope**2, complaint)
        return
    excess, squared, room = _Excess(link), arb(gain**2), arb((gain**2 - 1) * c0**2)

    def holds(omega: arb) -> bool | None:
        margin = (squared * excess.denominator(omega) - excess.numerator(omega)).lower()
        if margin >= 0 or omega * omega * margin + room >= 0:
            return True
        # Round numbers often leave no margin at all at zero frequency.
        is_tie = not omega > 0 and link.feedforward is None and at_zero >= 0
        return (is_tie and excess.rises_from_zero(omega)) or None

    for _ in frequency.bands(_tail_start(link, gain), holds, complaint):
        pass


def amplification(design: Design, witness: Witness) -> arb:
    """A lower bound on the gain of one follower at one `frequency`, `lag` and packet `age`."""
    loop, mode = frequency.named_loop(design, witness), entry(witness["mode"], design.modes)
    require(frequency.is_stable(loop), "that mode has no steady response")
    age, (youngest, oldest) = rational(witness["age"]), ages(design)
    require(youngest <= age <= oldest, "no packet has that age")
    ahead = ZERO
    if design.spec.controller.law == "ploeg":
        ahead, factors = rational(witness["lag_ahead"]), loops.lag_factors(design)
        require(witness["follower"] > 1 or len(factors) == 1, "that follower is behind the leader")
        factor = factors[max(witness["follower"] - 2, 0)]
        ranges = [loops.lag_range(design, each, factor) for each in modes_ahead(design, mode)]
        require(any(low <= ahead <= high for low, high in ranges), "no such lag lies ahead")
    link, omega = _link(design, mode, loop.lags, (age, age), (ahead, ahead)), witness["frequency"]
    omega = arb(rational(omega))
    y, curve = omega * omega, Characteristic(loop)
    real, imaginary = curve.at(omega)
    real = curve.c0 + y * real
    denominator = (real * real + y * imaginary * imaginary) * (1 + y * arb(link.filter**2))
    numerator = curve.c0 * curve.c0 + y * (arb(link.rise) + y * arb(link.peak**2))
    if link.feedforward:
        sine, cosine = (omega * arb(age - loop.delay)).sin_cos()
        lag = omega * arb(ahead)
        real, imaginary = y * (cosine + lag * sine), y * (lag * cosine - sine)
        real, imaginary = curve.c0 - real, curve.c1 * omega - imaginary
        numerator = real * real + imaginary * imaginary
    return (numerator / denominator).sqrt()
