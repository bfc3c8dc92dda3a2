"""Finding the tables on a sheet: where each begins and ends, and which line is its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise

from cmo_engine.tables.cells import GAPS, Cell, Row, is_number, text_of
from cmo_engine.tables.dates import is_date
from cmo_engine.tables.totals import names_a_total

_SAMPLE = 200  # rows that show what a table is like
_YEAR = re.compile(r"(19|20)\d\d")
IsWanted = Callable[[Cell], bool]  # whether the problem uses this as a name


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def filled(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row.cells) if cell != ""]


def _values_in(row: Row) -> int:
    return sum(map(is_value, row.cells))


def blocks_of(rows: list[Row], is_wanted: IsWanted) -> Iterator[list[Row]]:
    """An empty line ends a block unless what follows fits its columns. So does an empty column, between blocks of
    different heights."""
    block: list[Row] = []
    for is_filled, group in groupby(rows, lambda row: bool(row.cells)):
        if is_filled and (run := list(group)):
            if block and not _continues(block, run, is_wanted):
                yield from _side_by_side(block)
                block = []
            block += run
    yield from _side_by_side(block) if block else ()


def _continues(block: list[Row], run: list[Row], is_wanted: IsWanted) -> bool:
    sample, first = [row for row in block[-_SAMPLE:] if _values_in(row)], run[0]
    if not sample:  # titles and a header, unless it is a table of labels
        return not (any(any(map(is_wanted, row.cells)) for row in block[:-1]) and not _values_in(first))
    if first.cells in (row.cells for row in block[:_SAMPLE]) or any(map(names_a_total, first.cells)):
        return True
    numeric = {place for place, cell in enumerate(sample[-1].cells) if is_value(cell)}
    spanned, own = {place for row in block[:_SAMPLE] for place in filled(row)}, filled(first)
    has_text_for_numbers = any(
        not is_value(first.cells[place]) and first.cells[place] not in GAPS for place in numeric.intersection(own)
    )
    is_a_footer = len(own) <= 2 < min(len(filled(row)) for row in sample) and not is_value(first.cells[own[0]])
    is_a_constant = (
        len(own) == 2 and is_wanted(first.cells[own[0]]) and not is_wanted(sample[-1].cells[filled(sample[-1])[0]])
    )
    return (
        bool(_values_in(first)) and spanned >= set(own) and not (has_text_for_numbers or is_a_footer or is_a_constant)
    )


def _side_by_side(block: list[Row]) -> Iterator[list[Row]]:
    width, sample = max(len(row.cells) for row in block), {place for row in block[:_SAMPLE] for place in filled(row)}
    spans = [list(places) for is_used, places in groupby(range(width), sample.__contains__) if is_used]
    parts = [block]
    if len(spans) > 1:
        cuts = [0, *(span[0] for span in spans[1:]), width]
        parts = [[Row(line, [""] * first + cells[first:end]) for line, cells in block] for first, end in pairwise(cuts)]
        parts = [[row for row in part if filled(row)] for part in parts]
    yield from (
        parts
        if len({(part[0].line, part[-1].line) for part in parts}) > 1 and all(len(part) > 1 for part in parts)
        else [block]
    )


def header_of(block: list[Row], is_wanted: IsWanted) -> tuple[int | None, int]:
    """Returns the places of the header, if there is one, and of the first row of data."""
    counts = [_values_in(row) for row in block[:_SAMPLE]]
    if not any(counts):
        header = next((place for place, row in enumerate(block[:_SAMPLE]) if any(map(is_wanted, row.cells))), None)
        return header, len(block) if header is None else header + 1
    first = counts.index(Counter(filter(None, counts)).most_common(1)[0][0])
    while first and (counts[first - 1] or _both_name_scalars(block[first - 1], block[first], is_wanted)):
        first -= 1  # an incomplete first row is still a row
    width = max(len(filled(row)) for row in block[first:_SAMPLE])
    named = [
        place
        for place in range(first)
        if any(map(is_wanted, block[place].cells)) and len(filled(block[place])) >= min(width, 2)
    ]
    above = [place for place in range(first) if len(filled(block[place])) >= min(width, 2)]
    if named or above:
        header = max(named, key=lambda place: (sum(map(is_wanted, block[place].cells)), place)) if named else above[-1]
        # Under it, a row with a label is data, even if its values are faulty. One without has units.
        labels = {place for place in filled(block[first]) if not is_value(block[first].cells[place])}
        below = range(header + 1, first)
        own = [place for place in below if (labels.intersection(filled(block[place])) if labels else place > above[-1])]
        return header, min(own, default=first)
    if _has_numbers_for_headings(block[first:_SAMPLE], is_wanted):
        return first, first + 1
    # One heading: that of a column beside unnamed labels, or of one whose numbers a decimal comma has split.
    is_headed = (
        first
        and (block[first - 1].cells[0] == "" or is_number(block[first].cells[0]))
        and any(map(is_wanted, block[first - 1].cells))
    )
    return first - 1 if is_headed else None, first


def _both_name_scalars(row: Row, below: Row, is_wanted: IsWanted) -> bool:
    return len(filled(row)) > 1 and any(
        is_wanted(a) and is_wanted(b) for a, b in zip(row.cells, below.cells, strict=False)
    )


def _has_numbers_for_headings(rows: list[Row], is_wanted: IsWanted) -> bool:
    """As years, dates or the numbers of a matrix's columns are."""
    if len(rows) < 2:
        return False
    top, below = rows[0], rows[1]
    corner, values = filled(below)[0], [cell for cell in top.cells if is_value(cell)]
    if corner >= len(top.cells) or is_value(top.cells[corner]) or len(set(values)) < len(values):
        return False
    is_over_numbers = any(
        not is_value(cell) and cell not in GAPS and is_number(under)
        for cell, under in zip(top.cells, below.cells, strict=False)
    )
    texts = list(map(text_of, values))
    are_counted = len(texts) > 1 and texts in ([str(each + start) for each in range(len(texts))] for start in (0, 1))
    are_dates = are_years(values) or all(map(is_date, values))
    return (
        top.cells[corner] == ""
        or is_over_numbers
        or are_counted
        or (are_dates and (len(values) > 1 or not is_wanted(top.cells[corner])))
    )


def are_years(cells: list[Cell]) -> bool:
    return all(_YEAR.fullmatch(text_of(cell)) for cell in cells)
