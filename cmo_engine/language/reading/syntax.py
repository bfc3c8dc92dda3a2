"""The syntax tree. A number is a float and a name a str; other nodes keep the position of their token."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

DERIVATIVE = """A derivative needs a domain, as in "domain": {"t": [0, 10]}, and a variable named "x(t)"."""
PRIME, AT, INTEGRALS = "'", "()", ("integral", "integrate")  # names of calls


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
    """A function call. `&`, `|`, `~`, `%`, `@`, `.T`, `√` and primes are read as calls too."""

    position: int
    operands: list["Node"]
    name: str


@dataclass(slots=True, eq=False)
class Entry:
    """The first operand, with the others as its indices."""

    position: int
    operands: list["Node"]


@dataclass(slots=True, eq=False)
class Slice:
    position: int
    parts: list["Node | None"]  # start, stop, step

    @property
    def operands(self) -> list["Node"]:
        return [part for part in self.parts if part is not None]


@dataclass(slots=True, eq=False)
class Listing:
    """[a, b]."""

    position: int
    operands: list["Node"]


@dataclass(slots=True, eq=False)
class Label:
    position: int
    text: str

    @property
    def operands(self) -> list["Node"]:
        return []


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


Node: TypeAlias = float | str | Terms | Factors | Power | Call | Entry | Slice | Listing | Label | Group | Comparison
CONNECTIVES = {"And": range(1, 10**9), "Or": range(1, 10**9), "Not": range(1, 2), "ITE": range(3, 4)}  # and their arity
PREDICATES = frozenset({">>", "implies", "xor", "equivalent", "isnan", "isin", "alldifferent", "any", "all"})
_TAKE_RANGES = frozenset(
    {"sum", "product", "prod", "mean", "max", "min", "nansum", "nanmean", "any", "all", AT, *INTEGRALS}
)


def is_condition(node: Node) -> bool:
    return isinstance(node, Comparison) or (
        isinstance(node, Call) and (node.name in CONNECTIVES or node.name.lower() in PREDICATES)
    )


def ranges_of(node: Node) -> list[Any]:
    """The arguments after the first, if this is a sum or the like and they begin with a group."""
    is_one = isinstance(node, Call) and len(node.operands) > 1 and isinstance(node.operands[1], Group)
    return node.operands[1:] if is_one and node.name.lower() in _TAKE_RANGES else []  # type: ignore[union-attr]


def index_of(group: Node) -> str | None:
    return group.operands[0] if isinstance(group, Group) and isinstance(group.operands[0], str) else None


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
    return {node if isinstance(node, str) else node.name for node in walk(root) if isinstance(node, str | Call)}
