"""pandas objects as input: their labels become sets. pandas is never imported here."""

import sys
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Indexes:
    """By set, the pandas Index that it came from. They make no two requests or results unequal."""

    by_set: dict[str, Any] = field(default_factory=dict, compare=False)


def with_labels_as_sets(problem: dict[str, Any], indexes: dict[str, Any] | None = None) -> dict[str, Any]:
    """The problem with each Series and DataFrame as nested objects or, where it is only numbered, as lists.

    Each set's Index is added to `indexes`.
    """
    if "pandas" not in sys.modules or not isinstance(given_sets := problem.get("sets", {}), dict):
        return problem
    converted, sets = dict(problem), _Sets(given_sets, problem)
    if isinstance(parameters := problem.get("parameters"), dict):
        converted["parameters"] = {name: sets.plain(str(name), data) for name, data in parameters.items()}
    if isinstance(variables := problem.get("variables"), dict):
        converted["variables"] = {
            name: {key: sets.setting(str(name), key, data) for key, data in each.items()}
            if isinstance(each, dict)
            else each
            for name, each in variables.items()
        }
    if indexes is not None:
        indexes |= sets.indexes
    return converted | {"sets": sets.labels} if sets.labels else converted


def _labels(index: Any) -> list[str]:
    return list(index.astype(str))


class _Sets:
    def __init__(self, given: dict[str, Any], problem: dict[str, Any]) -> None:
        self._pandas = sys.modules["pandas"]
        is_labelled = (self._pandas.Index, self._pandas.Series)
        self.labels = {name: _labels(each) if isinstance(each, is_labelled) else each for name, each in given.items()}
        self.indexes = {name: self._pandas.Index(each) for name, each in given.items() if isinstance(each, is_labelled)}
        tables = [problem.get(key) for key in ("variables", "parameters", "definitions")]
        self._taken = {str(name) for table in tables if isinstance(table, dict | list) for name in table}

    def _name(self, index: Any, fallback: str) -> str:
        """Of the set with these labels, which is added if there is none."""
        labels = _labels(index)
        own = index.name if isinstance(index.name, str) and index.name.isidentifier() else None
        for name, known in sorted(self.labels.items(), key=lambda item: item[0] != own):
            if hasattr(known, "__iter__") and set(map(str, known)) == set(labels) and (not own or own == name):
                self.indexes.setdefault(name, index)
                return name
        name = own if own and own not in self._taken | self.labels.keys() else fallback
        self.labels[name], self.indexes[name] = labels, index
        return name

    def _is_numbered(self, index: Any) -> bool:
        return isinstance(index, self._pandas.RangeIndex) and index.name is None and (index.start, index.step) == (0, 1)

    def plain(self, name: str, data: Any) -> Any:
        if not isinstance(data, self._pandas.Series | self._pandas.DataFrame):
            return data
        if all(map(self._is_numbered, data.axes)):
            return data.to_numpy()
        entries = data.to_numpy().tolist()
        if data.ndim == 2:
            columns = self._keys(data.columns, f"{name}_columns")
            entries = [_keyed(columns, row) for row in entries]
        return _keyed(self._keys(data.index, f"{name}_index"), entries)

    def _keys(self, index: Any, fallback: str) -> list[list[str]]:
        """For each level of the index, the label of each entry."""
        if not index.is_unique:
            raise ValueError(f"The labels of {fallback.replace('_', ' ')} are not all different. Give each once.")
        if self._is_numbered(index):
            return []
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        for place, level in enumerate(levels):
            self._name(level.unique(), fallback + f"_{place}" * (len(levels) > 1))
        return list(map(_labels, levels))

    def setting(self, name: str, key: str, data: Any) -> Any:
        """A shape may hold an Index, which stands for its set."""
        if key != "shape":
            return self.plain(name, data)
        axes = [data] if isinstance(data, self._pandas.Index) else data
        if not isinstance(axes, list | tuple):
            return data
        return [self._axis(axis, f"{name}_axis_{place}") for place, axis in enumerate(axes)]

    def _axis(self, axis: Any, fallback: str) -> Any:
        if not isinstance(axis, self._pandas.Index):
            return axis
        return len(axis) if self._is_numbered(axis) else self._name(axis, fallback)


def _keyed(levels: list[list[str]], entries: list[Any]) -> Any:
    if len(levels) < 2:
        return dict(zip(levels[0], entries, strict=True)) if levels else entries
    table: dict[str, Any] = {}
    for *outer, last, entry in zip(*levels, entries, strict=True):
        inner = table
        for label in outer:
            inner = inner.setdefault(label, {})
        inner[last] = entry
    return table
