"""The options of a study that the paper's theorems do not cover."""

from jaxplatoon.study.schema.tables import StudySpec


def uncovered_options(spec: StudySpec) -> list[str]:
    """Each in plain words. With any of them on, claims hold for the ideal model only."""
    radio, vehicles = spec.active_radio, spec.vehicles
    forged = any(attack.kind in ("freeze", "replay", "scale") for attack in spec.attacks)
    options = {
        "packets in place of a continuous link": radio,
        "link delay": radio and radio.delay,
        "packet loss": radio and radio.loss,
        "link outages": radio and radio.outages,
        "limits on acceleration or braking": vehicles.max_acceleration or vehicles.max_braking,
        "vehicles that cannot reverse": not vehicles.reversing,
        "actuator delay": vehicles.actuator_delay,
        "lags that differ by vehicle": set(vehicles.lag_factors[: spec.platoon.followers]) - {1},
        "a mode signal for each vehicle": spec.switching.per_vehicle,
        "a controller that learns of mode changes late": spec.controller.mode_delay,
        "attacks made from the sender's own packets": forged,
    }
    return [words for words, is_on in options.items() if is_on]
