"""A study with nothing regular about it: no two of its times share a grid."""

import numpy as np

STATES, OUTPUTS = 5, 4


def observer_mode(random):
    def near(centre, spread):
        return (centre + spread * random.standard_normal(centre.shape)).round(3).tolist()

    return {
        "A": near(-1.5 * np.eye(STATES), 0.3),
        "B": near(np.eye(STATES, 3), 0.4),
        "C": near(np.eye(OUTPUTS, STATES), 0.3),
        "Lz": near(np.zeros((STATES, OUTPUTS)), 0.2),
        "Ly": near(np.eye(OUTPUTS), 0.2),
        "Lx": near(np.zeros((3, OUTPUTS)), 0.3),
    }


def irregular_tables(**changes):
    """Whole tables, to replace those of the preset `paper`. `changes` are merged into them."""
    random = np.random.default_rng(5)
    tables = {
        "platoon": {
            "followers": 4,
            "links": [[1, 0], [2, 0], [2, 1], [3, 1], [4, 1], [4, 2], [4, 3]],
            "lags": [0.41, 0.67],
            "headway": 1.1,
            "standstill_gap": 4.0,
            "cruise_speed": 23.0,
        },
        "vehicles": {"length": 4.3, "lag_factors": [1.0, 1.2, 0.85, 1.1]},
        "switching": {"cycle": [2, 1, 2, 1], "dwell": [0.7313, 1.1931, 0.4177, 0.9059]},
        "controller": {"law": "sum", "gains": [[0.45, 0.9, 0.4], [0.55, 1.05, 0.6]]},
        "observer": {
            "cycle": [1, 3, 2],
            "dwells": [0.3719, 0.2903, 0.4447],
            "dwell_sets": [[0.3719], [0.2903], [0.4447]],
            "modes": [observer_mode(random) for _ in range(3)],
        },
        "initial": {
            "position": [1.0, -0.7, 0.4, -1.3],
            "speed": [0.3, -0.2, 0.5, 0.1],
            "acceleration": [-0.2, 0.1, 0.0, 0.3],
        },
        "leader": {
            "kind": "brake",
            "start": 1.6183,
            "deceleration": 2.3,
            "speed_drop": 5.0,
            "rise": 0.7071,
        },
        "attacks": irregular_attacks(),
        "noise": {
            "enabled": False,
            "state": [0.2, 0.1, 0.05],
            "auxiliary": [0.1, 0.2, 0.05, 0.15],
            "period": 0.0853,
            "correlation_time": 0.2,
        },
        "run": {"duration": 7.0, "output_step": 0.137, "seed": 11},
    }
    return tables | {name: tables[name] | change for name, change in changes.items()}


def irregular_attacks():
    sine = {"kind": "sine", "links": "all", "link_growth": 0.1, "amplitude": 2.0, "omega": 0.9}
    sine |= {"start": 0.5772, "end": 5.4321, "rise": 2.7183, "onset": "quintic"}
    ramp = {"kind": "ramp", "links": [[2, 1], [4, 2]], "link_growth": 0.0, "slope": -0.6}
    ramp |= {"start": 1.4142, "rise": 1.7321, "onset": "cubic"}
    constant = {"kind": "constant", "links": [[1, 0], [4, 2]], "link_growth": -0.2}
    constant |= {"start": 2.2361, "rise": 0.6931, "onset": "quintic", "state": [1.5, -0.4, 0.2]}
    recorded = {"kind": "recorded", "links": [[3, 1]], "link_growth": 0.0, "start": 0.3183}
    recorded["time"] = [0.0, 1.0986, 2.3026, 4.6692]
    recorded["columns"] = {"speed": [0.0, 0.8, -0.5, 0.2], "auxiliary4": [0.3, 0.0, 1.0, -0.4]}
    return [
        sine | {"auxiliary": [0.5, -0.3, 0.2, 0.4]},
        ramp | {"auxiliary": [0.0, 0.1, -0.1, 0.05]},
        constant | {"auxiliary": [-0.6, 0.0, 0.3, 0.2]},
        recorded,
    ]
