"""A cell, and the number that it may be."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, TypeAlias

from cmo_engine.spec.faults import Fault, RequestError, quoted

Cell: TypeAlias = str | float | datetime | timedelta  # "" if it is empty. A time of day counts from midnight
UNCALCULATED = "=…"  # stands for a formula that was saved without its value
GAPS = frozenset({"", "n/a", "N/A", "#N/A", "NA", "na", "NaN", "nan", "null", "NULL", "None"})  # among numbers
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽]|USD|EUR|GBP|CHF)"
_DIGITS = {
    sign: rf"(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"
    for sign, point, group in (("point", ".", ","), ("comma", ",", "."))
}
_NUMBERS = {
    sign: re.compile(
        rf"(?P<minus>[+-]|(?P<bracket>\())?(?P<before>{_CURRENCY})? ?(?P<digits>[+-]?{digits})"
        rf" ?(?P<after>%|{_CURRENCY})?(?(bracket)\))",
        re.ASCII,
    )
    for sign, digits in _DIGITS.items()
}
_PLAIN = re.compile(r"(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+\n)*+", re.ASCII)
_SEPARATORS = {"point": str.maketrans("", "", " '’,"), "comma": str.maketrans(",", ".", " '’.")}


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class DataError(RequestError):
    """A file cannot be read as it stands. The message names the cause and the fix."""

    def __init__(self, message: str) -> None:
        super().__init__([Fault(pointer="", message=message)])

    def __str__(self) -> str:
        return self.errors[0].message

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (str(self),)


def cleaned(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = "".join(" " if char.isspace() else char for char in cell if unicodedata.category(char) != "Cf")
    return unicodedata.normalize("NFC", cell.replace("−", "-").strip())


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, timedelta):
        return str(cell).zfill(8)
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime) else cell


def is_number(cell: Cell) -> bool:
    return bool(signs_of(cell)) or cell == UNCALCULATED if isinstance(cell, str) else isinstance(cell, float)


def signs_of(cell: str) -> list[str]:
    """Returns the decimal signs with which it is a number."""
    return [sign for sign, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]


def are_plain(texts: Sequence[str]) -> bool:
    """Returns whether all are numbers as Python writes them, which is quicker than asking of each."""
    return bool(_PLAIN.fullmatch("\n".join([*texts, ""])))


def amount(cell: str, sign: str) -> tuple[float, str]:
    """Returns the number, and the currency or % that stands beside it. Brackets make it negative."""
    if not (match := _NUMBERS[sign].fullmatch(cell)):
        raise ValueError(f"{quoted(cell)}, which is not a number with a decimal {sign}")
    value, unit = float(match["digits"].translate(_SEPARATORS[sign])), match["before"] or match["after"] or ""
    return (-1 if match["minus"] in ("-", "(") else 1) * (value / 100 if unit == "%" else value), unit
