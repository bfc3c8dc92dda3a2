"""The one interface of all rewrites: apply one to a statement, and carry solutions between the two."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from cmo_engine.arrays import Floats
from cmo_engine.graph.model import Statement


class Solution(NamedTuple):
    """Values for a statement's variables, with λ for its rows and ν for its bounds."""

    variables: Floats
    multipliers: Floats
    bound_multipliers: Floats


class Rewritten(Protocol):
    statement: Statement

    def forward(self, solution: Solution) -> Solution:
        """From the terms of the statement that was rewritten to those of this one."""

    def backward(self, solution: Solution) -> Solution: ...


Rewrite = Callable[[Statement], Rewritten | None]  # None where there is nothing to rewrite


class Chain:
    """Rewrites applied one after another, which is again a rewrite."""

    def __init__(self, statement: Statement, rewrites: Iterable[Rewrite]) -> None:
        self.statement = statement
        self._links: list[Rewritten] = []
        for rewrite in rewrites:
            if rewritten := rewrite(self.statement):
                self._links.append(rewritten)
                self.statement = rewritten.statement

    def forward(self, solution: Solution) -> Solution:
        for link in self._links:
            solution = link.forward(solution)
        return solution

    def backward(self, solution: Solution) -> Solution:
        for link in reversed(self._links):
            solution = link.backward(solution)
        return solution
