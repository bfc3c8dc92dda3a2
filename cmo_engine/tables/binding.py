"""From what tables hold to a problem's sets and parameters."""

from collections.abc import Iterable
from itertools import permutations
from typing import Any

from cmo_engine.spec.faults import quoted
from cmo_engine.tables.cells import DataError
from cmo_engine.tables.layouts import Column, Key
from cmo_engine.tables.uses import Uses, as_name


def find_sets(columns: list[Column], uses: Uses, sets: dict[str, list[str]], taken: Iterable[str]) -> None:
    """Gives each key its set, and adds to `sets` those that the problem does not have yet."""
    for column in columns:
        for place, key in enumerate(column.keys):
            others = {each.set for each in column.keys}
            found = key.set or _set_with_the_labels(key, sets, others)
            key.set = key.set or (None if found in others and _open_sets(column, place, uses, sets) else found)
    for column in sorted(columns, key=lambda each: -len(each.keys)):
        for place, key in enumerate(column.keys):
            if not key.set:
                key.set = _set_with_the_labels(key, sets, set()) if not _open_sets(column, place, uses, sets) else None
                wanted = next(iter(_open_sets(column, place, uses, sets)), None)
                own = as_name(key.heading) if as_name(key.heading) not in {*taken, *sets, *uses.names, ""} else None
                key.set = key.set or wanted or own or f"{column.name}_axis_{place}"
                sets.setdefault(key.set, list(dict.fromkeys(key.labels)))


def _set_with_the_labels(key: Key, sets: dict[str, list[str]], others: set[str | None]) -> str | None:
    """Returns the one that has most of them, if that is over half. Of two alike, one that no other key has."""
    labels = set(key.labels)
    shared = {name: len(labels.intersection(each)) for name, each in sets.items()}
    best = max(sets, key=lambda name: (shared[name], -len(sets[name]), name not in others), default=None)
    return best if best and 2 * shared[best] > len(labels) else None


def _open_sets(column: Column, place: int, uses: Uses, sets: dict[str, list[str]]) -> list[str]:
    """Returns the sets without labels that this axis may be: by its index, or by its place in a shape."""
    indices, found = uses.sets_of_indices(column.name), {key.set for key in column.keys}
    if len(indices) == len(column.keys) and (own := sorted(indices[place].intersection(uses.sets) - sets.keys())):
        return own
    shapes = [each for each in uses.shapes if len(each) == len(column.keys) and found - {None} <= set(each)]
    return [name for shape in shapes for name in shape if name in uses.sets and name not in sets]


def in_order(column: Column, uses: Uses) -> list[Key]:
    """Returns its keys in the order of the indices or of a shape that name their sets, or else in the file's."""
    keys, indices = column.keys, uses.sets_of_indices(column.name)
    if len(keys) <= 6 and indices and all(indices):
        for order in permutations(keys, len(indices)):
            if all(key.set in over for key, over in zip(order, indices, strict=True)):
                return list(order)
    shape = next((each for each in uses.shapes if all(key.set in each for key in keys)), None)
    return sorted(keys, key=lambda key: shape.index(str(key.set))) if shape else keys


def keyed(column: Column, keys: list[Key]) -> dict[str, Any]:
    """With fewer keys than the table has, the others may repeat a value."""
    nested: dict[str, Any] = {}
    lines: dict[tuple[str, ...], int] = {}
    for line, value, labels in zip(
        column.lines, column.values, zip(*(key.labels for key in keys), strict=True), strict=True
    ):
        inner = nested
        for label in labels[:-1]:
            inner = inner.setdefault(label, {})
        if labels in lines and (len(keys) == len(column.keys) or inner[labels[-1]] != value):
            raise DataError(
                f"Lines {lines[labels]} and {line} repeat the label{'s' * (len(labels) > 1)} "
                f"{', '.join(map(quoted, labels))} for {quoted(column.name)}. Keep one, or add them up."
            )
        lines[labels], inner[labels[-1]] = line, value
    return nested


def are_distinct(keys: list[Key]) -> bool:
    return len(set(zip(*(key.labels for key in keys), strict=True))) == len(keys[0].labels)
