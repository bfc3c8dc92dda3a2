"""The program that a method works on, and the way from it back to the user's variables and constraints."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, concatenate, largest
from cmo_engine.graph.analysis.convexity import is_convex
from cmo_engine.graph.evaluation.parts import compiled, evaluator
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.evaluation.steps import with_steps_settled
from cmo_engine.graph.model import Model, Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.lazy import cached_property
from cmo_engine.reformulation.bounds import absorb_bounds
from cmo_engine.reformulation.fixing import Sums
from cmo_engine.reformulation.naming import drop_names
from cmo_engine.reformulation.pieces import join_pieces
from cmo_engine.reformulation.rewrite import Chain, Reformulation, Rewrite
from cmo_engine.reformulation.stable import stabilize
from cmo_engine.reformulation.zeros import fold_zero_data
from cmo_engine.spec.faults import RequestError


def most_nonzeros(statement: Statement) -> int:
    """Returns a crude bound on the entries of either derivative, however the statement is reformulated."""
    graph = statement.graph
    nonlinear = int(np.count_nonzero(graph.operation > LINEAR.code))
    variables = len(statement.variables) + nonlinear + int(np.count_nonzero(graph.arity > opt.LONG_SUM))
    return 5 * (len(graph.child) + 1) * variables**2


def _evaluable(statement: Statement) -> Chain:
    return Chain(statement, [fold_zero_data, stabilize])


def evaluable(statement: Statement) -> Statement:
    """Returns the statement with the same values, in forms that floating point can take. Every method gets these."""
    return _evaluable(statement).statement


class Formulation(Reformulation):
    """The user's problem, rewritten and compiled."""

    def __init__(
        self,
        model: Model,
        nonzero_limit: int,
        rewrites: Iterable[Rewrite] = (),
        compiler: Callable[[Statement, int], Program] = Program,
    ) -> None:
        self.model = model
        evaluated = _evaluable(model.statement)
        self.stated = evaluated.statement
        chain = Chain(self.stated, rewrites)
        super().__init__(chain, compiler(chain.statement, nonzero_limit))
        self.links = chain.links
        self.is_as_stated, self.rewrites = chain.statement is self.stated, evaluated.names + chain.names

    @cached_property
    def _stated_sums(self) -> Sums:
        return Sums(self.stated)

    def stated_sums(self, variables: Floats) -> Sums:
        """Returns the stated problem, with its conditions as they are at this point."""
        settled, _ = with_steps_settled(self.stated, variables)
        return self._stated_sums if settled is self.stated else Sums(settled)

    @cached_property
    def _stated_outputs(self) -> Callable[[Floats], Floats]:
        return evaluator(self.stated, self.program.nonzero_limit)

    @property
    def is_convex(self) -> bool:
        """Returns whether that is proved, of the program or else, where rewrites may have hidden it, of the stated
        problem."""
        program = self.program
        if not program.has_defined_variables and is_convex(program):
            return True
        has_new_variables = len(program.statement.variables) > len(self.stated.variables)
        if program.tape.is_smooth and not has_new_variables:
            return False
        pieces = partial(join_pieces, nonzero_limit=program.nonzero_limit)
        statement = Chain(self.stated, (absorb_bounds, drop_names, pieces)).statement
        try:
            return is_convex(compiled(statement, program.nonzero_limit))
        except RequestError:  # too large without the rewrites
            return False

    def stated_objective(self, x: Floats) -> float:
        return self.values(self.backward(x, np.zeros(self.program.m), np.zeros(len(x))).variables)[0]

    def values(self, variables: Floats) -> tuple[float, Floats, float]:
        """Returns the objective, the rows and the largest violation of the problem as it was stated."""
        stated = self.model.statement
        if len(self.program.statement.integers):
            outputs, beyond = self.stated_sums(variables).values(variables)
        else:
            if self.is_as_stated:
                point = self.program.at(variables[self.program.free])
                outputs = concatenate([[point.objective], point.rows])
            else:
                outputs = self._stated_outputs(variables)
            beyond = np.maximum(stated.row_lower - outputs[1:], outputs[1:] - stated.row_upper)
        violations = concatenate([beyond, stated.lower - variables, variables - stated.upper])
        return float(outputs[0]), outputs[1:], largest(np.maximum(violations, 0.0))
