"""The conditions of a statement at one point. Sides that differ only by rounding are equal, as in 0.1 + 0.2 ≤ 0.3."""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import EPSILON, Floats, any_true, where_true
from cmo_engine.graph.analysis.jumps import is_stepwise
from cmo_engine.graph.evaluation.tape import Tape
from cmo_engine.graph.model import Statement
from cmo_engine.graph.operations import IS_POSITIVE, LINEAR


def with_steps_settled(statement: Statement, variables: Floats) -> tuple[Statement, bool]:
    """Returns the statement with each condition as the number that it is here, and whether rounding had no say."""
    graph, is_clear = statement.graph, True
    if not graph.has(IS_POSITIVE):
        return statement, True
    steps = where_true(is_stepwise(graph) & graph.needed_for(statement.outputs) & (graph.arity > 0))
    while True:
        tape, tests = Tape(graph, statement.variables, steps), steps[graph.operation[steps] == IS_POSITIVE.code]
        values, arguments = tape.values(variables), tape.place[graph.argument(tests)]
        sizes = tape.magnitudes(values, tape.partials(tape.operands(values)))[arguments]
        is_level = (
            (values[arguments] > 0) & (values[arguments] <= opt.DATA_ROUNDING * EPSILON * sizes) & (sizes < np.inf)
        )
        if not any_true(is_level):
            return replace(statement, graph=graph.with_leaves(steps, LINEAR, values[tape.outputs])), is_clear
        graph, is_clear = graph.with_leaves(tests[is_level], LINEAR), False
