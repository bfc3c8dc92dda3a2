"""A cell as text, and as the number that it may be."""

import re
import unicodedata

from cmo_engine.spec.faults import quoted

Row = tuple[int, list[str]]  # its line in the file, and its cells
NUMBERS = {
    sign: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for sign, point, group in (("point", ".", ","), ("comma", ",", "."))
}


class DataError(Exception):
    """The message names the cause and the fix."""


def cleaned(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    cell = "".join(" " if char.isspace() else char for char in cell if unicodedata.category(char) != "Cf")
    return unicodedata.normalize("NFC", cell.replace("−", "-").strip())


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())


def decimal_sign(cells: list[tuple[int, str]], delimiter: str) -> str:
    """Settled by the cells that read one way only."""
    evidence: dict[str, tuple[int, str]] = {}
    unclear = None
    for line, cell in cells:
        signs = [sign for sign, pattern in NUMBERS.items() if pattern.fullmatch(cell)]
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


def number_in(cell: str, sign: str, line: int, name: str) -> float:
    if not NUMBERS[sign].fullmatch(cell):
        found = f"{quoted(cell)}, which is not a number with a decimal {sign}" if cell else "an empty cell"
        raise DataError(f"Line {line}, column {quoted(name)} has {found}. Correct it, or remove the row.")
    return float(re.sub("[ '’,]", "", cell) if sign == "point" else re.sub("[ '’.]", "", cell).replace(",", "."))
