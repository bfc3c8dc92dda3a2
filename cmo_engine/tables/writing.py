"""Answers as workbooks and as CSV. Users' text stays text: no cell of it can run as a formula."""

import csv
import io
import json
import re
from collections.abc import Iterable
from itertools import chain
from typing import Any

from cmo_engine.spec.faults import printable
from cmo_engine.spec.result import Result
from cmo_engine.tables.answers import AnswerTable, facts_of, tables_of

# Where a spreadsheet would begin a formula, also if it takes semicolons for separators.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")
_OF_CONSTRAINTS = ("note", "A constraint's value is its left side less its right side: 0 where it is at its limit.")
_NUMBERS = ("value", "standard_error", "shadow_price")
_LONGEST_TITLE, _MOST_SHEETS, _MOST_ROWS = 31, 250, 2**20 - 1


def csv_cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False)
    return _FORMULA.sub(r"\1'", printable(value)) if isinstance(value, str) else value


def csv_bytes(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(csv_cell, header))
    writer.writerows(rows)
    return text.getvalue().encode()


def _as_one(tables: list[AnswerTable]) -> tuple[list[str], Iterable[list[Any]]]:
    """Returns the header and the rows of one long table."""
    axes = list(dict.fromkeys(axis for table in tables for axis in table.axes))
    numbers = [each for each in _NUMBERS if each == "value" or any(each in table.columns for table in tables)]

    def rows() -> Iterable[list[Any]]:
        for table in tables:
            for labels, values in table.rows():
                own, found = dict(zip(table.axes, labels, strict=False)), dict(zip(table.columns, values, strict=True))
                yield [table.kind, table.name, *map(own.get, axes), *map(found.get, numbers)]

    return ["kind", "name", *axes, *numbers], rows()


def answer_csv(result: Result) -> bytes:
    """Its first row is the objective, under the name of the outcome."""
    objective = AnswerTable("objective", result.outcome, [], {"value": result.objective})
    header, rows = _as_one([objective, *tables_of(result)])
    return csv_bytes(header, (map(csv_cell, row) for row in rows))


def answer_workbook(result: Result) -> bytes:
    """The summary has the scalars. Arrays past the most that are given sheets share one."""
    import xlsxwriter  # only when it is needed

    tables, file = list(tables_of(result)), io.BytesIO()
    arrays, titles = [each for each in tables if each.axes], {"history"}  # Excel keeps that one for itself
    plain = {"strings_to_formulas": False, "strings_to_urls": False, "constant_memory": True}
    with xlsxwriter.Workbook(file, plain) as book:
        bold = book.add_format({"bold": True})

        def add_sheet(name: str, header: list[str], rows: Iterable[Iterable[Any]], above: Iterable[Any] = ()) -> None:
            sheet, line = book.add_worksheet(_title(name, titles)), 0
            sheet.set_column(0, len(header), 16)
            for row, style in (*((each, None) for each in above), (header, bold)):
                _write(sheet, line, row, style)
                line += 1
            if line == 1:
                sheet.freeze_panes(1, 0)
            for place, row in enumerate(rows, line):
                if place > _MOST_ROWS:
                    return add_sheet(name, header, chain([row], rows))
                _write(sheet, place, row)
            return None

        facts = [*facts_of(result), *[_OF_CONSTRAINTS] * bool(result.constraints), ()]
        add_sheet("Summary", *_as_one([each for each in tables if not each.axes]), facts)
        for table in arrays[:_MOST_SHEETS]:
            add_sheet(
                table.name, [*table.axes, *table.columns], ((*labels, *values) for labels, values in table.rows())
            )
        if arrays[_MOST_SHEETS:]:
            add_sheet("Others", *_as_one(arrays[_MOST_SHEETS:]))
    return file.getvalue()


def _write(sheet: Any, line: int, cells: Iterable[Any], style: Any = None) -> None:
    for place, cell in enumerate(cells):
        if isinstance(cell, str):  # `write` would take {=…} for a formula; and this markup, for rich text
            sheet.write_string(line, place, f" {cell}" if cell.startswith("<r>") else cell, style)
        elif isinstance(cell, bool):
            sheet.write_boolean(line, place, cell)
        elif cell is not None:
            sheet.write_number(line, place, cell)


def _title(name: str, taken: set[str]) -> str:
    """Returns the name as far as a sheet can have it."""
    title = stem = re.sub(r"[\[\]:*?/\\]|^'|'$", "_", printable(name)[:_LONGEST_TITLE])
    count = 1
    while title.lower() in taken:
        count += 1
        title = f"{stem[: _LONGEST_TITLE - 8]} ({count})"
    taken.add(title.lower())
    return title
