"""What LAPACK contributes to a function of a matrix A: numbers such as W = A⁻¹, worked out anew at each point.

The graph holds them constant, and writes the function as its expansion to second order around them. With E = W·A − I,
which is 0 but has derivatives, log det A has those of tr E − ½·tr E². So values come from a pivoted factorization, and
first and second derivatives are exact. language/expanding/square_matrices.py has the expansions.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from cmo_engine.arrays import Floats, Indices, distinct, ranges, where_true

_WORST_CONDITION = 1e14  # past this, a matrix is singular to rounding


class Factoring(IntEnum):
    """The parameter of a FACTORS node. That of an OF_FACTORS node is a place among the numbers that it gives."""

    INVERSE = 0  # log det A, where det A > 0; then W
    PRINCIPAL = 1  # the same, where no eigenvalue is real and ≤ 0. A symmetric A is then positive definite
    SINGULAR_VALUES = 2  # det A; then P, Q, s and C, where P·A·Q = diag(s) and C[i, j] = det A/(s[i]·s[j])


def _balanced(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns R·A·C with entries near 1, and the diagonals of R and C, which are powers of two."""
    rows = np.ldexp(1.0, -np.frexp(np.abs(matrices).max(axis=2, keepdims=True))[1])
    columns = np.ldexp(1.0, -np.frexp(np.abs(rows * matrices).max(axis=1, keepdims=True))[1])
    return rows * matrices * columns, rows, columns


def _inverse(matrices: Floats, is_principal: bool) -> Floats:
    balanced, rows, columns = _balanced(matrices)
    signs, logs = np.linalg.slogdet(balanced)
    inverses = np.linalg.inv(np.where(signs[:, None, None] != 0, balanced, np.eye(matrices.shape[1])))
    is_regular = (signs != 0) & (np.abs(inverses * balanced.mT).sum(axis=(1, 2)) < _WORST_CONDITION)
    is_inside = is_regular & (signs > 0)
    if is_principal:
        sizes = np.sqrt(rows * columns.mT)  # this keeps the signs of a symmetric matrix's eigenvalues
        is_symmetric = np.isclose(matrices, matrices.mT, 1e-10, 0).all(axis=(1, 2), keepdims=True)
        values = np.linalg.eigvals(np.where(is_symmetric, sizes * matrices * sizes.mT, matrices))
        is_inside &= ~((values.real <= 0) & (np.abs(values.imag) <= -1e-6 * values.real)).any(axis=1)
    logs = np.where(is_inside, logs - np.log(rows * columns.mT).sum(axis=(1, 2)), np.nan)
    inverses = np.where(is_regular[:, None, None], columns.mT * inverses * rows.mT, np.nan)
    return np.column_stack([logs, inverses.reshape(len(logs), -1)])


def _singular_values(matrices: Floats) -> Floats:
    balanced, rows, columns = _balanced(matrices)
    (left, values, right), count = np.linalg.svd(balanced), len(matrices)
    factors = np.sign(np.linalg.det(left @ right)) / (rows * columns.mT).prod(axis=(1, 2))
    is_own = np.eye(values.shape[1], dtype=bool)
    others = np.where(is_own[:, None] | is_own, 1.0, values[:, None, None]).prod(axis=3)
    parts = left.mT * rows.mT, columns.mT * right.mT, values, factors[:, None, None] * others
    return np.column_stack([np.linalg.det(matrices), *(part.reshape(count, -1) for part in parts)])


def factored(kind: Factoring, matrices: Floats) -> Floats:
    """Returns a row of numbers for each matrix of the stack."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(is_finite, matrices, 0.0)
    is_svd = kind == Factoring.SINGULAR_VALUES
    numbers = _singular_values(matrices) if is_svd else _inverse(matrices, kind == Factoring.PRINCIPAL)
    return np.where(is_finite.reshape(-1, 1), numbers, np.nan)


def reading_of_factors(
    nodes: slice, matrices: Indices, parameter: Floats, first_edge: Indices, child: Indices
) -> Callable[[Floats], None]:
    """Returns the tape's step for these OF_FACTORS nodes, whose arguments are the `matrices`."""
    groups, entries = [], first_edge[matrices + 1] - first_edge[matrices]
    keys, group = distinct(entries * len(Factoring) + parameter[matrices].astype(np.intp))
    for place, key in enumerate(keys.tolist()):
        (count, kind), own = divmod(key, len(Factoring)), where_true(group == place)
        (heads, rows), size = distinct(matrices[own]), round(count**0.5)
        sources = child[ranges(first_edge[heads], np.full(len(heads), count))].reshape(-1, size, size)
        groups.append((Factoring(kind), sources, nodes.start + own, (rows, parameter[nodes][own].astype(np.intp))))

    def read(values: Floats) -> None:
        for kind, sources, targets, places in groups:
            values[targets] = factored(kind, values[sources])[places]

    return read
