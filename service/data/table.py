"""A header and the rows under it. What could mean two things is refused, not guessed."""

import re
from collections import Counter
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cmo_engine.language.reading.tokens import is_name
from cmo_engine.spec.faults import quoted
from service.data.cells import DataError, Row, decimal_sign, is_number, number_in
from service.data.delimited import decoded, delimited_rows
from service.data.workbook import workbook_rows

_TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|mean|average", re.IGNORECASE)
_AMOUNT = re.compile(r"[-(]?[$€£¥]\s?[-\d.,]+\)?|[-+]?[\d.,]+(\s?[$€£¥%°]\w?|\s[^\W\d][\w/²³]{0,5})")
_WORKBOOK = ""  # in the place of a delimiter


@dataclass
class Table:
    headings: list[str]
    body: list[Row]
    delimiter: str
    decimal: str | None
    notes: list[str]  # what was left out or renamed

    @property
    def names(self) -> list[str]:
        """The headings as names; empty where one cannot be."""
        names = (label if is_name(label) else re.sub(r"\W+", "_", label).strip("_") for label in self.headings)
        return [name if is_name(name) else "" for name in names]

    def columns(
        self, places: dict[str, int], as_labels: Container[str] = (), is_whole: bool = False
    ) -> dict[str, list[Any]]:
        """Numbers or, from a column with none, labels. Unless `is_whole`, rows that are blank in all are skipped."""
        body = [(line, row) for line, row in self.body if is_whole or any(row[place] for place in places.values())]
        if places and not body:
            raise DataError(f"The column {quoted(next(iter(places)))} is empty. If it has formulas, save their values.")
        numeric = {
            name: place
            for name, place in places.items()
            if name not in as_labels and any(is_number(row[place]) for _, row in body)
        }
        for name in places.keys() - numeric.keys():
            if name not in as_labels and all(_AMOUNT.fullmatch(row[places[name]]) for _, row in body):
                line, cell = body[0][0], body[0][1][places[name]]
                raise DataError(f"Line {line}, column {quoted(name)} has {quoted(cell)}. Leave out the units.")
        sign = self._sign([(line, row[place]) for line, row in body for place in numeric.values()])
        return {
            name: [
                number_in(row[place], sign, line, name) if name in numeric else _label(row[place], line, name)
                for line, row in body
            ]
            for name, place in places.items()
        }

    def _sign(self, cells: list[tuple[int, str]]) -> str:
        if self.delimiter != _WORKBOOK:
            # Where these columns leave it open, the others may tell.
            if not self.decimal and len(cells) < len(self.body) * len(self.headings):
                with suppress(DataError):
                    return decimal_sign([(line, cell) for line, row in self.body for cell in row], self.delimiter)
            return self.decimal or decimal_sign(cells, self.delimiter)
        if found := next(((line, cell) for line, cell in cells if "," in cell), None):
            raise DataError(f"Line {found[0]} has {quoted(found[1])} as text. Make it a number in the workbook.")
        return "point"


def _label(cell: str, line: int, name: str) -> str:
    if not cell:
        raise DataError(f"Line {line}, column {quoted(name)} has an empty cell. Correct it, or remove the row.")
    return cell


def read_table(data: bytes, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None) -> Table:
    notes: list[str] = []
    if data.startswith(b"PK\x03\x04"):
        delimiter, rows = _WORKBOOK, workbook_rows(data, sheet, notes)
    elif sheet is not None:
        raise DataError("Only an .xlsx workbook has sheets. Leave out --sheet.")
    else:
        delimiter, rows = delimited_rows(decoded(data, encoding))
    return Table(*_header_and_body(rows, notes, delimiter == _WORKBOOK), delimiter, decimal, notes)


def _header_and_body(rows: list[Row], notes: list[str], has_margins: bool) -> tuple[list[str], list[Row]]:
    """The header is the last line without a number before the first full line of numbers."""
    counts = [sum(map(is_number, cells)) for _, cells in rows]
    if not any(counts):
        raise DataError("It has no numbers. Give a header line of names, and rows of numbers under it.")
    usual = Counter(filter(None, counts)).most_common(1)[0][0]
    first = counts.index(usual)
    while first and counts[first - 1]:  # an incomplete first row is still a row
        first -= 1
    if not first:
        raise DataError(f"Line {rows[0][0]} has numbers, and there is no header above it. Add a line of column names.")
    place = first - 1
    if place and sum(map(bool, rows[place - 1][1])) >= max(sum(map(bool, rows[place][1])), 2):
        raise DataError(
            f"Line {rows[place - 1][0]} and line {rows[place][0]} could both be the header. "
            "Keep one line of names, with numbers right under it."
        )
    if place:
        notes.append(f"The lines above the header on line {rows[place][0]} are left out.")
    header, body = rows[place][1], []
    for line, cells in rows[first:]:
        if any(cells[len(header) :]) and not has_margins:
            raise DataError(
                f"Line {line} has {len(cells)} cells and the header has {len(header)}. "
                "If its numbers have commas, separate the cells with semicolons."
            )
        if _TOTALS.fullmatch(next(filter(None, cells)).rstrip(":")):
            raise DataError(f"Line {line} looks like a total, not a row of data. Remove it.")
        if cells != header:  # repeated where files were joined
            body.append((line, cells + [""] * (len(header) - len(cells))))
    return header, body
