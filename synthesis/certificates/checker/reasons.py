"""The values that each proved claim states. The checker words them, so no file can promise more.

- `collision_freedom`: no gap falls below `margin`. The brakes must reach `required_braking`. Steady
  cruising passes the filter from a time gap of `min_headway`, and a vehicle may cut in from
  `cut_in_gap` ahead.
- `observability`: any `window` of output determines a constant attack, with the Gramian's bound
  `beta_o`.
- `observer_contraction`: every cycle shrinks the error by `q`, though it may grow within a cycle.
  `lambda_e`, `M_e` and `K_e` are the paper's constants. `auxiliary_stability` and
  `sampled_observer_contraction` have a `q` too.
- `estimation_bound`: from rest, or in the limit, the error is at most `gain` D. `channel_gains`
  bound each channel, one real attack reaches `attained`, and `c_e` is the paper's formula.
  `noise_rms` bounds what the study's noise adds.
- `platoon_stability`: the platoon is stable above `min_average_dwell`. Behind a cruising leader,
  the norm of all errors is at most `radius` D. `paper_radius` uses `c_e` in place of `gain`.
- `frozen_string_stability`: no mode amplifies any frequency, down to a time gap of `min_headway`.
- `string_stability`: errors decay at `alpha_0` / 2. It bounds energy, and not peaks.
- `residual_gain`: each attacked link adds at most `link_propagation` D to the long-run RMS
  acceleration.
- `spacing_bound`: from rest, behind a cruising leader, follower i loses at most `gap_loss`[i] D
  metres. No gap closes for D below `safe_rate`, which does not allow for noise. Noise adds at most
  `noise_gap_rms`.
- `string_gain` bounds the gain from a vehicle's acceleration to its follower's in several ways.
  `frozen_gain` is for each mode, with any constant lag in range and any constant packet age up to
  `max_age`. `switched_gain` is for switching, with dwells of at least `min_dwell` and lags that
  drift. `sampled_gain` is for sampled packets, in a norm that adds `jerk_weight` times the squared
  jerk. `mean_square_gain` adds losses, held commands and the observer. Ploeg's first follower has
  `leader_gain` behind a smooth leader, and `trace_gain` behind a trace.

A refutation states its `growth_per_cycle` or its `amplification`.
"""

import re
from collections.abc import Callable
from typing import Any

from synthesis.certificates.checker.spacing import MOST_FOLLOWERS

Stated = dict[str, Any]


def shown(figure: float | None, unit: str = "") -> str:
    """A figure in full, since rounding it again could take it to the unsafe side."""
    return "a bound too large to be of use" if figure is None else f"{figure:.6g} {unit}".strip()


def numbers_in(reason: str) -> list[str]:
    return re.findall(r"(?<![\w.])\d+(?:\.\d+)?(?:e[-+]?\d+)?", reason)


def _observability(figures: Stated) -> str:
    return (
        "Every admissible cycle shows each component of an attack in the output, so any "
        f"{shown(figures['window'], 's')} of output determines a constant attack."
    )


def _contraction(figures: Stated) -> str:
    return (
        f"Whatever dwells are drawn, each cycle leaves at most q = {shown(figures['q'])} of the "
        f"error, in the norm of P_o. So it decays at {shown(figures['lambda_e'], '/s')} or faster."
    )


def _auxiliary(figures: Stated) -> str:
    return (
        "Whatever dwells are drawn, each cycle leaves at most q = "
        f"{shown(figures['q'])} of the sender's auxiliary state, in a norm of its own. So that "
        "state is bounded while the sender's moving-frame state is."
    )


def _loop_stability(figures: Stated) -> str:
    return (
        "With its actuator delay, its gain and any constant lag in its range, no follower has a "
        "pole in the closed right half-plane, in any mode."
    )


def _estimation(figures: Stated) -> str:
    return (
        "An attack that starts from zero and changes at rate D leaves an error of at most "
        f"{shown(figures['gain'], 'D')}, and one attack reaches {shown(figures['attained'], 'D')}. "
        f"The paper's formula gives {shown(figures['c_e'], 'D')}."
    ) + _noise_in_estimate(figures.get("noise_rms", []))


def _noise_in_estimate(bounds: list[float | None]) -> str:
    listing = ", ".join(map(shown, bounds, ("m", "m/s", "m/s²")))
    sentence = f" Over continuous links, the noise adds at most {listing} to an estimate, in RMS."
    return sentence * bool(bounds)


def _frozen_stability(figures: Stated) -> str:
    return "Every follower passes the Routh-Hurwitz test in every mode."


def _platoon(figures: Stated) -> str:
    switching = "however it switches"
    if figures["mu_c"] != 1:
        least = shown(figures["min_average_dwell"], "s")
        switching = f"if the average dwell exceeds {least}, as the study's does"
    fate = f"settles within {shown(figures['radius'], 'D')} of equilibrium"
    if figures["log10_radius"] > 6:
        fate = (
            f"stays bounded, though the theorem's radius (about 10^{figures['log10_radius']:.0f} "
            "D) is too large to be of use"
        )
    return (
        f"The platoon is stable {switching}. Behind a cruising leader, under attacks of rate D, "
        f"its state {fate}."
    )


def _frozen_string(figures: Stated) -> str:
    reason = "No mode has a gain above 1 at any frequency."
    if figures["min_headway"] is None:
        return reason
    least = shown(figures["min_headway"], "s")
    return f"{reason} With these gains, that holds down to a headway of {least}."


def _string(figures: Stated) -> str:
    return (
        "One storage function serves every mode. From equilibrium and with no attack, no "
        "follower's acceleration exceeds its predecessor's in L2. A follower's own errors decay "
        f"at half of alpha_0 = {shown(figures['alpha_0'], '/s')}, or faster."
    )


def _residual(figures: Stated) -> str:
    return (
        f"In long-run RMS, an estimation error adds at most gamma_r = {shown(figures['gamma_r'])} "
        "times its own size to the acceleration. So an attack of rate D adds at most "
        f"{shown(figures['link_propagation'], 'D m/s²')} for each link that it is on."
    )


def _spacing(figures: Stated) -> str:
    who, ending = "any follower", f"Gaps stay positive for D below {shown(figures['safe_rate'])}."
    if figures["safe_rate"] is None:
        who = f"the first {len(figures['gap_loss'])} followers"
        ending = "Further back, no useful bound is known."
    gaps = figures["gap_loss"]
    if len(gaps) > MOST_FOLLOWERS:
        half = len(gaps) // 2
        earlier = shown(gaps[half - 1], "D m")
        ending += f" The bound grows with length: for the gap of follower {half} it is {earlier}."
    if "noise_gap_rms" in figures:
        spread = shown(figures["noise_gap_rms"], "m")
        ending += f" The study's noise adds at most {spread} to each such gap, in RMS."
    return (
        "In the ideal model, cruising at the study's first speed, attacks on every link that start "
        f"from zero and change at rate D move the spacing error of {who} by at most "
        f"{shown(figures['spacing_error'][-1], 'D m')}, and the gap by at most "
        f"{shown(figures['gap_loss'][-1], 'D m')}. {ending}"
    )


def _sampled(figures: Stated) -> str:
    return (
        f"With no packet lost, each cycle leaves at most q = {shown(figures['q'])} of the error, "
        "in the norm of P_o, whatever the delay."
    )


def _string_gain(figures: Stated) -> str:
    sentences = [
        "From equilibrium and with no attack, each follower is stable and passes on at most "
        f"{shown(figures['frozen_gain'])} times the acceleration ahead in L2, in each mode."
    ]
    dwell, gain = figures["min_dwell"], figures["switched_gain"]
    switching = "any switching"
    if dwell:
        switching = f"the study's switches, at least {shown(dwell, 's')} apart"
    if dwell is None:
        sentences.append("Under switching or drifting lags, not even stability is shown.")
    elif gain is None:
        sentences.append(f"Under {switching} it is stable, but its gain has no proved bound.")
    else:
        sentences.append(f"Under {switching}, it is stable and the bound is {shown(gain)}.")
    if "max_age" in figures:
        sentences.append(
            "These hold for every constant age of a packet, from the link's delay to "
            f"{shown(figures['max_age'], 's')}, with none lost."
        )
    if figures.get("sampled_gain"):
        sentences.append(
            "For packets that are sampled and held, and under the study's switching, the bound is "
            f"{shown(figures['sampled_gain'])} in the norm whose square is that of the "
            f"acceleration plus {shown(figures['jerk_weight'], 's²')} times that of the jerk."
        )
    if figures.get("mean_square_gain"):
        parts = ", lost packets and observer" * ("max_age" in figures)
        sentences.append(
            f"As the link runs, with any held commands{parts}, it is stable in mean square, and "
            f"the bound is {shown(figures['mean_square_gain'])} in the mean of the squared "
            "acceleration plus 1 s² times the squared jerk."
        )
    if "leader_gain" in figures:
        sentences.append(
            "That is behind another follower. The leader has no powertrain. If its acceleration "
            "never jumps, the first follower's frozen gain has "
            f"{bound_words(figures['leader_gain'])}; if it follows a trace, that gain has "
            f"{bound_words(figures['trace_gain'])}."
        )
    return " ".join(sentences)


def bound_words(figure: float | None) -> str:
    return "no proved bound" if figure is None else f"the bound {shown(figure)}"


def _collision_freedom(figures: Stated) -> str:
    reason = (
        f"From this start and behind this leader, no gap ever falls below "
        f"{shown(figures['margin'], 'm')}, whatever the packets hold and however the lags switch."
    )
    if figures.get("cut_in_gap") is not None:
        reason += (
            f" It also holds if a vehicle cuts in {shown(figures['cut_in_gap'], 'm')} ahead or "
            "more, within the stated braking, and no slower than a follower that is at the top "
            "speed or below it."
        )
    if figures["min_headway"] is None:
        return reason
    least = shown(figures["min_headway"], "s")
    return f"{reason} Steady cruising at the top speed passes the filter from a headway of {least}."


def _sampled_stability(figures: Stated) -> str:
    return (
        "With its commands held and its delays in place, every follower is stable in each mode, "
        "for any constant lag, gain and delay in range."
    )


PROMISES: dict[str, Callable[[Stated], str]] = {
    "collision_freedom": _collision_freedom,
    "observability": _observability,
    "observer_contraction": _contraction,
    "estimation_bound": _estimation,
    "frozen_stability": _frozen_stability,
    "platoon_stability": _platoon,
    "frozen_string_stability": _frozen_string,
    "string_stability": _string,
    "residual_gain": _residual,
    "spacing_bound": _spacing,
    "sampled_observer_contraction": _sampled,
    "auxiliary_stability": _auxiliary,
    "loop_stability": _loop_stability,
    "string_gain": _string_gain,
    "sampled_stability": _sampled_stability,
}
