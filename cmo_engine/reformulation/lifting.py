"""A function of a very long sum has a dense Hessian. With the sum lifted into a variable, it has one dense row.

That is a defined variable, which always takes the sum's value. So the steps are those of the stated problem.
Beside integers, a search needs rows that are plainly convex, so only affine sums are lifted, by an ordinary equality.
"""

from dataclasses import replace

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import owners, where_true
from cmo_engine.graph.model import DefinedVariables, Statement
from cmo_engine.graph.operations import LINEAR, PRODUCT, VARIABLE
from cmo_engine.reformulation.extension import Extension


def lift_long_sums(statement: Statement) -> Extension | None:
    graph, count = statement.graph, len(statement.variables)
    if count <= opt.LONG_SUM or graph.arity.max() <= opt.LONG_SUM:
        return None
    is_linear, feeds_a_function = graph.operation == LINEAR.code, np.zeros(len(graph), bool)
    # Times a single variable, a sum adds just one row to the Hessian.
    is_scaled, products = np.zeros(len(graph), bool), where_true(graph.operation == PRODUCT.code)
    is_scaled[products] = (graph.arity[graph.argument(products)] == 0) | (graph.arity[graph.argument(products, 1)] == 0)
    users = ~is_linear & ~is_scaled
    for _ in range(5):  # also by way of other sums, which are only worth a look if they are over more than variables
        feeds_a_function[graph.child[graph.edges_of(where_true(users))]] = True
        users = feeds_a_function & (is_linear | is_scaled) & (graph.depth > 1)
    nodes = where_true(is_linear & feeds_a_function & (graph.arity > opt.LONG_SUM))
    if 0 < len(nodes) < count / 2:
        # Terms of a long sum share few variables or none, so the count of terms that vary stands for its width.
        varies = ((graph.arity > 0) | (graph.operation == VARIABLE.code))[graph.child[graph.edges_of(nodes)]]
        nodes = nodes[np.bincount(owners(graph.arity[nodes]), varies) > opt.LONG_SUM]
    if len(statement.integers):
        nodes = nodes[~graph.spread_upward(~graph.is_a(LINEAR, VARIABLE))[nodes]]
    # With as many sums as variables the Hessian is dense anyway, and is best left so.
    if not 0 < len(nodes) < count / 2:
        return None
    extension = Extension(statement)
    sums = extension.copies(nodes)
    extension.make_variables(nodes, np.full(len(nodes), -np.inf))
    extension.require(extension.add_combinations(sums, -1.0, nodes), 0.0, 0.0)
    if not len(statement.integers):
        rows = np.arange(len(nodes)) + len(statement.rows)
        extension.statement = replace(extension.statement, defined_variables=DefinedVariables(nodes, sums, rows))
    return extension
