"""The KKT matrix at a point, with some constraints held and the others ignored.

It is equilibrated at that point: each held row has the slope 1, and each variable the curvature 1 or the slope 1 in
some row. So a shift or a softness means the same in any units, and for a trace amount as for a large one.
"""

import numpy as np

from cmo_engine.arrays import Floats, Mask, largest, largest_by
from cmo_engine.certificate.first_order import FirstOrder
from cmo_engine.linear.kkt import KktSystem

SOFTNESS = 1e-12  # lets held rows depend on each other


class ActiveSet:
    def __init__(
        self, conditions: FirstOrder, system: KktSystem, is_held: Mask, hessian: Floats, least_curvature: float = 0.0
    ) -> None:
        """`least_curvature` is the share of the largest below which a variable's own is not scaled up."""
        program = conditions.program
        self._system = system
        self.is_held_row, self.is_free = is_held[: program.m], ~is_held[program.m :]
        rows, columns = program.jacobian_rows, program.jacobian_columns
        sizes = conditions.sizes * self.is_free
        curvatures = (np.abs(program.hessian_diagonal(hessian)) * sizes + conditions.gradient_terms) * sizes
        self._scale = largest(curvatures) or conditions.objective_scale or 1.0
        curvatures = np.maximum(curvatures, least_curvature * self._scale)
        jacobian = conditions.point.jacobian * sizes[columns]
        norms = largest_by(rows, jacobian, program.m)
        self.row_factors = np.where(self.is_held_row & (norms > 1e-150), 1 / norms, 0.0)
        jacobian *= self.row_factors[rows]
        weights = np.maximum(np.sqrt(curvatures / self._scale), largest_by(columns, jacobian, program.n))
        weights = np.where(weights > 1e-100, weights, 1.0)
        self.units: Floats = sizes / weights
        # A shift is a share of the variable's own terms, which may be faint beside its slope in a row.
        own = (curvatures + conditions.pulls * sizes) / (self._scale * weights * weights)
        self._shares = np.where(own > 0, own.clip(1e-8, 1.0), 1.0)
        self._jacobian = jacobian / weights[columns]
        pattern = program.hessian
        self._hessian = hessian * self.units[pattern.rows] * (self.units / self._scale)[pattern.columns]

    def factor(self, shift: Floats | float, softness: float = SOFTNESS) -> bool:
        """Whether the Hessian plus this shift curves upward along the held constraints."""
        primal, dual = np.where(self.is_free, shift * self._shares, 1.0), np.where(self.row_factors > 0, softness, 1.0)
        return self._system.factor(self._hessian, self._jacobian, primal, dual, verify=True)

    def solve(self, forces: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """The dx and dλ of H·dx + Jᵀ·dλ = forces and J·dx = moves."""
        solution = self._system.solve(np.concatenate([forces * self.units / self._scale, moves * self.row_factors]))
        n = len(forces)
        return solution[:n] * self.units, solution[n:] * self.row_factors * self._scale

    def force_of_shift(self, shift: float, changes: Floats) -> Floats:
        return np.where(self.is_free, shift * self._scale * self._shares * changes / self.units**2, 0.0)
