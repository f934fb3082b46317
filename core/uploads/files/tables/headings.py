"""What a column's heading says: that it is a time or a count of rows, and in which unit."""

import re
import unicodedata

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_UNITS = {
    "ns": "ns|nanosec(ond)?s?",
    "us": "[u\xb5\u03bc]s(ec)?|micros|microsec(ond)?s?",
    "ms": "ms|msec|millis|millisec(ond)?s?",
    "s": "s|secs?|seconds?|sekunden?",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden?|std",
    "d": "d|days?|tage?",
}
_TIME = re.compile(
    r"\b(times?|timestamp|datetime|runtime|uptime|elapsed|date|datum|epoch|unix|x value|x axis"
    r"|(uhr|mess|lauf)?zeit(stempel)?|temps|tiempo|tempo|tijd|fecha|heure)\b"
)
_DATE = re.compile(r"\b(date|datum|datetime|timestamp|zeitstempel|fecha|epoch|unix)\b")
_CALENDAR = re.compile(r"\b(date|datum|fecha|julian|m?jd|h?hmm(ss)?)\b")
_RARE_UNIT = re.compile(
    r"\b([pf]s|(pico|femto)seconds?|weeks?|wochen?|months?|monate?|years?|yrs?|jahre?|ticks?)\b"
    r"|[\[(] *[x\xd7]? *[\d./^e-]*\d *s(ec\w*)?[\])]"  # such as (0.1 s)
)
_SETTING = re.compile(
    r":$|\b(units?|scale|base|zone|format|constant|interval|step|offset|delay"
    r"|duration|remaining|(cpu|delta) time)\b"
)
_COUNT = re.compile(
    r"|unnamed 0|(rec|record|scan|sample|row|line|point|data ?point|index|id|n|no|nr|number|seq|sequence"
    r"|(time ?)?step|iteration)( (no|nr|number|index|id))?"
)
_OTHER_UNIT = re.compile(
    r"|-+|[\[(].*[\])]|[mk\xb5u]?(v|volts?|a|amps?|amperes?|w|watts?|pa|bar)|%|k|(\xb0|deg ?)[cf]|ts|rn", re.I
)
# A lone C or F is a unit only in brackets or in a row of units, since it may also name a channel.
_DEGREES = re.compile(
    r"(?:\xb0|\bdeg(?:rees?)?\.?) ?([cf])\b|\b(c)elsius\b|\b(f)ahrenheit\b|[\[(]([cf])[\])]", re.I
)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()))


def _unit(word: str) -> str | None:
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, word)), None)


def time_unit(heading: str) -> str | None:
    """Of `Time (ms)`, `t_min`, `Hours since start` and the like; but not of `Time (h:mm)`."""
    if re.search(r"[^\W\d]:\w", heading):
        return None
    last, *others = _words(re.sub(r"\.\d+$", "", heading)).split(" ")[::-1]  # pandas numbers repeated names
    return next(filter(None, map(_unit, [last, *(word for word in others if len(word) > 1)])), None)


def temperature_unit(name: str, unit: str) -> str | None:
    """`C` or `F`, from a column's name or from its cell in a row of units."""
    text = f"({unit}) {name}".replace("_", " ").replace("\xba", "\xb0")  # the ordinal sign looks alike
    found = _DEGREES.search(unicodedata.normalize("NFKC", text))
    return "".join(found.groups("")).upper() if found else None


def names_other_unit(heading: str) -> bool:
    """One that the time unit cannot be set to."""
    return bool(_RARE_UNIT.search(heading.casefold().replace("_", " ")))


def names_calendar(name: str) -> bool:
    """Unlike a timestamp, which may well count seconds."""
    return bool(_CALENDAR.search(_words(name)))


def names_time(name: str) -> bool:
    """`T` and `t_inlet` are more often temperatures, and `h` or `s` may be anything."""
    words = _words(name)
    first, _, rest = words.partition(" ")
    if first == "t":
        return bool(_unit(rest)) if rest else name.startswith("t")
    return bool(_TIME.search(words) or (len(words) > 3 and _unit(words)))


def names_date(name: str) -> bool:
    return bool(_DATE.search(_words(name)))


def names_setting(name: str) -> bool:
    """Such as `Time base` above the data, or `Time step` among them."""
    return bool(_SETTING.search(name.casefold().replace("_", " ")))


def names_count(name: str) -> bool:
    return bool(_COUNT.fullmatch(_words(name)))


def is_unit(cell: str) -> bool:
    return bool(_OTHER_UNIT.fullmatch(cell) or _unit(cell.casefold()))
