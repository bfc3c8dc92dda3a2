"""A function of a very long sum has a dense Hessian. With the sum lifted into a variable, it has one dense row.

The variable is tied to the sum, so the steps are those of the stated problem: only the linear algebra differs.
"""

from dataclasses import replace

import numpy as np

from cmo_engine.arrays import where_true
from cmo_engine.graph.model import Statement, Ties
from cmo_engine.graph.operations import LINEAR, VARIABLE
from cmo_engine.reformulation.extension import Extension

LONG_SUM = 200  # variables in a sum


def lift_long_sums(statement: Statement) -> Extension | None:
    graph, count = statement.graph, len(statement.variables)
    if count <= LONG_SUM or graph.arity.max() <= LONG_SUM:
        return None
    parent, is_linear = graph.parent, graph.operation == LINEAR.code
    # Terms of a long sum share few variables or none, so the count of terms that vary stands for its width.
    varies = (graph.arity > 0) | (graph.operation == VARIABLE.code)
    widths = np.bincount(parent, varies[graph.child], len(graph))
    feeds_a_function = np.zeros(len(graph), bool)
    feeds_a_function[graph.child[~is_linear[parent]]] = True
    for _ in range(4):  # by way of other sums
        feeds_a_function[graph.child[feeds_a_function[parent] & is_linear[parent]]] = True
    nodes = where_true(is_linear & feeds_a_function & (widths > LONG_SUM))
    # With as many sums as variables the Hessian is dense anyway, and is best left so.
    if not 0 < len(nodes) < count / 2:
        return None
    extension = Extension(statement)
    sums = extension.copies(nodes)
    extension.make_variables(nodes, np.full(len(nodes), -np.inf))
    extension.require(extension.add_combinations(sums, -1.0, nodes), 0.0, 0.0)
    rows = np.arange(len(nodes)) + len(statement.rows)
    extension.statement = replace(extension.statement, ties=Ties(nodes, sums, rows))
    return extension
