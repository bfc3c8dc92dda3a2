"""The cells of a CSV file as spreadsheets really save it."""

import csv
import io
import json
import re
from collections import Counter

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import DataError, Row, cleaned, is_number

_DELIMITERS = "\t;|,"  # the earlier wins a tie: a file with semicolons may have decimal commas too


def decoded(data: bytes, encoding: str | None) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is a workbook in the old .xls format, or one with a password. Save it as .xlsx or CSV.")
    detected = json.detect_encoding(data)  # by byte-order mark, or by where the zero bytes are
    for name in [encoding] if encoding else [detected, *["windows-1252"] * (detected == "utf-8")]:
        try:
            return data.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
        except LookupError:
            raise DataError(f"There is no encoding {quoted(name)}.") from None
        except UnicodeDecodeError as error:
            if name == "utf-8" and not encoding and not data.decode(name, "ignore").isascii():
                line = data.count(b"\n", 0, error.start) + 1
                raise DataError(
                    f"It is UTF-8 in part, but not on line {line}. Correct that, or name its encoding with --encoding."
                ) from None
    raise DataError("Its bytes cannot be decoded. Name its encoding with --encoding, or save it as CSV UTF-8.")


def delimited_rows(text: str) -> tuple[str, list[Row]]:
    """Split by the delimiter that gives the most lines with a number in them, and the same width as the header."""
    delimiters = _DELIMITERS
    if stated := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):  # Excel's own hint
        delimiters, text = stated[1], text[stated.end() - 1 :]

    def split(delimiter: str, part: str) -> list[Row]:
        """An empty line or a comment is a row with no cells."""
        reader = csv.reader(io.StringIO(part, newline=""), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        try:
            rows = [(reader.line_num, list(map(cleaned, cells))) for cells in reader]
        except csv.Error as error:
            raise DataError(f"Line {reader.line_num} is not CSV: {error}.") from None
        is_kept = (any(cells) and not (cells[0].startswith("# ") and not any(cells[1:])) for _, cells in rows)
        return [Row(line, [*cells] * kept) for (line, cells), kept in zip(rows, is_kept, strict=True)]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = split(delimiter, text[:50_000])
        widths = Counter(len(cells) for _, cells in rows if any(map(is_number, cells)))
        labelled = {len(cells) for _, cells in rows if not any(map(is_number, cells))}
        labelled |= {len(cells) for _, cells in rows if len(cells) > 1 and not is_number(cells[0])}
        if not widths:
            return 0, min((len(cells) - 1 for _, cells in rows if cells), default=0)
        return max(((count * (width in labelled), width > 1) for width, count in widths.items()), default=(0, 0))

    delimiter = max(delimiters, key=merit)
    return delimiter, split(delimiter, text)
