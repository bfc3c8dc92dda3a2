"""The KKT matrix at a point, with some constraints held and the others ignored.

It is equilibrated at that point: each held row has the slope 1, and each variable the curvature 1 or the slope 1 in
some row. So a shift or a softness means the same in any units, and for a trace amount as for a large one.
"""

import numpy as np

from cmo_engine.arrays import ONE, ZERO, Floats, Mask, concatenate, constant, largest, largest_by, where
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.linear.kkt import KktSystem

SOFTNESS = 1e-12  # lets held rows depend on each other
_LEAST_NORM, _LEAST_WEIGHT, _LEAST_SHARE = map(constant, (1e-150, 1e-100, 1e-8))


class ActiveSystem:
    def __init__(
        self, conditions: FirstOrder, system: KktSystem, is_held: Mask, hessian: Floats, least_curvature: float = 0.0
    ) -> None:
        """`least_curvature` is the share of the largest below which a variable's own is not scaled up."""
        program = conditions.program
        self._system = system
        self.is_held_row, self.is_free = is_held[: program.m], ~is_held[program.m :]
        rows, columns = program.jacobian_rows, program.jacobian_columns
        sizes = where(self.is_free, conditions.sizes, ZERO)
        curvatures = (np.abs(program.hessian_diagonal(hessian)) * sizes + conditions.gradient_terms) * sizes
        scale = largest(curvatures) or conditions.objective_scale or 1.0
        if least_curvature:
            curvatures = np.maximum(curvatures, least_curvature * scale)
        jacobian = conditions.point.jacobian * sizes[columns]
        norms = largest_by(rows, jacobian, program.m)
        self._is_gripping = self.is_held_row & (norms > _LEAST_NORM)
        self.row_factors = where(self._is_gripping, np.reciprocal(norms), ZERO)
        jacobian *= self.row_factors[rows]
        weights = np.sqrt(curvatures / scale)
        np.fmax.at(weights, columns, np.abs(jacobian))
        weights = where(weights > _LEAST_WEIGHT, weights, ONE)
        self.units: Floats = sizes / weights
        # A shift is a share of the variable's own terms, which may be faint beside its slope in a row.
        shares = np.minimum((curvatures + conditions.pulls * sizes) / (scale * weights * weights), ONE)
        self._shares = where(shares > ZERO, np.maximum(shares, _LEAST_SHARE), ONE)
        self._jacobian = jacobian / weights[columns]
        pattern, force_factors = program.hessian, self.units / scale
        self._hessian = hessian * self.units[pattern.rows] * force_factors[pattern.columns]
        self._springs: Floats = where(self.is_free, self._shares / (self.units * force_factors), ZERO)
        # The factors of a right side, and of a solution.
        self._into = concatenate([force_factors, self.row_factors])
        self._out_of = self._into * scale

    def factor(self, shift: Floats | float, softness: float = SOFTNESS) -> bool:
        """Whether the Hessian plus this shift curves upward along the held constraints."""
        primal, dual = where(self.is_free, shift * self._shares, ONE), where(self._is_gripping, softness, ONE)
        return self._system.factor(self._hessian, self._jacobian, primal, dual, verify=True)

    def solve(self, forces: Floats, moves: Floats, roughly: bool = False) -> tuple[Floats, Floats]:
        """The dx and dλ of H·dx + Jᵀ·dλ = forces and J·dx = moves."""
        solution = self._system.solve(concatenate([forces, moves]) * self._into, roughly) * self._out_of
        return solution[: len(forces)], solution[len(forces) :]

    def force_of_shift(self, shift: float, changes: Floats) -> Floats:
        return shift * self._springs * changes
