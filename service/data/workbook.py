"""The cells of one sheet of an .xlsx workbook, as text."""

import io
import warnings
import zipfile
from typing import Any

from cmo_engine.spec.faults import did_you_mean, quoted
from service.data.cells import DataError, Row, cleaned, is_number

_LARGEST_UNPACKED = 500 * 2**20
_MOST_CELLS = 20_000_000


def workbook_rows(data: bytes, sheet: str | None, notes: list[str]) -> list[Row]:
    import openpyxl  # slow to load

    try:
        with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
                raise DataError(f"Unpacked, it is past the limit of {_LARGEST_UNPACKED >> 20} MB.")
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            return _chosen({each.title: each for each in sheets}, sheet, notes)
    except (DataError, MemoryError):
        raise
    except Exception:  # a damaged archive can raise almost anything in its readers
        raise DataError("It cannot be read as an .xlsx workbook. Save it again as .xlsx, or as CSV.") from None


def _chosen(sheets: dict[str, Any], wanted: str | None, notes: list[str]) -> list[Row]:
    listed = ", ".join(map(quoted, list(sheets)[:20]))
    if wanted is not None:
        titles = [title for title in sheets if title.casefold() == wanted.casefold()]
        if not titles:
            raise DataError(f"It has no sheet {quoted(wanted)}.{did_you_mean(wanted, sheets)} Its sheets are {listed}.")
        return _rows(sheets[titles[0]])
    for title, sheet in sheets.items():
        rows = _rows(sheet) if sheet.sheet_state == "visible" else []
        if any(is_number(cell) for _, cells in rows for cell in cells):
            notes += [f"The sheet {quoted(title)} is read, of {listed}."] * (len(sheets) > 1)
            return rows
    return []


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows, cells = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if (cells := cells + len(values) + 1) > _MOST_CELLS:
            raise DataError(f"It is past the limit of {_MOST_CELLS:,} cells.")
        if any(texts := list(map(_text, values))):
            rows.append((line, texts))
    return rows


def _text(value: Any) -> str:
    if isinstance(value, bool | int | float):
        return repr(value + 0).removesuffix(".0")
    return "" if value is None else cleaned(str(value))
