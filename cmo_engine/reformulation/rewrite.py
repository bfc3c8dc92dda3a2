"""The one interface of all rewrites: apply one to a statement, and carry solutions between the two."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph.evaluation.parts import compiled
from cmo_engine.graph.evaluation.program import Candidate, Point, Program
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
        self.links: list[Rewritten] = []
        self.names: list[str] = []  # of the rewrites that changed something
        for rewrite in rewrites:
            if (rewritten := rewrite(self.statement)) and rewritten.statement is not self.statement:
                self.names.append(getattr(rewrite, "func", rewrite).__name__)
                self.links.append(rewritten)
                self.statement = rewritten.statement

    def forward(self, solution: Solution) -> Solution:
        for link in self.links:
            solution = link.forward(solution)
        return solution

    def backward(self, solution: Solution) -> Solution:
        for link in reversed(self.links):
            solution = link.backward(solution)
        return solution

    def objective_forward(self, value: float) -> float:
        for link in self.links:
            value = link.objective_forward(value)
        return value

    def objective_backward(self, value: float) -> float:
        for link in reversed(self.links):
            value = link.objective_backward(value)
        return value


class Reformulation:
    """A rewritten statement as a program, and the one way between that and the statement that it came from."""

    def __init__(self, chain: Rewritten, program: Program) -> None:
        self.chain, self.program = chain, program

    def forward(self, original: Solution) -> Solution:
        """Returns the solution in the program's variables and rows."""
        variables, multipliers, bound_multipliers = self.chain.forward(original)
        return Solution(variables[self.program.free], multipliers, bound_multipliers[self.program.free])

    def backward(
        self, x: Floats, multipliers: Floats, bound_multipliers: Floats, fixed: Floats | float = 0.0
    ) -> Solution:
        """Returns the solution in the original terms. `fixed` is the ν of the variables that the program fixes."""
        bounds = np.empty(len(self.program.statement.variables))
        bounds[self.program.free], bounds[self.program.fixed] = bound_multipliers, fixed
        return self.chain.backward(Solution(self.program.with_fixed(x), multipliers, bounds))

    def answer(self, candidate: Candidate, objective_weight: float = 1.0) -> Solution:
        """Returns the candidate in the original terms, with each fixed variable's ν set to balance its slope."""
        program, point, multipliers = self.program, candidate.point, candidate.multipliers
        fixed = -point.fixed_gradient(multipliers, objective_weight) if len(program.fixed) else 0.0
        found = self.backward(point.x, multipliers, candidate.bound_multipliers, fixed)
        if objective_weight == 1:
            return found
        own = self.backward(point.x, np.zeros(program.m), np.zeros(program.n))  # of rows that became the objective
        return found._replace(multipliers=found.multipliers + (objective_weight - 1) * own.multipliers)


class Subproblem(Reformulation):
    """One that came from the statement of another program, the `parent`."""

    def __init__(self, parent: Program, chain: Rewritten) -> None:
        super().__init__(chain, compiled(chain.statement, 4 * parent.nonzero_limit, may_split=False))
        self.parent = parent

    def start(self, x: Floats) -> Point:
        """Returns the program's point for one of the parent."""
        variables = self.parent.with_fixed(x)
        x = self.forward(Solution(variables, np.zeros(self.parent.m), 0 * variables)).variables
        return self.program.at(np.clip(x, self.program.lower, self.program.upper))

    def in_parent(self, candidate: Candidate, objective_weight: float = 1.0) -> Candidate:
        variables, multipliers, bounds = self.answer(candidate, objective_weight)
        return Candidate(self.parent.at(variables[self.parent.free]), multipliers, bounds[self.parent.free])

    def columns_in_parent(self, columns: Indices) -> Indices:
        """Returns the places of these variables among the parent's, less those that a rewrite added."""
        return np.flatnonzero(np.isin(self.parent.free, self.program.free[columns]))
