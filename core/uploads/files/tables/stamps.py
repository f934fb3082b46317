"""One cell that holds a date, a clock time, or both."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple

from core.uploads.files.text import is_number

Kind = Literal["number", "date", "clock", "text", "missing"]
DAY = 86400
ORDERS = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
MISSING = frozenset(("", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "-", "--", "---"))

_MONTHS = (  # how their names begin in English, German, French, Spanish, Italian, Dutch and Portuguese
    *("jan|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|mrt|maa", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[cktu]t", "nov", "de[cz]|déc|dic"),
)
_OFFSET = r"(?:Z|UTC|GMT)|(?:UTC|GMT)? ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_WORD = r"[^\W\d_]{3,10}\.?"
_DATE = (
    rf"\d{{1,4}}(?:[-/]\d\d?[-/]|\. ?\d\d?\. ?)\d{{1,4}}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/, ]*\d{{2,4}}"
    rf"|{_WORD}[-/ ]\d\d?(?:st|nd|rd|th)?[-/, ]+\d{{2,4}}|\d{{8}}(?=T)"
)
_CLOCK = (
    r"(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?"
    rf" ?(?P<half>[AP]\.? ?M\.?|[fe]m)? ?(?P<zone>{_OFFSET})?"
)
_STAMP = re.compile(
    rf"'?(?:(?:{_WORD},? )??(?P<date>{_DATE})(?:$|[T_]|,? +(?:at )?))?(?:{_CLOCK})?", re.IGNORECASE
)
_WITHOUT_COLONS = re.compile(
    r"(\d{8}(?=T)|[\d./-]{8,10})[T_ ](\d\d)(?:[-.]?(\d\d))?(?:[-.]?(\d\d))?(?![\d:])"
)
_DURATION = re.compile(r"(\d{1,5}) ?d(?:ays?)?,? (\d\d?)(:\d\d:.*)")


class Stamp(NamedTuple):
    day: str  # as it is written, since only the whole column can tell the order of its parts
    seconds: float  # from midnight
    offset: int | None  # seconds ahead of UTC
    shape: Literal["whole", "a:b", "mm:ss.f"]  # of a clock time; the second may be hours or minutes


def stamp(cell: str) -> Stamp | None:
    if bare := ":" not in cell[:17] and _WITHOUT_COLONS.match(cell):
        cell = "{}T{}:{}:{}".format(*bare.groups("00")) + cell[bare.end() :]
    elif long := "d" in cell and _DURATION.fullmatch(cell):
        cell = f"{24 * int(long[1]) + int(long[2])}{long[3]}"
    found = _STAMP.fullmatch(cell) if len(cell) < 80 else None
    if not found or not (found["date"] or found["first"]):
        return None
    day, first, second, third, fraction, milli, half, zone = found.groups()[:8]
    if day and not _parts(day):
        return None
    if not first:
        return Stamp(day, 0.0, None, "whole")
    rest = float(f"0.{fraction or milli or 0}")
    if int(second) > 59 or int(third or 0) > 60 or int(first) > (12 if half else 24 if day else 10**9):
        return None
    if fraction and not third:
        return None if day else Stamp("", 60 * int(first) + int(second) + rest, None, "mm:ss.f")
    hours = int(first) % 12 + 12 * (half[0] in "PpEe") if half else int(first)
    seconds = 3600 * hours + 60 * int(second) + int(third or 0) + rest
    return Stamp(
        day or "", seconds, offset(zone) if zone else None, "whole" if third or half or day else "a:b"
    )


@lru_cache(64)
def offset(text: str) -> int | None:
    """In seconds, of Z, +01:00, GMT-7 and the like."""
    if not (found := re.fullmatch(_OFFSET, text, re.IGNORECASE)):
        return None
    seconds = 3600 * int(found["hours"] or 0) + 60 * int(found["minutes"] or 0)
    return None if seconds >= DAY else -seconds if found["sign"] == "-" else seconds


def kind(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "missing"
    if is_number(cell):
        return "number"
    return "text" if not (found := stamp(cell)) else "date" if found.day else "clock"


@lru_cache(1024)
def _parts(day: str) -> tuple[str, tuple[int, ...]] | None:
    """The order that the date's own form settles, or "", and its three numbers."""
    numbers = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day))
    order = "ymd" if len(numbers[0]) == 4 else ""
    if word := re.search(r"[^\W\d_]{3,}", day):
        months = [n for n, starts in enumerate(_MONTHS, 1) if re.match(starts, word[0], re.IGNORECASE)]
        numbers[1:1], order = map(str, months[:1]), order or "dmy"
    return (order, tuple(map(int, numbers))) if len(numbers) == 3 else None


def is_ambiguous(day: str) -> bool:
    return not (_parts(day) or ("",))[0]


def day_number(day: str, order: str) -> int | None:
    """Days since 1970, if the date is valid in this order or in the one that its form settles."""
    own, numbers = _parts(day) or ("", (0, 0, 0))
    try:
        year, month, of_month = (numbers[(own or order).index(part)] for part in "ymd")
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        return (date(year, month, of_month) - date(1970, 1, 1)).days if 1000 < year < 9999 else None
    except ValueError:
        return None
