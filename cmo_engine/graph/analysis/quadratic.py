"""Whether quadratic forms are convex: whether their matrices have no negative eigenvalue."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dpotrf

from cmo_engine.arrays import EPSILON, Floats, Indices, add_up, all_true, concatenate, distinct, largest, owners, ranges
from cmo_engine.graph.analysis.terms import Terms
from cmo_engine.graph.evaluation.matrices import JacobianInInputs
from cmo_engine.graph.evaluation.program import Program

_ALWAYS_DENSE, _DENSE_FILL = 150, 0.05
_MOST_PRODUCTS = 2e8  # of entries, in multiplying out the forms


def is_semidefinite(rows: Indices, columns: Indices, values: Floats, order: int) -> bool:
    """To rounding, of the symmetric matrix with this upper triangle. Cholesky's method tells, by Sylvester's law."""
    is_off = (rows != columns) & (values != 0)
    diagonal = add_up(rows, values * ~is_off, order)
    if not all_true(diagonal >= 0):
        return False
    rows, columns, values, one = rows[is_off], columns[is_off], values[is_off], 1 + EPSILON * (50 + order)
    sizes, scales = np.abs(values), diagonal**-0.5
    if all_true(add_up(rows, sizes, order) + add_up(columns, sizes, order) <= one * diagonal):  # Gershgorin's discs
        return True
    values = values * scales[rows] * scales[columns]
    if not largest(values) <= one:
        return False
    if order <= _ALWAYS_DENSE or len(values) > _DENSE_FILL * order**2:
        matrix = np.diag(np.full(order, one))
        matrix[rows, columns] = values
        return not dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[1]
    upper = sparse.csc_matrix((values, (rows, columns)), (order, order)) + one * sparse.identity(order, format="csc")
    try:
        return bool(np.all(qdldl.Solver(upper, upper=True).factors()[1] > 0))
    except (RuntimeError, ValueError):  # a pivot of 0
        return False


def are_convex(program: Program, terms: Terms, with_constants: bool) -> bool:
    """The terms are squares and products of affine nodes, and make one form for each root.

    With its constants, a form is one in (x, 1); if that is semidefinite, it is the square of a norm.
    """
    tape, count, width = program.tape, len(terms.nodes), program.n + 1
    own = tape.place[terms.nodes]
    nodes, sides = distinct(tape.child[concatenate([tape.first_edge[own], tape.first_edge[own + 1] - 1])])
    rows, columns, values = _coefficients(program, nodes, with_constants)
    lengths = np.bincount(rows, minlength=len(nodes))
    firsts, lengths = (lengths.cumsum() - lengths)[sides], lengths[sides]
    if lengths[:count] @ lengths[count:].astype(float) > _MOST_PRODUCTS or lengths.sum() > program.nonzero_limit:
        return False
    # Each form gets variables of its own, so that all are tested as one block-diagonal matrix.
    entries, term = ranges(firsts, lengths), owners(lengths) % count
    keys, columns = distinct(terms.roots[term] * width + columns[entries])
    values, order, starts = values[entries], len(keys), concatenate([[0], lengths.cumsum()])
    cut = starts[count]
    left = sparse.csc_array(
        (values[:cut] * terms.weights[term[:cut]], columns[:cut], starts[: count + 1]), (order, count)
    )
    half: Any = left @ sparse.csr_array((values[cut:], columns[cut:], starts[count:] - cut), (count, order))
    rows, columns = half.indices.astype(np.intp), owners(np.diff(half.indptr))
    keys, places = distinct(np.minimum(rows, columns) * order + np.maximum(rows, columns))
    upper = add_up(places, half.data * (1.0 + (rows == columns)), len(keys))
    return is_semidefinite(keys // max(order, 1), keys % max(order, 1), upper, order)


def _coefficients(program: Program, nodes: Indices, with_constants: bool) -> tuple[Indices, Indices, Floats]:
    """Of affine nodes, sorted by node. A constant is in the column after the variables."""
    plan, origin = program.gradients, program.at(np.zeros(program.n))
    entries = plan.entries(nodes)
    rows, columns, values = owners(plan.count[nodes]), plan.column[entries], origin.node_gradients[entries]
    if program.tape.matrices:
        in_inputs = JacobianInInputs(program.leaves, rows, columns, program.nonzero_limit)
        rows, columns, values = in_inputs.rows, in_inputs.columns, in_inputs(values)
    if not with_constants:
        return rows, columns, values
    places = rows.searchsorted(each := np.arange(len(nodes)))
    return (
        np.insert(rows, places, each),
        np.insert(columns, places, program.n),
        np.insert(values, places, origin.values[nodes]),
    )
