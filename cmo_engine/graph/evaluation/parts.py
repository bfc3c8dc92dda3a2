"""A program that is evaluated one part at a time. Parts that look alike share one plan, and keep only their numbers.

Whatever adds up over the terms of the objective is of the whole. `tape`, the plans and a point's values by node are
those of the head, which has a sample of each kind of term. So code that looks at nodes takes `parts`, or `whole`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, where
from cmo_engine.graph.evaluation.matrices import with_matrices
from cmo_engine.graph.evaluation.program import Inner, Point, Program
from cmo_engine.graph.evaluation.splitting import Repeat, Split, split
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import LINEAR
from cmo_engine.lazy import cached_property


def compiled(statement: Statement, nonzero_limit: int, may_split: bool = True) -> Program:
    """With its data as matrices or in parts, where it has the form for either."""
    if not len(statement.ties.rows) and (graph := with_matrices(statement.graph)) is not statement.graph:
        statement = replace(statement, graph=graph)
    found = split(statement) if may_split else None
    return ProgramInParts(statement, found, nonzero_limit) if found else Program(statement, nonzero_limit)


class _RepeatedProgram(Program):
    """It keeps its numbers once, in the order of the tape."""

    def __init__(self, example: Program, nodes: Indices, edges: Indices, repeat: Repeat) -> None:
        """`nodes` and `edges` are those of the example's graph, in that order."""
        self._example, self._edges, tape = example.statement, edges, example.tape
        parameter = where(self._example.graph.is_a(LINEAR)[nodes], repeat.parameter[nodes], tape.parameter)
        vars(self).update(vars(example), tape=tape.with_numbers(parameter, repeat.weight[edges]))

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
    _ = program.hessian, program.has_constant_hessian, program.tape.backward  # once, for all
    nodes = program.tape.place.argsort()[-program.tape.size :]
    edges = example.graph.edges_of(nodes)
    while repeats:
        yield _RepeatedProgram(program, nodes, edges, repeats.pop())


class ProgramInParts(Program):
    def __init__(self, statement: Statement, found: Split, nonzero_limit: int) -> None:
        head = Program(found.head, nonzero_limit)
        vars(self).update(vars(head), statement=statement, hessian=head.hessian)
        self.repeats = [
            each for example, repeats in found.kinds for each in _programs_like(example, repeats, nonzero_limit)
        ]
        self._parts = head, *self.repeats
        statement.graph.forget()

    @property
    def parts(self) -> Sequence[Program]:
        return self._parts

    @cached_property
    def whole(self) -> Program:
        return Program(self.statement, self.nonzero_limit)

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

    @property
    def parts(self) -> Iterator[Point]:
        return (part.at(self.x) for part in self.program.parts)

    @property
    def whole(self) -> Point:
        return self.program.whole.at(self.x)

    @cached_property
    def _of_repeats(self) -> _Derivatives:
        program, n = self.program, self.program.n
        slopes, curvatures = np.zeros((2, n)), np.zeros((2, n, n))
        for part in program.repeats:
            point, pattern = part.at(self.x), (part.hessian.rows, part.hessian.columns)
            slopes += point.gradient, point.gradient_terms
            curvatures[0][pattern] += point.hessian(np.zeros(0))
            if program.is_sum_of_squares:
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
