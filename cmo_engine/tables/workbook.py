"""The cells of an .xlsx workbook. Calamine reads the values; what it passes over is found in the sheet's XML."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from cmo_engine.spec.faults import did_you_mean, quoted
from cmo_engine.tables.cells import UNCALCULATED, Cell, DataError, Row, cleaned

LARGEST_UNPACKED = 500 * 2**20
_MOST_CELLS = 20_000_000  # from A1 to the last row and column in use
_TAG = rb"<(?:\w+:)?"
_FILLED = re.compile(_TAG + rb'c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_FORMULA = re.compile(_TAG + rb"f\b[^>]*?(?:/>|>[^<]*</[\w:]+>)\s*(?:" + _TAG + rb"v>([^<]*))?")
_ERROR = re.compile(_TAG + rb"v>(#[^<]*)")
_HIDDEN_ROW = re.compile(_TAG + rb'row (?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')


class Sheet(NamedTuple):
    name: str
    rows: list[Row]
    hidden: frozenset[int] = frozenset()  # lines
    merged: frozenset[tuple[int, int]] = frozenset()  # lines and columns that took the value of the cell above


def sheets_of(data: bytes, wanted: Sequence[str]) -> tuple[list[Sheet], list[str]]:
    """Returns those that are wanted or, with none, all that are visible; and the names of all."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
                raise DataError(f"Unpacked, it is past the limit of {LARGEST_UNPACKED >> 20} MB.")
            book = _Book(archive, CalamineWorkbook.from_filelike(io.BytesIO(data)))
            titles = [title for title in book.paths if title.casefold() in map(str.casefold, wanted)]
            return [book.sheet(title) for title in (titles if wanted else book.visible)], list(book.paths)
    except (DataError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException:  # a damaged archive can raise almost anything in its readers, even Rust's panic
        raise DataError("It cannot be read as an .xlsx workbook. Save it again as .xlsx, or as CSV.") from None


def no_such_sheet(wanted: str, titles: list[str]) -> DataError:
    listed = ", ".join(map(quoted, titles[:20]))
    return DataError(f"There is no sheet {quoted(wanted)}.{did_you_mean(wanted, titles)} The sheets are {listed}.")


def _elements(archive: zipfile.ZipFile, path: str, tag: str) -> Iterator[dict[str, str]]:
    """Yields their attributes without namespaces, which differ in Strict Open XML."""
    for element in ElementTree.fromstring(archive.read(path)).iterfind(f".//{{*}}{tag}"):
        yield {key.rpartition("}")[2]: value for key, value in element.items()}


class _Book:
    def __init__(self, archive: zipfile.ZipFile, values: CalamineWorkbook) -> None:
        self._archive, self._values = archive, values
        links = _elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
        targets = {each["Id"]: each["Target"] for each in links if each["Type"].endswith("/worksheet")}
        sheets = [each for each in _elements(archive, "xl/workbook.xml", "sheet") if each["id"] in targets]
        self.paths = {each["name"]: posixpath.join("xl", targets[each["id"]]).lstrip("/") for each in sheets}
        self.visible = [each["name"] for each in sheets if each.get("state", "visible") == "visible"]
        # A program that cannot calculate asks for that to be done on opening, and saves 0 or nothing meanwhile.
        settings = _elements(archive, "xl/workbook.xml", "calcPr")
        self._placeholders = (b"", *[b"0"] * any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings))

    def sheet(self, title: str) -> Sheet:
        xml = self._archive.read(self.paths[title])
        columns, last_line = set(), 0
        for match in _FILLED.finditer(xml):
            columns.add(match[1])
            last_line = max(last_line, int(match[2]))
        if (width := max(map(_column, columns), default=0) + 1) * last_line > _MOST_CELLS:
            raise DataError(
                f"The sheet {quoted(title)} spans {last_line:,} rows and {width:,} columns, past the limit of "
                f"{_MOST_CELLS:,} cells. Delete any stray cell far from the data."
            )
        sheet = self._values.get_sheet_by_name(title)
        grid = [list(map(_cell, values)) for values in sheet.to_python(skip_empty_area=False)]
        for line, column, cell in self._without_values(xml):
            grid += ([] for _ in range(line - len(grid)))
            grid[line - 1] += [""] * (column + 1 - len(grid[line - 1]))
            grid[line - 1][column] = cell
        merged = set()
        for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
            for place in range(top + 1, min(bottom + 1, len(grid))):
                if column < min(len(grid[top]), len(grid[place])) and any(each != "" for each in grid[place]):
                    grid[place][column] = grid[top][column]
                    merged.add((place + 1, column))
        rows = [Row(line, cells if cells.count("") < len(cells) else []) for line, cells in enumerate(grid, 1)]
        hidden = map(int, _HIDDEN_ROW.findall(xml)) if b"hidden=" in xml else ()
        return Sheet(title, rows, frozenset(hidden), frozenset(merged))

    def _without_values(self, xml: bytes) -> Iterator[tuple[int, int, str]]:
        """Yields the line, the column and the text of each error and each formula that was never calculated."""
        formulas = _FORMULA.finditer(xml) if re.search(rb"[<:]f[ >]", xml) else ()
        found = [(match, UNCALCULATED) for match in formulas if (match[1] or b"") in self._placeholders]
        found += [(match, match[1].decode()) for match in (_ERROR.finditer(xml) if b"v>#" in xml else ())]
        for match, text in found:
            *_, cell = _FILLED.finditer(
                xml, max(match.start() - 10_000 * (text != UNCALCULATED) - 300, 0), match.start()
            )
            if text != UNCALCULATED or b't="str"' not in cell[0] or len(self._placeholders) > 1:  # "" is a result
                yield int(cell[2]), _column(cell[1]), text


def _column(letters: bytes) -> int:
    """Counted from 0."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return cleaned(value)
    if isinstance(value, float | datetime | timedelta):
        return value
    if isinstance(value, time):
        return datetime.combine(date.min, value) - datetime.min
    return datetime.combine(value, time()) if isinstance(value, date) else float(value)
