"""One expression of a request, with what is needed to point at a fault in it."""

import re
from dataclasses import dataclass
from functools import lru_cache

from cmo_engine.language.reading.mistakes import PER_CENT
from cmo_engine.language.reading.parser import parse
from cmo_engine.language.reading.syntax import ExpressionError, Node
from cmo_engine.language.reading.templates import LONG_TEXT, condense, is_suitable
from cmo_engine.language.reading.tokens import column_of, tokenize
from cmo_engine.spec.faults import Fault

# Where the spaces tell: 10% budget, 10%-0.02 and 10 % - 0.02, but not 7 % -3.
_PER_CENT = re.compile(r"(?<![\w.])[\d.]+(?:%(?=[\s+−-])|\s+%(?=[+−-]|\s+[+−-]\s))(?=[^'\"]*$)")


@dataclass(slots=True)
class Source:
    pointer: str
    text: str
    tree: Node
    length: int  # in tokens
    sums: list[str] | None = None  # what the placeholders of a condensed text stand for


def _parsed(text: str, depth_limit: int) -> tuple[Node, int]:
    tokens = tokenize(text)
    if "%" in text and (match := _PER_CENT.search(text)):
        raise ExpressionError(PER_CENT, len(tokenize(text[: match.end()])) - 2)
    return parse(tokens, depth_limit), len(tokens)


_remembered = lru_cache(256)(_parsed)  # the jobs of a batch share their text; so a tree is never changed


def read_source(
    pointer: str, text: str, depth_limit: int, faults: list[Fault], condenses: bool = False
) -> Source | None:
    """The parsed text; or None, with its fault added to `faults`."""
    try:
        sums = None
        if condenses and len(text) >= LONG_TEXT and is_suitable(text):
            text, sums = condense(text)
        tree, length = (_remembered if len(text) < LONG_TEXT else _parsed)(text, depth_limit)
        return Source(pointer, text, tree, length, sums)
    except ExpressionError as error:
        faults.append(locate(error, pointer, text))
        return None


def locate(error: ExpressionError, pointer: str, text: str) -> Fault:
    position = error.at
    if isinstance(position, str):
        tokens = tokenize(text)
        position = tokens.index(position) if position in tokens else None
    return Fault(pointer=pointer, message=error.message, column=column_of(text, position or 0))
