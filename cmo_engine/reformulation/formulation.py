"""The program that a method works on, and the way from it back to the user's variables and constraints."""

from functools import cached_property

import numpy as np

from cmo_engine.arrays import Floats, largest
from cmo_engine.graph.extension import Extension
from cmo_engine.graph.model import Model, Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.graph.program import Candidate, Program
from cmo_engine.graph.tape import Tape
from cmo_engine.reformulation.bounds import Absorption
from cmo_engine.reformulation.kinks import smooth_kinks
from cmo_engine.reformulation.lifting import LONG_SUM, lift_long_sums


def most_nonzeros(statement: Statement) -> int:
    """A crude bound on the entries of either derivative, however the statement is reformulated."""
    graph = statement.graph
    nonlinear = int(np.count_nonzero(graph.operation > LINEAR.code))
    variables = len(statement.variables) + nonlinear + int(np.count_nonzero(graph.arity > LONG_SUM))
    return 5 * (len(graph.child) + 1) * variables**2


class Formulation:
    """The flows take the problem as it was stated. With `reformulate`, it is put in the form that solves best."""

    def __init__(self, model: Model, nonzero_limit: int, reformulate: bool) -> None:
        self.model, statement = model, model.statement
        self._absorption = Absorption(statement) if reformulate else None
        if self._absorption:
            extension = Extension(self._absorption.statement)
            smooth_kinks(extension)
            lift_long_sums(extension)
            statement = extension.statement
        self.program = Program(statement, nonzero_limit)
        self._count = len(model.statement.variables)
        self._added = statement.variables[self._count :]  # each stands for the node that it was
        self.is_as_stated = statement is model.statement

    @cached_property
    def _stated_tape(self) -> Tape:
        stated = self.model.statement
        return Tape(stated.graph, stated.variables, np.concatenate([[stated.objective], stated.rows, self._added]))

    def start(self, variables: Floats) -> Floats:
        """The program's x for these values of the user's variables."""
        statement = self.program.statement
        if len(self._added):
            inside = np.clip(variables, statement.lower[: self._count], statement.upper[: self._count])
            added = self._stated_tape.values(inside)[self._stated_tape.place[self._added]]
            variables = np.concatenate([variables, np.nan_to_num(added, posinf=0, neginf=0)])
        return variables[self.program.free]

    def start_multipliers(self, multipliers: Floats, bound_multipliers: Floats) -> tuple[Floats, Floats]:
        """The program's λ and ν for those of the user's constraints and variables."""
        if self._absorption:
            multipliers, bound_multipliers = self._absorption.absorb(multipliers, bound_multipliers)
        added_rows, added_variables = np.zeros(self.program.m - len(multipliers)), np.zeros(len(self._added))
        bound_multipliers = np.concatenate([bound_multipliers, added_variables])
        return np.concatenate([multipliers, added_rows]), bound_multipliers[self.program.free]

    def variables(self, x: Floats) -> Floats:
        return self.program.with_fixed(x)[: self._count]

    def values(self, x: Floats) -> tuple[float, Floats, float]:
        """The objective, the rows and the largest violation of the problem as it was stated."""
        stated, variables = self.model.statement, self.variables(x)
        tape, inputs = (self.program.tape, x) if self.is_as_stated else (self._stated_tape, variables)
        outputs = tape.values(inputs)[tape.outputs]
        rows = outputs[1 : len(stated.rows) + 1]
        beyond = [stated.row_lower - rows, rows - stated.row_upper, stated.lower - variables, variables - stated.upper]
        return float(outputs[0]), rows, largest(np.maximum(np.concatenate(beyond), 0.0))

    def multipliers(self, multipliers: Floats, bound_multipliers: Floats) -> tuple[Floats, Floats]:
        """λ and ν of the user's constraints and variables, with ν = 0 for the fixed ones."""
        bounds = np.zeros(len(self.program.statement.variables))
        bounds[self.program.free] = bound_multipliers
        if not self._absorption:
            return multipliers, bounds
        return self._absorption.restore(multipliers[: len(self._absorption.kept)], bounds[: self._count])

    def final_multipliers(self, candidate: Candidate, objective_weight: float = 1.0) -> tuple[Floats, Floats]:
        """As `multipliers`, with each fixed variable's ν set to balance its part of the Lagrangian's gradient."""
        multipliers, bounds = self.multipliers(candidate.multipliers, candidate.bound_multipliers)
        program = self.program
        if len(program.fixed):
            places = program.tape.place[program.statement.variables[program.fixed]]
            adjoints = candidate.point.adjoints(candidate.multipliers, objective_weight)
            bounds[program.fixed] = np.where(places >= 0, -adjoints[places], 0.0)
        return multipliers, bounds
