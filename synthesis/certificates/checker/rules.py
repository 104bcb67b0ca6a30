"""Each claim: when it applies, what it rests on, and how its witness is checked."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxplatoon.study.schema.parts import all_own_parts, beyond_theorems
from synthesis.certificates.assumptions import OPTIONS, OWN_OPTIONS, options_on
from synthesis.certificates.checker import (
    balls,
    collision,
    contraction,
    estimation,
    frequency,
    frozen,
    observability,
    platoon,
    sampled,
    spacing,
    string,
    string_gain,
)
from synthesis.certificates.checker.design import Design
from synthesis.certificates.checker.exact import Rejected, Witness, require
from synthesis.certificates.checker.figures import Figures

Obstacle = Callable[[Design], str | None]
LOOP_OPTIONS = frozenset({"actuator_delay", "lag_factors", "powertrain_gain", "lag_uncertainty"})
"""Those that change a follower's own feedback loop."""
VEHICLE_OPTIONS = LOOP_OPTIONS | {
    "per_vehicle",
    "mode_delay",
    "saturation",
    "standstill",
    "max_speed",
    "gain_uncertainty",
    "delay_uncertainty",
    "disturbance",
    "hold",
    "set_speed",
    "max_jerk",
    "missed_readings",
    "sensor",
    "safety",
}
"""Those that change only how vehicles move, on which the observer's error does not depend."""


def _not_the_papers_law(design: Design) -> str | None:
    if design.spec.is_baseline:
        return (
            f"The theorems are about the paper's control laws, not {design.spec.controller.law!r}."
        )
    if design.spec.controller.defence == "msr":
        return "MSR makes the loop nonlinear, and no theorem covers it. Use defence = 'observer'."
    return None


def _no_observer(design: Design) -> str | None:
    spec = design.spec
    if not spec.runs_observer:
        return "No observer runs, so nothing bounds what an attack does. Use defence = 'observer'."
    if (dwell := design.stray_dwell) is not None:
        return f"The dwell {dwell} s is not in its admissible set. Add it to observer.dwell_sets."
    return None


def _not_a_chain(design: Design) -> str | None:
    if design.is_chain:
        return None
    return "The proof needs each follower to receive only from the vehicle ahead."


def _no_radio(design: Design) -> str | None:
    return None if design.spec.active_radio else "The links are continuous."


def _no_filter(design: Design) -> str | None:
    spec = design.spec
    for part in all_own_parts(spec):
        if part.field in ("vehicle", "safety"):
            return f"No proof of this covers {part.words}."
    numbers = range(1, spec.platoon.followers + 1) if spec.fleet else [1]
    if (bare := next((k for k in numbers if not spec.of_follower(k).active_safety), None)) is None:
        return None
    if spec.fleet:
        return f"Follower {bare} has no safety filter, so nothing bounds its gap."
    return "No safety filter runs, so a sender that lies can cause a collision. Add [safety]."


def _never_held(design: Design) -> str | None:
    return None if design.spec.holds_commands else "No command is held between samples."


def _other_traffic(design: Design) -> str | None:
    options = options_on(design.spec)
    words = [options[name] for name in ("lane_changes", "restart") if name in options]
    return f"The proof does not cover {', or '.join(words)}." if words else None


def _nonlinear(design: Design) -> str | None:
    return _not_the_papers_law(design) if design.spec.controller.defence == "msr" else None


def _follows_several(design: Design) -> str | None:
    """Ploeg's law and ACC follow the vehicle ahead, whatever the graph."""
    return None if design.spec.is_baseline else _not_a_chain(design)


def _ideal_loop(design: Design) -> str | None:
    if design.spec.is_baseline or LOOP_OPTIONS & options_on(design.spec).keys():
        return None
    return "The vehicles are ideal, so frozen_stability says it all."


@dataclasses.dataclass(frozen=True)
class Rule:
    """A claim.

    Attributes:
        statement: what holds if the claim is proved.
        since: the first format of certificate that must hold it.
        any_law: whether it can apply to Ploeg's law, ACC and MSR.
        covers: the names of the `OPTIONS` with which it still holds.
        any_packets: whether it holds under every attack and any noise.
        reads_scenario: whether it reads the start, the leader or the noise. `verify --design`
            then checks it again for the study that is given.
    """

    statement: str
    obstacles: tuple[Obstacle, ...]
    prove: Callable[[Design, Witness, dict[str, Figures]], Figures]
    refute: Callable[[Design, Witness], Figures] | None = None
    premises: tuple[str, ...] = ()
    since: int = 1
    any_law: bool = False
    covers: frozenset[str] = frozenset()
    any_packets: bool = False
    reads_scenario: bool = False

    def __post_init__(self) -> None:
        assert self.covers <= OPTIONS.keys() | OWN_OPTIONS.keys()

    def obstacle(self, design: Design) -> str | None:
        """Why the claim does not apply, if it does not."""
        for option, words in beyond_theorems(design.spec).items():
            if option not in self.covers:
                return f"No proof of this covers {words}."
        obstacles = self.obstacles if self.any_law else (_not_the_papers_law, *self.obstacles)
        return next(filter(None, (each(design) for each in obstacles)), None)

    def decide(
        self, design: Design, status: str, witness: Witness, earlier: dict[str, Figures]
    ) -> Figures:
        """The figures that the witness establishes. `earlier` holds those of the proved claims."""
        try:
            with balls.precision(), np.errstate(all="ignore"):
                if status == "refuted":
                    if self.refute is None:
                        raise Rejected("this claim has no kind of counterexample")
                    return self.refute(design, witness)
                for premise in self.premises:
                    require(premise in earlier, f"it rests on {premise}, which is not proved")
                return self.prove(design, witness, earlier)
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            raise Rejected(f"the witness is malformed ({type(error).__name__}: {error})") from error


RULES = {
    "collision_freedom": Rule(
        "No gap falls below the margin, whatever the packets hold",
        (_no_filter, _other_traffic),
        collision.prove,
        since=2,
        any_law=True,
        covers=VEHICLE_OPTIONS
        | {"packets", "link_delay", "loss", "outages", "monitor", "forgery"}
        | {"road_load", "fleet", "message_errors"}
        # These only shape the nominal command, which the filter does not trust.
        | {"driver", "own_controller", "own_observer", "own_monitor", "own_fallback"},
        any_packets=True,
        reads_scenario=True,
    ),
    "auxiliary_stability": Rule(
        "The sender's auxiliary system is stable under every admissible dwell sequence",
        (_no_observer,),
        contraction.prove_auxiliary,
        contraction.refute_auxiliary,
        since=2,
        covers=VEHICLE_OPTIONS,
        any_packets=True,
    ),
    "observability": Rule(
        "The auxiliary output reveals any constant attack",
        (_no_observer,),
        observability.prove,
        observability.refute,
        covers=VEHICLE_OPTIONS,
    ),
    "observer_contraction": Rule(
        "The estimation error shrinks in every admissible cycle",
        (_no_observer,),
        contraction.prove,
        contraction.refute,
        covers=VEHICLE_OPTIONS,
    ),
    "estimation_bound": Rule(
        "The estimation error is bounded by the attack's rate, whatever its size",
        (_no_observer,),
        estimation.prove,
        premises=("observer_contraction",),
        reads_scenario=True,
        covers=VEHICLE_OPTIONS,
    ),
    "frozen_stability": Rule(
        "The platoon is stable in each powertrain mode",
        (),
        frozen.prove_stability,
        frozen.refute_stability,
    ),
    "platoon_stability": Rule(
        "The switching platoon stays bounded under attacks of bounded rate",
        (_no_observer,),
        platoon.prove,
        platoon.refute,
        premises=("estimation_bound",),
    ),
    "frozen_string_stability": Rule(
        "Each powertrain mode is stable and amplifies no frequency",
        (_not_a_chain,),
        frozen.prove_string,
        frozen.refute_string,
    ),
    "string_stability": Rule(
        "With no attack, accelerations do not grow in L2 along the chain, however it switches",
        (_not_a_chain,),
        string.prove_nominal,
        string.refute_nominal,
    ),
    "residual_gain": Rule(
        "An attacked link adds a bounded RMS acceleration, which does not grow behind it",
        (_not_a_chain, _no_observer),
        string.prove_residual,
        premises=("estimation_bound", "string_stability"),
    ),
    "spacing_bound": Rule(
        "An attack of bounded rate moves each gap by a bounded number of metres",
        (_not_a_chain, _no_observer),
        spacing.prove,
        premises=("estimation_bound",),
        reads_scenario=True,
    ),
    "sampled_observer_contraction": Rule(
        "The observer contracts in packet time too, if no packet is lost",
        (_no_observer, _no_radio),
        contraction.prove_sampled,
        covers=VEHICLE_OPTIONS | {"packets", "link_delay"},
    ),
    "loop_stability": Rule(
        "Each follower is stable in each mode, with its actuator delay, gain and lags",
        (_nonlinear, _ideal_loop),
        frequency.prove_stability,
        frequency.refute_stability,
        since=2,
        any_law=True,
        covers=LOOP_OPTIONS | {"per_vehicle", "mode_delay", "packets", "link_delay"},
    ),
    "string_gain": Rule(
        "In each mode, with the delays and lags, the gain from one follower to the next is "
        "within the tolerance",
        (_nonlinear, _follows_several),
        string_gain.prove,
        string_gain.refute,
        since=2,
        any_law=True,
        covers=LOOP_OPTIONS | {"per_vehicle", "mode_delay", "link_delay"},
    ),
    "sampled_stability": Rule(
        "Each follower is stable in each mode as it runs, with held commands and all its delays",
        (_nonlinear, _never_held),
        sampled.prove,
        sampled.refute,
        since=3,
        any_law=True,
        covers=LOOP_OPTIONS
        | {"gain_uncertainty", "delay_uncertainty", "hold", "per_vehicle", "mode_delay"}
        | {"packets", "link_delay"},
    ),
}


def rules_of(version: int) -> dict[str, Rule]:
    """The claims that a certificate of this format holds."""
    return {name: rule for name, rule in RULES.items() if rule.since <= version}
