"""Rows that add up others: totals and subtotals, known by their labels and by their sums."""

import re
from collections.abc import Container, Sequence

import numpy as np
from numpy.typing import NDArray

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import Cell, DataError

Floats = NDArray[np.float64]
_WORDS = (
    "(?:grand[ -]?|sub-?|sous-)?tota(?:ls?|al|le|ux|lt)|(?:gesamt|zwischen)?summe|(?:ins)?gesamt(?:ergebnis)?|sum|suma|"
    "somme|somma|summa|razem|итого|合計|合计|σ|∑|mean|average|avg|mittelwert|durchschnitt|moyenne|overall"
)
_ALONE, _WITHIN = (re.compile(each, re.IGNORECASE) for each in (rf"(?:{_WORDS}):?", rf"(?<!\w)(?:{_WORDS})(?!\w)"))


def names_a_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _WITHIN.search(cell) is not None


def totals_in(
    lines: Sequence[int], labels: Sequence[Sequence[str]], numbers: Floats, members: Container[str], notes: list[str]
) -> list[int]:
    """Returns the places of the rows to leave out. `labels` are the columns of text, and `numbers` has the others.

    A label among the `members` of a declared set is always data.
    """
    named = {label for column in labels for label in set(column) if label not in members and names_a_total(label)}
    suspects = {place for column in labels for place, label in enumerate(column) if label in named or not label}
    is_data, found = np.ones(len(lines), bool), list[int]()
    for place in sorted(suspects | {len(lines) - 1}):
        own = [column[place] for column in labels]
        label, row = next((each for each in own if each in named), ""), numbers[place]
        if not label and (any(each in members for each in own) or (place < len(lines) - 1 and any(own))):
            continue
        groups = [numbers[found[-1] + 1 if found else 0 : place]]
        if found and (place == len(lines) - 1 or not len(groups[0])):  # a grand total
            groups.append(numbers[:place][is_data[:place]])
        if _adds_up(row, groups, bool(label)) and (label or _is_no_accident(own, row, groups[-1])):
            found.append(place)
            is_data[place] = False
        elif _ALONE.fullmatch(label):
            raise DataError(f"Line {lines[place]} looks like a total, but is not that of the rows above. Remove it.")
        elif label:
            notes.append(f"Line {lines[place]}, {quoted(label)}, is read as data: it is no total of the rows above.")
        elif len(groups[-1]) > 2 and _adds_up(row, groups[-1:], False):
            notes.append(
                f"Line {lines[place]} is the sum of those above, and is read as data. If it is a total, remove it."
            )
    return found


def _adds_up(row: Floats, groups: list[Floats], is_named: bool) -> bool:
    """A named total may be rounded, may be a mean, and need not be one in every column."""
    is_given = ~np.isnan(row)
    for rows in groups:
        if len(rows) >= 2 - is_named and is_given.any():
            totals, sizes = np.nansum(rows, axis=0), np.nansum(np.abs(rows), axis=0)
            allowed = sizes * (5e-3 if is_named else 1e-9)
            is_sum = (np.abs(row - totals) <= allowed) & (sizes > 0)
            is_mean = (np.abs(row * len(rows) - totals) <= allowed) & is_named
            if (is_sum | is_mean).any() if is_named else is_sum[is_given].all():
                return True
    return is_named and not is_given.any()


def _is_no_accident(labels: list[str], row: Floats, above: Floats) -> bool:
    """1, 2, 3, 6 may be data, and so may a column that doubles."""
    if labels and not any(labels):
        return True
    is_doubling = _adds_up(above[-1], [above[:-1]], False)
    is_striking = np.count_nonzero(~np.isnan(row)) > 1 or np.isnan(row).any() or (not labels and (row % 1 != 0).any())
    return bool(is_striking and len(above) > 2 and not is_doubling)
