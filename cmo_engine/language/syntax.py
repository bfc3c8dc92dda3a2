"""The syntax tree. A number is a float and a name a str; other nodes keep the position of their token."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias


class ExpressionError(Exception):
    """A fault in an expression, at a token's position or at the first use of a name."""

    def __init__(self, message: str, at: int | str | None = None) -> None:
        super().__init__(message)
        self.message, self.at = message, at


@dataclass(slots=True, eq=False)
class Terms:
    position: int
    operands: list["Node"]
    signs: list[float]


@dataclass(slots=True, eq=False)
class Factors:
    position: int
    operands: list["Node"]
    divisors: list["Node"]


@dataclass(slots=True, eq=False)
class Power:
    position: int
    operands: list["Node"]  # base, exponent


@dataclass(slots=True, eq=False)
class Call:
    """A function call. `&`, `|`, `~`, `%` and `√` are read as calls too."""

    position: int
    operands: list["Node"]
    name: str


@dataclass(slots=True, eq=False)
class Entry:
    """name[operands]."""

    position: int
    operands: list["Node"]
    name: str


@dataclass(slots=True, eq=False)
class Group:
    """Expressions in brackets with commas between: a range of a Sum, or a piece of a Piecewise."""

    position: int
    operands: list["Node"]


@dataclass(slots=True, eq=False)
class Comparison:
    position: int
    operands: list["Node"]
    signs: list[str]  # each one of = != < <= > >=


Node: TypeAlias = float | str | Terms | Factors | Power | Call | Entry | Group | Comparison


def place_of(node: Node) -> int | str | None:
    return None if isinstance(node, float) else node if isinstance(node, str) else node.position


def walk(root: Node) -> Iterator[Node]:
    """Every node of the tree, in no fixed order."""
    pending = [root]
    while pending:
        node = pending.pop()
        yield node
        if not isinstance(node, float | str):
            pending += node.operands
            if isinstance(node, Factors):
                pending += node.divisors


def names_in(root: Node) -> set[str]:
    return {node if isinstance(node, str) else node.name for node in walk(root) if isinstance(node, str | Entry)}
