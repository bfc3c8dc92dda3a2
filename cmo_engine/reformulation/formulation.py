"""The program that a method works on, and the way from it back to the user's variables and constraints."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cmo_engine.arrays import Floats, concatenate, largest, where
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.parts import ProgramInParts, compiled
from cmo_engine.graph.evaluation.program import Candidate, Program
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Model, Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.fixing import Sums
from cmo_engine.reformulation.lifting import LONG_SUM
from cmo_engine.reformulation.naming import drop_names
from cmo_engine.reformulation.pieces import join_pieces
from cmo_engine.reformulation.rewrite import Chain, Rewrite, Solution
from cmo_engine.reformulation.stable import stabilize
from cmo_engine.reformulation.zeros import fold_zero_data
from cmo_engine.spec.faults import RequestError


def most_nonzeros(statement: Statement) -> int:
    """A crude bound on the entries of either derivative, however the statement is reformulated."""
    graph = statement.graph
    nonlinear = int(np.count_nonzero(graph.operation > LINEAR.code))
    variables = len(statement.variables) + nonlinear + int(np.count_nonzero(graph.arity > LONG_SUM))
    return 5 * (len(graph.child) + 1) * variables**2


def evaluable(statement: Statement) -> Statement:
    """Returns the statement with the same values, in forms that floating point can take. Every method gets these."""
    return Chain(statement, [fold_zero_data, stabilize]).statement


class Formulation:
    def __init__(
        self,
        model: Model,
        nonzero_limit: int,
        rewrites: Iterable[Rewrite] = (),
        compiler: Callable[[Statement, int], Program] = Program,
    ) -> None:
        self.model = model
        self.stated = evaluable(model.statement)
        self.chain = Chain(self.stated, rewrites)
        self.is_as_stated = self.chain.statement is self.stated
        self.program = compiler(self.chain.statement, nonzero_limit)

    @cached_property
    def stated_sums(self) -> Sums:
        return Sums(self.stated)

    @cached_property
    def _stated_tape(self) -> Tape:
        return Tape(with_matrices(self.stated.graph), self.stated.variables, self.stated.outputs)

    @cached_property
    def _stated_program(self) -> Program:
        return compiled(self.stated, self.program.nonzero_limit)

    @property
    def is_convex(self) -> bool:
        """Whether that is proved, of the program or else, where rewrites may have hidden it, of the stated problem."""
        program = self.program
        if not program.has_ties and is_convex(program):
            return True
        if (
            not program.has_ties
            and program.tape.is_smooth
            and len(program.statement.variables) == len(self.stated.variables)
        ):
            return False
        pieces = partial(join_pieces, nonzero_limit=program.nonzero_limit)
        statement = Chain(self.stated, (absorb_bounds, drop_names, pieces)).statement
        try:
            return is_convex(compiled(statement, program.nonzero_limit))
        except RequestError:  # too large without the rewrites
            return False

    def forward(self, stated: Solution) -> Solution:
        """From the user's terms to the program's."""
        variables, multipliers, bound_multipliers = self.chain.forward(stated)
        return Solution(variables[self.program.free], multipliers, bound_multipliers[self.program.free])

    def backward(self, x: Floats, multipliers: Floats, bound_multipliers: Floats) -> Solution:
        """From the program's terms to the user's, with ν = 0 for a fixed variable."""
        bounds = np.zeros(len(self.program.statement.variables))
        bounds[self.program.free] = bound_multipliers
        return self.chain.backward(Solution(self.program.with_fixed(x), multipliers, bounds))

    def answer(self, candidate: Candidate, objective_weight: float = 1.0) -> Solution:
        """As `backward`, with each fixed variable's ν set to balance its part of the Lagrangian's gradient."""
        program, x = self.program, candidate.point.x
        bounds = np.zeros(len(program.statement.variables))
        bounds[program.free] = candidate.bound_multipliers
        for part in candidate.point.parts if len(program.fixed) else ():
            places = part.program.tape.place[part.program.statement.variables[program.fixed]]
            adjoints = part.adjoints(candidate.multipliers[: part.program.m], objective_weight)
            bounds[program.fixed] -= where(places >= 0, adjoints[places], 0.0)
        stated = self.chain.backward(Solution(program.with_fixed(x), candidate.multipliers, bounds))
        if objective_weight != 1:  # some rows may have become part of the objective
            own = self.backward(x, np.zeros(program.m), np.zeros(program.n)).multipliers
            stated = stated._replace(multipliers=stated.multipliers + (objective_weight - 1) * own)
        return stated

    def stated_objective(self, x: Floats) -> float:
        return self.values(self.backward(x, np.zeros(self.program.m), np.zeros(len(x))).variables)[0]

    def values(self, variables: Floats) -> tuple[float, Floats, float]:
        """The objective, the rows and the largest violation of the problem as it was stated."""
        stated, program = self.model.statement, self.program
        if len(stated.integers):
            outputs, beyond = self.stated_sums.values(variables)
            outside = np.maximum(stated.lower - variables, variables - stated.upper)
            return float(outputs[0]), outputs[1:], largest(np.append(beyond, np.maximum(outside, 0.0)))
        if self.is_as_stated or isinstance(program, ProgramInParts):
            program = program if self.is_as_stated else self._stated_program
            point = program.at(variables[program.free])
            objective, rows = point.objective, point.rows
        else:  # values need no plan for derivatives, which may be too large without the rewrites
            outputs = self._stated_tape.values(variables)[self._stated_tape.outputs]
            objective, rows = float(outputs[0]), outputs[1:]
        gaps = [stated.row_lower - rows, rows - stated.row_upper, stated.lower - variables, variables - stated.upper]
        return objective, rows, largest(np.maximum(concatenate(gaps), 0.0))
