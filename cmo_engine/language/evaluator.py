"""What the expander offers to the modules that expand one construct for it."""

from typing import Protocol

from cmo_engine.graph.algebra import Algebra, Value
from cmo_engine.language.names import Names
from cmo_engine.language.scope import Scope
from cmo_engine.language.syntax import Node


class Evaluator(Protocol):
    algebra: Algebra
    names: Names
    root: Scope

    def value(self, node: Node, scope: Scope) -> Value: ...

    def charge(self, terms: float, at: int) -> None:
        """Count terms against the limit, before they are expanded."""
