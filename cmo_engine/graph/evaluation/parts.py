"""A program that is evaluated one part at a time. Parts that look alike share one plan, and keep only their numbers.

To its users it is a `Program`: all that adds up over the terms of the objective is of the whole. Only `tape` and the
plans are those of the head, which has a sample of each kind of term.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cmo_engine.arrays import Floats, Indices, where
from cmo_engine.graph.analysis.structure import Structure
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.program import Inner, Point, Program
from cmo_engine.graph.evaluation.splitting import Repeat, Split, split
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.lazy import cached_property


def compiled(statement: Statement, nonzero_limit: int, may_split: bool = True) -> Program:
    """With its data as matrices or in parts, where it has the form for either."""
    if not len(statement.defined_variables.rows) and (graph := with_matrices(statement.graph)) is not statement.graph:
        statement = replace(statement, graph=graph)
    found = split(statement) if may_split and not len(statement.integers) else None
    return ProgramInParts(statement, found, nonzero_limit) if found else Program(statement, nonzero_limit)


def evaluator(statement: Statement, nonzero_limit: int) -> Callable[[Floats], Floats]:
    """Returns a function from the variables to the outputs. Unlike a program, it plans no derivatives of the whole."""
    statement = replace(statement, graph=with_matrices(statement.graph))
    if found := split(statement):
        program = ProgramInParts(statement, found, nonzero_limit)
        return lambda variables: np.append((point := program.at(variables[program.free])).objective, point.rows)
    tape = Tape(statement.graph, statement.variables, statement.outputs)
    return lambda variables: tape.values(variables)[tape.outputs]


class _RepeatedProgram(Program):
    """It keeps its numbers once, in the order of the tape."""

    def __init__(self, example: Program, nodes: Indices, edges: Indices, repeat: Repeat) -> None:
        """`nodes` and `edges` are those of the example's graph, in that order."""
        self._example, self._edges, tape = example.statement, edges, example.tape
        parameter = where(self._example.graph.is_a(LINEAR)[nodes], repeat.parameter[nodes], tape.parameter)
        vars(self).update(vars(example), tape=tape.with_numbers(parameter, repeat.weight[edges]))
        self.structure = Structure(self._example, self.tape, self.gradients, self.leaves, self.n)

    @property
    def statement(self) -> Statement:  # type: ignore[override]
        graph, weight = self._example.graph, np.empty(len(self._edges))
        weight[self._edges] = self.tape.weight
        parameter = where(graph.is_a(LINEAR), self.tape.parameter[self.tape.place], graph.parameter)
        return replace(self._example, graph=replace(graph, parameter=parameter, weight=weight))


def _programs_like(example: Statement, repeats: list[Repeat], nonzero_limit: int) -> Iterator[Program]:
    """It empties the list as it goes, so that the numbers are never held twice."""
    if not repeats:
        return
    program = Program(example, nonzero_limit)
    _ = program.hessian, program.tape.degree, program.tape.backward  # once, for all
    nodes = program.tape.place.argsort()[-program.tape.size :]
    edges = example.graph.edges_of(nodes)
    while repeats:
        yield _RepeatedProgram(program, nodes, edges, repeats.pop())


class ProgramInParts(Program):
    def __init__(self, statement: Statement, found: Split, nonzero_limit: int) -> None:
        super().__init__(found.head, nonzero_limit)
        self.head, self.statement = Program(found.head, nonzero_limit), statement
        self.repeats = [
            each for example, repeats in found.kinds for each in _programs_like(example, repeats, nonzero_limit)
        ]
        statement.graph.forget()

    def holds_for_all_terms(self, test: Callable[[Program], bool]) -> bool:
        return all(map(test, (self.head, *self.repeats)))

    def at(self, x: Floats) -> Point:
        return _PointInParts(self, x)


class _Derivatives(NamedTuple):
    """Of the repeats together. They are all taken in one pass, as each pass has to evaluate every part again."""

    gradient: Floats
    gradient_terms: Floats
    hessian: Floats
    gauss_newton: Floats


class _PointInParts(Point):
    """What it inherits is of the head, and it adds the repeats to that."""

    program: ProgramInParts

    def __init__(self, program: ProgramInParts, x: Floats) -> None:
        super().__init__(program, x)
        self.objective += sum(part.at(x).objective for part in program.repeats)

    def _parts(self, x: Floats | None = None) -> Iterator[Point]:
        return (part.at(self.x if x is None else x) for part in (self.program.head, *self.program.repeats))

    def magnitudes(self) -> tuple[Floats, float]:
        rows, objectives = zip(*(part.magnitudes() for part in self._parts()), strict=True)
        return rows[0], sum(objectives)

    def fixed_gradient(self, multipliers: Floats, objective_weight: float) -> Floats:
        slopes = [part.fixed_gradient(multipliers[: part.program.m], objective_weight) for part in self._parts()]
        return np.array(slopes).sum(axis=0)  # type: ignore[no-any-return]

    def geodesic_force(self, trial: Point, step: Floats) -> Floats:
        pairs = zip(self._parts(), self._parts(trial.x), strict=True)
        return sum((here.geodesic_force(there, step) for here, there in pairs), np.zeros(len(step)))

    def residuals(self) -> tuple[Any, Floats]:
        jacobians, values = zip(*(part.residuals() for part in self._parts()), strict=True)
        return sparse.vstack(jacobians, "csr"), np.concatenate(values)

    @cached_property
    def _of_repeats(self) -> _Derivatives:
        program, n = self.program, self.program.n
        slopes, curvatures = np.zeros((2, n)), np.zeros((2, n, n))
        for part in program.repeats:
            point, pattern = part.at(self.x), (part.hessian.rows, part.hessian.columns)
            slopes += point.gradient, point.gradient_terms
            curvatures[0][pattern] += point.hessian(np.zeros(0))
            if program.structure.is_sum_of_squares:
                curvatures[1][pattern] += point.gauss_newton(np.zeros(0))
        return _Derivatives(*slopes, *curvatures[:, program.hessian.rows, program.hessian.columns])

    def _differentiate(self) -> Inner:
        inner = super()._differentiate()
        self._gradient = self.gradient + self._of_repeats.gradient
        return inner

    def _hessian(self, multipliers: Floats, objective_weight: float) -> Floats:
        own = super()._hessian(multipliers, objective_weight)
        return own + objective_weight * self._of_repeats.hessian if objective_weight else own

    def gauss_newton(self, multipliers: Floats) -> Floats:
        return super().gauss_newton(multipliers) + self._of_repeats.gauss_newton

    @property
    def gradient_terms(self) -> Floats:
        return super().gradient_terms + self._of_repeats.gradient_terms
