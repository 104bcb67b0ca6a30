"""The units of the columns of a sweep."""

_NAMES = {
    "s": "lags headway dwell average dwells dwell_sets actuator_delay mode_delay delay start end "
    "rise period correlation_time duration output_step step time first_alarm_time "
    "min_time_to_collision",
    "m": "standstill_gap length position amplitude min_gap gap_error margin rms_spacing_error "
    "peak_spacing_error",
    "m/s": "cruise_speed speed speed_drop slope speed_error max_speed",
    "m/s²": "max_acceleration max_braking acceleration deceleration peak_acceleration "
    "braking_ahead",
    "m/s³": "peak_jerk",
    "kg": "mass",
    "m²": "drag_area",
    "W": "max_power",
    "rad/s": "omega",
    "Hz": "rate",
    "packets": "burst",
    "mixed units": (
        "final_tracking_error peak_tracking_error rms_tracking_error rms_estimation_error"
    ),
}
_UNITS = {name: unit for unit, names in _NAMES.items() for name in names.split()} | {
    "leader.amplitude": "m/s",
    "state.1": "m",
    "state.2": "m/s",
    "state.3": "m/s²",
}


def with_unit(column: str) -> str:
    """A metric's name or a dotted key, and then its unit if it has one."""
    parts = column.split(".")
    name = next((part for part in reversed(parts) if not part.isdecimal()), "")
    unit = _UNITS.get(".".join(parts[-2:])) or _UNITS.get(name)
    return f"{column} ({unit})" if unit else column
