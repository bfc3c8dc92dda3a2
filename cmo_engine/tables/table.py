"""A header and the rows under it, as columns of labels or numbers. What could mean two things is refused."""

import re
import unicodedata
from collections.abc import Container, Iterable, Sequence
from datetime import datetime
from functools import cached_property
from itertools import zip_longest
from typing import Literal

import numpy as np

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.blocks import IsWanted, are_years, filled, header_of, is_value
from cmo_engine.tables.cells import GAPS, UNCALCULATED, Cell, DataError, Row, amount, are_plain, is_number, text_of
from cmo_engine.tables.dates import are_months, is_date, moments
from cmo_engine.tables.decimals import Texts, decimal_sign
from cmo_engine.tables.totals import totals_in
from cmo_engine.tables.workbook import Sheet

Kind = Literal["numbers", "dates", "labels", "empty"]
WORKBOOK = ""  # in the place of a delimiter
_SAMPLE = 1000  # cells that show a column's kind
_WITH_A_UNIT = re.compile(r"[-+]?[\d.,]+(\s?°\w?|\s[^\W\d][\w/²³]{0,5})")
_REMARK = re.compile(r"[*#†(`].*|.*: .*|.{40,}")
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}


def listed(lines: Iterable[int]) -> str:
    """Returns "Line 4" or "Lines 4, 6 to 9"."""
    runs: list[list[int]] = []
    for line in sorted(lines):
        runs[-1:] = [[runs[-1][0], line]] if runs and runs[-1][1] + 1 == line else [*runs[-1:], [line, line]]
    parts = [str(first) if first == last else f"{first:d} to {last:d}" for first, last in runs[:6]]
    return f"Line{'s' * (len(runs) > 1 or runs[0][0] < runs[0][1])} {', '.join(parts)}{' and more' * (len(runs) > 6)}"


class Table:
    """Making one finds no fault, since it may not be used. `check` does."""

    def __init__(self, block: list[Row], sheet: Sheet, delimiter: str, decimal: str | None, is_wanted: IsWanted):
        self.sheet, self.block, self.notes = sheet, block, list[str]()
        self._delimiter, self._decimal = delimiter, decimal
        self._header, self._first = header, first = header_of(block, is_wanted)
        self.has_header = header is not None
        top = [] if header is None else block[header].cells
        self.titles = [text_of(row.cells[filled(row)[0]]) for row in block[: first if header is None else header]][-3:]
        self.body = [row for row in block[first:] if row.cells != top]  # that is repeated where files were joined
        width = max([len(top), *(len(row.cells) for row in self.body)])
        self.headings = [text_of(cell) for cell in top] + [""] * (width - len(top))
        self._is_wanted = is_wanted

    @property
    def lines(self) -> list[int]:
        return [row.line for row in self.body]

    @cached_property
    def _columns(self) -> list[Sequence[Cell]]:
        columns: list[Sequence[Cell]] = list(zip_longest(*(row.cells for row in self.body), fillvalue=""))
        return columns + [("",) * len(self.body)] * (len(self.headings) - len(columns))

    @cached_property
    def kinds(self) -> list[Kind]:
        return list(map(_kind, self._columns))

    def leave_out(self, places: Iterable[int], why: str) -> None:
        """`why` follows the lines in the note."""
        if gone := set(places):
            self.notes.append(f"{listed(self.body[place].line for place in gone)} {why}")
            self.body = [row for place, row in enumerate(self.body) if place not in gone]
            self.forget()

    def forget(self) -> None:
        """To be called when the rows have changed."""
        for name in ("_columns", "kinds"):
            vars(self).pop(name, None)

    def check(self, members: Container[str], has_totals: bool = True) -> None:
        """Leaves out the rows that are no data, and refuses those that may or may not be."""
        self._check_the_header()
        while len(self.body) > 1 and len(own := filled(self.body[-1])) == 1 and self._is_a_remark(own[0], members):
            self.leave_out([len(self.body) - 1], "is a remark, and is left out.")
        if has_totals and self.body:
            self._check_for_a_header_of_years()
            self._leave_out_totals(members)
            self._check_the_last_rows(members)
        if hidden := self.sheet.hidden.intersection(self.lines):
            self.notes.append(
                f"{listed(hidden)}, though hidden, count{'s' * (len(hidden) == 1)} as data. Delete what should not."
            )

    def _check_the_header(self) -> None:
        header, first, block = self._header, self._first, self.block
        is_unnamed = header and not any(map(self._is_wanted, block[header].cells))
        if header and is_unnamed and len(filled(block[header - 1])) >= max(len(filled(block[header])), 2):
            raise DataError(
                f"Line {block[header - 1].line} and line {block[header].line} could both be the header. "
                "Keep one line of names, with numbers right under it."
            )
        if others := [row.line for place, row in enumerate(block[:first]) if place != header]:
            self.notes.append(
                f"{listed(others)}, above the data and not its header, {'is' if len(others) == 1 else 'are'} left out."
            )
        if header is not None and self._delimiter != WORKBOOK:
            width = len(block[header].cells)
            if row := next((row for row in self.body if len(row.cells) > width and filled(row)[-1] >= width), None):
                raise DataError(
                    f"Line {row.line} has {len(row.cells)} cells and the header has {width}. "
                    "If its numbers have commas, separate the cells with semicolons."
                )

    def _is_a_remark(self, place: int, members: Container[str]) -> bool:
        cell = self.body[-1].cells[place]
        if not isinstance(cell, str) or is_value(cell) or cell in members or cell in GAPS:
            return False
        return bool(_REMARK.fullmatch(cell)) or (self.kinds[place] != "labels" and len(filled(self.body[0])) > 1)

    def _check_for_a_header_of_years(self) -> None:
        top, *rest = self.body[:_SAMPLE]
        places = [place for place, cell in enumerate(top.cells) if is_number(cell)]
        if not (self.has_header and places and rest and are_years([top.cells[place] for place in places])):
            return
        if any(are_years([row.cells[place]]) for row in rest for place in places if place < len(row.cells)):
            return
        labels = [
            text_of(top.cells[place]) for place, kind in enumerate(self.kinds[: len(top.cells)]) if kind == "labels"
        ]
        if (labels or len(filled(top)) < len(filled(rest[0]))) and all(each.lower() in ("", "year") for each in labels):
            for place in places:
                if self.headings.count(self.headings[place]) > 1 or not self.headings[place]:
                    self.headings = [
                        f"{each} {text_of(top.cells[at])}".strip() if at in places else each
                        for at, each in enumerate(self.headings)
                    ]
            self.leave_out([0], "has years, and is taken as a part of the header.")
        elif len(places) > 1:
            raise DataError(f"Line {top.line} has only years, and may be a second header. Keep one line of names.")

    def _leave_out_totals(self, members: Container[str]) -> None:
        numeric = [place for place, kind in enumerate(self.kinds) if kind == "numbers"]
        labels = [self.labels(place) for place, kind in enumerate(self.kinds) if kind in ("labels", "dates")]
        for place in [place for place, kind in enumerate(self.kinds) if kind != "empty"][:1]:
            if self.kinds[place] == "numbers" and any(
                type(cell) is str and cell[:1].isalpha() for cell in self._columns[place]
            ):
                labels.append(
                    [cell if type(cell) is str and cell[:1].isalpha() else "·" for cell in self._columns[place]]
                )
        numbers = np.array([self._roughly(place) for place in numeric]).reshape(len(numeric), len(self.body)).T
        self.leave_out(
            totals_in(self.lines, labels, numbers, members, self.notes), "sums up others, and is left out as a total."
        )

    def _roughly(self, place: int) -> list[float]:
        """Returns its numbers by the likeliest sign, with NaN for any other cell."""
        column = self._columns[place]
        if all(type(cell) is float for cell in column) or are_plain(self.labels(place)):
            return list(map(float, column))  # type: ignore[arg-type]
        readings = [
            [_or_nan(cell, sign) for cell in column]
            for sign in ([self._decimal] if self._decimal else ["point", "comma"])
        ]
        return min(readings, key=lambda each: np.isnan(each).sum())

    def _check_the_last_rows(self, members: Container[str]) -> None:
        """A name and a number under an empty line may be a constant, though it fits the columns."""
        kinds, lines = [kind for kind in self.kinds if kind != "empty"], self.lines
        blank = {row.line for row in self.sheet.rows if not row.cells and lines[0] < row.line < lines[-1]}
        gaps = [place for place, line in enumerate(lines) if line - 1 in blank]
        if blank and kinds == ["numbers"]:
            self.notes.append(f"{listed(blank)}: a gap, so the row is left out.")
        if kinds == ["labels", "numbers"] and len(gaps) == 1 and len(lines) - gaps[0] <= min(2, gaps[0]):
            label = self.labels(self.kinds.index("labels"))[gaps[0]]
            if label not in members:
                raise DataError(
                    f"Line {lines[gaps[0]]}, {quoted(label)}, stands under an empty line, and may not belong to the "
                    "table. Remove the empty line, or the row."
                )
        if (
            kinds[:1] == ["numbers"]
            and not is_value(cell := self.body[-1].cells[filled(self.body[-1])[0]])
            and cell not in GAPS
        ):
            self.notes.append(f"Line {lines[-1]} begins with the text {quoted(cell)}, and is read as data.")

    def labels(self, place: int) -> list[str]:
        return [cell if type(cell) is str else text_of(cell) for cell in self._columns[place]]

    def gaps(self, place: int, is_of_labels: bool) -> list[int]:
        return [
            row for row, cell in enumerate(self._columns[place]) if cell == "" or (not is_of_labels and cell in GAPS)
        ]

    def note_merged(self, places: Iterable[int]) -> None:
        for place in places if self.sheet.merged else ():
            if lines := [line for line in self.lines if (line, place) in self.sheet.merged]:
                self.notes.append(f"{listed(lines)} of {self._name(place)} got the value of the merged cell above.")

    def note_labels_alike(self, place: int) -> None:
        seen: dict[str, str] = {}
        for label in dict.fromkeys(self.labels(place)):
            plain = " ".join(unicodedata.normalize("NFKC", label).casefold().strip(".,;:*\0").split())
            if (other := seen.setdefault(plain, label)) != label:
                self.notes.append(f"{quoted(other)} and {quoted(label)} in {self._name(place)} count as two labels.")

    def _name(self, place: int) -> str:
        return f"column {quoted(self.headings[place]) if self.headings[place] else place + 1}"

    def _texts(self, place: int) -> Texts:
        return [
            (row.line, cell)
            for row, cell in zip(self.body, self._columns[place], strict=True)
            if type(cell) is str and cell not in GAPS
        ]

    def numbers(self, places: Sequence[int], mixes_units: bool = False) -> list[list[float | None]]:
        """Returns these columns, with None for a gap."""
        texts = {place: self._texts(place) for place in places}
        if self._delimiter == WORKBOOK and not self._decimal:
            for line, cell in (
                each for column in texts.values() for each in column if "," in each[1] and is_number(each[1])
            ):
                raise DataError(f"Line {line} has {quoted(cell)} as text. Make it a number in the workbook.")
        others = [place for place, kind in enumerate(self.kinds) if kind == "numbers" and place not in texts]
        sign = self._decimal or decimal_sign(texts.values(), lambda: map(self._texts, others), self._delimiter or ",")
        return [self._numbers(place, texts[place], sign, mixes_units) for place in places]

    def _numbers(self, place: int, texts: Texts, sign: str, mixes_units: bool) -> list[float | None]:
        column, units = self._columns[place], dict[str, int]()
        for row in (row for row, cell in zip(self.body, column, strict=True) if not isinstance(cell, str | float)):
            raise DataError(f"Line {row.line}, {self._name(place)} has a date among numbers. Correct it.")
        if sign == "point" and are_plain([cell for _, cell in texts]):
            return [None if cell in GAPS else float(cell) for cell in column]  # type: ignore[arg-type]
        read: dict[Cell, float | None] = dict.fromkeys(GAPS)
        for line, cell in texts:
            try:
                read[cell], unit = (_TRUTH[cell], "") if cell in _TRUTH else amount(cell, sign)
            except ValueError as error:
                raise DataError(f"Line {line}, {self._name(place)} has {_fault(cell, error)}") from None
            units.setdefault(unit if read[cell] else next(iter(units), unit), line)
        if not mixes_units and (len(units.keys() - {""}) > 1 or units.keys() == {"", "%"}):
            raise DataError(f"{listed(units.values())} of {self._name(place)} have different units. Use one.")
        for unit in units.keys() - {""}:
            self.notes.append(
                f"In {self._name(place)}, " + ("5% is read as 0.05." if unit == "%" else f"{unit} is left out.")
            )
        return [read[cell] if isinstance(cell, str) else cell for cell in column]  # type: ignore[misc]

    def moments(self, place: int) -> list[datetime | None]:
        for line, cell in zip(self.lines, self._columns[place], strict=True):
            if not (is_date(cell) or cell in GAPS or (isinstance(cell, str) and is_number(cell))):
                raise DataError(f"Line {line}, {self._name(place)} has {quoted(cell)} among dates. Correct it.")
        try:
            found = iter(moments([cell for cell in self._columns[place] if cell not in GAPS]))
        except DataError as error:
            raise DataError(f"The {self._name(place)} {error}") from None
        return [None if cell in GAPS else next(found) for cell in self._columns[place]]


def _kind(column: Sequence[Cell]) -> Kind:
    """One number makes it a column of numbers, so that a slip in another cell is found, unless most are dates."""
    cells = [cell for cell in column if cell not in GAPS]
    if not cells:
        return "labels" if any(column) else "empty"
    sample = cells[:_SAMPLE]
    if 2 * sum(map(is_date, sample)) > len(sample) or are_months(sample):
        return "dates"
    is_truth, has_units = (
        all(cell in _TRUTH for cell in sample),
        all(_WITH_A_UNIT.fullmatch(text_of(cell)) for cell in sample),
    )
    return "numbers" if is_truth or has_units or any(map(is_number, sample)) else "labels"


def _or_nan(cell: Cell, sign: str) -> float:
    try:
        return cell if isinstance(cell, float) else amount(text_of(cell), sign)[0]
    except ValueError:
        return np.nan


def _fault(cell: str, error: ValueError) -> str:
    if cell == UNCALCULATED:
        return "a formula that was never calculated. Open the workbook in a spreadsheet and save it, or write values."
    return (
        f"{quoted(cell)}. Leave out the units."
        if _WITH_A_UNIT.fullmatch(cell)
        else f"{error}. Correct it, or remove the row."
    )
