"""The KKT matrix as a sparse one: by QDLDL, which is quick but does not pivot; or by FERAL, where that is
inexact or the factors fill in."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from cmo_engine.arrays import Floats, add_up, distinct, irregular
from cmo_engine.graph.program import Program
from cmo_engine.lazy import cached_property
from cmo_engine.linear.symmetric import Symmetric

# The least pivots, in the equilibrated matrix. They let the factorization go without pivoting, and refinement removes
# their effect: the first is the easier to remove, and the second the safer from rounding.
_STATIC_SHIFTS = (1e-8, 3e-7)
_EXACT, _EXACT_ENOUGH_FOR_A_STEP, _USABLE = 1e-10, 1e-7, 1e-5
_MANY_OPERATIONS = 2e8  # in one factorization: from here on, FERAL's dense blocks outrun QDLDL
_WIDE = 150  # a band narrower than this holds too little fill to be worth counting


class SparseKkt:
    def __init__(self, program: Program) -> None:
        self.n, self.m = program.n, program.m
        order = self.order = program.n + program.m
        rows = np.concatenate([program.hessian.rows, program.jacobian_columns, np.arange(order)])
        columns = np.concatenate([program.hessian.columns, program.jacobian_rows + program.n, np.arange(order)])
        keys, self._places = distinct(columns * order + rows)
        columns, rows = np.divmod(keys, order)
        matrix = self._matrix = Symmetric(rows, columns, order)
        self._signs = np.where(np.arange(order) < self.n, 1.0, -1.0)
        self._fills_in = (
            order * (4 * _WIDE) ** 2 > 10 * _MANY_OPERATIONS
            and matrix.usual_width() > _WIDE
            and self._pivoting.operations() > _MANY_OPERATIONS
        )
        self._quick: Any = None
        self._shifts = list(_STATIC_SHIFTS)  # the one that served last is first

    @cached_property
    def _pivoting(self) -> "_Pivoting":
        return _Pivoting(self._matrix.upper)

    @cached_property
    def _probe(self) -> Floats:
        return irregular(self.order)

    def factor(
        self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats, verify: bool = False
    ) -> bool:
        matrix, entries = self._matrix, np.concatenate([hessian, jacobian, primal_diagonal, -dual_diagonal])
        matrix.set(add_up(self._places, entries, matrix.upper.nnz))
        self._tolerance = _EXACT if verify else _EXACT_ENOUGH_FOR_A_STEP
        self._untried = [] if self._fills_in else [_STATIC_SHIFTS[0]] if verify else self._shifts.copy()
        self._is_pivoted = False
        while self._factor_anew() and not self._is_pivoted:
            if verify and matrix.is_near(self._solve, self._probe):
                break
            if not verify and (
                self._is_right or matrix.solved(self._probe / matrix.scales, self._solve, _USABLE)[1] <= _USABLE
            ):
                break
        return self._is_right

    def _factor_anew(self) -> bool:
        """In the next way that there is. False if none is left."""
        if self._untried:
            self._shifts.sort(key=lambda shift: shift != self._untried[0])
            inertia = self._factor_quickly(self._untried.pop(0))
        elif self._is_pivoted:
            return False
        else:
            inertia, self._is_pivoted = self._pivoting.factor(self._matrix.upper.data), True
            self._solve = self._pivoting.solve if inertia else _undefined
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

    def solve(self, right_side: Floats) -> Floats:
        while True:
            solution, error = self._matrix.solved(right_side, self._solve, self._tolerance)
            if error <= _USABLE or not self._factor_anew():
                return solution if error < 1 else self._solve(right_side)


def _undefined(right_side: Floats) -> Floats:
    return np.nan * right_side


class _Pivoting:
    """Multifrontal LDLᵀ with 1×1 and 2×2 pivots."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        import feral

        numbered = sparse.csc_matrix((np.arange(upper.nnz), upper.indices, upper.indptr), upper.shape).T.tocsc()
        self._order, self._feral = numbered.data, feral
        pattern = numbered.indptr.astype(np.int64), numbered.indices.astype(np.int64)
        self._matrix = feral.CscMatrix(upper.shape[0], *pattern, upper.data[self._order])
        # Beside a dense column, pivots that are put off can pile up into one huge front. Those are perturbed instead.
        self._solver: Any = feral.Solver(parallel=False, fma=True, cascade_break_ratio=0.5, cascade_break_eps=1e-10)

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
