"""Which columns of a table a request uses, and as what."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from cmo_engine.language.reading.tokens import is_name, tokenize
from cmo_engine.spec.faults import quoted
from service.data.cells import DataError
from service.data.table import Table

_RANGE = re.compile(r",\s*\(\s*(\w+)\s*,\s*(?:(\w+)\s*(?:\)|,[^,()]*[=<>]))?")  # its index, and its set if it has one


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        parts = [entry for key, entry in value.items() if key != "name"] if isinstance(value, dict) else value
        for part in parts:
            yield from _texts(part)


def _table_in(owner: Any, key: str) -> dict[str, Any]:
    found = owner.get(key) if isinstance(owner, dict) else None
    return found if isinstance(found, dict) else {}


def _uses(request: dict[str, Any]) -> tuple[list[str], set[str], set[str]]:
    """The names that it mentions; those among them that stand where a set does; and those that cannot be data."""
    problem = request["problem"]
    parts = [problem.get(key) for key in ("minimize", "maximize", "constraints")]
    tables = [_table_in(problem, "definitions"), _table_in(problem, "variables"), _table_in(request, "outputs")]
    texts = list(_texts([*parts, *(list(table.values()) for table in tables), request.get("sensitivities")]))
    names = {
        token: None for text in texts for token, after in pairwise(tokenize(text)) if is_name(token) and after != "("
    }
    ranges = [found for text in texts for found in _RANGE.findall(text)]
    constraints = problem.get("constraints")
    ranges += [
        pair
        for each in (constraints if isinstance(constraints, list) else ())
        for pair in _table_in(each, "for").items()
    ]
    shapes = _texts([settings.get("shape") for settings in tables[1].values() if isinstance(settings, dict)])
    sets = {*shapes, *(over for _, over in ranges if isinstance(over, str))} - _table_in(problem, "parameters").keys()
    taken = {index for index, _ in ranges} | {word for key in tables[0] for word in re.findall(r"\w+", key)}
    return list(names), sets, taken | set(filter(is_name, _texts(list(problem.get("variables") or ()))))


def _matched(table: Table, names: list[str], taken: set[str]) -> dict[str, int]:
    """By name, its column: the one with that heading, or else the only one that differs from it by case alone."""
    found: dict[str, int] = {}
    for name in names:
        places = [place for place, heading in enumerate(table.names) if heading == name]
        if not places and name not in taken and sum(other.casefold() == name.casefold() for other in names) == 1:
            places = [place for place, heading in enumerate(table.names) if heading.casefold() == name.casefold()]
        if len(places) > 1:
            raise DataError(f"Two columns are called {quoted(name)}. Rename one.")
        if places and name not in taken:
            found[name] = places[0]
    return found


def bind(request: dict[str, Any], table: Table) -> dict[str, list[float]]:
    """Add the columns that the request uses to its problem. Returns those that are lists of numbers."""
    problem, (names, set_names, taken) = request["problem"], _uses(request)
    places = _matched(table, names, taken)
    for name, place in places.items():
        if name != table.headings[place]:
            table.notes.append(f"The column {quoted(table.headings[place])} is read as {name}.")
    if not places:
        table.notes.append(
            f"The problem uses none of the columns, which are {', '.join(filter(None, table.names[:30]))}."
        )
    columns = table.columns(places, as_labels=set_names)
    count = len(next(iter(columns.values()), table.body))
    keys = {name: columns.pop(name) for name in list(columns) if name in set_names}
    sets = {name: list(dict.fromkeys(labels)) for name, labels in keys.items()}
    numbers = {name: values for name, values in columns.items() if isinstance(values[0], float)}
    sets |= {
        f"{name}_labels": list(dict.fromkeys(columns[name]))
        for name in columns.keys() - numbers.keys()
        if not (sets or problem.get("sets"))
    }
    if sets:
        problem["sets"] = _table_in(problem, "sets") | sets
    is_keyed = bool(keys) and len(set(zip(*keys.values(), strict=True))) == count
    problem["parameters"] |= {
        name: _keyed(list(keys.values()), values) if is_keyed else values for name, values in columns.items()
    }
    if "rows" not in places and "rows" not in taken:
        problem["parameters"]["rows"] = count
    return {} if is_keyed else numbers


def _keyed(keys: list[list[str]], values: list[Any]) -> dict[str, Any]:
    nested: dict[str, Any] = {}
    for *outer, last, value in zip(*keys, values, strict=True):
        inner = nested
        for label in outer:
            inner = inner.setdefault(label, {})
        inner[last] = value
    return nested
