"""FL-CMO in Newton's metric: dx/dt = −T·(∇f + Jᵀλ), with λ such that dy/dt = v, and T the inverse of H.

H is the Lagrangian's Hessian at the least-squares multipliers. The constraints fix the part of dx/dt that crosses
them, so H only has to be positive definite along them. There, each negative eigenvalue changes its sign, and one near
0 is raised so that x keeps to a limit of speed. Near a strict minimum nothing is changed, and with kp = 1 every
pole is −1. A moving problem adds ∂(∇f + Jᵀλ)/∂t to ∇f.

FL in such a metric is related to sequential quadratic programming in arXiv:2503.12665.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from cmo_engine.arrays import EPSILON, Floats, largest
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.methods.flows.controllers.fl import FlLoop
from cmo_engine.methods.flows.controllers.loop import Reading
from cmo_engine.methods.flows.controllers.outer import OuterController
from cmo_engine.methods.flows.controllers.plant import Plant, dense
from cmo_engine.reformulation.units import units_at
from cmo_engine.spec.request import Method

MOST_STATES = 2000  # the linear algebra is dense
MOST_LINEARIZED = 150  # states: the loop's Jacobian would need third derivatives, so it is differenced
_FASTEST = 1e3  # times the size of x, in a unit of time
_DEPENDENT = 1e-10  # the part of a row of length 1 that the rows before it do not span


class NewtonLoop(FlLoop):
    def __init__(self, plant: Plant, outer: OuterController, method: Method, origin: Point) -> None:
        """`origin` is the start, on the problem as it stands at t = 0."""
        super().__init__(plant, outer, method)
        self.is_cheap_to_linearize = self.size <= MOST_LINEARIZED
        self._units = np.append(units_at(origin), np.ones(plant.slacks))  # they keep the digits of a badly scaled H
        # Then no eigenvalue can pass through 0 on the way, and one that is positive needs no limit.
        self._is_quadratic = origin.program.structure.has_constant_hessian and not plant.slacks

    def _least_squares(self, point: Point, state: Floats, wanted: Floats, rate: Floats) -> Floats:
        """Returns the multipliers of plain FL when no output is asked to change. They are exact at a minimum."""
        room = np.maximum(wanted, 0.0) * self.plant.is_clipped
        room[: self.plant.equalities] = 0.0
        return self._decouple(point, state, room, rate)

    def _control(self, point: Point, state: Floats, wanted: Floats, rate: Floats) -> Floats:
        plant, units = self.plant, self._units
        estimate = self._least_squares(point, state, wanted, rate)
        gradient, rates = np.pad(point.gradient[: plant.n], (0, plant.slacks)), wanted
        if plant.time:
            gradient[: plant.n] += plant.time.gradient_rates(point, plant.candidate(point, estimate).multipliers)
            rates = wanted - plant.time.output_rates(point)
        hessian = units[:, None] * dense(plant.hessian_matrix(point, estimate)) * units
        jacobian = dense(plant.jacobian_matrix(point, state)) * units
        if not np.isfinite(hessian.sum() + jacobian.sum() + gradient.sum() + rates.sum()):
            rate[:] = np.nan
            return estimate
        limit = _FASTEST * max(largest(state[: plant.states] / units), 1.0)
        equalities = plant.equalities if plant.is_clipped else plant.outputs
        found = _newton_rate(hessian, gradient * units, jacobian, rates, equalities, limit, self._is_quadratic)
        if found is None:  # the inequalities' rates contradict each other, which plain FL regularizes
            return super()._control(point, state, wanted, rate)
        rate[: plant.states] = units * found[0]
        return found[1]

    def stationarity(self, reading: Reading) -> float:
        point, state, rate = reading.point, reading.state, np.empty(self.size)
        self._least_squares(point, state, self.outer.rates(*self.signals(point, state)), rate)
        return largest(rate[: self.plant.n])

    def jacobian(self, reading: Reading) -> Floats:
        return self.differenced_jacobian(reading)


def _newton_rate(
    hessian: Floats,
    gradient: Floats,
    jacobian: Floats,
    rates: Floats,
    equalities: int,
    limit: float,
    is_quadratic: bool,
) -> tuple[Floats, Floats] | None:
    """Returns the w that minimizes wᵀHw/2 + gᵀw, and its multipliers, by the null-space method.

    J·w equals the rates in the first rows, and is at most the rates in the others. None if that cannot be.
    """
    lengths = np.linalg.norm(jacobian, axis=1)
    lengths[lengths == 0] = 1.0
    jacobian, rates = jacobian / lengths[:, None], rates / lengths
    basis, triangle, order = qr(jacobian[:equalities].T, pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)
    across, along, triangle, held = basis[:, :rank], basis[:, rank:], triangle[:rank, :rank], order[:rank]
    rate = across @ solve_triangular(triangle, rates[held], "T", check_finite=False)
    curvatures, axes = np.linalg.eigh(along.T @ hessian @ along)
    slopes = (axes := along @ axes).T @ (gradient + hessian @ rate)
    if not (is_quadratic and (curvatures > EPSILON * largest(curvatures)).all()):
        least = max(float(np.linalg.norm(slopes)) / limit, EPSILON * largest(curvatures))
        curvatures = np.maximum(np.abs(curvatures), least or 1.0)
    rate -= axes @ (slopes / curvatures)
    multipliers, others = np.zeros(len(rates)), jacobian[equalities:]
    if (excess := others @ rate - rates[equalities:]).max(initial=0.0) > 0:
        axes /= np.sqrt(curvatures)  # along these, the cost is half the squared distance from the free minimum
        if (nearest := _least_distance(others @ axes, excess)) is None:
            return None
        rate, multipliers[equalities:] = rate + axes @ nearest[0], nearest[1]
    unbalanced = across.T @ (gradient + hessian @ rate + multipliers @ jacobian)
    multipliers[held] = -solve_triangular(triangle, unbalanced, check_finite=False)
    return rate, multipliers / lengths


def _least_distance(rows: Floats, excess: Floats) -> tuple[Floats, Floats] | None:
    """Returns the shortest z with rows·z + excess ≤ 0, and its multipliers; or None. Lawson and Hanson, chapter 23."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.maximum(lengths, _DEPENDENT * (largest(lengths) or 1.0))
    size = (excess / lengths).max()
    matrix, target = (
        np.vstack([-rows.T, excess / size]) / lengths,
        1.0 * (np.arange(rows.shape[1] + 1) == rows.shape[1]),
    )
    try:
        weights = nnls(matrix, target)[0]
    except RuntimeError:  # it has cycled
        return None
    if not (remainder := 1 - matrix[-1] @ weights) > _DEPENDENT:
        return None
    multipliers = size / remainder * weights / lengths
    return -multipliers @ rows, multipliers
