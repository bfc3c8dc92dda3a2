"""The index values under which an expression is expanded."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cmo_engine.arrays import Floats, Indices, owners, ranges
from cmo_engine.graph.algebra import Value, members_of
from cmo_engine.language.syntax import Call, Entry, Factors, Group, Node


@dataclass(slots=True)
class Scope:
    """`size` members, each with its own value of every index. With no indices it is the one member of plain text."""

    size: int = 1
    indices: dict[str, Any] = field(default_factory=dict)
    definitions: dict[str, Value] = field(default_factory=dict)  # those already expanded in this scope

    def subset(self, members: Indices) -> "Scope":
        return Scope(len(members), {name: members_of(values, members) for name, values in self.indices.items()})

    def with_index(self, name: str, firsts: Floats, counts: Floats) -> tuple["Scope", Indices]:
        """Each member repeated for each value of a new index; and the member that each new one came from."""
        whole_counts = counts.astype(np.intp)
        owner = owners(whole_counts)
        inner = self.subset(owner)
        inner.indices[name] = ranges(firsts.astype(np.intp), whole_counts).astype(float)
        return inner, owner

    def describe(self, member: int) -> str:
        """' at k = 3', or nothing."""
        values = ", ".join(
            f"{name[:30]} = {values[member]:.0f}"
            for name, values in self.indices.items()
            if isinstance(values, np.ndarray)
        )
        return f" at {values}" if values else ""


def is_reduction(node: Node) -> bool:
    return isinstance(node, Call) and node.name.lower() in ("sum", "product")


def free_names(node: Node, through: dict[str, set[str]]) -> set[str]:
    """The names that no Sum or Product in the tree binds. A name in `through` brings those given for it."""
    if isinstance(node, float):
        return set()
    if isinstance(node, str):
        return {node, *through.get(node, ())}
    found = {node.name} if isinstance(node, Entry) else set()
    for operand in node.operands + node.divisors if isinstance(node, Factors) else node.operands:
        if is_reduction(node) and isinstance(operand, Group) and isinstance(operand.operands[0], str):
            found.discard(operand.operands[0])
            for end in operand.operands[1:]:
                found |= free_names(end, through)
        else:
            found |= free_names(operand, through)
    return found
