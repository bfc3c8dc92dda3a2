"""The one interface of all rewrites: apply one to a statement, and carry solutions between the two."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph.model import Statement


class Solution(NamedTuple):
    """Values for a statement's variables, with λ for its rows and ν for its bounds."""

    variables: Floats
    multipliers: Floats
    bound_multipliers: Floats


class Rewritten:
    """A rewritten statement. `forward` leads to it from the one before, and `backward` back; as such, neither changes
    anything."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement

    def forward(self, solution: Solution) -> Solution:
        return solution

    def backward(self, solution: Solution) -> Solution:
        return solution

    def objective_forward(self, value: float) -> float:
        return value

    def objective_backward(self, value: float) -> float:
        return value


Rewrite = Callable[[Statement], Rewritten | None]  # None where there is nothing to rewrite


class FewerRows(Rewritten):
    """Only the rows `kept`. The others get the multiplier 0."""

    def __init__(self, original: Statement, kept: Indices) -> None:
        self._kept, self._count = kept, len(original.rows)
        self.statement = replace(
            original, rows=original.rows[kept], row_lower=original.row_lower[kept], row_upper=original.row_upper[kept]
        )

    def forward(self, solution: Solution) -> Solution:
        return solution._replace(multipliers=solution.multipliers[self._kept])

    def backward(self, solution: Solution) -> Solution:
        multipliers = np.zeros(self._count)
        multipliers[self._kept] = solution.multipliers
        return solution._replace(multipliers=multipliers)


class Chain(Rewritten):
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

    def objective_forward(self, value: float) -> float:
        for link in self._links:
            value = link.objective_forward(value)
        return value

    def objective_backward(self, value: float) -> float:
        for link in reversed(self._links):
            value = link.objective_backward(value)
        return value
