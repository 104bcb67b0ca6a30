"""Made-up platoons and their true string gains. Nothing here shares code with the product."""

import dataclasses

import numpy as np

FINE = 0.01


@dataclasses.dataclass
class Acc:
    kp: float
    kd: float
    time_gap: float
    lag: float = 0.5
    delay: float = 0.3
    standstill_gap: float = 4.0

    def steady_gap(self, speed):
        return self.standstill_gap + self.time_gap * speed

    def command(self, gap, speed, ahead):
        return self.kp * (gap - self.steady_gap(speed)) + self.kd * (ahead - speed)

    def slopes(self, speed):
        """Of the command, in the gap, the own speed and the speed ahead."""
        return self.kp, -self.kp * self.time_gap - self.kd, self.kd


@dataclasses.dataclass
class Human:
    acceleration: float
    deceleration: float
    time_gap: float
    lag: float = 0.4
    delay: float = 0.3
    standstill_gap: float = 3.0
    set_speed: float = 30.0

    def steady_gap(self, speed):
        room = 1 - (speed / self.set_speed) ** 4
        return (self.standstill_gap + self.time_gap * speed) / room**0.5

    def command(self, gap, speed, ahead):
        braking = speed * (speed - ahead) / (2 * (self.acceleration * self.deceleration) ** 0.5)
        wanted = self.standstill_gap + max(self.time_gap * speed + braking, 0)
        return self.acceleration * (1 - (speed / self.set_speed) ** 4 - (wanted / gap) ** 2)

    def slopes(self, speed):
        a, gap = self.acceleration, self.steady_gap(speed)
        wanted = self.standstill_gap + self.time_gap * speed
        pull = 2 * a * wanted / gap**2
        ahead = pull * speed / (2 * (a * self.deceleration) ** 0.5)
        own = -4 * a * speed**3 / self.set_speed**4 - pull * self.time_gap - ahead
        return pull * wanted / gap, own, ahead


def string_gain(car, speed):
    s, (gap, own, ahead) = 1j * np.geomspace(1e-4, 10, 5000), car.slopes(speed)
    plant = s**2 * (car.lag * s + 1) * np.exp(car.delay * s)
    return abs((gap + ahead * s) / (plant + gap - own * s)).max()


def changing_speed(time, random):
    """A new speed every 10 to 25 s, which takes a few seconds to reach."""
    starts = np.cumsum(random.uniform(10, 25, int(time[-1] / 10) + 1)) - 10
    levels = 18 + (-1) ** np.arange(starts.size + 1) * random.uniform(0.5, 2.5, starts.size + 1)
    knots = np.stack([starts, starts + random.uniform(2, 6, starts.size)], axis=1).ravel()
    return np.interp(time, knots, np.stack([levels[:-1], levels[1:]], axis=1).ravel())


def follow(car, ahead):
    """The speed and the gap, by the trapezoid rule. The command is late by whole steps."""
    speed, gap, acceleration = ahead[0], car.steady_gap(ahead[0]), 0.0
    commands, rows = [0.0] * round(car.delay / FINE), []
    decay = float(np.exp(-FINE / car.lag))
    for k, (first, last) in enumerate(zip(ahead, [*ahead[1:], ahead[-1]], strict=True)):
        rows.append((speed, gap))
        middle = (first + last) / 2
        seen = gap + FINE / 2 * (first - speed), speed + FINE / 2 * acceleration, middle
        commands.append(car.command(*seen))
        after = commands[k] + (acceleration - commands[k]) * decay
        change = FINE * (acceleration + after) / 2
        gap += FINE * (middle - speed - change / 2)
        speed, acceleration = speed + change, after
    return np.array(rows).T


def record(cars, *, leader=changing_speed, duration=240, noise=(0.03, 0.15), seed=0):
    """Columns by heading, at 10 Hz. The first 30 s are dropped, so it starts in mid-manoeuvre."""
    random, time = np.random.default_rng(seed), FINE * np.arange(round((duration + 30) / FINE))
    speeds, gaps = [leader(time, random)], []
    for car in cars:
        speed, gap = follow(car, speeds[-1].tolist())
        speeds.append(speed)
        gaps.append(gap)

    def sampled(values, deviation):
        return (values + random.normal(0, deviation, values.size))[3000::10]

    return (
        {"time": sampled(time, 0)}
        | {f"speed_{k} (m/s)": sampled(each, noise[0]) for k, each in enumerate(speeds)}
        | {f"gap_{k}": sampled(each, noise[1]) for k, each in enumerate(gaps, 1)}
    )


def write(path, columns, preamble=()):
    def text(value):
        return value if isinstance(value, str) else "" if np.isnan(value) else f"{value:.4f}"

    rows = (",".join(map(text, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([*preamble, ",".join(columns), *rows]), "utf-8")
    return path


def random_car(random):
    lag, delay = random.uniform(0.2, 0.9), round(random.uniform(0.1, 0.6), 2)
    if random.random() < 0.3:
        return Human(*random.uniform([0.8, 1.2, 1.1], [2.0, 2.5, 2.0]), lag, delay)
    return Acc(*random.uniform([0.04, 0.2, 1.0], [0.2, 0.7, 2.4]), lag, delay)
