"""The symmetric system of an implicit step, [H + diag(a), Jᵀ; J, −diag(b)] with b ≥ 0, dense or sparse by size."""

from typing import Any, Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dsytrf, dsytrs
from scipy.sparse.linalg import splu

from cmo_engine.arrays import Floats, add_up, distinct, largest
from cmo_engine.graph.program import Program

_ALWAYS_DENSE = 110  # up to this order, LAPACK beats the sparse solver's overhead
_DENSE_FILL = 0.15
_DENSE_FALLBACK = 600  # up to this order, pivoting comes from LAPACK, which also gives a reliable inertia
_STATIC_SHIFT = 1e-9  # lets the sparse LDLᵀ go without pivoting; refinement removes its effect
_REFINED = 1e-10
_USABLE = 1e-6
_MOST_REFINEMENTS = 6
_ZERO_INDEX = np.array(0, np.int32)


class KktSystem(Protocol):
    negatives: int  # eigenvalues, in the last factorization

    def factor(self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats) -> bool:
        """Factor, and tell whether there are exactly m negative eigenvalues: H + a + Jᵀb⁻¹J is positive definite."""

    def solve(self, right_side: Floats) -> Floats: ...


def kkt_system(program: Program) -> KktSystem:
    order = program.n + program.m
    nonzeros = len(program.hessian.rows) + len(program.jacobian_rows)
    if order <= _ALWAYS_DENSE or nonzeros >= _DENSE_FILL * order**2:
        return DenseKkt(program)
    return SparseKkt(program)


class DenseKkt:
    """Bunch–Kaufman LDLᵀ."""

    def __init__(self, program: Program) -> None:
        self.n, self.m = program.n, program.m
        order = self.order = program.n + program.m
        # The upper triangle in C's order is the lower one in LAPACK's.
        self._hessian_places = program.hessian.rows * order + program.hessian.columns
        self._jacobian_places = program.jacobian_columns * order + program.jacobian_rows + program.n

    def factor(self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats) -> bool:
        order = self.order
        entries = np.zeros(order * order)
        entries[self._hessian_places] = hessian
        entries[self._jacobian_places] = jacobian
        diagonal = entries[:: order + 1]
        diagonal[: self.n] += primal_diagonal
        np.negative(dual_diagonal, diagonal[self.n :])
        self._factors, self._pivots, singular = dsytrf(entries.reshape(order, order).T, 1, 32 * order, 1)
        # Each 2×2 block, marked by two negative pivot indices, has one negative eigenvalue.
        singles = diagonal[self._pivots > _ZERO_INDEX]
        self.negatives = int(np.count_nonzero(np.signbit(singles))) + (order - len(singles)) // 2
        return self.negatives == self.m and not singular

    def solve(self, right_side: Floats) -> Floats:
        solution: Floats = dsytrs(self._factors, self._pivots, right_side, 1)[0]
        return solution


class SparseKkt:
    """LDLᵀ with a fixed order, analysed once. Where that proves too inexact, a pivoting factorization steps in."""

    def __init__(self, program: Program) -> None:
        self._program, self.n, self.m = program, program.n, program.m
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
        self._solver = qdldl.Solver(self._upper, upper=True)
        self._pivoting: Any = None

    def factor(self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats) -> bool:
        self._given, self._pivoting = (hessian, jacobian, primal_diagonal, dual_diagonal), None
        values = self._upper.data
        values[:] = add_up(
            self._places, np.concatenate([hessian, jacobian, primal_diagonal, -dual_diagonal]), len(values)
        )
        self._diagonal = values[self._diagonal_places]
        is_tiny = np.abs(self._diagonal) < _STATIC_SHIFT
        values[self._diagonal_places] = np.where(is_tiny, _STATIC_SHIFT * self._signs, self._diagonal)
        self._solver.update(self._upper, upper=True)
        values[self._diagonal_places] = self._diagonal
        pivots = self._solver.factors()[1]
        self.negatives = int(np.count_nonzero(pivots < 0))
        return bool(self.negatives == self.m and np.count_nonzero(pivots > 0) == self.n)

    def solve(self, right_side: Floats) -> Floats:
        if self._pivoting:
            return self._pivoting.solve(right_side)  # type: ignore[no-any-return]
        size, error = largest(right_side), np.inf
        solution: Floats = self._solver.solve(right_side)
        for _ in range(_MOST_REFINEMENTS):
            residual = right_side - self._upper @ solution - self._lower @ solution + self._diagonal * solution
            previous, error = error, largest(residual)
            if error <= _REFINED * size or not error < 0.5 * previous:
                break
            solution = solution + self._solver.solve(residual)
        if error <= _USABLE * size:
            return solution
        self._pivoting = self._pivoting_solver()
        return self._pivoting.solve(right_side) if self._pivoting else solution

    def _pivoting_solver(self) -> Any:
        if self.order <= _DENSE_FALLBACK:
            dense = DenseKkt(self._program)
            return dense if dense.factor(*self._given) else None
        try:
            matrix = (self._upper + self._lower - sparse.diags(self._diagonal)).tocsc()
            return splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=1e-3)
        except RuntimeError:  # exactly singular
            return None
