"""Data: numbers, lists, and objects that are keyed by the labels of a set."""

from contextlib import suppress
from typing import Any

import numpy as np

from cmo_engine.graph.missing import missing_values
from cmo_engine.language.declaring.names import Names
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.values import Array, Axis, Operand, as_array, operand
from cmo_engine.spec.faults import did_you_mean, quoted
from cmo_engine.spec.numbers import flatten, number

Path = tuple[str | int, ...]


class DataError(Exception):
    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.message, self.path = message, path


def data_of(given: Any, names: Names, most: int, wanted: tuple[Axis, ...] = ()) -> Operand:
    """null and a label that is left out are NaN, up to `most` entries in all.

    An object is tried against the `wanted` axes first, and else finds its set by its keys.
    """
    if type(given) is float:
        return given
    if not (names.sets and _has_text(given)):  # NumPy would read a label such as "007" as a number
        with suppress(TypeError, ValueError):  # text, or an object
            return _operand(values := np.asarray(given, float), values.shape)
    return _keyed(given, names, most, wanted)


def _has_text(given: Any) -> bool:
    return str in map(type, flatten(given))


def _operand(values: Any, axes: tuple[Axis, ...], is_label: bool = False) -> Operand:
    return operand(values.reshape(*Array(0.0, axes).shape, 1), axes, is_label)


def _keyed(given: Any, names: Names, most: int, wanted: tuple[Axis, ...]) -> Operand:
    """One level of nesting at a time. All the entries of a level must be like its first, or null."""
    entries, axes = [given], list[Axis]()
    while isinstance(first := next((entry for entry in entries if entry is not None), None), dict | list):
        hint = wanted[len(axes)] if len(axes) < len(wanted) else None
        axis = len(first) if isinstance(first, list) else _set_of(entries, names, hint, _path(0, axes))
        if (size := Array(0.0, (*axes, axis)).size) > most:
            raise DataError(f"With the labels left out, this has {size:,} entries, past the limit of {most:,}.", ())
        entries = [item for place, entry in enumerate(entries) for item in _items(entry, axis, place, axes)]
        axes.append(axis)
    for place, entry in enumerate(entries):
        if isinstance(entry, dict | list):
            raise DataError("This entry is nested deeper than the first. Give them one shape.", _path(place, axes))
    texts = [place for place, entry in enumerate(entries) if isinstance(entry, str)]
    for place in texts:
        text = entries[place]
        try:
            is_label = names.labels.known(text) is not None
            entries[place] = names.labels.code(text) if is_label else number(text)
        except ValueError as error:
            if not names.sets:
                raise DataError(
                    f"{error} Text can only be a label, in a problem with 'sets'.", _path(place, axes)
                ) from None
            entries[place] = names.labels.code(text)
    values = np.array(entries, float)
    return _operand(values, tuple(axes), any(names.labels.is_text(values[place]) for place in texts))


def _path(place: int, axes: list[Axis]) -> Path:
    indices = np.unravel_index(place, Array(0.0, tuple(axes)).shape)
    return tuple(
        axis.labels[int(k)] if isinstance(axis, Set) else int(k) for axis, k in zip(axes, indices, strict=True)
    )


def _set_of(tables: list[Any], names: Names, wanted: Axis | None, path: Path) -> Set:
    if isinstance(wanted, Set):
        return wanted
    if not names.sets:
        raise DataError("An object is keyed by the labels of a set. Add 'sets', or give a number or a list.", path)
    keys = set[str]().union(*(table for table in tables if isinstance(table, dict)))
    return max(names.sets.values(), key=lambda each: (len(keys.intersection(each.labels)), -len(each)))


def _items(entry: Any, axis: Axis, place: int, axes: list[Axis]) -> list[Any]:
    if entry is None:
        return [None] * Array(0.0, (axis,)).size
    if isinstance(axis, int):
        if isinstance(entry, list) and len(entry) == axis:
            return entry
        raise DataError(f"This must be a list of {axis}, like the first. Give them one shape.", _path(place, axes))
    if not isinstance(entry, dict):
        raise DataError(
            f"This must be an object keyed by the set {quoted(axis.name)}, like the first.", _path(place, axes)
        )
    if len(entry) != len(axis) or not all(label in entry for label in axis.labels):
        for unknown in sorted(entry.keys() - axis.labels)[:1]:
            message = f"The set {quoted(axis.name)} has no label {quoted(unknown)}.{did_you_mean(unknown, axis.labels)}"
            raise DataError(message, (*_path(place, axes), unknown))
    return list(map(entry.get, axis.labels))


def with_gaps_numbered(data: Operand, first: int) -> tuple[Operand, int]:
    """Returns the data with each NaN as a missing value of its own; and how many there are."""
    if not np.isnan((array := as_array(data)).value).any():  # type: ignore[arg-type]
        return data, 0
    values = np.array(array.in_full(array.value))
    count = np.count_nonzero(is_gap := np.isnan(values))
    values[is_gap] = missing_values(first, int(count))
    return operand(values, array.axes, array.is_label), int(count)
