"""Dates and times of day, as Unix seconds. A time with no zone is taken as UTC."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

HOUR, DAY = 3600.0, 86400.0
_EPOCH = datetime(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = r"(\d{1,4}|[a-z]{3,9})([-/. ])(\d{1,2}|[a-z]{3,9})(?:[-/. ]|[,.] )(\d{1,4})"
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:[t_]|,?\s+){_CLOCK})?", re.ASCII | re.IGNORECASE)
_TIME_OF_DAY = re.compile(_CLOCK, re.ASCII | re.IGNORECASE)
_COMPACT = re.compile(r"\d{8}T\d{6}(?:\.\d+)?(?:Z|[-+]\d{4})?", re.ASCII)
_DURATION = re.compile(r"(\d{1,5}) days?,? (\d\d?):(\d\d):(\d\d(?:\.\d+)?)", re.ASCII)
# What a spreadsheet leaves of any stamp that has a fraction of a second.
_MINUTES = re.compile(r"(\d\d?):(\d\d[.,]\d+)", re.ASCII)


def is_date(cell: str) -> bool:
    """With or without a time of day."""
    found = _STAMP.fullmatch(cell.strip())
    if not found:
        return bool(_COMPACT.fullmatch(cell.strip()) or _DURATION.fullmatch(cell.strip()))
    words = [part.lower()[:3] for part in (found[1], found[3]) if part.isalpha()]
    return all(word in _MONTHS for word in words) if words else found[2] != " "


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(cell.strip())) or lacks_hours(cell)


def lacks_hours(cell: str) -> bool:
    return bool(_MINUTES.fullmatch(cell.strip()))


def has_time_of_day(cell: str) -> bool:
    return ":" in cell or bool(_COMPACT.fullmatch(cell.strip()))


def not_a_time(cell: str) -> str:
    return f"{cell.strip()[:40]!r} is not a time; write it as seconds, or as 2024-01-31 14:30:00.25"


class Dates:
    """Parses one file's stamps. Whether the day or the month comes first must show in a sample."""

    def __init__(self, sample: Sequence[str] = ()) -> None:
        self.day_first: bool | None = None
        for cell in sample:
            found = _STAMP.fullmatch(cell.strip())
            if found and found[1].isdigit() and found[3].isdigit() and len(found[1]) <= 2:
                first, second = int(found[1]), int(found[3])
                if max(first, second) > 12:
                    self.day_first = first > 12
                    break

    def parse(self, cell: str) -> float:
        """Raises ValueError with the cause."""
        text = cell.strip()
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass
            else:
                return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
        try:
            if found := _TIME_OF_DAY.fullmatch(text):
                return _seconds(*found.groups())
            if found := _MINUTES.fullmatch(text):
                return _seconds("0", found[1], found[2], None, None)
            if found := _DURATION.fullmatch(text):
                return int(found[1]) * DAY + _seconds(found[2], found[3], found[4], None, None)
            if found := _STAMP.fullmatch(text):
                midnight = self._midnight(text, *found.groups()[:4])
                return midnight + (_seconds(*found.groups()[4:]) if found[5] else 0)
        except _AmbiguousError:
            raise
        except ValueError:
            pass
        raise ValueError(not_a_time(text))

    def _midnight(self, text: str, first: str, mark: str, second: str, last: str) -> float:
        if first.isdigit() and len(first) == 4:
            year, month, day = first, second, last
        elif len(last) != 4:
            raise _AmbiguousError(f"{text!r} has no four-digit year; write dates as 2024-01-31")
        elif first.isalpha():
            year, month, day = last, first, second
        elif second.isalpha() or mark == "." or self.day_first or int(first) == int(second):
            year, month, day = last, second, first
        elif self.day_first is False:
            year, month, day = last, first, second
        else:
            raise _AmbiguousError(
                f"{text!r} could have the day or the month first; write dates as 2024-01-31"
            )
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        return datetime(int(year), number, int(day), tzinfo=UTC).timestamp()


class _AmbiguousError(ValueError):
    pass


def _seconds(
    hour: str, minute: str, second: str | None, half: str | None, zone: str | None
) -> float:
    hours, seconds = int(hour), float((second or "0").replace(",", "."))
    if hours > (12 if half else 24) or int(minute) > 59 or seconds >= 61:
        raise ValueError
    if half:
        hours = hours % 12 + 12 * (half.lower() == "pm")
    offset = 0
    if zone and zone[0] in "+-":
        digits = zone[1:].replace(":", "").ljust(4, "0")
        offset = int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
    return 3600 * hours + 60 * int(minute) + seconds - offset
