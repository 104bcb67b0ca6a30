"""One member's run. Each step handles the events that are due, flows on, and is measured."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxplatoon.codegen.scan import scan
from jaxplatoon.model import fleet, lane, loop
from jaxplatoon.model.events import Restart
from jaxplatoon.model.forgery import Forgery, Messages
from jaxplatoon.model.loop import Delayed, Exchange, Flow, Held, Inputs, LoopState
from jaxplatoon.model.network import radio_software
from jaxplatoon.model.onboard import Slew, Track
from jaxplatoon.model.order import larger
from jaxplatoon.model.restart import after_restart
from jaxplatoon.model.study import Actuator, Study
from jaxplatoon.rollout.integrators.base import AbstractIntegrator, Advanced, Plan
from jaxplatoon.rollout.integrators.delay_line import History
from jaxplatoon.rollout.integrators.packet_buffer import PacketBuffer
from jaxplatoon.rollout.integrators.sensing import Sensing
from jaxplatoon.rollout.integrators.stops import with_stops
from jaxplatoon.rollout.integrators.timeline import (
    Cursor,
    Step,
    delays_of,
    is_actuator,
    remembered_delays,
)
from jaxplatoon.rollout.interval import Interval, shortest_interval
from jaxplatoon.rollout.metrics import Metrics, metrics_of
from jaxplatoon.rollout.resolution import is_representable, time_nudge
from jaxplatoon.rollout.results import DIVERGED_ACCELERATION, Following, Rollout, Status, Trajectory

LONG_PLATOON = 16
"""Past this many followers, an array with a vehicle more or less is handled by a loop too."""


class Health(eqx.Module):
    """What a run's status follows from.

    Attributes:
        bounded, finite: whether each follower's motion, and each link's estimate, have been so.
        blew_up: whether some acceleration has been huge, though still finite.
        held: whether the integrator's method did, up to any blow-up.
        remembers: whether the histories have been long enough.
    """

    bounded: Bool[Array, " follower"]
    finite: Bool[Array, " link"]
    blew_up: Bool[Array, " follower"]
    held: Bool[Array, ""]
    remembers: Bool[Array, ""]


class Carry(eqx.Module):
    """The loop's state, and all that it samples, remembers and measures.

    Attributes:
        commands, messages: their histories, for an actuator delay and for replays.
        frozen: on continuous links, the message that each freeze repeats.
        before: the length of the last step.
        command: as that ended, for a jerk limit.
        restarts: how many each follower has had.
    """

    cursor: Cursor
    state: LoopState
    noise: PyTree
    packets: PacketBuffer | None
    sensing: Sensing | None
    commands: History | None
    messages: History | None
    frozen: tuple[Messages | None, ...]
    before: Float[Array, ""]
    tallies: dict[str, PyTree]
    health: Health
    entries: lane.Entries
    command: Float[Array, " follower"] | None
    restarts: Int[Array, " follower"] | None


def rolled_out(
    integrator: AbstractIntegrator,
    plan: Plan,
    study: Study,
    keep: bool,
    omitted: Collection[str] = (),
) -> Rollout:
    """With `keep`, it holds the trajectory. The metrics that are `omitted` are None."""
    study = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, study)
    stepper, graph = Stepper(integrator, plan, study, keep, omitted), study.graph
    rolled = {graph.followers, len(graph.links), *(each.size for each, _ in study.by_group())}
    rolled |= (
        {graph.followers - 1, graph.followers + 1} if graph.followers > LONG_PLATOON else set()
    )
    steps = plan.timeline.nodes.size + stepper.events.size
    end, rows, obstacle = scan(
        stepper, stepper.start(), steps, study.run.samples, rolled, stepper.obstacle
    )
    health, platoon = end.health, study.platoon
    # Behind a safety filter the vehicles do not depend on the estimates staying finite.
    diverged = ~(health.bounded.all() & (study.having("safety").all() | health.finite.all()))
    blew_up = diverged if integrator.has_fixed_steps else health.blew_up.any()
    is_sound = integrator.is_sound(study, health.held, blew_up)
    is_sound &= is_representable(study) & health.remembers
    overlap = jnp.array(0) if study.has_lane_changes else None
    for number, entry in reversed(list(enumerate(end.entries, 1))):
        if entry is not None:
            overlap = jnp.where(entry.overlapped, number, overlap)  # pyright: ignore
            is_sound &= ~entry.overlapped
    status = jnp.where(diverged, Status.DIVERGED.value, Status.OK.value)
    values = {name: x.finalise(end.tallies[name], study) for name, x in stepper.metrics.items()}
    trajectory = rows and Trajectory(
        time=jnp.asarray(study.run.output_times()),
        links=jnp.array(graph.links),
        headway=platoon.headway,
        cruise_gap=platoon.cruise_gap,
        cruise_speed=platoon.cruise_speed,
        length=platoon.length,
        places=None if study.is_uniform else study.formation().offsets()[:, 0],
        **rows,
    )
    return Rollout(
        Metrics.of(values),
        jnp.where(is_sound, status, Status.UNRESOLVED.value),
        trajectory,
        integrator.name,
        f"It runs under XLA, since {obstacle}." if obstacle else "It runs as a native kernel.",
        "xla" if obstacle else "native",
        overlap,
    )


class Stepper:
    def __init__(
        self,
        integrator: AbstractIntegrator,
        plan: Plan,
        study: Study,
        keep: bool,
        omitted: Collection[str],
    ) -> None:
        self.plan, self.timeline, self.keep = plan, plan.timeline, keep
        self.skews, self.nudge = dict(plan.timeline.skews), time_nudge(study.run)
        self.delays = {k: delay + self.skews.get(k, 0.0) for k, delay in delays_of(study).items()}
        self.events, self.finds_stops = (
            plan.timeline.moving_times(study),
            integrator.has_fixed_steps,
        )
        self.advance, self.obstacle = integrator.stepping(plan, study)
        self.metrics = {name: x for name, x in metrics_of(study).items() if name not in omitted}
        self.study = dataclasses.replace(study, leader=study.leader.tabulated())
        self.noiseless = dataclasses.replace(self.study, noise=None)
        self.software: Any = study.radio and radio_software(study)

    def start(self) -> Carry:
        study, slots, delays = self.study, self.plan.slots, remembered_delays(self.study)
        state, inputs = loop.initial_state(study), loop.inputs_at(self.noiseless, jnp.zeros(()))
        sent, still = loop.sent_messages(study, inputs, state), jnp.zeros(study.graph.followers)
        packets = study.radio and PacketBuffer.start(study, self.software, state, sent, slots)
        if packets:  # it has these states
            none = {
                name: getattr(state, name)[:, :0] for name in ("senders", "observers", "insiders")
            }
            state = dataclasses.replace(state, **none)
        gain = study.per_follower(lambda alike: alike.platoon.gain)
        yes, links = jnp.array(True), len(study.graph.links)
        return Carry(
            cursor=Cursor.at_start(),
            state=state,
            noise=study.noise and study.noise.start(links),
            packets=packets,
            sensing=study.sensor
            and Sensing.start(study, inputs, state, self._seen(self.nudge), slots.scenes),
            commands=History.start(still, slots.steps) if any(map(is_actuator, delays)) else None,
            messages=None if all(map(is_actuator, delays)) else History.start(sent, slots.steps),
            frozen=tuple(
                sent if x.recalls == "start" and not packets else None for x in study.forgeries
            ),
            before=jnp.ones(()),
            tallies={name: metric.init(study) for name, metric in self.metrics.items()},
            health=Health(still == 0, jnp.ones(links, bool), still != 0, yes, yes),
            entries=lane.pending(study),
            command=state.followers[:, 2] / gain if study.slews else None,
            restarts=jnp.zeros(still.size, int) if study.has_restarts else None,
        )

    def _seen(self, time: Array | float) -> Float[Array, ""]:
        """When the sensor will report the scene of this time."""
        assert self.study.sensor is not None
        return time + self.study.sensor.delay - self.skews.get("sensor.delay", 0.0)

    def __call__(
        self, carry: Carry, number: Int[Array, ""]
    ) -> tuple[Carry, Int[Array, ""], PyTree]:
        cursor, step = self.timeline.advance(carry.cursor, self.events)
        carry, inputs = self._step_inputs(dataclasses.replace(carry, cursor=cursor), step, number)
        carry = inputs.jumped(carry)
        advanced = inputs.flowed(carry)
        row = inputs.row(carry)
        interval = inputs.interval(carry, advanced, row)
        if not self.study.is_uniform:
            row = row | {"following": Following.of(interval)}
        carry = dataclasses.replace(
            inputs.remembering(carry, advanced.flows),
            state=advanced.state,
            tallies={
                name: x.update(carry.tallies[name], interval) for name, x in self.metrics.items()
            },
            health=inputs.health(carry, advanced, interval),
        )
        return carry, step.sample, row if self.keep else None

    def _step_inputs(self, carry: Carry, step: Step, number: Array) -> tuple[Carry, "StepInputs"]:
        """The modes and the noise's slope are chosen once, so no stage sees the next step's."""
        middle = step.inside(0.5, self.nudge)
        settled = step.start + self.timeline.settled if self.skews else step.inside(0.0, self.nudge)
        during = loop.inputs_at(self.noiseless, middle, self.skews)
        opening, slope = loop.inputs_at(self.noiseless, settled), None
        if noise := self.study.noise:
            state, value, slope = noise.line_at(
                settled if self.study.radio else middle, carry.noise
            )
            carry, during = (
                dataclasses.replace(carry, noise=state),
                dataclasses.replace(during, noise=value),
            )
            value = value if self.study.radio else value + (settled - middle) * slope
            opening = dataclasses.replace(opening, noise=value)
        if self.study.has_lane_changes:
            now = loop.inputs_at(self.noiseless, step.start, during=opening)
            vehicles = loop.all_vehicles(self.study, now, carry.state)
            entries = lane.entered(self.study, step.start, opening.events, carry.entries, vehicles)
            carry = dataclasses.replace(carry, entries=entries)
            opening, during = (dataclasses.replace(x, entries=entries) for x in (opening, during))
        return carry, StepInputs(self, self.study, step, number, settled, opening, during, slope)


@dataclasses.dataclass(frozen=True)
class StepInputs:
    """One step.

    Attributes:
        settled, opening: the time at its start once any ties have settled, and the inputs then.
        during, slope: the inputs in its middle, and the slope of the noise.
    """

    run: Stepper
    study: Study
    step: Step
    number: Int[Array, ""]
    settled: Float[Array, ""]
    opening: Inputs
    during: Inputs
    slope: Float[Array, "link packet"] | None

    @property
    def now(self) -> Float[Array, ""]:
        return self.step.start + self.run.nudge

    def inputs(self, share: Array | float) -> Inputs:
        time = self.step.inside(share, self.run.nudge)
        inputs = loop.inputs_at(self.study, time, self.run.skews, self.during)
        if self.slope is None:
            return inputs
        return dataclasses.replace(
            inputs, noise=inputs.noise + (share - 0.5) * self.step.length * self.slope
        )

    def jumped(self, carry: Carry) -> Carry:
        carry = carry if carry.restarts is None else self._restarted(carry)
        study, run, state = self.study, self.run, carry.state
        if any(each is not None for each in carry.frozen):
            # A freeze follows the live message up to the step that it starts with.
            inputs = self.inputs(0.0)
            live = loop.sent_messages(study, inputs, state)
            frozen = [
                held if held is None else jnp.where(time - carry.before < each.start, live, held)
                for each, time, held in zip(
                    study.forgeries, inputs.clocks, carry.frozen, strict=True
                )
            ]
            carry = dataclasses.replace(carry, frozen=tuple(frozen))
        if carry.packets:
            packets = carry.packets.at(
                study, run.software, self.now, run.timeline.settled, self.opening, state
            )
            carry = dataclasses.replace(carry, packets=packets)
        if carry.sensing:
            given = self.now, run._seen(self.now), self.opening, state, self._heard(carry)
            sensing, memory = carry.sensing.at(study, *given)
            state = dataclasses.replace(state, memory=memory)
            carry = dataclasses.replace(carry, sensing=sensing, state=state)
        return carry

    def _restarted(self, carry: Carry) -> Carry:
        study, sensing = self.study, carry.sensing
        count = loop.concerned(study, self.opening, Restart)
        fresh = count != carry.restarts
        state = after_restart(study, fresh, self.opening, carry.state, self._exchange(carry))
        if sensing and sensing.restarts:
            restarts = dataclasses.replace(sensing.restarts, is_due=sensing.restarts.is_due | fresh)
            sensing = dataclasses.replace(sensing, restarts=restarts)
        return dataclasses.replace(carry, state=state, sensing=sensing, restarts=count)

    def _exchange(self, carry: Carry) -> Exchange:
        """As the step starts."""
        if carry.packets:
            return carry.packets.network.last
        return loop.exchange(self.study, self.opening, carry.state, self._held(carry, 0.0, None))

    def _heard(self, carry: Carry) -> Any:
        """What the links have delivered as the step starts."""
        if carry.packets and self.study.radio:
            track, stamp = carry.packets.arrived(self.settled - self.study.radio.delay)
            return track.aged(self.step.start - stamp)
        return loop.corrected(self.study, carry.state, self._exchange(carry).received)

    def _believed(self, carry: Carry, heard: Track, time: Float[Array, ""]) -> Track:
        return carry.sensing.believed(self.study, heard, time) if carry.sensing else heard

    def _commanding(self, carry: Carry, share: Array | float) -> Held:
        """What the followers' commands depend on, beside the state and the links."""
        held = carry.sensing.held(self.study) if carry.sensing else Held()
        slew = None if carry.command is None else Slew(carry.command, share * self.step.length)
        return dataclasses.replace(held, slew=slew)

    def _held(self, carry: Carry, share: Array | float, first: Flow | None) -> Held:
        """`first` is the flow at the step's start, which the histories do not yet hold."""
        study, step, delays = self.study, self.step, self.run.delays

        def late(history: History, delay: str, signal: Array | None) -> Delayed:
            signal = jnp.zeros(()) if signal is None else signal
            return history.delayed(self.number, step, share, delays[delay], signal)

        def leaving(actuator: Actuator) -> Delayed:
            if actuator.is_held and carry.sensing:
                return carry.sensing.command_at(study, self.now - delays[actuator.name])
            assert carry.commands is not None
            return late(carry.commands, actuator.name, first and first.command)

        parts = [(each.members, leaving(each)) for each in study.actuators()]
        held = dataclasses.replace(
            self._commanding(carry, share), actuation=Delayed.joined(parts, study.graph.followers)
        )
        if carry.packets:
            track, stamp = carry.packets.arrived(self.now - delays["radio.delay"])
            time = step.start + share * step.length
            heard = self._believed(carry, track.aged(time - stamp), time)
            return dataclasses.replace(held, heard=heard)
        names = [name for name, each in study.named_attacks().items() if isinstance(each, Forgery)]
        recalled = [
            late(carry.messages, f"{name}.delay", first and first.exchange and first.exchange.sent)
            if carry.messages and f"{name}.delay" in delays
            else (None if frozen is None else Delayed(frozen))
            for name, frozen in zip(names, carry.frozen, strict=True)
        ]
        return dataclasses.replace(held, recalled=tuple(recalled))

    def flowed(self, carry: Carry) -> Advanced:
        study, start, platoon = self.study, carry.state, self.study.platoon
        resting = platoon.resting(start.followers.T) if self.run.finds_stops else None

        def flow(share: Array | float, state: LoopState, first: Flow | None) -> Flow:
            held = dataclasses.replace(self._held(carry, share, first), resting=resting)
            return loop.flow(study, self.inputs(share), state, held)

        first = flow(0.0, start, None) if carry.commands or carry.messages else None
        traced = jax.jit(lambda share, state: flow(share, state, first))  # once, for all the stages

        def field(share: Array | float, state: LoopState) -> Flow:
            return traced(jnp.asarray(share, float), state)

        advanced = self.run.advance(field, start, self.step, self.number)
        if not self.run.finds_stops:
            return advanced
        end, applied = advanced.state, advanced.flows[-1].applied

        def jerk_at(motion: Array) -> Array:
            around = loop.surroundings(
                study, self.inputs(1.0), dataclasses.replace(end, followers=motion)
            )
            given = self.during.mode, motion, end.vehicles, applied, around
            return fleet.vehicle_rates(study, *given)[0][:, 2]

        followers = with_stops(platoon, start.followers, end.followers, self.step.length, jerk_at)
        return dataclasses.replace(advanced, state=dataclasses.replace(end, followers=followers))

    def remembering(self, carry: Carry, flows: list[Flow]) -> Carry:
        commands, sent = [x.command for x in flows], [x.exchange.sent for x in flows if x.exchange]
        return dataclasses.replace(
            carry,
            packets=carry.packets and carry.packets.filed(),
            commands=carry.commands and carry.commands.with_step(self.number, self.step, commands),
            messages=carry.messages and carry.messages.with_step(self.number, self.step, sent),
            before=self.step.length,
            command=None if carry.command is None else commands[-1],
        )

    def row(self, carry: Carry) -> dict[str, Array]:
        """The fields of a `Trajectory` as the step starts."""
        study, state, passed = self.study, carry.state, self._exchange(carry)
        held = self._commanding(carry, 0.0)
        heard = self._believed(carry, self._heard(carry), self.step.start)
        view = loop.view_of(study, self.opening, state, held, heard)
        row = {
            "deviation": jnp.vstack([study.leader.motion(self.step.start)[:3], state.followers]),
            "command": loop.limited(study, fleet.nominal_commands(study, view)[0], view.own, held),
            "injected": passed.injected,
            "estimated": carry.packets.network.estimates()
            if carry.packets
            else loop.estimates(study, state),
            "mode": self.opening.mode[0].argmax() + 1,
        }
        if carry.sensing and (guard := carry.sensing.guard):
            row |= {"reading": jnp.stack(guard.reading, axis=1), "alarm": guard.alarm}
            row |= {
                "received": passed.received[:, : study.packet_size],
                "intervening": guard.intervening,
            }
            if any(alike.has_traffic for _, alike in study.variants()):
                row["on_sensor"] = guard.on_sensor
        return row

    def interval(self, carry: Carry, advanced: Advanced, row: dict[str, Array]) -> Interval:
        step, skew = self.step, self.run.skews.get("leader", 0.0)
        first, last = (
            self.study.leader.motion(step.inside(x, self.run.nudge) - skew) for x in (0.0, 1.0)
        )
        jerk = larger(*(abs(advanced.flows[k].rate.followers[:, 2]) for k in (0, -1)))
        return Interval(
            start=step.start,
            length=step.length,
            sample=step.sample,
            followers=(carry.state.followers.T, advanced.state.followers.T),
            leader=(first[:3], last[:3]),
            command=row["command"],
            jerk=jnp.where(step.length > shortest_interval(), jerk, 0.0),
            estimation_error=jnp.sum((row["injected"] - row["estimated"])[:, :3] ** 2, axis=1),
            alarm=row.get("alarm"),
            intervening=row.get("intervening"),
            platoon=self.study.platoon,
            formation=self.study.formation(),
            ahead=(self._ahead(0.0, carry.state), self._ahead(1.0, advanced.state))
            if self.study.has_lane_changes
            else None,
            power=(self._power(0.0, carry.state), self._power(1.0, advanced.state))
            if self.study.has_masses
            else None,
        )

    def _ahead(self, share: float, state: LoopState) -> lane.Ahead:
        return loop.ahead(self.study, self.inputs(share), state)

    def _power(self, share: float, state: LoopState) -> Float[Array, " follower"]:
        around = loop.surroundings(self.study, self.inputs(share), state)
        return fleet.wheel_powers(self.study, state.followers, around)

    def health(self, carry: Carry, advanced: Advanced, interval: Interval) -> Health:
        old, size, remembers = carry.health, abs(interval.followers[1][2]), carry.health.remembers
        for name in remembered_delays(self.study):
            history: Any = carry.commands if is_actuator(name) else carry.messages
            remembers &= history.reaches(self.number, self.step, self.run.delays[name])
        is_finite = jnp.isfinite(interval.squared_tracking_errors()[0])
        return Health(
            old.bounded & is_finite & (size < DIVERGED_ACCELERATION),
            old.finite & jnp.isfinite(interval.estimation_error),
            old.blew_up | (jnp.isfinite(size) & (size > DIVERGED_ACCELERATION)),
            jnp.where(old.bounded.all(), advanced.is_sound, old.held),
            remembers,
        )
