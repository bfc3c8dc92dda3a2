"""Whether quadratic forms are convex: whether their matrices have no negative eigenvalue."""

from dataclasses import replace
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpotrf

from cmo_engine.arrays import EPSILON, Floats, Indices, add_up, distinct
from cmo_engine.graph import operations as op
from cmo_engine.graph.model import NO_TIES, Statement
from cmo_engine.graph.program import Program
from cmo_engine.graph.terms import Terms

_ALWAYS_DENSE, _DENSE_FILL = 150, 0.05
_MOST_PRODUCTS = 2e8  # of entries, in multiplying out the forms


def is_semidefinite(rows: Indices, columns: Indices, values: Floats, order: int) -> bool:
    """To rounding, of the symmetric matrix with this upper triangle. Cholesky's method tells, by Sylvester's law."""
    is_off = (rows != columns) & (values != 0)
    diagonal = add_up(rows, values * ~is_off, order)
    if not np.all(diagonal >= 0):
        return False
    rows, columns, scales = rows[is_off], columns[is_off], diagonal**-0.5
    values = values[is_off] * scales[rows] * scales[columns]
    sizes, one = np.abs(values), 1 + EPSILON * (50 + order)
    if not np.all(sizes <= one):
        return False
    if np.all(add_up(rows, sizes, order) + add_up(columns, sizes, order) <= one):  # Gershgorin's discs
        return True
    if order <= _ALWAYS_DENSE or len(values) > _DENSE_FILL * order**2:
        matrix = np.diag(np.full(order, one))
        matrix[rows, columns] = values
        return not dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[1]
    upper = sparse.csc_matrix((values, (rows, columns)), (order, order)) + one * sparse.identity(order, format="csc")
    try:
        return bool(np.all(qdldl.Solver(upper, upper=True).factors()[1] > 0))
    except (RuntimeError, ValueError):  # a pivot of 0
        return False


def are_convex(statement: Statement, terms: Terms, with_constants: bool, nonzero_limit: int) -> bool:
    """The terms are squares and products of affine nodes, and make one form for each root.

    With its constants, a form is one in (x, 1); if that is semidefinite, it is the square of a norm.
    """
    graph, count = statement.graph, len(terms.nodes)
    sides = [
        graph.argument(terms.nodes),
        graph.child[graph.first_edge[terms.nodes] + graph.is_a(op.PRODUCT)[terms.nodes]],
    ]
    nodes, places = distinct(np.concatenate(sides))
    ends = np.zeros(len(nodes))
    affine = replace(statement, objective=int(nodes[0]), rows=nodes, row_lower=ends, row_upper=ends, ties=NO_TIES)
    program = Program(affine, nonzero_limit)
    point, width = program.at(np.zeros(program.n)), program.n + 1
    table = sparse.csr_array(
        (point.jacobian, (program.jacobian_rows, program.jacobian_columns)), (program.m, program.n)
    )
    table = sparse.hstack([table, sparse.csr_array(with_constants * point.rows[:, None])], "csr")
    lengths = np.diff(table.indptr)[places]
    if lengths[:count] @ lengths[count:].astype(float) > _MOST_PRODUCTS or lengths.sum() > nonzero_limit:
        return False
    # Each form gets variables of its own, so that all are tested as one block-diagonal matrix.
    both: Any = table[places].tocoo()
    keys, columns = distinct(np.tile(terms.roots, 2)[both.row] * width + both.col)
    both = sparse.csr_array((both.data, (both.row, columns)), (2 * count, len(keys)))
    half = both[:count].T @ sparse.diags_array(terms.weights) @ both[count:]
    upper = sparse.triu(half + half.T, format="coo")
    return is_semidefinite(upper.row.astype(np.intp), upper.col.astype(np.intp), upper.data, len(keys))
