"""The KKT matrix as a sparse one: by QDLDL, which is quick but does not pivot; or by FERAL, where that is
inexact or the factors fill in."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from cmo_engine.arrays import NO_INDICES, Floats, Indices, add_up, distinct, dot, irregular, owners
from cmo_engine.graph.evaluation.program import Program
from cmo_engine.lazy import cached_property
from cmo_engine.linear.symmetric import Symmetric

# The least pivots, in the equilibrated matrix. They let the factorization go without pivoting, and refinement removes
# their effect. A smaller one is easier to remove, and a larger one safer from rounding; the certificate's is small.
_STATIC_SHIFTS = (1e-8, 3e-7, 1e-11)
_EXACT, _EXACT_ENOUGH_FOR_A_STEP, _ROUGH, _USABLE = 1e-10, 1e-7, 2e-6, 1e-5
_ALIKE = 1e-4  # of a matrix: after a smaller change, its factors may still serve
_MANY_OPERATIONS = 2e8  # in one factorization: from here on, FERAL's dense blocks outrun QDLDL
_ROOMY_BAND = 2e9  # operations in factoring it


class SparseKkt:
    def __init__(self, program: Program, held: Indices = NO_INDICES) -> None:
        self.n, self.m = program.n, program.m
        order = self.order = program.n + program.m
        rows = np.concatenate([program.hessian.rows, program.jacobian_columns, np.arange(order)])
        columns = np.concatenate([program.hessian.columns, program.jacobian_rows + program.n, np.arange(order)])
        if len(held):
            is_void = np.isin(rows, held) | np.isin(columns, held)
            rows[is_void] = columns[is_void]
        keys, self._places = distinct(columns * order + rows)
        columns, rows = np.divmod(keys, order)
        matrix = self._matrix = Symmetric(rows, columns, order)
        self._signs = np.where(np.arange(order) < self.n, 1.0, -1.0)
        # QDLDL cannot tell its fill beforehand. So where the band has room for much, FERAL goes first and counts it.
        self._fills_in = order**3 > 10 * _ROOMY_BAND and order * matrix.usual_width() ** 2 > _ROOMY_BAND
        self._quick: Any = None
        self._is_verified = self._has_pivots = False  # of the factors in hand
        self._shifts = list(_STATIC_SHIFTS)  # the one that served last is first

    @cached_property
    def _pivoting(self) -> "_Pivoting":
        return _Pivoting(self._matrix)

    @cached_property
    def _probe(self) -> Floats:
        return irregular(self.order)

    def factor(
        self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats, verify: bool = False
    ) -> bool:
        matrix, entries = self._matrix, np.concatenate([hessian, jacobian, primal_diagonal, -dual_diagonal])
        values = add_up(self._places, entries, len(matrix.upper.data))
        is_alike = (
            verify
            and self._is_verified
            and dot(change := values - matrix.upper.data, change) < _ALIKE**2 * dot(values, values)
        )
        matrix.set(values)
        # A finish that has needed pivots goes on needing them.
        needs_pivots = self._fills_in or (verify and self._is_verified and self._has_pivots)
        self._tolerance, self._is_verified = _EXACT if verify else _EXACT_ENOUGH_FOR_A_STEP, verify
        self._untried = (
            [] if needs_pivots else [each for each in self._shifts if not (verify and each > _STATIC_SHIFTS[0])]
        )
        self._is_pivoted = False
        if not (is_alike and matrix.is_near(self._solve, self._probe)):  # then the factors in hand will do
            while self._factor_anew() and not (self._is_pivoted or self._is_trusted(verify)):
                pass
        return self._is_right

    def _is_trusted(self, verify: bool) -> bool:
        """Whether the count of eigenvalues from factors without pivoting is."""
        matrix = self._matrix
        if verify:
            return matrix.is_near(self._solve, self._probe)
        return self._is_right or matrix.solved(self._probe / matrix.scales, self._solve, _USABLE)[1] <= _USABLE

    def _factor_anew(self) -> bool:
        """In the next way that there is. False if none is left."""
        if self._untried:
            self._shifts.sort(key=lambda shift: shift != self._untried[0])
            inertia = self._factor_quickly(self._untried.pop(0))
        elif self._is_pivoted:
            return False
        else:
            inertia, self._is_pivoted = self._pivoting.factor(), True
            self._solve = self._pivoting.solve if inertia else _undefined
            self._fills_in = self._pivoting.operations > _MANY_OPERATIONS if inertia else self._fills_in
        self._has_pivots = self._is_pivoted
        self._is_right, self.negatives = inertia == (self.n, self.m), inertia[1] if inertia else 0
        return True

    def _factor_quickly(self, shift: float) -> tuple[int, int] | None:
        matrix, least = self._matrix, shift / self._matrix.scales**2
        is_tiny = np.abs(matrix.diagonal) < least
        matrix.upper.data[matrix.diagonal_places] = np.where(is_tiny, least * self._signs, matrix.diagonal)
        try:
            if self._quick is None:
                self._quick = qdldl.Solver(matrix.upper, upper=True)
            else:
                self._quick.update(matrix.upper, upper=True)
        except (ValueError, RuntimeError):  # a pivot of 0
            self._solve = _undefined
            return None
        finally:
            matrix.upper.data[matrix.diagonal_places] = matrix.diagonal
        self._solve, pivots = self._quick.solve, self._quick.factors()[1]
        return int(np.count_nonzero(pivots > 0)), int(np.count_nonzero(pivots < 0))

    def solve(self, right_side: Floats, roughly: bool = False) -> Floats:
        while True:
            solution, error = self._matrix.solved(right_side, self._solve, _ROUGH if roughly else self._tolerance)
            if error <= _USABLE or not self._factor_anew():
                return solution if error < 1 else self._solve(right_side)


def _undefined(right_side: Floats) -> Floats:
    return np.nan * right_side


class _Pivoting:
    """Multifrontal LDLᵀ with 1×1 and 2×2 pivots."""

    def __init__(self, matrix: Symmetric) -> None:
        import feral

        upper = matrix.upper
        lower = sparse.csc_matrix((np.arange(upper.nnz), upper.indices, upper.indptr), upper.shape).T.tocsc()
        self._matrix, self._sources, self._feral = matrix, lower.data, feral
        self._rows, self._columns = lower.indices, owners(np.diff(lower.indptr))
        pattern = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        self._scaled = feral.CscMatrix(matrix.order, *pattern, np.ones(upper.nnz))
        # Beside a dense column, pivots that are put off can pile up into one huge front. Those are perturbed instead.
        self._solver: Any = feral.Solver(
            parallel=False, fma=True, scaling="none", cascade_break_ratio=0.5, cascade_break_eps=1e-10
        )

    @cached_property
    def operations(self) -> float:
        """Known after a factorization."""
        counts = np.array(self._solver.symbolic().col_counts, float)
        return float(counts @ counts)

    def factor(self) -> tuple[int, int] | None:
        """The numbers of positive and of negative eigenvalues; None if the matrix cannot be factored."""
        scales = self._scales = self._matrix.scales
        try:
            self._scaled.set_values(self._matrix.upper.data[self._sources] * scales[self._rows] * scales[self._columns])
            status, inertia = self._solver.factor(self._scaled)
        except (self._feral.FeralError, ValueError):
            return None
        return (inertia.n_pos, inertia.n_neg) if status == self._feral.FactorStatus.SUCCESS else None

    def solve(self, right_side: Floats) -> Floats:
        solution: Floats = self._solver.solve(right_side * self._scales) * self._scales
        return solution
