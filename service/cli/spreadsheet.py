"""Columns of numbers from CSV as spreadsheets really save it. What could mean two things is refused, not guessed."""

import csv
import io
import json
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from cmo_engine.language.tokens import is_name
from cmo_engine.spec.faults import quoted

Row = tuple[int, list[str]]  # its line in the file, and its cells
_DELIMITERS = "\t;|,"  # the earlier wins a tie: a file with semicolons may have decimal commas too
_NUMBERS = {
    sign: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for sign, point, group in (("point", ".", ","), ("comma", ",", "."))
}
_TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|mean|average", re.IGNORECASE)


class DataError(Exception):
    """The message names the cause and the fix."""


class Table(NamedTuple):
    columns: dict[str, list[float]]
    notes: list[str]  # what was left out or renamed


def read_columns(data: bytes, decimal: str | None = None, encoding: str | None = None) -> Table:
    notes: list[str] = []
    delimiter, rows = _rows(_decoded(data, encoding))
    header, body = _header_and_body(rows, notes)
    chosen = _numeric_columns(header, body, notes)
    cells = [(line, row[place]) for line, row in body for place in chosen.values()]
    sign = decimal or _decimal_sign(cells, delimiter)
    columns = {name: [_number(row[place], sign, line, name) for line, row in body] for name, place in chosen.items()}
    return Table(columns, notes)


def _decoded(data: bytes, encoding: str | None) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError("This is a workbook, not CSV. Save it as CSV.")
    detected = json.detect_encoding(data)  # by byte-order mark, or by where the zero bytes are
    for name in [encoding] if encoding else [detected, *["windows-1252"] * (detected == "utf-8")]:
        try:
            return data.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
        except LookupError:
            raise DataError(f"There is no encoding {quoted(name)}.") from None
        except UnicodeDecodeError:
            continue
    raise DataError("Its bytes cannot be decoded. Name its encoding with --encoding, or save it as CSV UTF-8.")


def _cleaned(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = "".join(" " if char.isspace() else char for char in cell if unicodedata.category(char) != "Cf")
    return unicodedata.normalize("NFC", cell.replace("−", "-").strip())


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _rows(text: str) -> tuple[str, list[Row]]:
    """Split by the delimiter that gives the most lines with a number in them, and the same width as the header."""
    delimiters = _DELIMITERS
    if stated := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):  # Excel's own hint
        delimiters, text = stated[1], text[stated.end() - 1 :]

    def split(delimiter: str, part: str) -> list[Row]:
        reader = csv.reader(io.StringIO(part, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            rows = [(reader.line_num, list(map(_cleaned, cells))) for cells in reader]
        except csv.Error as error:
            raise DataError(f"Line {reader.line_num} is not CSV: {error}.") from None
        return [
            (line, cells)
            for line, cells in rows
            if any(cells) and not (cells[0].startswith("# ") and not any(cells[1:]))
        ]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = split(delimiter, text[:50_000])
        widths = Counter(len(cells) for _, cells in rows if any(map(_is_number, cells)))
        labelled = {len(cells) for _, cells in rows if not any(map(_is_number, cells))}
        return max(((count * (width in labelled), width > 1) for width, count in widths.items()), default=(0, 0))

    delimiter = max(delimiters, key=merit)
    return delimiter, split(delimiter, text)


def _header_and_body(rows: list[Row], notes: list[str]) -> tuple[list[str], list[Row]]:
    """The header is the last line without a number before the first full line of numbers."""
    counts = [sum(map(_is_number, cells)) for _, cells in rows]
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
        if any(cells[len(header) :]):
            raise DataError(
                f"Line {line} has {len(cells)} cells and the header has {len(header)}. "
                "If its numbers have commas, separate the cells with semicolons."
            )
        if _TOTALS.fullmatch(next(filter(None, cells)).rstrip(":")):
            raise DataError(f"Line {line} looks like a total, not a row of data. Remove it.")
        if cells != header:  # repeated where files were joined
            body.append((line, cells + [""] * (len(header) - len(cells))))
    return header, body


def _numeric_columns(header: list[str], body: list[Row], notes: list[str]) -> dict[str, int]:
    chosen: dict[str, int] = {}
    for place, label in enumerate(header):
        name = label if is_name(label) else re.sub(r"\W+", "_", label).strip("_")
        if not any(_is_number(cells[place]) for _, cells in body):
            if label:
                example = next((cells[place] for _, cells in body if cells[place]), "")
                notes.append(f"The column {quoted(label)} is left out: it has no plain numbers ({quoted(example)}).")
        elif not label:
            notes.append(f"Column {place + 1} is left out: it has no name.")
        elif not is_name(name):
            raise DataError(f"The heading {quoted(label)} cannot be a name. Begin it with a letter.")
        elif chosen.setdefault(name, place) != place:
            raise DataError(f"Two columns are called {quoted(name)}. Rename one.")
        elif name != label:
            notes.append(f"The column {quoted(label)} is the parameter {name}.")
    if not chosen:
        raise DataError("No column has both a name and numbers.")
    return chosen


def _decimal_sign(cells: list[tuple[int, str]], delimiter: str) -> str:
    """Settled by the cells that read one way only."""
    evidence: dict[str, tuple[int, str]] = {}
    unclear = None
    for line, cell in cells:
        signs = [sign for sign, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(signs) == 1:
            evidence.setdefault(signs[0], (line, cell))
        elif signs and unclear is None and ("," in cell or ("." in cell and delimiter == ";")):
            unclear = line, cell
    if len(evidence) == 2:
        (line, cell), (other_line, other) = evidence["point"], evidence["comma"]
        raise DataError(
            f"Line {line} has {quoted(cell)} and line {other_line} has {quoted(other)}. Use one decimal sign."
        )
    if unclear and not evidence:
        raise DataError(
            f"Line {unclear[0]} has {quoted(unclear[1])}, which may have decimals or thousands. "
            "Say which with --decimal point or --decimal comma."
        )
    return next(iter(evidence), "point")


def _number(cell: str, sign: str, line: int, name: str) -> float:
    if not _NUMBERS[sign].fullmatch(cell):
        found = f"{quoted(cell)}, which is not a number with a decimal {sign}" if cell else "an empty cell"
        raise DataError(f"Line {line}, column {quoted(name)} has {found}. Correct it, or remove the row.")
    return float(re.sub("[ '’,]", "", cell) if sign == "point" else re.sub("[ '’.]", "", cell).replace(",", "."))
