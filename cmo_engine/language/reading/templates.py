"""Cutting long generated text into terms, and grouping those that differ only in their variables and numbers.

Such a group is a template, which is parsed once and expanded like a family. The text is scanned as an array of bytes,
so a term costs no Python of its own. This short cut reports no faults: if anything is amiss, the problem is read again
the plain way.
"""

import re
from collections.abc import Callable
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, Mask, where_true
from cmo_engine.language.reading.syntax import ExpressionError

LONG_TEXT = 1000  # characters
PLACEHOLDER = "ǂ"  # a letter, which the ASCII text around it cannot hold
# What a word stands for. In a template, a byte beyond ASCII takes the place of each of the last three.
TEXT, ARRAY, NUMBER, PARAMETER, VARIABLE = 0, 1, 128, 129, 130
_LONG_SUM, _DEEPEST_SUM = 24, 3  # terms, and brackets around them
_END, _CUT = 0, 131  # of a text, and of a term
# These bind names or choose among their parts, or do not let a sum be cut at its signs.
_UNSUITABLE = re.compile(r"""[%~&|@:'"\0]|(?i:sum|product|piecewise|where|axis|norm)\s*[(=]|,\s*\(\s*\w+\s*,""")
_SIGNS_OF_IT = (*"%~&|@:'\",\0", "sum", "product", "piecewise", "where", "axis", "norm")
_MARKS = re.compile(f"[{chr(NUMBER)}-{chr(VARIABLE)}]")
Meanings = Callable[[list[str]], list[tuple[int, float]]]  # by word: what it stands for, and its number or its node


def _among(characters: str) -> Callable[[Any], Mask]:
    table = bytes(chr(code) in characters for code in range(256))
    return lambda codes: np.frombuffer(codes.tobytes().translate(table), bool)


_DIGITS = "0123456789"
_WORD = _DIGITS + "._" + "".join(chr(code) for code in range(128) if chr(code).isalpha())
_in_a_word, _in_a_number, _ends_an_operand = _among(_WORD), _among(_DIGITS + "."), _among(_WORD + ")]")
_opens, _closes, _is_a_sign, _separates, _is_blank = map(_among, ("([", ")]", "+-", ",=<>!\0", " \t\n\r"))


def is_suitable(text: str) -> bool:
    # Plain searches rule the pattern out in a tenth of its time.
    return text.isascii() and not (any(map(text.lower().__contains__, _SIGNS_OF_IT)) and _UNSUITABLE.search(text))


class _Tokens:
    """A token is a word, such as x12 or 1e-3, or one other character. `firsts` has the first character of each."""

    def __init__(self, text: str) -> None:
        codes = self.codes = np.frombuffer(f"\0{text}\0".encode(), np.uint8)
        in_a_word = self.in_a_word = _in_a_word(codes).copy()
        if len(signs := where_true(_is_a_sign(codes[1:]) & (codes[:-1] | 32 == ord("e"))) + 1):
            starts = where_true(in_a_word[1:] & ~in_a_word[:-1]) + 1
            in_a_word[signs] = _in_a_number(codes[starts[starts.searchsorted(signs) - 1]])
        begins = ~_is_blank(codes)
        begins[1:] &= ~(in_a_word[1:] & in_a_word[:-1])
        self.places = where_true(begins)
        firsts = self.firsts = codes[self.places]
        self.depths = (_opens(firsts).view(np.int8) - _closes(firsts).view(np.int8)).cumsum(dtype=np.int32)
        self.is_between_terms = _is_a_sign(firsts) & np.roll(_ends_an_operand(firsts), 1)


def _shaped(tokens: _Tokens, meanings: Meanings) -> tuple[Any, Indices, Any, Floats]:
    """Returns the bytes with a mark and zeros for each variable or number; and the words' tokens, kinds and values."""
    codes, firsts, in_a_word = tokens.codes, tokens.firsts, tokens.in_a_word
    words = where_true(_in_a_word(firsts))
    starts, lengths = tokens.places[words], where_true(in_a_word[:-1] & ~in_a_word[1:]) + 1 - tokens.places[words]
    # Not a function, an array with its index, or a factor as in 2(x + 1). A small exponent stays too.
    is_free = ~(_opens(firsts[words + 1]) | _in_a_word(firsts[words + 1]))
    is_raised = (firsts[words - 1] == ord("^")) | ((firsts[words - 1] == ord("*")) & (firsts[words - 2] == ord("*")))
    is_free &= ~(is_raised & (lengths == 1) & _in_a_number(firsts[words]))
    is_taken = np.zeros(len(codes), bool)
    is_taken[in_a_word] = is_free.repeat(lengths)
    spelt = ((codes - 32) * is_taken + 32).tobytes().decode().split()
    numbers = dict(zip(dict.fromkeys(spelt), count()))
    table = np.array(meanings(list(numbers))).reshape(-1, 2)[list(map(numbers.__getitem__, spelt))]
    kinds, values = table[:, 0].astype(np.uint8), table[:, 1]
    is_free[is_free] = is_column = kinds >= NUMBER
    if (_is_a_sign(codes[in_a_word]) & ~is_free.repeat(lengths)).any():
        raise ExpressionError("A sign may or may not be an exponent's.")
    words = words[is_taken[starts]]
    is_taken[in_a_word] = is_free.repeat(lengths)
    shaped = codes * ~is_taken
    shaped[starts[is_free]] = kinds[is_column]
    return shaped, words, kinds, values


class Template(NamedTuple):
    text: str  # with a numbered placeholder for each column
    terms: Indices
    columns: list[tuple[int, Floats]]  # what each stands for, and its value in each term


class Terms:
    """The terms of some sums, or of relations between sums. Each has its `owner` among the texts, a side and a sign."""

    def __init__(self, texts: list[str], meanings: Meanings) -> None:
        self._text = f"\0{chr(_END).join(texts)}\0"
        tokens = _Tokens(self._text[1:-1])
        firsts, places, is_end = tokens.firsts, tokens.places, tokens.firsts == _END
        if tokens.depths[is_end].any():
            raise ExpressionError("A bracket is not closed.")
        is_separator = _separates(firsts) & (tokens.depths == 0)
        cuts = where_true(is_separator | (tokens.is_between_terms & (tokens.depths == 0)))
        # The second character of <= ends an empty term, which is dropped.
        self._edges, marks = places[cuts], firsts[cuts]
        is_second = (
            (marks[1:] == ord("=")) & (np.diff(self._edges) == 1) & _separates(marks[:-1]) & (marks[:-1] != _END)
        )
        ends, passed = where_true(marks == _END), np.append(False, is_second)
        self.owners = (marks[:-1] == _END).cumsum() - 1
        separators = (_separates(marks) & ~passed).cumsum()
        self.sides = separators[:-1] - separators[ends[self.owners]]
        self.signs, self.is_present = np.where(marks[:-1] == ord("-"), -1.0, 1.0), ~is_second
        self.relations = marks[_separates(marks)].tobytes().decode().split(chr(_END))[1:-1]  # by text, such as "<=<="
        shaped, words, kinds, values = _shaped(tokens, meanings)
        shaped[self._edges] = _CUT
        self._shapes = shaped[shaped != _END].tobytes().decode("latin-1").split(chr(_CUT))[1:-1]
        is_column = kinds >= NUMBER
        self.has_arrays = np.zeros(len(texts), bool)
        self.has_arrays[self.owners[cuts.searchsorted(words[kinds == ARRAY]) - 1]] = True
        self._kinds, self._values = kinds[is_column], values[is_column]
        self._first_columns = words[is_column].searchsorted(cuts)

    def text_of(self, term: int) -> str:
        return self._text[self._edges[term] + 1 : self._edges[term + 1]]

    def templates(self, is_wanted: Mask) -> list[Template]:
        """`is_wanted` is by term."""
        numbers: dict[str, int] = {}
        by_shape = {shape: numbers.setdefault(shape.strip(), len(numbers)) for shape in dict.fromkeys(self._shapes)}
        groups = np.fromiter(map(by_shape.__getitem__, self._shapes), np.intp, len(self._shapes))
        terms = where_true(is_wanted & self.is_present)
        terms = terms[groups[terms].argsort(kind="stable")]
        shapes, found = list(numbers), []
        for own in np.split(terms, where_true(np.diff(groups[terms])) + 1) if len(terms) else ():
            first, *parts = _MARKS.split(shapes[groups[own[0]]])
            text = first + "".join(f"{PLACEHOLDER}{place}{part}" for place, part in enumerate(parts))
            places = self._first_columns[own] + np.arange(len(parts))[:, None]
            found.append(Template(text, own, list(zip(self._kinds[places[:, 0]], self._values[places], strict=True))))
        return found


def condense(text: str) -> tuple[str, list[str]]:
    """Returns the text with a numbered placeholder for each long sum at the outermost depth that has any; and those."""
    tokens = _Tokens(text)
    depths = tokens.depths - _opens(tokens.firsts)
    for depth in range(_DEEPEST_SUM + 1):
        signs = where_true(tokens.is_between_terms & (depths == depth))
        fences = where_true((depths < depth) | ((depths == depth) & _separates(tokens.firsts)))
        stretches, counts = np.unique(fences.searchsorted(signs), return_counts=True)
        if len(long := stretches[counts >= _LONG_SUM]):
            edges = [0, *np.column_stack([tokens.places[fences[long - 1]], tokens.places[fences[long]] - 1]).flat, None]
            pieces = [text[first:end] for first, end in pairwise(edges)]
            sums, pieces[1::2] = pieces[1::2], [f" {PLACEHOLDER}{place} " for place in range(len(long))]
            return "".join(pieces), sums
    return text, []
