"""The KKT matrix at a point, with some constraints held and the others ignored.

It is equilibrated at that point: each held row has the slope 1, and each variable the curvature 1 or the slope 1 in
some row. So a correction or a regularization means the same in any units, and for a trace amount as for a large one.
"""

import numpy as np

from cmo_engine import options as opt
from cmo_engine.arrays import ONE, ZERO, Floats, Mask, concatenate, largest, largest_by, where
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.linear.kkt import KktSystem


class ActiveSystem:
    def __init__(
        self,
        conditions: FirstOrder,
        system: KktSystem,
        is_held: Mask,
        hessian: Floats,
        least_curvature: float = 0.0,
        with_slopes: bool = True,
    ) -> None:
        """`least_curvature` is the share of the largest below which a variable's own is not scaled up. The objective's
        slopes count as curvature too, unless only the rank of `hessian` is asked."""
        program = conditions.program
        self._system = system
        self.is_held_row, self.is_free = is_held[: program.m], ~is_held[program.m :]
        rows, columns = program.jacobian_rows, program.jacobian_columns
        sizes = where(self.is_free, conditions.sizes, ZERO)
        curvatures = (
            np.abs(program.hessian_diagonal(hessian)) * sizes + with_slopes * conditions.gradient_terms
        ) * sizes
        scale = largest(curvatures) or conditions.objective_scale or 1.0
        if least_curvature:
            curvatures = np.maximum(curvatures, least_curvature * scale)
        jacobian = conditions.point.jacobian * sizes[columns]
        norms = largest_by(rows, jacobian, program.m)
        self._has_gradient = self.is_held_row & (norms > opt.LEAST_ROW_NORM)
        self.row_factors = where(self._has_gradient, np.reciprocal(norms), ZERO)
        jacobian *= self.row_factors[rows]
        weights = np.sqrt(curvatures / scale)
        np.fmax.at(weights, columns, np.abs(jacobian))
        weights = where(weights > opt.ARRAY_TINY, weights, ONE)
        self.units: Floats = sizes / weights
        # A correction is a share of the variable's own terms, which may be faint beside its slope in a row.
        shares = np.minimum((curvatures + conditions.multiplier_terms * sizes) / (scale * weights * weights), ONE)
        self._shares = where(shares > ZERO, np.maximum(shares, opt.LEAST_OWN_SHARE), ONE)
        self._jacobian = jacobian / weights[columns]
        pattern, force_factors = program.hessian, self.units / scale
        self._hessian = hessian * self.units[pattern.rows] * force_factors[pattern.columns]
        self._springs: Floats = where(self.is_free, self._shares / (self.units * force_factors), ZERO)
        # The factors of a right side, and of a solution.
        self._into = concatenate([force_factors, self.row_factors])
        self._out_of = self._into * scale

    def factor(self, correction: Floats | float, regularization: float = opt.LEAST_REGULARIZATION) -> bool:
        """Returns whether the Hessian plus this correction curves upward along the held constraints."""
        primal, dual = (
            where(self.is_free, correction * self._shares, ONE),
            where(self._has_gradient, regularization, ONE),
        )
        return self._system.factor(self._hessian, self._jacobian, primal, dual, verify=True)

    def solve(self, forces: Floats, moves: Floats, roughly: bool = False) -> tuple[Floats, Floats]:
        """Returns the dx and dλ of H·dx + Jᵀ·dλ = forces and J·dx = moves."""
        solution = self._system.solve(concatenate([forces, moves]) * self._into, roughly) * self._out_of
        return solution[: len(forces)], solution[len(forces) :]

    def force_of_correction(self, correction: float, changes: Floats) -> Floats:
        return correction * self._springs * changes
