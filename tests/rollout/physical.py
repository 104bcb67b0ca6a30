"""The paper's equations in road coordinates, integrated by SciPy. It imports nothing of ours.

It reads a study's tables as plain dictionaries, and stops at every switch and corner.
"""

import itertools
import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import solve_ivp

ONSETS = {"quintic": Polynomial([0, 0, 0, 10, -15, 6]), "cubic": Polynomial([0, 0, 3, -2])}
ONSET_DERIVATIVES = {name: [s.deriv(k) for k in range(3)] for name, s in ONSETS.items()}


def cyclic(cycle, dwells, duration):
    """Switch times, and the modes around them, from 0."""
    laps = math.ceil(duration / sum(dwells)) + 1
    return np.cumsum(dwells * laps), np.array(cycle * (laps + 1)) - 1


def mode_at(signal, time):
    return signal[1][np.searchsorted(signal[0], time, side="right")]


def false_data(attack, time, inside, outputs):
    """[x^a, y^a]. `inside` is a time within the same smooth piece, which picks the branch."""
    if not attack["start"] <= inside < attack.get("end", math.inf):
        return np.zeros(3 + outputs)
    theta = time - attack["start"]
    if attack["kind"] == "recorded":
        names = ["position", "speed", "acceleration"]
        names += [f"auxiliary{k + 1}" for k in range(outputs)]
        silent = np.zeros(len(attack["time"]))
        columns = [attack["columns"].get(name, silent) for name in names]
        return np.array([np.interp(theta, attack["time"], column) for column in columns])
    s, rise = [1.0, 0.0, 0.0], attack["rise"]
    if inside < attack["start"] + rise:
        s = [f(theta / rise) / rise**k for k, f in enumerate(ONSET_DERIVATIVES[attack["onset"]])]
    if attack["kind"] == "constant":
        return s[0] * np.array(attack["state"] + attack["auxiliary"])
    if attack["kind"] == "sine":
        size, omega = attack["amplitude"], attack["omega"]
        wave = [omega**k * math.sin(omega * theta + k * math.pi / 2) for k in range(3)]
    else:
        size, wave = attack["slope"], [theta, 1.0, 0.0]
    q = [sum(math.comb(n, k) * s[k] * wave[n - k] for k in range(n + 1)) for n in range(3)]
    return np.concatenate([size * np.array(q), np.array(attack["auxiliary"]) * s[0] * wave[0]])


def draw_noise(noise, seed, duration, links):
    """As the authors draw it: state packets first, then auxiliary outputs."""
    random, count = np.random.default_rng(seed), math.ceil(duration / noise["period"]) + 2
    rho, parts = math.exp(-noise["period"] / noise["correlation_time"]), []
    for deviation in (noise["state"], noise["auxiliary"]):
        part = random.standard_normal((count, links, len(deviation))) * deviation
        for k in range(1, count):
            part[k] = rho * part[k - 1] + math.sqrt(1 - rho**2) * part[k]
        parts.append(part)
    return np.concatenate(parts, axis=-1)


def augmented(mode):
    """The paper's calligraphic A, B and C, and L."""
    A, B, C = (np.array(mode[name]) for name in "ABC")
    states, outputs = len(A), len(C)
    big_a = np.zeros((states + outputs + 3,) * 2)
    big_a[:states, :states], big_a[:states, -3:] = A, -B
    big_b = np.vstack([B, np.zeros((outputs + 3, 3))])
    big_c = np.hstack([C, np.eye(outputs), np.zeros((outputs, 3))])
    return A, B, C, big_a, big_b, big_c, np.vstack([mode["Lz"], mode["Ly"], mode["Lx"]])


def integrate(tables, vehicle_signals=None):
    """States, commands, attacks and estimates at the output times, behind a braking leader.

    `motion` holds the states a thousand times a second, and at every switch and corner.
    """
    platoon, vehicles, controller = tables["platoon"], tables["vehicles"], tables["controller"]
    leader, run, noise = tables["leader"], tables["run"], tables["noise"]
    count, links, duration = platoon["followers"], sorted(platoon["links"]), run["duration"]
    h, cruise = platoon["headway"], platoon["cruise_speed"]
    d = platoon["standstill_gap"] + vehicles["length"]
    lowest, highest = -vehicles.get("max_braking", np.inf), vehicles.get("max_acceleration", np.inf)
    late = controller.get("mode_delay", 0.0)
    modes = [augmented(mode) for mode in tables["observer"]["modes"]]
    outputs, states = modes[0][2].shape
    fleet = cyclic(tables["switching"]["cycle"], tables["switching"]["dwell"], duration)
    sigma = vehicle_signals or [fleet] * count
    rho = cyclic(tables["observer"]["cycle"], tables["observer"]["dwells"], duration)
    samples = draw_noise(noise, run["seed"], duration, len(links)) * noise["enabled"]
    release = leader["start"] + leader["speed_drop"] / leader["deceleration"]
    pedal = np.add.outer([leader["start"], release], [0, leader["rise"]]).ravel()
    jerks = np.array([0, -1, 0, 1, 0]) * leader["deceleration"] / leader["rise"]
    senders = [j for _, j in links]
    reach = [
        [(a["links"] == "all" or link in a["links"]) * (1 + a["link_growth"] * (link[0] - 1))]
        for link in links
        for a in tables["attacks"]
    ]
    reach = np.reshape(reach, (len(links), -1))

    def evaluate(time, y, inside):
        x, z, chi = np.split(y, np.cumsum([3 * (count + 1), states * (count + 1)]))
        x, z, chi = x.reshape(-1, 3), z.reshape(-1, states), chi.reshape(len(links), -1)
        A, B, C, big_a, big_b, big_c, L = modes[mode_at(rho, inside)]
        attack = reach @ [false_data(a, time, inside, outputs) for a in tables["attacks"]]
        knot, share = divmod(time / noise["period"], 1)
        corruption = attack + (1 - share) * samples[int(knot)] + share * samples[int(knot) + 1]
        frame = np.array([cruise * time, cruise, 0])
        x_star, y_star = x[senders] + corruption[:, :3], z[senders] @ C.T + corruption[:, 3:]
        dchi = chi @ big_a.T + (x_star - frame) @ big_b.T + (y_star - chi @ big_c.T) @ L.T
        dx, commands = np.column_stack([x[:, 1:], np.zeros(count + 1)]), []
        dx[0, 2] = jerks[np.searchsorted(pedal, inside)]
        for i in range(1, count + 1):
            k = np.array(controller["gains"][mode_at(sigma[i - 1], inside - late)])
            speed = cruise if controller["law"] == "sum" else x[i, 1]
            deviations = [
                x_star[e] - chi[e, -3:] - x[i] - [(i - j) * (d + h * speed), 0, 0]
                for e, (receiver, j) in enumerate(links)
                if receiver == i
            ]
            if controller["law"] == "sum":
                u = k @ sum(deviations) - k[0] * h * (x[i, 1] - cruise)
            else:
                u = k @ sum(deviations) / len(deviations)
            commands.append(min(max(u, lowest), highest))
            lag = platoon["lags"][mode_at(sigma[i - 1], inside)] * vehicles["lag_factors"][i - 1]
            dx[i, 2] = (commands[-1] - x[i, 2]) / lag
        rate = np.concatenate([dx.ravel(), (z @ A.T + (x - frame) @ B.T).ravel(), dchi.ravel()])
        return rate, (x, commands, attack[:, :3], chi[:, -3:])

    times = np.append(np.arange(0, duration - 1e-9, run["output_step"]), duration)
    edges = [times, rho[0], pedal, *(s[0] + shift for s in sigma for shift in {0.0, late})]
    edges.append(np.arange(len(samples) * noise["enabled"]) * noise["period"])
    for attack in tables["attacks"]:
        corners = [0, attack.get("rise", 0), *attack.get("time", [])]
        edges += [attack["start"] + np.array(corners), [attack.get("end", 0)]]
    edges = np.unique(np.clip(np.concatenate(edges), 0, times[-1]))
    x = np.array([[-i * (d + h * cruise), cruise, 0] for i in range(count + 1)], float)
    x[1:] += np.transpose([tables["initial"][n] for n in ("position", "speed", "acceleration")])
    y = np.append(x, np.zeros(states * (count + 1) + len(links) * (states + outputs + 3)))
    rows, motion = [evaluate(0.0, y, 1e-9)[1]], []
    for start, end in itertools.pairwise(edges):
        solution = solve_ivp(
            lambda time, y, inside: evaluate(time, y, inside)[0],
            (start, end),
            y,
            "DOP853",
            args=((start + end) / 2,),
            first_step=end - start,
            rtol=1e-11,
            atol=1e-11,
            dense_output=True,
        )
        y, fine = solution.y[:, -1], np.linspace(start, end, 2 + int(1000 * (end - start)))
        motion += list(solution.sol(fine).T[:, : 3 * (count + 1)].reshape(fine.size, -1, 3))
        if end in times:
            rows.append(evaluate(end, y, end + 1e-9)[1])
    names = ("state", "command", "attack", "estimate")
    signals = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return signals | {"motion": np.array(motion)}


def metrics_of(result, tables):
    platoon, length = tables["platoon"], tables["vehicles"]["length"]
    motion, places = result["motion"], np.arange(1, platoon["followers"] + 1)

    def tracking_error(state):
        error = state[:, 1:] - state[:, :1]
        spacing = platoon["standstill_gap"] + length + platoon["headway"] * state[:, :1, 1]
        error[..., 0] += places * spacing
        return np.linalg.norm(error, axis=-1)

    error = tracking_error(result["state"])
    miss = np.linalg.norm(result["attack"] - result["estimate"], axis=-1)

    def gap(state):
        return -np.diff(state[..., 0]) - length

    def spacing_error(state):
        return gap(state) - platoon["standstill_gap"] - platoon["headway"] * state[:, 1:, 1]

    accelerations = np.sqrt(np.mean(result["state"][..., 2] ** 2, axis=0))
    return {
        "rms_spacing_error": np.sqrt(np.mean(spacing_error(result["state"]) ** 2)),
        "peak_spacing_error": abs(spacing_error(motion)).max(),
        "amplification": np.max(accelerations[1:] / accelerations[:-1]),
        "final_tracking_error": error[-1].max(),
        "peak_tracking_error": tracking_error(motion).max(),
        "rms_tracking_error": np.sqrt(np.mean(error**2)),
        "min_gap": np.min(-np.diff(motion[..., 0])) - length,
        "rms_estimation_error": np.sqrt(np.mean(miss**2)),
        "peak_acceleration": abs(motion[:, 1:, 2]).max(),
    }
