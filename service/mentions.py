"""The names that a request's texts mention, found without reading it in full."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from cmo_engine.language.reading.tokens import is_name, tokenize


def texts_in(value: Any) -> Iterator[str]:
    """Yields the strings in this JSON, but for a constraint's `name`."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        is_constraint = isinstance(value, dict) and "expression" in value
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        for key, part in parts:
            if not (is_constraint and key == "name"):
                yield from texts_in(part)


@lru_cache(maxsize=1)  # the jobs of a batch mostly share their text
def _names_in(texts: tuple[str, ...]) -> frozenset[str]:
    return frozenset(filter(is_name, {token for text in texts for token in tokenize(text)}))


def mentioned(request: dict[str, Any]) -> frozenset[str]:
    problem = {key: part for key, part in request["problem"].items() if key != "parameters"}
    return _names_in(tuple(texts_in([problem, request.get("outputs"), request.get("method")])))
