"""Whether a table's numbers have a decimal point or a decimal comma. 1.250 and 1,250 read both ways."""

from collections.abc import Callable, Iterable

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import DataError, amount, signs_of

Texts = list[tuple[int, str]]  # the cells of a column, each with its line


def decimal_sign(used: Iterable[Texts], others: Callable[[], Iterable[Texts]], delimiter: str) -> str:
    """It is settled by the cells that read one way only. `others` has the columns of numbers that are not used."""
    evidence: dict[str, tuple[int, str]] = {}
    doubts = [doubt for column in used if (doubt := _gather(column, evidence, delimiter))]
    if len(evidence) == 2:
        (line, cell), (other_line, other) = evidence["point"], evidence["comma"]
        raise DataError(
            f"Line {line} has {quoted(cell)} and line {other_line} has {quoted(other)}. Use one decimal sign."
        )
    if evidence or not doubts:
        return next(iter(evidence), "point")
    for column in others():
        _gather(column, evidence, delimiter)
    # They may hold versions or codes. So they can confirm a decimal sign, but not make a number 1000 times as large.
    (line, cell), sign = doubts[0], "comma" if "," in doubts[0][1] else "point"
    if list(evidence) == [sign] or (list(evidence) == ["point"] and delimiter == ","):
        return next(iter(evidence))
    raise DataError(
        f"Line {line} has {quoted(cell)}, which may have decimals or thousands. "
        "Say which with --decimal point or --decimal comma."
    )


def _gather(column: Texts, evidence: dict[str, tuple[int, str]], delimiter: str) -> tuple[int, str] | None:
    """Adds to the evidence. Returns a cell that may be misread without any."""
    both, wholes, has_commas = [], [], any("," in cell for _, cell in column)
    for line, cell in column:
        if len(signs := signs_of(cell)) == 1:
            evidence.setdefault(signs[0], (line, cell))
            if not has_commas:
                return None  # the rest can only agree
        elif signs and ("," in cell or "." in cell):
            both.append((line, cell))
        elif signs:
            wholes.append(abs(amount(cell, "point")[0]))
    # A program that writes 1.400 for 1.4 would write 950.000 too.
    are_thousands = delimiter != "," and wholes and (max(wholes) >= 100 or any(cell[-1] == "0" for _, cell in both))
    return next((each for each in both if "," in each[1] or delimiter == ";" or are_thousands), None)
