"""What the expander offers to the modules that expand one construct for it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from cmo_engine.arrays import Floats
from cmo_engine.graph.algebra import Algebra, Value
from cmo_engine.language.declaring.names import Names
from cmo_engine.language.expanding.scope import Scope
from cmo_engine.language.expanding.values import Operand
from cmo_engine.language.reading.syntax import Call, ExpressionError, Node


class Evaluator(Protocol):
    algebra: Algebra
    names: Names
    root: Scope
    warnings: dict[str, None]
    index_names: set[str]
    has_logic: bool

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

    def one_length(self, lengths: Floats) -> int:
        """Returns the length that an array has for all members. If they differ, the function around it is expanded once
        for each."""

    def shared(self, value: Operand) -> Operand:
        """Returns the same value in a form that is cheap to use many times."""

    def is_condition(self, node: Node) -> bool:
        """Also of a definition that is one, or an entry of that."""

    def is_entrywise(self, node: Call) -> bool: ...

    def refuse_missing(self, value: Operand, place: str, node: Node | None = None) -> None: ...

    def need_whole(self, value: Value, error: ExpressionError) -> None:
        """The error is reported at the end, unless the value can only be whole."""

    def span(self, value: Value) -> tuple[float, float]:
        """Returns ends that hold all of its entries, within the variables' bounds."""
