"""The KKT matrix in full, by LAPACK's Bunch–Kaufman LDLᵀ."""

import numpy as np
from scipy.linalg.lapack import dsytrf, dsytrs

from cmo_engine.arrays import Floats, add_spaced
from cmo_engine.graph.evaluation.program import Program

_ZERO_INDEX = np.array(0, np.int32)


class DenseKkt:
    def __init__(self, program: Program) -> None:
        self.n, self.m = program.n, program.m
        order = self.order = program.n + program.m
        # The upper triangle in C's order is the lower one in LAPACK's.
        self._hessian_places = program.hessian.rows * order + program.hessian.columns
        self._jacobian_places = program.jacobian_columns * order + program.jacobian_rows + program.n

    def factor(
        self, hessian: Floats, jacobian: Floats, primal_diagonal: Floats, dual_diagonal: Floats, verify: bool = False
    ) -> bool:
        order = self.order
        entries = np.zeros(order * order)
        entries[self._hessian_places] = hessian
        entries[self._jacobian_places] = jacobian
        add_spaced(primal_diagonal, 1.0, entries, 0, order + 1)
        add_spaced(dual_diagonal, -1.0, entries, self.n * (order + 1), order + 1)
        self._factors, self._pivots, singular = dsytrf(entries.reshape(order, order).T, 1, 32 * order, 1)
        # Each 2×2 block, marked by two negative pivot indices, has one negative eigenvalue.
        singles = entries[:: order + 1][self._pivots > _ZERO_INDEX]
        self.negatives = np.signbit(singles).tobytes().count(1) + (order - len(singles)) // 2
        return self.negatives == self.m and not singular

    def solve(self, right_side: Floats, roughly: bool = False) -> Floats:
        solution: Floats = dsytrs(self._factors, self._pivots, right_side, 1)[0]
        return solution
