"""The comments in the study that `jaxplatoon new` writes."""

TABLES = {
    "platoon": "The followers and their spacing.",
    "vehicles": "Real vehicles. `certify` says which of these its proofs cover.",
    "switching": "When the powertrain changes mode.",
    "controller": "The control law.",
    "observer": "The auxiliary system's schedule, which sender and receiver share.",
    "observer.modes": "Diagonals, or lists of rows. Remove the modes, and `tune` finds them.",
    "initial": "How far each follower starts from equilibrium.",
    "leader": "What the leader does. `--leader FILE` makes it follow a recorded speed.",
    "attacks": "False data on the links. Attacks add up: repeat the table for more.",
    "noise": "Noise on what the links carry.",
    "radio": "Packets in place of a continuous link.",
    "sensor": "A range sensor on each follower.",
    "monitor": "Checks each link against the sensor, and falls back on the sensor alone.",
    "safety": "Keeps a margin whatever the packets say. It needs vehicles.max_braking.",
    "run": "The run.",
    "vary": "What `sweep` samples and `tune` trains on. `simulate` ignores it.",
    "tune": "How `tune` searches.",
}

KEYS = {
    "platoon": {
        "lags": "s, a powertrain lag for each mode",
        "headway": "s",
        "standstill_gap": "m",
        "cruise_speed": "m/s",
        "predecessors": "how many vehicles ahead each follower receives from",
        "links": "[receiver, sender]",
    },
    "vehicles": {
        "length": "m",
        "max_acceleration": "m/s²",
        "max_braking": "m/s², positive",
        "reversing": "false holds a stopped vehicle at rest",
        "actuator_delay": "s",
        "lag_factors": "multiply each follower's lags",
    },
    "switching": {
        "cycle": "the order of the modes",
        "dwell": "s in each; or a list; or { average = 2.0, chatter = 2 }",
    },
    "controller": {
        "law": '"sum" or "mean"; the baselines "ploeg" and "acc"; or your own "module:Class"',
        "defence": '"observer", "none" or "msr"',
        "gains": "[k1, k2, k3] for each mode. Remove them, and `tune` finds them.",
    },
    "observer": {
        "cycle": "the order of the auxiliary modes",
        "dwell_sets": "s, what each place may last",
        "dwells": 's, what each lasts in this run; or "random"',
    },
    "initial": {"position": "m", "speed": "m/s", "acceleration": "m/s²"},
    "leader": {
        "kind": '"cruise", "sine", "brake" or "trace"',
        "time": "s",
        "speed": "m/s",
    },
    "attacks": {
        "kind": "sine, ramp, constant, step, random, recorded, freeze, replay and more",
        "links": '"all", or a list of [receiver, sender]',
        "start": "s",
        "end": "s",
        "rise": "s to reach full size",
        "onset": '"quintic" or "cubic"',
        "amplitude": "m",
        "omega": "rad/s",
        "slope": "m/s",
        "state": "m, m/s, m/s²",
        "auxiliary": "added to the auxiliary output",
        "link_growth": "the share that each follower further back gets on top",
    },
    "noise": {
        "state": "standard deviations: m, m/s, m/s²",
        "period": "s between samples",
        "correlation_time": "s",
    },
    "radio": {"rate": "Hz", "delay": "s", "loss": "the share of packets that is lost"},
    "sensor": {
        "rate": "Hz",
        "delay": "s",
        "gap_error": "m, the most that a reading is off by",
        "speed_error": "m/s",
    },
    "safety": {"margin": "m"},
    "run": {
        "duration": "s",
        "output_step": "s",
        "seed": "of noise, losses and random schedules",
        "generator": "draws within each step, so that no table is held",
    },
}

EXAMPLES = {
    "attacks": [
        "[[attacks]]",
        'kind = "ramp"',
        'links = "all"           # or a list of [receiver, sender]',
        "start = 8.0             # s",
        "slope = 0.35            # m/s",
    ],
    "vehicles": [
        "[vehicles]",
        "length = 4.5            # m",
        "max_acceleration = 3.0  # m/s²",
        "max_braking = 8.0       # m/s²",
        "reversing = false",
        "actuator_delay = 0.1    # s",
    ],
    "radio": [
        "[radio]",
        "rate = 10.0             # Hz",
        "delay = 0.1             # s",
        "loss = 0.1",
    ],
    "vary": ["[vary]", '"platoon.lags.1" = { uniform = [0.25, 0.35] }'],
}
"""Tables that a preset may lack. They are written commented out."""
