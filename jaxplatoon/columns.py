"""A run's samples under the names that files and data frames give them."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Shaped

from jaxplatoon.plot.curves import in_pieces
from jaxplatoon.rollout.results import Trajectory

_COMPONENTS = ("position", "speed", "acceleration")
_GUARD = ("sensor_gap", "sensor_speed", "alarm", "intervening")


def exported_arrays(trajectory: Trajectory) -> dict[str, np.ndarray]:
    """The arrays of `trajectory.npz` and `trajectory.mat`, which have a row for each sample.

    `trajectory.csv` has a column for each entry, such as `speed_0`, `gap_1` or `attack_speed_4_3`.

    - `time` is in s, and `mode` is the first follower's powertrain mode, from 1.
    - `state` holds each vehicle's position, speed and acceleration over the road. The leader starts
      at 0.
    - `command`, `gap` and `tracking_error` have a column for each follower. Commands are within
      their limits.
    - `links` holds the receiver and the sender of each link, sorted.
    - `attack` and `estimate` hold the false data on each link's state, and its estimate.
      `auxiliary_attack` and `auxiliary_estimate` are those of the auxiliary output.
    - With a range sensor, `sensor_gap` and `sensor_speed` are its newest readings. `alarm` and
      `intervening` say whether the monitor and the safety filter act.
    """
    arrays = {
        "time": trajectory.time,
        "state": in_pieces(trajectory, lambda piece: piece.state),
        "command": trajectory.command,
        "gap": in_pieces(trajectory, lambda piece: piece.gap),
        "tracking_error": in_pieces(trajectory, lambda piece: piece.squared_tracking_error**0.5),
        "mode": trajectory.mode,
        "links": trajectory.links,
        "attack": trajectory.attack,
        "estimate": trajectory.estimate,
        "auxiliary_attack": trajectory.injected[..., 3:],
        "auxiliary_estimate": trajectory.estimated[..., 3:],
    }
    if trajectory.reading is not None:
        arrays["sensor_gap"], arrays["sensor_speed"] = np.moveaxis(
            np.asarray(trajectory.reading), -1, 0
        )
        arrays |= {"alarm": trajectory.alarm, "intervening": trajectory.intervening}
    return {name: np.asarray(array) for name, array in arrays.items()}


def columns_of(arrays: Mapping[str, np.ndarray]) -> dict[str, Shaped[np.ndarray, " time"]]:
    """What `trajectory.csv` holds, from `exported_arrays`. A flag is 0 or 1."""
    vehicles = range(arrays["state"].shape[1])
    links = [f"{receiver}_{sender}" for receiver, sender in arrays["links"]]
    outputs = [f"auxiliary{k + 1}" for k in range(arrays["auxiliary_attack"].shape[-1])]
    headings = {"time": ["time"], "mode": ["mode"]}
    headings["state"] = [f"{part}_{vehicle}" for vehicle in vehicles for part in _COMPONENTS]
    for name in ("command", "gap", "tracking_error"):
        headings[name] = [f"{name}_{follower}" for follower in vehicles[1:]]
    for prefix, parts in (("", _COMPONENTS), ("auxiliary_", outputs)):
        for name in ("attack", "estimate"):
            headings[prefix + name] = [f"{name}_{part}_{link}" for link in links for part in parts]
    for name in (name for name in _GUARD if name in arrays):
        headings[name] = [f"{name}_{follower}" for follower in vehicles[1:]]
    columns = {}
    for name, names in headings.items():
        array = arrays[name].astype(int) if arrays[name].dtype == bool else arrays[name]
        places = np.ndindex(array.shape[1:])
        columns |= {x: array[:, *place] for x, place in zip(names, places, strict=True)}
    return columns
