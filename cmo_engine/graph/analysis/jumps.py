"""Whether a problem's conditions make it jump, or only bend it, as in a tariff or a signed square."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Floats, Indices, Mask, add_up, any_true, irregular, where_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.terms import terms_of
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.nodes import Graph

_SIZES = (0.7, 3.1, -1.3, 0.09, 23.0)  # of the points from which an edge is sought
_NEAR, _NEARER = 1e-6, 1e-11  # to the edge, in shares of the point's size
_MOST_NODES, _FEWEST_TESTS, _MOST_STEPS = 200_000, 8, 20


def is_stepwise(graph: Graph) -> Mask:
    """Returns, for each node, whether variables reach it only through conditions. Constants are among those."""
    return ~graph.spread_upward(graph.is_a(op.VARIABLE, op.MATRIX_ROW), through=~graph.is_a(op.IS_POSITIVE))


def conditions_in(statement: Statement) -> Indices:
    graph = statement.graph
    is_one = graph.operation == op.IS_POSITIVE.code
    return where_true(is_one & graph.needed_for(statement.outputs) if any_true(is_one) else is_one)


def has_jumps(statement: Statement, nonzero_limit: int) -> bool:
    """A large problem is tested on a sample of its conditions. A jump that is missed leaves the answer local."""
    if not len(conditions := conditions_in(statement)):
        return False
    edges, graph = _Edges(statement), statement.graph
    if any_true((edges.is_stepwise & graph.spread_upward(graph.is_a(op.IS_POSITIVE)))[edges.terms.nodes]):
        return True
    count = min(len(conditions), max(_MOST_NODES // len(graph), _FEWEST_TESTS))
    tested = conditions[np.linspace(0, len(conditions) - 1, count).astype(np.intp)]
    ends, nowhere = np.zeros(count), np.full(len(statement.variables), np.inf)
    rows = {"rows": graph.argument(tested), "row_lower": ends, "row_upper": ends}
    arguments = Program(replace(statement, **rows, lower=-nowhere, upper=nowhere), 4 * nonzero_limit)  # type: ignore[arg-type]
    return not all(edges.is_continuous(arguments, row) for row in range(count))


class _Edges:
    def __init__(self, statement: Statement) -> None:
        self._statement, graph = statement, statement.graph
        self.is_stepwise = is_stepwise(graph)
        self.terms, _ = terms_of(graph, statement.outputs, np.ones(len(statement.outputs)))
        self._tape = Tape(graph, statement.variables, np.append(statement.outputs, self.terms.nodes))
        is_a_switch = self.is_stepwise[graph.child] & ~(self.is_stepwise | graph.is_a(op.LINEAR))[graph.parent]
        self._switches = self._tape.place[graph.child[is_a_switch & (self._tape.place[graph.parent] >= 0)]]

    def is_continuous(self, arguments: Program, row: int) -> bool:
        """Returns whether the outputs' difference across the edge of this condition shrinks as the edge is neared."""
        statement, is_shown = self._statement, False
        for size in _SIZES:
            x = size * (1 + irregular(arguments.n, abs(size)) / 2)
            inside = statement.lower + (statement.upper - statement.lower) * (0.5 + 0.4 * np.sin(7 * x))
            x = np.where(np.isfinite(inside), inside, np.clip(x, statement.lower + abs(x), statement.upper - abs(x)))
            if not (edge := _on_the_edge(arguments, row, x)):
                continue
            near, nearer = (self._across(edge[0], share * edge[1]) for share in (_NEAR, _NEARER))
            if near is not None and nearer is not None:
                if any_true(nearer > near / 2):
                    return False
                is_shown = True
                if len(statement.variables) == 1 or size != _SIZES[0]:
                    break
        return is_shown

    def _across(self, x: Floats, move: Floats) -> Floats | None:
        """Returns each output's change beyond rounding; None where another condition hides this one."""
        above, below = self._tape.values(x + move).copy(), self._tape.values(x - move)
        if not any_true(np.abs(above - below)[self._switches] > 0):
            return None
        (roots, nodes, weights), count = self.terms, len(self._statement.rows) + 1
        high, low = (weights * each[self._tape.place[nodes]] for each in (above, below))
        is_changed = (high != low) & ~(np.isnan(high) & np.isnan(low))
        changes, sizes = (add_up(roots[is_changed], each[is_changed], count) for each in (high - low, np.abs(high)))
        return np.where(np.abs(changes) <= opt.EXACT * sizes, 0.0, np.nan_to_num(np.abs(changes), nan=1.0))


def _on_the_edge(arguments: Program, row: int, x: Floats) -> tuple[Floats, Floats] | None:
    """Returns a point where this argument is 0, by Newton's method, and a move across it of the point's size."""
    entries = where_true(arguments.jacobian_rows == row)
    for _ in range(_MOST_STEPS):
        point = arguments.at(x)
        slope = add_up(arguments.jacobian_columns[entries], point.jacobian[entries], arguments.n)
        move, size = slope / (slope @ slope), np.abs(slope) @ np.maximum(np.abs(x), _NEAR)
        if abs(point.rows[row]) <= 1e-3 * _NEARER * size > 0:
            return x, size * move
        x = x - point.rows[row] * move
    return None
