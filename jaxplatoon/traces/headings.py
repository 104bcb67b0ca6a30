"""What a column's heading says: its quantity and its unit."""

import re
import unicodedata

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}

# The patterns match whole words of `plain(heading)`.
_PER = r"(?:/| per | p | )"
_SPEED_SPELLINGS = {
    "km/h": rf"km{_PER}(?:h|hr|hour|u|t)|kmh|kph|kmph|kilomet(?:er|re)s?{_PER}hour|км/ч",
    "mph": rf"mph|mi(?:les?)?{_PER}(?:h|hr|hour)",
    "m/s": rf"m(?:et(?:er|re)s?)?{_PER}(?:s|sec|second)(?![ /](?:2|3|s|squared)\b)|mps(?! [23])"
    r"|ms 1|м/с",
}
_TIME_SPELLINGS = {
    "ms": r"ms|m ?secs?|millis|milli ?sec(?:ond)?s?|мс",
    "us": r"μs|usecs?|micros|micro ?sec(?:ond)?s?|us$",
    "ns": r"ns|nsecs?|nanos|nano ?sec(?:ond)?s?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "s": r"s|secs?|seconds?|sek|sekunden|secondes|segundos|с|сек|秒",
}
_TIME = r"t|\w*time|time(?:stamp|step)s?|stamp|elapsed|clock|utc|\w*zeit|temps|tiempo|tempo|tijd"
_TIME += r"|tid|czas|cas|время|时间|時間"
_SPEED = r"v|vx|vel|spd|\w*speed|velocity|\w*geschwindigkeit|vitesse|velocidade?|velocita"
_SPEED += r"|snelheid|hastighet|predkosc|rychlost|скорость|速度|车速|車速"
_OTHER_UNIT = r"rpm|rad|deg|1/min|u/min"
_NOT_A_TIME = r"\b(?:k?m|mph|kph|rad|deg|l|g|1)/|^[sh] k?m$"


def plain(heading: str) -> str:
    """Lower-case words without accents: `cycMps` and `Cyc_MPS` both give `cyc mps`."""
    text = unicodedata.normalize("NFKD", heading[:200])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])|(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = re.sub(r"(?<=[A-Za-z])(?=\d)", " ", text)
    return re.sub(r" ?/ ?", "/", re.sub(r"(?:[^\w/]|_)+", " ", text.lower())).strip()


def _has(pattern: str, heading: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", plain(heading)) is not None


def speed_unit(heading: str) -> str | None:
    if _has(r"(?:h|mph|kph|kmh)/s(?:ec)?", heading):  # an acceleration
        return None
    found = [unit for unit, pattern in _SPEED_SPELLINGS.items() if _has(pattern, heading)]
    # In one letter case, as in CYCMPS, nothing parts the unit from the name.
    if not found and (glued := re.search(r"(?<!a)(?<!ju)(mps|mph|kph|kmh)$", plain(heading))):
        return speed_unit(glued[1])
    return found[0] if len(found) == 1 else None


def time_unit(heading: str) -> str | None:
    if speed_unit(heading) or re.search(_NOT_A_TIME, plain(heading)):
        return None
    for unit, pattern in _TIME_SPELLINGS.items():
        if _has(pattern, heading):
            return unit
    glued = re.search(r"(?:time(ms|s)|(sec(?:ond)?s))$", plain(heading))
    return time_unit(glued[1] or glued[2]) if glued else None


def names_time(heading: str) -> bool:
    return (_has(_TIME, heading) and not speed_unit(heading)) or time_unit(heading) is not None


def names_speed(heading: str) -> bool:
    named = _has(_SPEED, heading) and not _has(_OTHER_UNIT, heading)
    return named or speed_unit(heading) is not None


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    spellings = "|".join([*_SPEED_SPELLINGS.values(), *_TIME_SPELLINGS.values(), "m|m/s 2|hh mm.*"])
    return re.fullmatch(rf"(?:in )?(?:{spellings})", plain(cell)) is not None


def split_headings(text: str, count: int) -> list[str] | None:
    """Parts a line such as `Time (s) Speed (km/h)` into `count` headings, if it can be done."""
    words = re.findall(r"(?i)date time\b|\S+", text)  # a stamp's two halves are one cell
    by_name: list[str] = []
    by_unit = [""]
    for word in words:
        follows = word[0] in "([/" or is_unit(word) or word.lower() == "in"
        if by_name and follows:
            by_name[-1] += f" {word}"
        else:
            by_name.append(word)
        by_unit[-1] += f" {word}"
        if is_unit(word) or word[-1] in ")]":
            by_unit.append("")
    for parts in (by_name, by_unit, re.split(r"\s{2,}", text), words):
        headings = [part.strip(" ,;") for part in parts if part.strip()]
        if len(headings) == count:
            return headings
    return None
