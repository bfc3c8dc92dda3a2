"""A short cut through long generated text: pieces that differ only in names and numbers are parsed once.

Such a piece becomes a template with a column of names or numbers for each place where its members differ, and is
then expanded like a family. The short cut reports no faults of its own: if anything is amiss, the whole problem is
read again the plain way.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from cmo_engine.language.reading.parser import parse
from cmo_engine.language.reading.syntax import Node
from cmo_engine.language.reading.tokens import tokenize

FEWEST_MEMBERS = 8  # below this, NumPy's overhead outweighs the saving
LONG_TEXT = 1000  # characters
_LONG_SUM = 24  # terms
_DEEPEST_SUM = 3
_PLACEHOLDER = "ǂ"  # a letter, which the ASCII text around it cannot hold
# A name or a number that stands alone: not a function, an array, or part of a product such as 2x.
_ATOM = re.compile(r"(?<![\w.])([A-Za-z_]\w*+|(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+)(?!\s*+[\w.(\[])", re.ASCII)
# These bind names or choose among their parts, or do not let a sum be cut at its signs.
_UNSUITABLE = re.compile(r"""[%~&|@:'"]|(?i:sum|product|piecewise|where|axis|norm)\s*[(=]|,\s*\(\s*\w+\s*,""")
_SIGNS_OF_IT = (*"%~&|@:'\",", "sum", "product", "piecewise", "where", "axis", "norm")


def _characters(text: str) -> np.ndarray:
    table = np.zeros(256, bool)
    table[list(text.encode())] = True
    return table


_OPENS, _CLOSES, _SIGNS, _SEPARATES = map(_characters, ("([", ")]", "+-", ",=<>!"))
_ENDS_AN_OPERAND = np.array([chr(code).isalnum() or chr(code) in "_.)]" for code in range(256)])
_IN_A_NUMBER, _EXPONENT = _characters("0123456789."), _characters("eE")


@dataclass(eq=False)
class Template:
    tree: Node
    length: int  # in tokens
    members: list[int]  # their places among the texts
    columns: dict[str, Sequence[str]]  # by placeholder, what each member has there


def is_suitable(text: str) -> bool:
    # Plain searches rule the pattern out in a tenth of its time.
    return text.isascii() and not (any(map(text.lower().__contains__, _SIGNS_OF_IT)) and _UNSUITABLE.search(text))


def find_templates(texts: dict[int, str], depth_limit: int) -> list[Template]:
    groups: defaultdict[tuple[object, ...], tuple[list[int], list[list[str]]]] = defaultdict(lambda: ([], []))
    for place, text in texts.items():
        parts = _ATOM.split(text)
        atoms = parts[1::2]
        members, rows = groups[(*parts[::2], *map(str.isidentifier, atoms))]
        members.append(place)
        rows.append(atoms)
    templates = []
    for shape, (members, rows) in groups.items():
        if len(members) >= FEWEST_MEMBERS:
            parse(tokenize(texts[members[0]]), depth_limit)  # a name may stand where a number may not
            placeholders: dict[Sequence[str], str] = {}
            atoms = [
                column[0]
                if column.count(column[0]) == len(column)
                else placeholders.setdefault(column, f"{_PLACEHOLDER}{len(placeholders)}")
                for column in zip(*rows, strict=True)
            ]
            tokens = tokenize("".join(map(str, chain.from_iterable(zip(shape, [*atoms, ""], strict=False)))))
            columns = {name: column for column, name in placeholders.items()}
            templates.append(Template(parse(tokens, depth_limit), len(tokens), members, columns))
    return templates


def condense(text: str, depth_limit: int) -> tuple[str, dict[str, list[Template]]]:
    """The text with the like terms of each long sum replaced by one placeholder, and the templates that it adds up."""
    pieces: list[str] = []
    sums: dict[str, list[Template]] = {}
    done = 0
    for cuts in _long_sums(text):
        terms = dict(enumerate(text[first:end] for first, end in pairwise(cuts)))  # with their signs
        if templates := find_templates(terms, depth_limit):
            for template in templates:
                for member in template.members:
                    del terms[member]
            name = f"{_PLACEHOLDER}{len(sums)}"
            sums[name] = templates
            pieces += [text[done : cuts[0]], f" {name} ", "+" * (0 in terms), *terms.values()]
            done = cuts[-1]
    return "".join([*pieces, text[done:]]), sums


def _long_sums(text: str) -> list[list[int]]:
    """For each long sum at the outermost depth that has any: where it begins, its signs, and where it ends."""
    codes = np.frombuffer(text.encode(), np.uint8)
    places = np.flatnonzero(codes > ord(" "))
    codes = codes[places]
    is_open, is_close = _OPENS[codes], _CLOSES[codes]
    depths = (is_open.view(np.int8) - is_close.view(np.int8)).cumsum(dtype=np.int32) - is_open
    signs = np.flatnonzero(_SIGNS[codes[2:]]) + 2
    is_exponent = _EXPONENT[codes[signs - 1]] & _IN_A_NUMBER[codes[signs - 2]]
    signs = signs[_ENDS_AN_OPERAND[codes[signs - 1]] & ~is_exponent]
    for depth in range(_DEEPEST_SUM + 1):
        own = signs[depths[signs] == depth]
        if len(own) < _LONG_SUM:
            continue
        fences = np.flatnonzero((depths < depth) | ((depths == depth) & _SEPARATES[codes]))
        stretches, firsts, counts = np.unique(fences.searchsorted(own), return_index=True, return_counts=True)
        edges = np.concatenate([[-1], places[fences], [len(text)]])
        is_long = counts >= _LONG_SUM
        if is_long.any():
            return [
                [int(edges[stretch]) + 1, *places[own[first : first + count]].tolist(), int(edges[stretch + 1])]
                for stretch, first, count in zip(stretches[is_long], firsts[is_long], counts[is_long], strict=True)
            ]
    return []
