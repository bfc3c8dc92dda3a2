"""What the expander offers to the modules that expand one construct for it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from cmo_engine.arrays import Floats
from cmo_engine.graph.algebra import Algebra, Value
from cmo_engine.language.declaring.names import Names
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Operand
from cmo_engine.language.reading.syntax import Node


class Evaluator(Protocol):
    algebra: Algebra
    names: Names
    root: Scope
    warnings: dict[str, None]
    index_names: set[str]

    def value(self, node: Node, scope: Scope) -> Operand: ...

    def data(self, node: Node, scope: Scope) -> Operand:
        """The value of what may not depend on a variable, such as an index."""

    def whole(self, node: Node, scope: Scope) -> Floats | float:
        """The same, for one whole number."""

    def entrywise(self, rule: Callable[..., Value], operands: Sequence[Operand]) -> Operand: ...

    def free_names(self, node: Node) -> set[str]:
        """With the indices that its definitions use."""

    def charge(self, terms: float, at: int | None = None) -> None:
        """Count terms against the limit, before they are expanded."""
