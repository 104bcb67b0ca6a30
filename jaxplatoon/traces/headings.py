"""What a column's heading says: its quantity and its unit."""

import re
import unicodedata

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "ft/s": 0.3048}
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}

# The patterns match whole words of `plain(heading)`.
_PER = r"(?:/| per | p | )"
_SPEED_SPELLINGS = {
    "km/h": rf"km{_PER}(?:h|hr|hour|u|t)|kmh|kph|kmph|kilomet(?:er|re)s?{_PER}hour|км/ч",
    "mph": rf"mph|mi(?:les?)?{_PER}(?:h|hr|hour)",
    "m/s": rf"m(?:et(?:er|re)s?)?{_PER}(?:s|sec|second)(?![ /](?:2|3|s|squared)\b)|mps(?! [23])"
    r"|ms 1|м/с",
    "ft/s": rf"(?:ft|f(?:ee|oo)t){_PER}(?:s|sec|second)(?![ /](?:2|3|s|squared)\b)|ftps|fts"
    r"|(?:speed|vel|velocity|v) fps",
}
_TIME_SPELLINGS = {
    "ms": r"ms|m ?secs?|millis|milli ?sec(?:ond)?s?|мс",
    "us": r"μs|usecs?|micros|micro ?sec(?:ond)?s?|us$",
    "ns": r"ns|nsecs?|nanos|nano ?sec(?:ond)?s?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "s": r"s|secs?|seconds?|sek|sekunden|secondes|segundos|с|сек|秒",
}
_TIME = (
    r"t|tout|\w*time|time(?:stamp|step)s?|stamp|elapsed|clock|utc|\w*zeit|temps|tiempo|tempo|tijd"
)
_TIME += r"|tid|czas|cas|время|时间|時間"
_SPEED = r"vel|spd|\w*speed|velocity|\w*geschwindigkeit|vitesse|velocidade?|velocita"
_SPEED += r"|snelheid|hastighet|predkosc|rychlost|скорость|速度|车速|車速"
_SI_SPEED = r"twist linear x|car state[ /]v ego$"
"""The forward speed in the messages of ROS and of openpilot, which is in m/s."""
_OTHER_UNIT = r"rpm|rad|deg|1/min|u/min"
_ASIDE = (
    r"accuracy|valid\w*|status|quality|qf|std\w*|sigma|(?:co)?variance|error|fault|flag|checksum"
)
_ASIDE += r"|crc|counter|cnt|seq|header|layout|angular|accel\w*|units?"
"""After a quantity's name, one of these marks a signal that only accompanies it."""
_NOT_A_SPEED = r"volt\w*|batt\w*|length|width|class|type|id|acc|accel\w*"
"""Beside one of these, a lone v means volts or vehicle."""
_SPAN = r"\w*headway|\w*gap|thw|ttc|collision|delta|dt|diff|delay|latency|remaining|zone|offset"
"""Measured in seconds, but no clock."""
_NUMBERED = r"(?: ?(?:id|no|nr|num|number|index|idx|name|label))?"
_COUNTER = r"(?:.* )?(?:frames?|samples?|rows?|records?|index|idx|count|counter|cnt|seq|sequence"
_COUNTER += rf"|ticks?|(?:time)?steps?|iter|iteration|scan){_NUMBERED}|[nik]|no|nr|unnamed 0|"
_SERIES = {
    "source": r"(?:vehicle|veh|ego|car|truck|bus|track|object|obj|agent|actor|device|fahrzeug|pid"
    rf"|signal|channel|parameter|variable){_NUMBERED}|id|vid|vin|name|units?",
    "run": rf"(?:run|trip|test|trial|drive|driver|session|experiment|case|trajectory){_NUMBERED}",
}
_GLUED_SPEED = r"(?:(?<![ac])kmph|(?<![ak])(?<!ju)(?:mps|mph)|kph|kmh)$"
"""PEAKMPH and TRUCKMPH could end in either unit, so they state none."""
_SCALED = re.compile(r"[(\[] ?[x×*]? ?(\d*[.,]?\d+(?:e-?\d{1,3})?) ?[x×*]? ?([^()\[\]]+)[)\]]")
_NOT_A_TIME = r"\b(?:k?m|ft|mph|kph|rad|deg|l|g|1)/|^[sh] k?m$"


def plain(heading: str) -> str:
    """Lower-case words without accents: `cycMps` and `Cyc_MPS` both give `cyc mps`."""
    text = unicodedata.normalize("NFKD", heading[:200])
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])|(?<=[a-z]{2})(?=[A-Z])", " ", text)
    text = re.sub(r"(?<=[A-Za-z])(?=\d)", " ", text)
    return re.sub(r" ?/ ?", "/", re.sub(r"(?:[^\w/]|_)+", " ", text.lower())).strip()


def has_word(pattern: str, heading: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", plain(heading)) is not None


def _is_scaled(heading: str) -> bool:
    """As in `Speed [0.1 km/h]`, whose numbers may count tenths, or be rounded to them."""
    found = _SCALED.findall(heading[:200])
    return any(float(scale.replace(",", ".")) != 1 and is_unit(unit) for scale, unit in found)


def speed_unit(heading: str) -> str | None:
    is_acceleration = has_word(r"(?:h|mph|kph|kmh)/s(?:ec)?", heading)
    if is_acceleration or _is_scaled(heading):
        return None
    found = [unit for unit, pattern in _SPEED_SPELLINGS.items() if has_word(pattern, heading)]
    # In one letter case, as in CYCMPS, nothing parts the unit from the name.
    if not found and (glued := re.search(_GLUED_SPEED, plain(heading))):
        return speed_unit(glued[0])
    return found[0] if len(found) == 1 else None


def time_unit(heading: str) -> str | None:
    if speed_unit(heading) or _is_scaled(heading) or re.search(_NOT_A_TIME, plain(heading)):
        return None
    for unit, pattern in _TIME_SPELLINGS.items():
        if has_word(pattern, heading):
            return unit
    glued = re.search(r"(?:time(ms|s)|(sec(?:ond)?s))$", plain(heading))
    return time_unit(glued[1] or glued[2]) if glued else None


def names_time(heading: str) -> bool:
    return (has_word(_TIME, heading) and not speed_unit(heading)) or time_unit(heading) is not None


def names_only_time(heading: str) -> bool:
    """Such as `Time (s)`, as opposed to `Time_Headway`."""
    words = [word for word in plain(heading).split() if word != "in" and not is_unit(word)]
    return names_time(heading) and re.fullmatch(rf"{_TIME}|", " ".join(words)) is not None


def names_span(heading: str) -> bool:
    return has_word(_SPAN, heading)


def names_counter(heading: str) -> bool:
    """An empty heading counts, since that is how data frames write their index."""
    return re.fullmatch(_COUNTER, plain(heading)) is not None and not time_unit(heading)


def series_kind(heading: str) -> str | None:
    """`source` if the column names a vehicle or a signal, and `run` if it names a drive."""
    return next(
        (kind for kind, form in _SERIES.items() if re.fullmatch(form, plain(heading))), None
    )


def names_speed(heading: str) -> bool:
    symbol = has_word("v|vx", re.sub(r"[(\[]\s*[mk]?V\s*[)\]]", "", heading))
    named = has_word(f"{_SPEED}|{_SI_SPEED}", heading) or (
        symbol and not has_word(_NOT_A_SPEED, heading)
    )
    return (named and not has_word(_OTHER_UNIT, heading)) or speed_unit(heading) is not None


def names_quantity(heading: str) -> bool:
    return names_speed(heading) or names_time(heading)


def names_si_speed(heading: str) -> bool:
    return has_word(_SI_SPEED, heading)


def is_aside(quantity: str, heading: str) -> bool:
    """Such as `SpeedAccuracy` or `vel.header.seq`, beside the quantity that the pattern names."""
    after = re.split(rf"\b(?:{quantity})\b", plain(heading))[1:]
    return bool(after) and re.search(rf"\b(?:{_ASIDE})\b", after[-1]) is not None


def is_beside_speed(heading: str) -> bool:
    return is_aside(f"{_SPEED}|v", heading) or has_word("linear [yz]", heading)


def names_clock(heading: str) -> bool:
    """Such as `Speed_Time`, `header.stamp.secs` or `Epoch (s)`. `Time_Speed` is a speed."""
    words = [word for word in plain(heading).replace("/", " ").split() if not is_unit(word)]
    last = re.fullmatch(rf"{_TIME}|epoch|nanosec", words[-1]) if words else None
    return last is not None and not (speed_unit(heading) or names_span(heading))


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
