"""One link as it runs, as a jump-linear system: packets, losses, the observer and held commands.

States count from the motion under a steady acceleration of the vehicle ahead. `docs/proofs.md`
derives the matrices, and says what each state is.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat
from jaxtyping import Shaped

from jaxplatoon.constants import LINK_TIMEOUT
from synthesis.certificates.checker import balls, contraction, loops
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, blocks, identity, rational, require

JERK_WEIGHT = fmpq(1)
"""In s²: the squared norm is that of the acceleration, plus this times that of the jerk."""
MOST_PERIODS, MOST_NODES, MOST_COMMANDS, MOST_SAMPLES = 400, 100, 24, 20
RARE = fmpq(1, 10**6)
"""The most chance that a run of losses lasts until the link times out."""
Row = Shaped[np.ndarray, " z"]


class Stage(NamedTuple):
    """Over it x goes to F x + G v for some v, and the supply is at most x^T Q x - |v|^2.

    Any G with G G^T at least W will do.
    """

    F: arb_mat
    Q: arb_mat
    W: arb_mat

    def then(self, later: "Stage") -> "Stage":
        # Its eigenvalues are real, and the supply is bounded only if they are below 1.
        coupling = self.W * later.Q
        require((coupling**8).trace() < 1, "the gain is exceeded within one period")
        inverse = (arb_mat(identity(coupling.nrows())) - coupling).inv()
        moved = inverse * self.F
        return Stage(
            later.F * moved,
            self.Q + self.F.transpose() * later.Q * moved,
            later.W + later.F * inverse * self.W * later.F.transpose(),
        )


class Flow(NamedTuple):
    """A time in one `mode`, and the command that acts in it.

    `acting` is its age in samples or, if commands are not held, its gain row.
    """

    length: fmpq
    mode: int
    acting: int


Period = tuple[Flow | int, ...]
"""From one packet's arrival to the next. A number is a sample, taken with that gain row."""


@dataclasses.dataclass(frozen=True)
class Schedule:
    """When things happen to one follower. It repeats."""

    design: Design

    @functools.cached_property
    def hold(self) -> fmpq | None:
        spec = self.design.spec
        return 1 / rational(spec.active_sensor.rate) if spec.holds_commands else None  # pyright: ignore

    @functools.cached_property
    def delay(self) -> fmpq:
        return rational(self.design.spec.vehicles.actuator_delay)

    @functools.cached_property
    def packets(self) -> tuple[fmpq, fmpq]:
        """Their period and their delay. Continuous links count as packets at each sample."""
        radio = self.design.spec.active_radio
        return (1 / rational(radio.rate), rational(radio.delay)) if radio else (self.hold, fmpq(0))  # pyright: ignore

    def periods(self) -> list[Period]:
        """One for each packet, until the schedule repeats."""
        spec, period, cycle = self.design.spec, self.packets[0], self.design.powertrain_cycle
        require(bool(self.hold) or not self.delay, "commands are delayed, and not held")
        if spec.runs_observer and spec.active_radio:
            _require_a_lasting_observer(self.design)
        if len(set(spec.cycle)) == 1:
            cycle = [(spec.cycle[0] - 1, period)]
        elif cycle is None or spec.switching.per_vehicle:
            raise Rejected("the modes do not switch on one fixed schedule")
        lengths = self.hold or period, sum((dwell for _, dwell in cycle), fmpq(0))
        count = math.lcm(*(int((each / period).p) for each in lengths))
        require(count <= MOST_PERIODS, "the schedule does not repeat soon enough")
        return [tuple(self._events(k, cycle)) for k in range(count)]

    def _events(self, k: int, cycle: list[tuple[int, fmpq]]) -> Iterator[Flow | int]:
        (period, age), hold = self.packets, self.hold
        start, late = k * period + age, rational(self.design.spec.controller.mode_delay)
        ends = list(itertools.accumulate(dwell for _, dwell in cycle))

        def times(offset: fmpq, every: fmpq) -> set[fmpq]:
            first, last = (int(((x - offset) / every).ceil()) for x in (start, start + period))
            require(last - first <= MOST_SAMPLES, "too much happens between two packets")
            return {offset + n * every for n in range(first, last)}

        def mode(time: fmpq) -> int:
            time -= (time / ends[-1]).floor() * ends[-1]
            return cycle[sum(end <= time for end in ends)][0]

        samples = times(fmpq(0), hold) if hold else set()
        corners = {start, start + period} | samples | (times(self.delay, hold) if hold else set())
        for end, shift in itertools.product(ends, [fmpq(0), *[late] * (not hold)]):
            corners |= times(end + shift, ends[-1])
        for time, following in itertools.pairwise(sorted(corners)):
            if time in samples:
                yield mode(time - late)
            waited = hold and int((time / hold).floor() - ((time - self.delay) / hold).floor())
            yield Flow(following - time, mode(time), waited if hold else mode(time - late))  # pyright: ignore


def _require_a_lasting_observer(design: Design) -> None:
    """The model leaves out the sender's auxiliary state, and a link that times out and rejoins."""
    require(design.stray_dwell is None, "an auxiliary dwell is not in its admissible set")
    is_bounded = contraction.auxiliary_is_bounded_in_packet_time(design)
    require(is_bounded, "the sender's auxiliary state may diverge in packet time")
    in_a_row = int((rational(LINK_TIMEOUT) * rational(design.spec.radio.rate)).floor()) - 1  # pyright: ignore
    chance = arb(chances_of_loss(design)[-1]) ** max(in_a_row, 0)
    require(chance < arb(RARE), "a run of losses may outlast the link's timeout")


class Follower:
    """Its motion between packets, with the supply for a `gain`.

    Args:
        multiplier: weighs the bound on what a drifting lag adds to the jerk.
        is_led: whether the jerk ahead drives it. It does not drive the difference of two motions.
    """

    def __init__(self, schedule: Schedule, gain: fmpq, multiplier: fmpq, is_led: bool) -> None:
        design, hold, self.is_led = schedule.design, schedule.hold, is_led
        self.design, self.gain, self.multiplier = design, gain, multiplier
        self.age, self.strength = schedule.packets[1], rational(design.spec.powertrain_gain)
        errors = [(1 / self.strength - k2 * design.headway) / k1 for k1, k2, _ in design.gains]
        require(gain > 1 or len(set(errors)) == 1, "the modes differ in their steady error")
        require(gain >= 1 and multiplier > JERK_WEIGHT, "the gain or the multiplier is too small")
        count = int((schedule.delay / hold).ceil()) + 1 if hold else 0
        require(count <= MOST_COMMANDS, "the actuator's delay holds too many commands")
        self.steady_error, self.commands = errors[0], [f"command{k}" for k in range(count)]
        self.track = ["stale_s", "stale_v", "stale_a"] * bool(design.spec.active_radio)
        # At a gain of 1 the acceleration ahead drops out, and with it the tie at zero frequency.
        self.states = [
            *self.track,
            "error",
            "closing",
            "a",
            *self.commands,
            *["ahead"] * (gain > 1),
        ]
        self.stage = functools.cache(self._stage)
        self._event = functools.cache(
            lambda x: self._flow(x) if type(x) is Flow else self._sample(x)
        )

    def row(self, name: str) -> Row:
        return np.array([fmpq(int(x == name)) for x in (*self.states, "jerk_ahead", "drift")])

    def law(self, row: int) -> Row:
        z, age, (k1, k2, k3) = self.row, self.age, self.design.gains[row]
        command = z("error") * k1 + z("closing") * k2 - z("a") * k3
        command -= z("stale_s") * k1 + z("stale_v") * (k2 + k1 * age)
        command -= z("stale_a") * (k3 + k2 * age + k1 * age**2 / 2)
        offset = k1 * self.steady_error + k2 * self.design.headway - 1 / self.strength
        return command + z("ahead") * offset

    def plant(self, flow: Flow) -> tuple[fmpq_mat, fmpq_mat]:
        """The rate, and the supply's quadratic form, in the states and the two inputs."""
        z, h, age = self.row, self.design.headway, self.age
        command = z(self.commands[flow.acting]) if self.commands else self.law(flow.acting)
        (middle, spread), lead = (
            inverse_lag(self.design, flow.mode),
            z("jerk_ahead") * int(self.is_led),
        )
        pull = command * self.strength - z("a")
        jerk = pull * middle + z("drift") * int(spread > 0)
        rates: dict[str, Any] = {"stale_s": z("stale_v"), "stale_v": z("stale_a")}
        rates |= {"stale_a": lead, "ahead": lead}
        rates["error"] = z("closing") - z("a") * h + lead * (age**2 / 2 - self.steady_error)
        rates |= {"closing": -z("a") - lead * (h - age), "a": jerk - lead}
        rates |= dict.fromkeys(self.commands, -lead / self.strength)
        squares = [(z("a"), 1), (z("ahead"), 1 - self.gain**2), (jerk, JERK_WEIGHT)]
        squares += [(z("jerk_ahead"), -JERK_WEIGHT * self.gain**2), (z("drift"), -self.multiplier)]
        squares += [(pull, self.multiplier * spread**2)]
        supply = sum(np.outer(row, row) * weight for row, weight in squares)
        supply = supply + np.outer(lead, z("closing")) + np.outer(z("closing"), lead)
        return fmpq_mat([rates[x].tolist() for x in self.states]), fmpq_mat(supply.tolist())

    def transition(self, row: int) -> fmpq_mat:
        """At a sample."""
        given = [self.law(row), *map(self.row, self.commands)]
        moved = dict(zip(self.commands, given, strict=False))
        return fmpq_mat([moved.get(x, self.row(x))[:-2].tolist() for x in self.states])

    def _stage(self, period: Period) -> Stage:
        return functools.reduce(Stage.then, map(self._event, period))

    def _sample(self, row: int) -> Stage:
        nothing = arb_mat(len(self.states), len(self.states))
        return Stage(arb_mat(self.transition(row)), nothing, nothing)

    def _flow(self, flow: Flow) -> Stage:
        """The Riccati equation from zero, on a piece too short for it to escape, and doubled."""
        (rate, supply), size = self.plant(flow), len(self.states)
        states, inputs = range(size), range(size, size + 2)
        A, B, S = (
            _part(rate, states, states),
            _part(rate, states, inputs),
            _part(supply, states, inputs),
        )
        R = -_part(supply, inputs, inputs).inv()  # it is diagonal and positive
        A, Q = A + B * R * S.transpose(), _part(supply, states, states) + S * R * S.transpose()
        W = B * R * B.transpose()
        a, q, w = (balls.length(arb_mat(each)) for each in (A, Q, W))
        pieces = 2 * (a + (q * w).sqrt()) * flow.length
        require(pieces < 1e9, "the loop is too stiff")
        doublings = (int(float(pieces)) + 1).bit_length()
        whole = balls.flow(blocks([[-A, -W], [Q, A.transpose()]]), flow.length / 2**doublings)
        costates = range(size, 2 * size)
        F = balls.part(whole, states, states).inv()
        stage = Stage(
            F, balls.part(whole, costates, states) * F, -F * balls.part(whole, states, costates)
        )
        for _ in range(doublings):
            stage = stage.then(stage)
        return stage


def inverse_lag(design: Design, mode: int) -> tuple[fmpq, fmpq]:
    """Its middle and half its range, over all followers."""
    ends = [1 / x for f in set(loops.lag_factors(design)) for x in loops.lag_range(design, mode, f)]
    return (max(ends) + min(ends)) / 2, (max(ends) - min(ends)) / 2


def drift(design: Design) -> fmpq:
    """The most that an inverse lag is uncertain by, as a share."""
    return max(spread / middle for middle, spread in (inverse_lag(design, x) for x in design.modes))


def _part(matrix: fmpq_mat, rows: range, columns: range) -> fmpq_mat:
    return fmpq_mat([[matrix[i, j] for j in columns] for i in rows])


def auxiliary_chain(design: Design) -> tuple[list[int], fmpq_mat]:
    """The auxiliary schedule from packet to packet: each node's place, and the chain's matrix.

    A node is a dwell, and the time that is left of it at a packet's stamp.
    """
    spec = design.spec
    if not (spec.runs_observer and spec.active_radio):
        return [0], identity(1)
    period, count = 1 / rational(spec.active_radio.rate), len(spec.dwell_sets)
    given = spec.auxiliary_dwells
    options = spec.dwell_sets if given == "random" else [[each] for each in given]
    options = options * (math.lcm(len(options), count) // len(options))
    require(all(rational(min(x)) >= period for x in options), "a dwell may hold no packet")

    def following(entry: int, left: fmpq) -> list[tuple[int, fmpq]]:
        later = (entry + 1) % len(options)
        return (
            [(entry, left)] if left > 0 else [(later, left + rational(x)) for x in options[later]]
        )

    nodes, edges = list(dict.fromkeys(following(-1, fmpq(0)))), []
    for entry, left in nodes:
        edges.append(following(entry, left - period))
        nodes += [each for each in dict.fromkeys(edges[-1]) if each not in nodes]
        require(len(nodes) <= MOST_NODES, "packets can fall in the dwells in too many ways")
    chances = [[fmpq(each.count(node), len(each)) for node in nodes] for each in edges]
    return [entry % count for entry, _ in nodes], fmpq_mat(chances)


def jumps(design: Design, size: int, place: int) -> tuple[arb_mat, arb_mat]:
    """At a packet that is delivered, and at one that is lost.

    They act on the follower's `size` states, and then on the observer's error in each channel.
    """
    radio = design.spec.active_radio
    channels = design.channels if radio and design.spec.runs_observer else []
    whole = size + sum(each.size for each in channels)
    delivered, lost = arb_mat(identity(whole)), arb_mat(identity(whole))
    for k in range(3 if radio else 0):
        delivered[k, k] = 0
    corner, width = size, 3 // max(len(channels), 1)
    for number, channel in enumerate(channels):
        mode, period = channel.places[place], 1 / rational(radio.rate)  # pyright: ignore
        gain = balls.held_flow(mode.error, mode.L, period)[1]
        update = balls.flow(mode.drift, period) - gain * arb_mat(mode.output)
        transition, drive = balls.held_flow(mode.A, mode.B, period)
        _put(delivered, corner, corner, update)
        _put(delivered, number * width, corner, arb_mat(channel.state_attack) * update)
        _put(lost, corner, corner, transition)
        _put(lost, corner, number * width, -drive)
        corner += channel.size
    return delivered, lost


def _put(matrix: arb_mat, row: int, column: int, block: arb_mat) -> None:
    for i, j in itertools.product(range(block.nrows()), range(block.ncols())):
        matrix[row + i, column + j] = block[i, j]


def chances_of_loss(design: Design) -> list[fmpq]:
    """After a delivery and after a loss, in Gilbert's chain. Independent losses need only one."""
    radio = design.spec.active_radio
    loss = rational(radio.loss if radio else 0)
    if radio is None or radio.burst is None or loss in (0, 1):
        return [loss]
    recovery = 1 / rational(radio.burst)
    return [min(recovery * loss / (1 - loss), fmpq(1)), 1 - recovery]
