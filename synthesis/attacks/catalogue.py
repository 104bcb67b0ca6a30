"""The attacks that `assess` runs, as the tables of a study. `docs/safety.md` credits them.

The published sizes are facts from their sources. How each maps onto this model is our reading.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

from jaxplatoon.study.schema.tables import StudySpec

AttackTable = dict[str, Any]

HONEST = "No attack"
JAMMING = "outage"
"""A kind of table here that becomes one of `radio.outages`, and not one of `attacks`."""
SMALL_LIE = (2.0, 2.0, 2.5)
"""A false state near the monitor's thresholds for a 10 Hz radio: in m, m/s and m/s²."""
IORIO_RAMPS = {"position": 50.0, "speed": 2.78, "acceleration": 1.0}
IORIO_RISE = 20.0
"""In s. Each of their three ramps reaches its limit in this time."""


@dataclasses.dataclass(frozen=True)
class Threat:
    """One attack at one size.

    Attributes:
        tables: without their times. They aim at the compromised sender, unless they name links.
        lasts: in s, or None for the rest of the run.
    """

    catalogue: str
    attack: str
    size: str
    tables: tuple[AttackTable, ...]
    lasts: float | None = None

    @property
    def jams(self) -> bool:
        return any(table["kind"] == JAMMING for table in self.tables)

    def settings(self, links: list[list[int]], onset: float) -> dict[str, list[AttackTable]]:
        """As overrides of a study."""
        end = {} if self.lasts is None else {"end": onset + self.lasts}
        timed = [{"links": links} | table | {"start": onset} | end for table in self.tables]
        if self.jams:
            return {"radio.outages": [_without_kind(table) for table in timed]}
        return {"attacks": timed} if timed else {}


def _without_kind(table: AttackTable) -> AttackTable:
    return {key: value for key, value in table.items() if key != "kind"}


def threats(spec: StudySpec) -> list[Threat]:
    """The first is no attack at all."""
    sources = {
        "VeReMi": _veremi(spec.platoon.cruise_speed),
        "F2MD": _f2md(),
        "van der Heijden": _van_der_heijden(),
        "Iorio": _iorio(),
        "ComFASE": _comfase(),
        "Insider": _insiders(),
        "Eslami and Yu": _paper(spec.auxiliary_outputs),
    }
    listed = [Threat(name, *entry) for name, entries in sources.items() for entry in entries]
    return [Threat("", HONEST, "", ()), *listed]


Entry = tuple[str, str, tuple[AttackTable, ...], float | None]


def _one(attack: str, size: str, kind: str, **keys: Any) -> Entry:
    return attack, size, ({"kind": kind, **keys},), None


def _offsets(attack: str, kind: str, component: int, sizes: Iterable[float]) -> Iterator[Entry]:
    for size in sizes:
        state = [float(size) * (k == component) + 0.0 for k in range(3)]
        shown = f"±{size:g}" if kind == "random" else f"{size:+g}"
        yield _one(attack, f"{shown} {('m', 'm/s')[component]}", kind, state=state)


def _veremi(cruise_speed: float) -> Iterator[Entry]:
    yield from _offsets("Position offset", "step", 0, (-70, -20, 20, 70))
    yield from _offsets("Speed offset", "step", 1, (-7, -1, 1, 7))
    yield _one("Random speed offset", "1 to 7 m/s", "random", state=[0.0, 7.0, 0.0], least=1 / 7)
    for factor in (-4.0, -2.0, 2.0, 4.0):
        when = "accelerating" if factor < 0 else "always"
        yield _one("Scaled acceleration", f"×{factor:g}", "scale", factor=factor, when=when)
    yield _one("Frozen speed", "", "overwrite", speed=cruise_speed)
    yield _one("Zero speed", "", "overwrite", speed=0.0)
    yield _one("Frozen message", "", "freeze")
    for delay in (2.0, 4.0):
        yield _one("Late or replayed messages", f"{delay:g} s", "replay", delay=delay)


def _f2md() -> Iterator[Entry]:
    yield from _offsets("Position offset", "step", 0, (31.5, 108.5))
    yield from _offsets("Random position offset", "random", 0, (35,))
    yield from _offsets("Speed offset", "step", 1, (3.15, 10.85))
    at_rest = {"kind": "overwrite", "speed": 0.0}, {"kind": "overwrite", "acceleration": 0.0}
    yield "Sudden stop", "", ({"kind": "freeze"}, *at_rest), None
    yield _one("A neighbour's messages", "", "impersonate")


def _van_der_heijden() -> Iterator[Entry]:
    for level in (-30.0, -10.0, 0.0, 10.0, 30.0):
        yield _one("Fixed acceleration", f"{level:g} m/s²", "overwrite", acceleration=level)


def _iorio() -> Iterator[Entry]:
    ramps = {f"{name.capitalize()} ramp": [name] for name in IORIO_RAMPS}
    for attack, names in (ramps | {"All three ramps": list(IORIO_RAMPS)}).items():
        for size, sign in (("up", 1), ("down", -1)):
            columns = {name: [0.0, sign * IORIO_RAMPS[name]] for name in names}
            yield _one(attack, size, "recorded", time=[0.0, IORIO_RISE], columns=columns)
    for slope in (2.5, -2.5):
        yield _one("Coordinated ramp", f"{slope:+g} m/s", "ramp", slope=slope, rise=IORIO_RISE)


def _comfase() -> Iterator[Entry]:
    for delay, lasts in ((2.0, 4.0), (3.0, 30.0)):
        yield "Delay", f"{delay:g} s for {lasts:g} s", ({"kind": "replay", "delay": delay},), lasts
    for lasts in (4.0, 30.0):
        yield "Jamming", f"{lasts:g} s", ({"kind": JAMMING},), lasts


def _insiders() -> Iterator[Entry]:
    for slope in (-0.8, 0.8, 2.5):
        yield _one("Drifting position", f"{slope:+g} m/s", "ramp", slope=slope, insider=True)
    for share in (0.5, 0.75, 1.0, 1.25, 1.5):
        state = [share * size for size in SMALL_LIE]
        size = "{:g} m, {:g} m/s, {:g} m/s²".format(*state)
        yield _one("Small lasting lie", size, "constant", state=state, rise=10.0, insider=True)
    for factor in (0.4, 1.6):
        yield _one("Rescaled packet", f"×{factor:g}", "rescale", factor=factor, rise=40.0)


def _paper(outputs: int) -> Iterator[Entry]:
    """At their printed size and at twice that, on every link."""
    everywhere: AttackTable = {"links": "all", "link_growth": 0.05}
    for times in (1, 2):
        auxiliary = ([-4.0 * times, 1.4 * times, 0.8 * times] + [0.0] * outputs)[:outputs]
        wave = {"amplitude": 20.0 * times, "omega": 0.05, "rise": 12.0, "auxiliary": auxiliary}
        yield _one("Slow sine", f"{20 * times} m", "sine", **wave, **everywhere)
    for slope in (0.35, 0.7):
        yield _one("Ramp", f"{slope:g} m/s", "ramp", slope=slope, **everywhere)
