"""The index values under which an expression is expanded."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.language.declaring.sets import Set
from cmo_engine.language.expanding.values import Array, Axis, Operand, members_of
from cmo_engine.language.reading.syntax import Call, Factors, Node, index_of, is_condition, ranges_of


@dataclass(slots=True)
class Scope:
    """`size` members, each with its own value of every index. With no indices it is the one member of plain text."""

    size: int = 1
    indices: dict[str, Any] = field(default_factory=dict)  # and the arguments of a definition
    sets: dict[str, Set] = field(default_factory=dict)  # of the indices that run over one
    definitions: dict[str, Operand] = field(default_factory=dict)  # those already expanded in this scope

    def subset(self, members: Indices) -> "Scope":
        indices = {name: members_of(values, members) for name, values in self.indices.items()}
        return Scope(len(members), indices, dict(self.sets))

    def with_index(self, name: str, owners: Indices, values: Floats, over: Set | None = None) -> "Scope":
        """New members, each of which adds a value of this index to the member that owns it."""
        inner = self.subset(owners)
        inner.indices[name] = Array(values, (), is_label=True, over=over) if over and over.has_text else values
        inner.sets.pop(name, None)
        if over:
            inner.sets[name] = over
        return inner

    def along(self, axis: Axis) -> "Scope":
        """Returns the scope in which the index of a subset, or of a set in another order, counts along this axis."""
        if not isinstance(axis, Set) or axis.has_numbers:
            return self
        moved = {
            name: Array(index.value, (), True, axis)
            for name, index in self.indices.items()
            if isinstance(index, Array) and index.over and index.over is not axis and index.over.is_within(axis)
        }
        return Scope(self.size, self.indices | moved, self.sets) if moved else self

    def describe(self, member: int) -> str:
        """' at k = 3', or nothing."""
        parts = []
        for name, values in self.indices.items():
            values = values.value if isinstance(values, Array) and not values.axes else values
            if isinstance(values, np.ndarray):
                over = self.sets.get(name)
                shown = over.labels[int(over.positions(values[member]))][:30] if over else f"{values[member]:.15g}"
                parts.append(f"{name[:30]} = {shown}")
        return f" at {', '.join(parts)}" if parts else ""


def free_names(node: Node, through: dict[str, set[str]]) -> set[str]:
    """The names that no range in the tree binds. A name in `through` brings those given for it."""
    if isinstance(node, float):
        return set()
    if isinstance(node, str):
        return {node, *through.get(node, ())}
    found = set(through.get(node.name, ())) if isinstance(node, Call) else set()
    if not (ranges := ranges_of(node)):
        for part in node.operands + node.divisors if isinstance(node, Factors) else node.operands:
            found |= free_names(part, through)
        return found
    found, indices = free_names(node.operands[0], through), set(map(index_of, ranges))
    for group in ranges:
        found.discard(index_of(group) or "")
        for part in getattr(group, "operands", [])[1:]:
            found |= free_names(part, through) - (indices if is_condition(part) else set())
    return found
