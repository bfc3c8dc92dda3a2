"""The KKT matrix as a sparse one: by QDLDL, which is quick but does not pivot; or by FERAL, where that is
inexact or the factors fill in."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cmo_engine.arrays import Floats, add_up, distinct, irregular, largest
from cmo_engine.graph.program import Program
from cmo_engine.lazy import cached_property

_STATIC_SHIFT = 1e-9  # lets the factorization go without pivoting; refinement removes its effect
_REFINED = 1e-10
_USABLE = 1e-6
_MOST_REFINEMENTS = 6
_MANY_OPERATIONS = 5e8  # in one factorization: from here on, FERAL's dense blocks outrun QDLDL
_WIDE = 400  # a band narrower than this holds too little fill to be worth counting


class SparseKkt:
    def __init__(self, program: Program) -> None:
        self.n, self.m = program.n, program.m
        order = self.order = program.n + program.m
        rows = np.concatenate([program.hessian.rows, program.jacobian_columns, np.arange(order)])
        columns = np.concatenate([program.hessian.columns, program.jacobian_rows + program.n, np.arange(order)])
        keys, self._places = distinct(columns * order + rows)
        columns, rows = np.divmod(keys, order)
        starts = columns.searchsorted(np.arange(order + 1))
        self._diagonal_places = starts[1:] - 1
        self._signs = np.where(np.arange(order) < self.n, 1.0, -1.0)
        # Any values with these signs can be factored, which the analysis of the pattern needs.
        values = np.zeros(len(keys))
        values[self._diagonal_places] = self._signs
        self._upper = sparse.csc_matrix((values, rows, starts), shape=(order, order))
        self._lower = self._upper.T  # shares the values
        self._quick = None if self._fills_in() else qdldl.Solver(self._upper, upper=True)
        self._is_pivoted, self._probe = False, irregular(order)

    def _fills_in(self) -> bool:
        """Counting the fill costs several quick factorizations, so a band around the diagonal is measured first."""
        if self.order * _WIDE**2 < _MANY_OPERATIONS:
            return False
        upper = self._upper
        pattern: Any = sparse.csr_matrix((np.ones(upper.nnz, bool), upper.indices, upper.indptr), upper.shape)
        pattern += pattern.T
        places = np.empty(self.order)
        places[reverse_cuthill_mckee(pattern, symmetric_mode=True)] = np.arange(self.order)
        widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
        return bool(np.median(widths) > _WIDE / 2) and self._pivoting.operations() > _MANY_OPERATIONS

    @cached_property
    def _pivoting(self) -> "_Pivoting":
        return _Pivoting(self._upper)

    def factor(
        self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats, verify: bool = False
    ) -> bool:
        values = self._upper.data
        entries = np.concatenate([hessian, jacobian, primal_diagonal, -dual_diagonal])
        values[:] = add_up(self._places, entries, len(values))
        self._diagonal, self._is_pivoted = values[self._diagonal_places], False
        if self._quick is None:
            return self._pivot()
        is_tiny = np.abs(self._diagonal) < _STATIC_SHIFT
        values[self._diagonal_places] = np.where(is_tiny, _STATIC_SHIFT * self._signs, self._diagonal)
        self._quick.update(self._upper, upper=True)
        values[self._diagonal_places] = self._diagonal
        pivots = self._quick.factors()[1]
        self.negatives = int(np.count_nonzero(pivots < 0))
        is_right = bool(self.negatives == self.m and np.count_nonzero(pivots > 0) == self.n)
        if (verify or not is_right) and not self._refined(self._probe)[1]:
            return self._pivot()
        return is_right

    def _pivot(self) -> bool:
        inertia = self._pivoting.factor(self._upper.data)
        self._is_pivoted, self.negatives = inertia is not None, inertia[1] if inertia else 0
        return inertia == (self.n, self.m)

    def solve(self, right_side: Floats) -> Floats:
        solution, is_usable = self._refined(right_side)
        if is_usable or self._is_pivoted:
            return solution
        self._pivot()
        return self._refined(right_side)[0] if self._is_pivoted else solution

    def _refined(self, right_side: Floats) -> tuple[Floats, bool]:
        """The solution by the factors in hand, and whether it is exact enough to use."""
        solver = self._pivoting if self._is_pivoted else self._quick
        if solver is None:  # the matrix could not be factored
            return np.full(self.order, np.nan), False
        size, error = largest(right_side), np.inf
        solution: Floats = solver.solve(right_side)
        for _ in range(_MOST_REFINEMENTS):
            residual = right_side - self._upper @ solution - self._lower @ solution + self._diagonal * solution
            previous, error = error, largest(residual)
            if error <= _REFINED * size or not error < 0.5 * previous:
                break
            solution = solution + solver.solve(residual)
        return solution, error <= _USABLE * size


class _Pivoting:
    """Multifrontal LDLᵀ with 1×1 and 2×2 pivots."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        import feral

        numbered = sparse.csc_matrix((np.arange(upper.nnz), upper.indices, upper.indptr), upper.shape).T.tocsc()
        self._order, self._feral = numbered.data, feral
        pattern = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(upper.shape[0], *pattern, upper.data[self._order])
        self._solver: Any = feral.Solver(parallel=False, fma=True)

    def operations(self) -> float:
        counts = np.array(self._feral.analyze(self._matrix, ordering="amd").col_counts, float)
        return float(counts @ counts)

    def factor(self, upper_values: Floats) -> tuple[int, int] | None:
        """The numbers of positive and of negative eigenvalues; None if the matrix cannot be factored."""
        try:
            status, inertia = self._solver.factor(self._matrix.set_values(upper_values[self._order]) or self._matrix)
        except (self._feral.FeralError, ValueError):
            return None
        return (inertia.n_pos, inertia.n_neg) if status == self._feral.FactorStatus.SUCCESS else None

    def solve(self, right_side: Floats) -> Floats:
        solution: Floats = self._solver.solve(right_side)
        return solution
