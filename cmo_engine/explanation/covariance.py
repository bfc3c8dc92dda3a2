"""The covariance of a fit along its active constraints C: Z·(ZᵀJᵀJZ)⁻¹·Zᵀ or Z·(ZᵀHZ)⁻¹·Zᵀ, where C·Z = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import linalg, sparse
from scipy.linalg.lapack import dtpqrt

from cmo_engine.arrays import EPSILON, Floats, Mask
from cmo_engine.explanation.held import Unexplained

_ALWAYS_DENSE, _DENSE_FILL, _MOST_DENSE = 300, 0.1, 3000  # variables
_CHUNK = 100_000  # entries of J that are taken at a time
_IN_NULL_SPACE = 1e-7  # a variable's share in a flat direction
_SHIFT, _SOFTNESS = 1e-13, 1e-10
_MOST_OPERATIONS = 1e10


class Covariance(NamedTuple):
    variances: Floats
    is_undetermined: Mask
    rank: int  # how many directions the data fix
    root: Floats | None = None  # its product with its transpose is the whole matrix
    is_blurred: bool = False


def covariance(matrix: Any, is_root: bool, constraints: Any, check_in: Callable[[], None]) -> Covariance:
    """`matrix` is J, sparse or full, or else H. That and the constraints are sparse."""
    n = matrix.shape[1]
    if isinstance(matrix, np.ndarray):
        matrix = sparse.csr_array(_triangle(matrix, check_in))
    lengths = np.sqrt(matrix.power(2).sum(axis=0) if is_root else np.abs(matrix.diagonal()))
    if constraints.shape[0]:  # a variable that only constraints mention is sized by those
        known = abs(constraints) @ np.where(lengths > 0, 1 / lengths, 0.0)
        beside = (sparse.diags_array(np.where(known > 0, 1 / known, 0.0)) @ abs(constraints)).max(axis=0).toarray()
        lengths = np.where(lengths > 0, lengths, beside)
    units = sparse.diags_array(scales := np.where(lengths > 0, 1 / lengths, 1.0))
    matrix, constraints = matrix @ units if is_root else units @ matrix @ units, constraints @ units
    norms = np.sqrt(constraints.power(2).sum(axis=1))
    constraints = (sparse.diags_array(1 / norms) @ constraints).tocsr()[np.flatnonzero(norms > 0)]
    if n <= _ALWAYS_DENSE or (n <= _MOST_DENSE and matrix.nnz > _DENSE_FILL * n * matrix.shape[0]):
        found = _dense(matrix.tocsr(), is_root, constraints, check_in)
    else:
        found = _sparse(matrix.T @ matrix if is_root else matrix, constraints, check_in)
    root = None if found.root is None else found.root * scales[:, None]
    return found._replace(variances=found.variances * scales**2, root=root)


def _triangle(matrix: Any, check_in: Callable[[], None]) -> Floats:
    """The R of QR, which has the singular values and vectors of the matrix."""
    count, n = matrix.shape
    triangle, step = np.zeros((n, n)), max(_CHUNK // max(n, 1), n)
    for first in range(0, count, step):
        check_in()
        rows = matrix[first : first + step]
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray("F")
        triangle = dtpqrt(0, min(n, 16), triangle, rows)[0] if n else triangle
    return triangle


def _dense(matrix: Any, is_root: bool, constraints: Any, check_in: Callable[[], None]) -> Covariance:
    """By the singular values of J. JᵀJ is never formed, as it would square the condition number."""
    n = matrix.shape[1]
    basis = linalg.null_space(_triangle(constraints, check_in), 1e-12) if constraints.shape[0] else np.eye(n)
    basis = basis * (np.abs(basis).max(axis=1, initial=0.0) > 1e-13)[:, None]
    if is_root:
        _, sizes, directions = linalg.svd(_triangle(matrix, check_in) @ basis, full_matrices=False)
        is_fixed, directions = sizes > 100 * EPSILON * max(sizes.max(initial=0.0), 1.0), basis @ directions.T
    else:
        squares, directions = linalg.eigh(basis.T @ (matrix @ basis))
        is_fixed = squares > 1e3 * EPSILON * max(squares.max(initial=0.0), 1.0)
        sizes, directions = np.sqrt(np.abs(squares)), basis @ directions
    root = directions[:, is_fixed] / sizes[is_fixed]
    is_undetermined = np.linalg.norm(directions[:, ~is_fixed], axis=1) > _IN_NULL_SPACE
    is_blurred = not is_root and bool(sizes[is_fixed].min(initial=1.0) < 1e-6)
    return Covariance((root * root).sum(axis=1), is_undetermined, int(is_fixed.sum()), root, is_blurred)


def _sparse(hessian: Any, constraints: Any, check_in: Callable[[], None]) -> Covariance:
    """The diagonal of the inverse of the KKT matrix. A shift keeps it regular, and shows where it alone does that."""
    n, m = hessian.shape[0], constraints.shape[0]
    hessian = hessian + constraints.T @ constraints if constraints.nnz < 20 * m else hessian  # keeps pivots large

    def variances(shift: float) -> Floats:
        blocks = [[hessian + shift * sparse.eye_array(n), constraints.T], [None, -_SOFTNESS * sparse.eye_array(m)]]
        return _inverse_diagonal(sparse.csc_matrix(sparse.triu(sparse.block_array(blocks))), check_in)[:n]

    found = variances(_SHIFT)
    is_undetermined, flat = np.zeros(n, bool), 0
    if found.max() * _SHIFT > 1e-6:
        is_undetermined = np.abs(variances(10 * _SHIFT) / found - 1) > 0.1
        flat = round(_SHIFT * found[is_undetermined].sum())
    is_blurred = bool(found[~is_undetermined].max(initial=0.0) > 1e9)
    return Covariance(np.where(found > 10 * _SOFTNESS, found, 0.0), is_undetermined, n - m - flat, None, is_blurred)


def _inverse_diagonal(upper: Any, check_in: Callable[[], None]) -> Floats:
    """By Takahashi's recurrence, from the last pivot back. It needs the inverse only where the factor has entries."""
    factor, pivots, order = qdldl.Solver(upper, upper=True).factors()
    factor.sort_indices()
    counts, starts = np.diff(factor.indptr), factor.indptr.tolist()
    if counts @ counts.astype(float) > _MOST_OPERATIONS:
        raise Unexplained("the variables are coupled past the limit of what can be inverted")
    diagonal, rows, values = 1 / pivots, factor.indices, factor.data
    children = np.bincount(rows[factor.indptr[:-1][counts > 1]], minlength=len(counts)).tolist()
    fronts: dict[int, tuple[Any, Floats]] = {}  # by column: the inverse on it and its rows, while a child needs that
    for column in np.flatnonzero((counts > 0) | (np.array(children) > 0))[::-1].tolist():
        if not column % 256:
            check_in()
        first, last = starts[column], starts[column + 1]
        if last - first == 1 and not children[column]:  # a link of a chain needs only its parent's diagonal entry
            diagonal[column] += values[first] ** 2 * diagonal[rows[first]]
            continue
        below, entries, front = rows[first:last], values[first:last], np.empty((last - first + 1, last - first + 1))
        if len(below):
            inverse = diagonal[below, None]
            if len(below) > 1:
                children[parent := int(below[0])] -= 1
                known, inverse = fronts[parent] if children[parent] else fronts.pop(parent)
                if len(known) >= len(below):
                    places = known.searchsorted(below, "right")
                    inverse = inverse.take(places, 0).take(places, 1)
            front[1:, 1:] = inverse
            front[0, 1:] = front[1:, 0] = side = -inverse.dot(entries)
            diagonal[column] -= side.dot(entries)
        front[0, 0] = diagonal[column]
        if children[column]:
            fronts[column] = below, front
    result = np.empty(len(diagonal))
    result[order] = diagonal
    return result
