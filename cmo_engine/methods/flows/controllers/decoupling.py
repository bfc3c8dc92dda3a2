"""The multipliers that give each output a chosen rate v: (JJᵀ + D)·λ = −(J∇f + v).

D is 4z² for a squared slack. For a native inequality it is 0 while that is active and ∞ otherwise. The outputs of
bounds touch one variable each, so they are eliminated by hand, and only the rows' part of JJᵀ is ever factored.
"""

import numpy as np

from cmo_engine.arrays import Floats, Mask, largest, smallest_entry
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.linear.gram import Gram
from cmo_engine.methods.flows.controllers.plant import Plant

_OFF = 1e40  # stands for D = ∞
_MOST_PIVOTS = 200
_FASTEST = 1e7  # times the size of x, in a unit of time


class Decoupling:
    def __init__(self, plant: Plant, gram: Gram) -> None:
        self.plant, self.gram = plant, gram
        count, n = plant.row_outputs, plant.n
        entries = len(gram.rows)
        self._entries, self._signs = plant.entries[:entries], plant.entry_signs[:entries]
        self._has_bounds = plant.outputs > count
        # Bounds are worked on as two full arrays, lower then upper, in which an absent bound is off.
        self._slots = (plant.owner[count:] - plant.program.m) + n * (plant.signs[count:] > 0)
        self._bound_diagonal, self._bound_rates = np.full(2 * n, _OFF), np.zeros(2 * n)
        self._has_row_inequalities = count > plant.equalities
        self._is_constant = not plant.program.structure.is_nonlinear_row.any()
        self._has_jacobian = self._has_factor = False
        self._shortest_row = 0.0
        self.is_active: Mask = np.arange(plant.outputs) < plant.equalities
        self._factored_for = self.is_active

    def _set_jacobian(self, point: Point, rates: Floats) -> None:
        if not self._is_constant:
            # An output changes at |J|·speed, so where a curved row's slope vanishes, the speed would have no limit.
            wanted = largest(rates[: self.plant.row_outputs if self.plant.slacks else self.plant.equalities])
            if self.plant.is_clipped:
                wanted = max(wanted, -smallest_entry(rates[: self.plant.row_outputs]))
            self._shortest_row = wanted / (_FASTEST * max(largest(point.x[: self.plant.n]), 1.0))
        if not (self._is_constant and self._has_jacobian):
            self.gram.set_jacobian(self._signs * point.node_gradients[self._entries])
            self._has_jacobian, self._has_factor = True, False

    def with_slacks(
        self, point: Point, gradient: Floats, rates: Floats, diagonal: Floats | None
    ) -> tuple[Floats, Floats]:
        """λ and dx/dt, where D is given for the inequalities."""
        self._set_jacobian(point, rates)
        self._has_factor &= diagonal is None
        return self._solve(gradient, rates, diagonal)

    def _solve(self, gradient: Floats, rates: Floats, diagonal: Floats | None) -> tuple[Floats, Floats]:
        plant, gram, count, n = self.plant, self.gram, self.plant.row_outputs, len(gradient)
        weights, drift = None, gradient
        if diagonal is not None and self._has_bounds:
            # For one variable, with q its part of ∇f + Jᵀλ over the rows, the bounds' two equations are
            #   (1 + a)·λₗ − λᵤ = q − vₗ   and   (1 + b)·λᵤ − λₗ = −q − vᵤ.
            self._bound_diagonal[self._slots] = diagonal[count - plant.equalities :]
            self._bound_rates[self._slots] = rates[count:]
            a, b = self._bound_diagonal[:n], self._bound_diagonal[n:]
            lower_rates, upper_rates = self._bound_rates[:n], self._bound_rates[n:]
            both = a * b
            determinant = both + a + b
            weights = both / determinant
            offset = (b * lower_rates - a * upper_rates) / determinant
            drift = weights * gradient + offset
        multipliers, pull = np.empty(plant.outputs), gradient
        if count:
            if not self._has_factor:
                own = None
                if diagonal is not None and self._has_row_inequalities:
                    own = np.concatenate([np.zeros(plant.equalities), diagonal[: count - plant.equalities]])
                gram.factor(weights, own, self._shortest_row)
                self._has_factor = True
            of_rows = multipliers[:count] = gram.solve(-rates[:count] - gram.times(drift))
            pull = gradient + gram.transpose_times(of_rows)
        if weights is None:
            return multipliers, -pull
        shared = lower_rates + upper_rates
        of_bounds = np.empty(2 * n)
        np.divide(b * (pull - lower_rates) - shared, determinant, of_bounds[:n])
        np.divide(a * (-upper_rates - pull) - shared, determinant, of_bounds[n:])
        multipliers[count:] = of_bounds[self._slots]
        return multipliers, -offset - weights * pull

    def clipped(self, point: Point, gradient: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """λ and dx/dt such that each inequality has λ ≥ 0 and dg/dt ≤ v, one of them with equality.

        This is a non-negative least-squares problem, solved by block principal pivoting from the last active set.
        """
        plant, first = self.plant, self.plant.equalities
        self._set_jacobian(point, rates)
        jacobian, fewest, patience = plant.jacobian(point), plant.outputs + 1, 3
        for _ in range(_MOST_PIVOTS):
            self._has_factor &= self._factored_for is self.is_active
            is_active = self._factored_for = self.is_active
            multipliers, x_rate = self._solve(gradient, rates, np.where(is_active[first:], 0.0, _OFF))
            multipliers *= is_active
            changes = jacobian * x_rate[plant.columns]
            overshoot = np.bincount(plant.rows, changes, plant.outputs) - rates
            noise = 1e-13 * (largest(changes) + largest(gradient))
            is_wrong = np.where(is_active, multipliers < -noise, overshoot > noise)
            wrong = np.flatnonzero(is_wrong[first:]) + first
            if not len(wrong):
                break
            fewest, patience = (len(wrong), 3) if len(wrong) < fewest else (fewest, patience - 1)
            self._exchange(wrong if patience > 0 else wrong[-1:])  # one at a time always ends (Murty's rule)
        np.maximum(multipliers[first:], 0.0, out=multipliers[first:])
        return multipliers, x_rate

    def _exchange(self, outputs: np.ndarray) -> None:
        owner = self.plant.owner
        entering = outputs[~self.is_active[outputs]]
        entering = entering[np.unique(owner[entering], return_index=True)[1]]
        # The two ends of a range are never active together.
        self.is_active = self.is_active & ~np.isin(owner, owner[outputs])
        self.is_active[entering] = True
