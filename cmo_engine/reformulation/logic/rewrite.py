"""Conditions that make a problem jump become binaries, with rows that tie them to their comparisons."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import Mask, any_true
from cmo_engine.graph import operations as op
from cmo_engine.graph.analysis.jumps import conditions_in, has_jumps, is_stepwise
from cmo_engine.graph.model import Statement
from cmo_engine.reformulation.extension import Extension
from cmo_engine.reformulation.kinks import monotonicity
from cmo_engine.reformulation.logic.rows import Rows
from cmo_engine.reformulation.logic.switches import Switches
from cmo_engine.reformulation.logic.translation import Translation
from cmo_engine.reformulation.rewrite import Solution

_PIECEWISE_LINEAR = (op.VARIABLE, op.LINEAR, op.ABS, op.MAXIMUM, op.IS_POSITIVE, op.SELECT)


def conditions_as_binaries(statement: Statement, nonzero_limit: int) -> "Logic | None":
    """Where a search is needed anyway, it also chooses among the linear pieces of kinks that are not convex."""
    if not (len(statement.integers) or has_jumps(statement, nonzero_limit)):
        return None
    graph = statement.graph
    is_kink = graph.is_a(op.ABS, op.MAXIMUM)
    if any_true(is_kink):
        is_function = ~graph.is_a(*_PIECEWISE_LINEAR)
        is_function[graph.parent[is_stepwise(graph)[graph.child] & graph.is_a(op.PRODUCT)[graph.parent]]] = False
        is_kink &= ~graph.spread_upward(is_function) & ~graph.needed_for(np.flatnonzero(is_function))
        is_kink &= monotonicity(statement, through_steps=True)[1]
    return Logic(statement, is_kink) if any_true(is_kink) or len(conditions_in(statement)) else None


class Logic(Extension):
    def __init__(self, statement: Statement, is_kink: Mask) -> None:
        switches, outputs = Switches(statement), statement.outputs
        translation = Translation(statement, switches, is_kink)
        is_changed = translation.is_changed[outputs]
        outputs[is_changed] = [switches.node(translation.value(node)) for node in outputs[is_changed].tolist()]
        excluded = np.array(list(map(switches.node, translation.excluded)), np.intp)
        self.statement = replace(
            statement, graph=switches.builder.finish(), objective=int(outputs[0]), rows=outputs[1:]
        )
        self.require(excluded, -np.inf, 0.0)
        rows = Rows(self.statement, switches)
        for node in switches.conjunctions.keys() - rows.bounds.keys():  # those that the rows themselves asked for
            rows.add_conjunction(node, *switches.conjunctions[node])
        added = np.array(list(map(switches.node, rows.rows)), np.intp)
        translated = replace(self.statement, graph=switches.builder.finish())
        self._original, self.statement = replace(statement, graph=translated.graph), translated
        nodes, (lower, upper) = np.array([*rows.bounds], np.intp), np.reshape([*rows.bounds.values()], (-1, 2)).T
        self.make_variables(nodes, lower)
        self.require(added, -np.inf, 0.0)
        binaries = len(statement.variables) + np.flatnonzero(np.isin(nodes, [*switches.binaries]))
        self.statement = replace(
            self.statement,
            upper=np.append(statement.upper, upper),
            integers=np.append(statement.integers, binaries),
            edges=np.append(statement.edges, added[rows.edges]),
        )
        place = {node: position for position, node in enumerate(self.statement.variables.tolist())}
        is_own = set(statement.variables.tolist()) - set(statement.variables[statement.integers].tolist())
        rungs = [rung for ladder in rows.ladders for rung in ladder if rung.ladder.node in is_own]
        self._variables = np.array([place[rung.ladder.node] for rung in rungs], np.intp)
        self._binaries = np.array([place[rung.node] for rung in rungs], np.intp)
        self._thresholds = np.array([rung.threshold for rung in rungs])

    def backward(self, solution: Solution) -> Solution:
        """A variable that rounding has left on the wrong side of its threshold is put on that."""
        variables = solution.variables.copy()
        beyond = (variables[self._variables] - self._thresholds) * (1 - 2 * variables[self._binaries])
        is_off = (beyond > 0) & (beyond <= opt.NEGLIGIBLE * np.abs(self._thresholds))
        variables[self._variables[is_off]] = self._thresholds[is_off]
        return super().backward(solution._replace(variables=variables))
