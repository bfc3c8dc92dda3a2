"""What a request's texts say of its data, found without reading it in full: names, sets, and the order of axes."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

from cmo_engine.language.reading.tokens import canonical, is_label, is_name, tokenize

_RANGE = re.compile(r",\s*\(\s*(\w+)\s*,\s*(?:(\w+)\s*(?:\)|,[^,()]*[=<>~]))?")  # its index, and any set
_ENTRY = re.compile(r"(\w+)\s*((?:\[[^\[\]]*\])+)")
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|(\s/\s|,\s|\sin\s)\S+|/[^\s/]+|\s[%$€£])$")


def texts_in(value: Any) -> Iterator[str]:
    """Yields the strings in this JSON, but for a constraint's `name`."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        is_constraint = isinstance(value, dict) and "expression" in value
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            if not (is_constraint and key == "name"):
                yield from texts_in(part)


@lru_cache(maxsize=1)  # the jobs of a batch mostly share their text
def _names_in(texts: tuple[str, ...]) -> frozenset[str]:
    return frozenset(canonical(token) for text in texts for token in set(tokenize(text)) if is_name(token))


def mentioned(request: dict[str, Any]) -> frozenset[str]:
    problem = {key: part for key, part in request["problem"].items() if key != "parameters"}
    return _names_in(tuple(texts_in([problem, request.get("outputs"), request.get("method")])))


def table_in(owner: Any, key: str) -> dict[str, Any]:
    found = owner.get(key) if isinstance(owner, dict) else None
    return found if isinstance(found, dict) else {}


def as_name(heading: str) -> str:
    """Mass (kg) is Mass_kg. Empty where it cannot be a name."""
    name = heading if is_name(heading) else re.sub(r"\W+", "_", heading).strip("_")
    return name if is_name(name) else ""


def less_its_unit(heading: str) -> str:
    return as_name(_UNIT.sub("", heading[:300]))


class Uses:
    def __init__(self, request: dict[str, Any]) -> None:
        problem = request["problem"]
        definitions, variables = table_in(problem, "definitions"), table_in(problem, "variables")
        parts = [problem.get(key) for key in ("minimize", "maximize", "constraints", "domain")]
        tables = [list(each.values()) for each in (definitions, variables, table_in(request, "outputs"))]
        texts = list(texts_in([*parts, *tables, request.get("sensitivities")]))
        pairs = [pair for text in texts for pair in pairwise(tokenize(text))]
        ranges = [found for text in texts for found in _RANGE.findall(text)]
        constraints = problem.get("constraints")
        for each in constraints if isinstance(constraints, list | tuple) else ():
            ranges += table_in(each, "for").items()
        declared = [*definitions, *(variables or texts_in(problem.get("variables")))]
        taken = self.taken = {index for index, _ in ranges} | {
            word for key in declared for word in re.findall(r"\w+", key)
        }
        # Those that may be data, in the order of their first use.
        self.names = list({name: None for name, after in pairs if is_name(name) and after != "(" and name not in taken})
        self.labels = {token[1:-1] for token, _ in pairs if is_label(token)}
        self.shapes = [list(texts_in(each.get("shape"))) for each in variables.values() if isinstance(each, dict)]
        self._sets_of = {
            index: {over for own, over in ranges if own == index and isinstance(over, str)} for index, _ in ranges
        }
        over = {name for each in (*self.shapes, *self._sets_of.values()) for name in each}
        self.sets = [
            name
            for name in self.names
            if name in over and name not in table_in(problem, "parameters") and name != "rows"
        ]
        self._entries: dict[str, list[str]] = {}
        for name, indices in (found for text in texts for found in _ENTRY.findall(text)):
            self._entries.setdefault(name, [each.strip() for each in re.split(r",|\]\[", indices[1:-1])])
        self._by_case: dict[str, list[str]] = {}
        for name in self.names:
            self._by_case.setdefault(canonical(name).casefold(), []).append(name)

    def match(self, heading: str) -> tuple[int, str] | None:
        """Returns how loosely it matches a name, from 0, and that name."""
        for looseness, spelling in ((0, as_name(heading)), (2, less_its_unit(heading))):
            alike = self._by_case.get(canonical(spelling).casefold(), [])
            if spelling in alike or len(alike) == 1:
                return (looseness, spelling) if spelling in alike else (looseness + 1, alike[0])
        return None

    def sets_of_indices(self, name: str) -> list[set[str]]:
        """Returns, for each index that it is first written with, the sets that this runs over."""
        return [self._sets_of.get(index, set()) for index in self._entries.get(name, ())]

    def is_picked_by_label(self, name: str) -> bool:
        indices = self._entries.get(name, ())
        return len(indices) > 1 or any(map(is_label, indices))
