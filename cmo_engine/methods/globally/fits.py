"""What the form of a least-squares fit offers: whether its answer is doubtful, and its linear parameters for free."""

import numpy as np

from cmo_engine.arrays import Floats, Indices, irregular, largest
from cmo_engine.certificate.verdict import Verdict
from cmo_engine.graph.analysis.squares import loss_of
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.program import Point, Program
from cmo_engine.graph.evaluation.values import node_values
from cmo_engine.graph.model import Statement

_MOST_VARIABLES, _MOST_NODES = 20, 100_000  # of a small fit
_UNEXPLAINED = 0.2  # of the data's variance
_CORRELATED, _FEWEST_IN_A_ROW = (
    0.7,
    12,
)  # neighbouring residuals that are so alike show a shape that the curve has missed
_EXACT_FIT = 1e-10  # of the data's variance


def is_small_fit(program: Program) -> bool:
    if program.n > _MOST_VARIABLES or program.tape.size > _MOST_NODES or type(program) is not Program:
        return False
    return program.structure.is_sum_of_squares and len(program.structure.curved_terms) > program.n + 1


def is_doubtful(verdict: Verdict) -> bool:
    point = verdict.candidate.point
    return is_doubtful_fit(point.program.statement, point.program.with_fixed(point.x), verdict)


def is_doubtful_fit(statement: Statement, variables: Floats, verdict: Verdict) -> bool:
    """Its data are the constants of its residuals."""
    graph, loss, accuracy = statement.graph, loss_of(statement), verdict.accuracy
    if not loss.is_sum_of_squares:
        return False
    nodes, weights = graph.argument(loss.terms.nodes), loss.terms.weights
    data, point = terms_of(graph, nodes, np.ones(len(nodes)))[1], verdict.candidate.point
    is_own = statement is point.program.statement
    values = (
        point.values[point.program.tape.place[nodes]] if is_own else node_values(statement, variables, nodes)[nodes]
    )
    residuals = np.sqrt(weights) * values
    variance, misfit = weights @ (data - np.average(data, weights=weights)) ** 2, residuals @ residuals
    variance = variance if np.ptp(data) else weights @ data**2  # as in model/reading − 1
    if misfit <= _EXACT_FIT * variance or not variance:
        return False
    if not accuracy or len(accuracy.undetermined) or not misfit < _UNEXPLAINED * variance:
        return True
    return bool(len(residuals) >= _FEWEST_IN_A_ROW and residuals[1:] @ residuals[:-1] > _CORRELATED * misfit)


class Projection:
    """Variable projection (Golub and Pereyra, 1973): given the others, the linear parameters have a best value."""

    def __init__(self, point: Point, sizes: Floats) -> None:
        self._program = program = point.program
        self.linear: Indices = np.zeros(0, np.intp)
        if not (is_small_fit(program) and loss_of(program.statement).is_sum_of_squares):
            return
        here = program.at(point.x + 0.1 * sizes * np.abs(irregular(program.n)))
        slopes, _ = _dense(here)
        for column in range(program.n):  # linear together, if no move among them changes their slopes
            chosen, x = np.append(self.linear, column), here.x.copy()
            x[chosen] += 0.3 * sizes[chosen]
            changes, own = (_dense(program.at(x))[0] - slopes)[:, chosen], np.abs(slopes[:, chosen]).max(axis=0)
            if np.all(np.abs(changes).max(axis=0) < 1e-9 * own):
                self.linear = chosen

    def at(self, x: Floats) -> Point:
        """Returns the point, with its linear parameters at their best."""
        program, linear = self._program, self.linear
        if not len(linear):
            return program.at(x)
        x = x.copy()
        x[linear] = 0.0
        slopes, residuals = _dense(program.at(x))
        sizes = np.abs(slopes := slopes[:, linear]).max(axis=0) + 1e-150
        if largest(sizes) < np.inf and largest(residuals) < np.inf:
            x[linear] = np.linalg.lstsq(slopes / sizes, -residuals, rcond=1e-8)[0] / sizes
        return program.at(np.clip(x, program.lower, program.upper))


def _dense(point: Point) -> tuple[Floats, Floats]:
    slopes, residuals = point.residuals()
    return slopes if isinstance(slopes, np.ndarray) else slopes.toarray(), residuals
