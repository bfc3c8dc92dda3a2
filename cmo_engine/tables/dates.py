"""Dates and times as people write them. A column is read in the one format that fits all of it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import Cell, DataError

_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{4}-\d\d|\d\d?/\d{4}"
    rf"|(?:\d\d?[- ])?{_MONTH}[- ](?:\d{{4}}|\d\d)|{_MONTH} \d\d?, \d{{4}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[T ]{_TIME}(?: ?Z|[+-]\d\d:?\d\d)?)?|{_TIME}", re.ASCII)
_MONTH_DOT_YEAR = re.compile(r"(0?[1-9]|1[0-2])\.((?:19|20)\d\d)")
_DAYS = (
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y-%m", "%m/%Y", "%m.%Y", "%b %d, %Y", "%B %d, %Y"),
    *(f"{day}{year}" for day in ("%d.%m.", "%d/%m/", "%m/%d/", "%d-%m-", "%m-%d-") for year in ("%Y", "%y")),
    *(f"{day}{year}" for day in ("%d %b ", "%d %B ", "%d-%b-", "%b ", "%B ", "%b-") for year in ("%Y", "%y")),
)
_TIMES = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_FORMATS = (*_DAYS, *_TIMES, *(f"{day} {time}" for day in _DAYS for time in _TIMES))


def is_date(cell: Cell) -> bool:
    return bool(_DATE.fullmatch(cell)) if isinstance(cell, str) else not isinstance(cell, float)


def are_months(cells: Sequence[Cell]) -> bool:
    """12.2024 is also a number. It is a month among others, if one begins with 0 or they are in order."""
    matches = [match for cell in cells if isinstance(cell, str) and (match := _MONTH_DOT_YEAR.fullmatch(cell))]
    months = [(int(match[2]), int(match[1])) for match in matches]
    if not cells or len(matches) < len(cells):
        return False
    return any(match[1][0] == "0" for match in matches) or (len(set(months)) > 1 and months == sorted(months))


def moments(cells: Sequence[Cell]) -> list[datetime]:
    """A time of day is one on 1 January 1900. One with a zone is put into UTC."""
    texts = list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))
    read = dict(zip(texts, _parsed(texts), strict=True))
    found = (read[cell] if isinstance(cell, str) else cell for cell in cells)
    dated = (datetime(1900, 1, 1) + each if isinstance(each, timedelta) else each for each in found)
    return [each.astimezone(UTC).replace(tzinfo=None) if each.tzinfo else each for each in dated]  # type: ignore[union-attr,misc]


def _parsed(texts: list[str]) -> list[datetime]:
    with suppress(ValueError):
        return list(map(datetime.fromisoformat, texts))
    readings = []
    for form in _FORMATS:
        with suppress(ValueError):
            readings.append([datetime.strptime(text, form) for text in texts])
    if not readings:
        raise DataError(f"has dates such as {quoted(texts[0])}, but no one format fits all. Write them as 2027-03-01.")
    for text, *meanings in zip(texts, *readings, strict=True):
        if len(set(meanings)) > 1:
            raise DataError(f"has {quoted(text)}, where the day or the month may come first. Write it as 2027-03-01.")
    return readings[0]
