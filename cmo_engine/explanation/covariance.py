"""The covariance of a fit along its active constraints C: Z·(ZᵀJᵀJZ)⁻¹·Zᵀ or Z·(ZᵀHZ)⁻¹·Zᵀ, where C·Z = 0.

With few degrees of freedom, or with dense data, Z is formed. Otherwise the variances are the diagonal of the inverse of
the KKT matrix, which is regularized; and each that depends on that is computed again by a stable factorization.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dtpqrt
from scipy.sparse.linalg import splu

from cmo_engine.arrays import EPSILON, Floats, Indices, Mask, any_true, where_true
from cmo_engine.explanation.takahashi import inverse_diagonal

_ALWAYS_DENSE, _DENSE_FILL, _MOST_DENSE = 300, 0.1, 3000  # variables or degrees of freedom; entries; variables
_CHUNK = 1_000_000  # entries that are taken at a time
_IN_NULL_SPACE = 1e-7  # a variable's share in a flat direction
_SPARE_DIRECTIONS = 8  # beyond those that independent constraints would leave
_SHIFT, _SOFTNESS = 1e-13, 1e-10  # what a factorization without pivots needs
_STEADY = 1e-5  # a variance that ten times those change by less has five digits
_PIVOTED = 1e-21  # both, with pivots and without JᵀJ: well above ε², which is what rounding adds there
# Blocks are scaled down so that pivots come from C first and from J next (Björck). Others would swallow `_PIVOTED`.
_SECOND, _THIRD = 1e-8, 1e-4
_DENSE_ROW = 1e-4  # its weight, as that of a parameter in every constraint

CheckIn = Callable[[], None]


class Fit(NamedTuple):
    matrix: Any  # J, sparse or full; or else H, sparse
    is_root: bool  # whether it is J
    constraints: Any
    outputs: Any  # the gradients of further quantities whose variances are wanted
    sizes: Floats  # of the variables


class Covariance(NamedTuple):
    variances: Floats  # of the variables, and then of the outputs
    is_undetermined: Mask
    rank: int  # how many directions the data fix
    root: Floats | None = None  # its product with its transpose is the variables' whole matrix
    is_blurred: bool = False


def covariance(fit: Fit, check_in: CheckIn) -> Covariance:
    if isinstance(fit.matrix, np.ndarray):
        fit = fit._replace(matrix=sparse.csr_array(_triangle(fit.matrix, check_in)))
    fit, scales, output_scales = _equilibrated(fit)
    if (basis := _null_space(fit, check_in)) is not None:
        found = _in_basis(fit, basis, check_in)
    else:
        found = _by_kkt_matrix(fit, check_in)
    root = None if found.root is None else found.root * scales[:, None]
    return found._replace(variances=found.variances * np.append(scales, output_scales) ** 2, root=root)


def _row_lengths(matrix: Any) -> Floats:
    lengths: Floats = np.sqrt(matrix.power(2).sum(axis=1))
    return lengths


def _equilibrated(fit: Fit) -> tuple[Fit, Floats, Floats]:
    """Returns the fit with columns of J, and rows, of length 1; and the scales of the variables and the outputs."""
    lengths = _row_lengths(fit.matrix.T) if fit.is_root else np.sqrt(np.abs(fit.matrix.diagonal()))
    # A variable that only constraints mention is taken to be known to the same share of its size as the others.
    usual = np.median((lengths * fit.sizes)[lengths > 0]) if any_true(lengths > 0) else 1.0
    units = sparse.diags_array(scales := np.where(lengths > 0, 1 / lengths, fit.sizes / usual))
    matrix = fit.matrix @ units if fit.is_root else units @ fit.matrix @ units
    constraints, outputs = fit.constraints @ units, fit.outputs @ units
    norms, output_scales = _row_lengths(constraints), _row_lengths(outputs)
    constraints = (sparse.diags_array(1 / norms) @ constraints).tocsr()[where_true(norms > 0)]
    outputs = (sparse.diags_array(1 / output_scales) @ outputs).tocsr()
    outputs.data = np.nan_to_num(outputs.data, posinf=0.0, neginf=0.0)
    return Fit(matrix.tocsr(), fit.is_root, constraints, outputs, fit.sizes / scales), scales, output_scales


def _triangle(matrix: Any, check_in: CheckIn, basis: Floats | None = None) -> Floats:
    """Returns the R of QR, which has the singular values and vectors of the matrix, or of that times the basis."""
    n = (matrix if basis is None else basis).shape[1]
    triangle, step = np.zeros((n, n)), max(_CHUNK // 10 // max(n, 1), n)
    for first in range(0, matrix.shape[0] if n else 0, step):
        check_in()
        rows = matrix[first : first + step] if basis is None else matrix[first : first + step] @ basis
        triangle = dtpqrt(0, min(n, 16), triangle, rows if isinstance(rows, np.ndarray) else rows.toarray("F"))[0]
    return triangle


def _factored(blocks: list[list[Any]]) -> Callable[[Floats], Floats]:
    """Returns a solver with pivots. Dense rows are scaled down, as an early pivot in one would fill in all."""
    matrix = sparse.block_array(blocks, format="csr")
    weights = np.where(np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0]), _DENSE_ROW, 1.0)
    factors = splu((sparse.diags_array(weights) @ matrix).tocsc())
    return lambda sides: factors.solve(weights[:, None] * sides)


def _null_space(fit: Fit, check_in: CheckIn) -> Floats | None:
    """Returns an orthonormal Z, or None if that is too large to work in."""
    (m, n), constraints = fit.constraints.shape, fit.constraints
    if n <= _ALWAYS_DENSE or (n <= _MOST_DENSE and fit.matrix.nnz > _DENSE_FILL * n * fit.matrix.shape[0]):
        return linalg.null_space(_triangle(constraints, check_in), 1e-12) if m else np.eye(n)
    if (count := max(n - m, 0) + _SPARE_DIRECTIONS) > _ALWAYS_DENSE:
        return None
    # Random directions, projected onto the constraints. The second pass takes out the rounding of the first.
    blocks = [[_SECOND * sparse.eye_array(n), constraints.T], [constraints, -_PIVOTED / _SECOND * sparse.eye_array(m)]]
    solve, basis = _factored(blocks), np.random.default_rng(0).normal(size=(n, count))
    for _ in range(2):
        check_in()
        basis, sizes, _ = linalg.svd(solve(np.pad(_SECOND * basis, ((0, m), (0, 0))))[:n], full_matrices=False)
        basis = basis[:, sizes > 1e-4]
    return basis if basis.shape[1] < count else None


def _in_basis(fit: Fit, basis: Floats, check_in: CheckIn) -> Covariance:
    """By the singular values of J·Z. JᵀJ is never formed, as it would square the condition number."""
    n, is_whole = len(basis), not fit.constraints.shape[0]
    if fit.is_root:
        _, sizes, directions = linalg.svd(_triangle(fit.matrix, check_in, None if is_whole else basis))
        is_fixed, directions = sizes > 100 * EPSILON * max(sizes.max(initial=0.0), 1.0), basis @ directions.T
    else:
        squares, directions = linalg.eigh(basis.T @ (fit.matrix @ basis))
        is_fixed = squares > 1e3 * EPSILON * max(squares.max(initial=0.0), 1.0)
        sizes, directions = np.sqrt(np.abs(squares)), basis @ directions
    directions = np.vstack([directions, fit.outputs @ directions])
    directions *= (np.linalg.norm(directions, axis=1) > 1e-13)[:, None]  # what the constraints hold
    root = directions[:, is_fixed] / sizes[is_fixed]
    is_undetermined = np.linalg.norm(directions[:, ~is_fixed], axis=1) > _IN_NULL_SPACE
    is_blurred = not fit.is_root and bool(sizes[is_fixed].min(initial=1.0) < 1e-6)
    return Covariance((root * root).sum(axis=1), is_undetermined, int(is_fixed.sum()), root[:n], is_blurred)


def _by_kkt_matrix(fit: Fit, check_in: CheckIn) -> Covariance:
    (m, n), constraints = fit.constraints.shape, fit.constraints
    hessian = fit.matrix.T @ fit.matrix if fit.is_root else fit.matrix
    hessian = hessian + constraints.T @ constraints if constraints.nnz < 20 * m else hessian  # keeps pivots large

    def diagonal(factor: float) -> Floats:
        shifted, soft = hessian + factor * _SHIFT * sparse.eye_array(n), -factor * _SOFTNESS * sparse.eye_array(m)
        upper = sparse.triu(sparse.block_array([[shifted, constraints.T], [None, soft]]))
        return inverse_diagonal(sparse.csc_matrix(upper), check_in)

    found, other = diagonal(1.0), diagonal(10.0)
    is_unsteady = ~(np.abs(other / found - 1) < _STEADY)
    is_unsteady[n:] &= ~(_SOFTNESS * np.abs(found[n:]) < 1e-3 / max(m, 1))  # only dependent rows matter among these
    doubtful = np.append(where_true(is_unsteady), n + m + np.arange(fit.outputs.shape[0]))
    variances, shares = np.append(found, np.zeros(fit.outputs.shape[0])), np.zeros((2, n + m + fit.outputs.shape[0]))
    regularization = _PIVOTED + np.pad(
        _SHIFT * np.abs(fit.matrix.diagonal()) if not fit.is_root else np.zeros(n), (0, m)
    )
    for places, *columns in _pivoted_columns(fit, doubtful, regularization, check_in) if len(doubtful) else ():
        variances[places], shares[:, places] = columns
    # A flat direction adds 1 to Σ shift·variance, and so does a dependent row to Σ softness·|diagonal|.
    is_undetermined, is_held = shares > 0.5
    traces = np.abs(regularization * variances[: n + m])
    rank = n - m - round(traces[:n][is_undetermined[:n]].sum()) + round(traces[n:].sum())
    is_blurred = any_true(np.delete((shares.max(axis=0) > 1e-4) & ~is_undetermined & ~is_held, slice(n, n + m)))
    variances, is_undetermined = (np.delete(each, slice(n, n + m)) for each in (variances * ~is_held, is_undetermined))
    return Covariance(variances, is_undetermined, rank, None, is_blurred)


def _pivoted_columns(
    fit: Fit, places: Indices, regularization: Floats, check_in: CheckIn
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yields some of the places, among the variables, the rows and the outputs; gᵀK⁻¹g for each; and the shares of that
    which come from the shift and from the softness, which `regularization` holds one after the other."""
    m, n = fit.constraints.shape
    factor = _SECOND / _THIRD if fit.is_root else _SECOND  # of JᵀJ or H, beside C
    shift, soft = sparse.diags_array(factor * regularization[:n]), sparse.diags_array(-regularization[n:] / factor)
    blocks = [[shift if fit.is_root else factor * fit.matrix + shift, fit.constraints.T], [fit.constraints, soft]]
    if fit.is_root:  # the residuals as further unknowns stand for JᵀJ
        residuals = [_SECOND * fit.matrix, None, -_SECOND * _THIRD * sparse.eye_array(fit.matrix.shape[0])]
        blocks = [[*blocks[0], _SECOND * fit.matrix.T], [*blocks[1], None], residuals]
    factors, scales = splu(sparse.block_array(blocks, format="csc")), np.repeat([factor, 1.0], [n, m])[:, None]
    wanted = sparse.vstack(
        [sparse.eye_array(n + m), sparse.hstack([fit.outputs, sparse.csr_array((fit.outputs.shape[0], m))])], "csr"
    )
    for chunk in np.array_split(places, 1 + len(places) * factors.shape[0] // _CHUNK):
        check_in()
        sides = wanted[chunk].toarray().T
        solved = (
            factors.solve(np.pad(scales * sides, ((0, factors.shape[0] - n - m), (0, 0))))[: n + m] * scales / factor
        )
        variances, parts = (sides * solved).sum(axis=0), regularization[:, None] * solved**2
        yield chunk, variances, np.nan_to_num(np.array([parts[:n].sum(axis=0), parts[n:].sum(axis=0)]) / abs(variances))
