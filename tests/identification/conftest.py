"""Made-up logs, from an integration that shares no code with the product."""

import numpy as np
import pytest

FINE = 0.002


def steps_and_sines(time, random):
    levels = random.uniform(0.3, 1.2, int(time[-1] / 6) + 1)
    steps = np.stack([levels, -levels], axis=1).ravel()[(time / 3 + 1e-9).astype(int)]
    return steps + 0.3 * np.sin(1.3 * time) + 0.2 * np.sin(3.1 * time)


def drive(
    lag=lambda time, command: 0.4,
    *,
    delay=0.15,
    gain=0.93,
    limits=(-np.inf, np.inf),
    jerk=np.inf,
    command=steps_and_sines,
    acts=lambda time: True,
    duration=150,
    rate=50,
    hold=True,
    noise=0.02,
    seed=0,
):
    """Columns by heading. While the command does not act, a driver brakes and speeds up."""
    random, skip = np.random.default_rng(seed), round(1 / rate / FINE)
    time = FINE * np.arange(round(duration / FINE))
    commands = command(time, random)
    commands = np.repeat(commands[::skip], skip)[: time.size] if hold else commands
    delayed = np.interp(time - delay, time, commands).clip(*limits)
    speed, acceleration, rows = 20.0, 0.0, []
    for now, u in zip(time.tolist(), delayed.tolist(), strict=True):
        rows.append((speed, acceleration))
        target = gain * u if acts(now) else 2 * np.sin(now)
        change = FINE * min(max((target - acceleration) / lag(now, u), -jerk), jerk)
        speed, acceleration = speed + FINE * (acceleration + change / 2), acceleration + change
        if speed < 0:
            speed = acceleration = 0.0
    speeds, accelerations = np.array(rows)[::skip].T
    return {
        "time (s)": time[::skip],
        "accel_cmd (m/s2)": commands[::skip],
        "speed (m/s)": speeds + random.normal(0, noise, speeds.size),
        "accel (m/s2)": accelerations + random.normal(0, 5 * noise, speeds.size),
    }


@pytest.fixture(scope="session")
def made_up():
    return drive


@pytest.fixture
def write_log(tmp_path):
    def write(columns, name="log.csv"):
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        lines = (",".join(f"{x:.4f}" if isinstance(x, float) else str(x) for x in r) for r in rows)
        (tmp_path / name).write_text("\n".join([",".join(columns), *lines]), encoding="utf-8")
        return tmp_path / name

    return write
