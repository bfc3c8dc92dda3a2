"""FL-CMO: λ = −(JJᵀ)⁻¹(J∇f + v), which makes dy/dt = v for the outer controller's v."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from cmo_engine.arrays import Floats
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.linear.gram import CholeskyGram, ConjugateGradientGram, Gram, PerturbedGram, QrGram, SparseGram
from cmo_engine.methods.flows.controllers.decoupling import Decoupling
from cmo_engine.methods.flows.controllers.loop import ClosedLoop, Reading
from cmo_engine.methods.flows.controllers.outer import OuterController
from cmo_engine.methods.flows.controllers.plant import Plant, dense
from cmo_engine.spec.request import Method

_SPARSE_FROM_ROWS = 80
_SPARSE_UP_TO_FILL = 0.1


def choose_factorization(plant: Plant, method: Method) -> str:
    if method.factorization not in (None, "auto"):
        return str(method.factorization)
    count, n = plant.row_outputs, plant.n
    is_sparse = count * n >= _SPARSE_FROM_ROWS**2 and len(plant.rows) <= _SPARSE_UP_TO_FILL * count * n
    return "sparse" if is_sparse and not method.perturbation else "cholesky"


def _gram(plant: Plant, method: Method) -> Gram:
    entries = int(plant.rows.searchsorted(plant.row_outputs))
    pattern = plant.rows[:entries], plant.columns[:entries], (plant.row_outputs, plant.n)
    if method.perturbation:
        return PerturbedGram(*pattern, method.perturbation.size, method.perturbation.seed)
    factorization = choose_factorization(plant, method)
    if factorization == "cg" or not entries:
        return ConjugateGradientGram(*pattern, method.cg_steps)
    return {"cholesky": CholeskyGram, "qr": QrGram, "sparse": SparseGram}[factorization](*pattern)


class FlLoop(ClosedLoop):
    """The controller's state is the integral of each output, if the law uses it. Native inequalities have none."""

    def __init__(self, plant: Plant, outer: OuterController, method: Method) -> None:
        self.plant, self.outer = plant, outer
        self.integrals = (plant.equalities if plant.is_clipped else plant.outputs) if outer.has_integral else 0
        self.size = plant.states + self.integrals
        self.has_exact_inverse = method.perturbation is None and method.cg_steps is None
        self._decoupling = Decoupling(plant, _gram(plant, method))

    def start(self, x: Floats, multipliers: Floats, is_warm: bool = False) -> Floats:
        return np.concatenate([self.plant.start(x, is_warm), np.zeros(self.integrals)])

    def signals(self, point: Point, state: Floats) -> tuple[Floats, Floats | None]:
        """Returns the outer controller's inputs: the outputs and their integrals."""
        plant, outputs = self.plant, self.plant.constraints(point)
        if plant.slacks:
            slacks = state[plant.slack_states]
            outputs[plant.equalities :] += slacks * slacks
        if not self.integrals:
            return outputs, None
        return outputs, np.concatenate([state[plant.states :], np.zeros(plant.outputs - self.integrals)])

    def read(self, state: Floats, t: float = 0.0) -> Reading:
        plant, point, rate = self.plant, self.plant.at(state, t), np.empty(self.size)
        outputs, integrals = self.signals(point, state)
        multipliers = self._control(point, state, self.outer.rates(outputs, integrals), rate)
        if self.integrals:
            rate[plant.states :] = outputs[: self.integrals]
        return Reading(state, rate, point, multipliers, t)

    def _control(self, point: Point, state: Floats, wanted: Floats, rate: Floats) -> Floats:
        """Returns the λ that makes dy/dt as wanted, and writes the plant's rate into `rate`."""
        time = self.plant.time
        return self._decouple(point, state, wanted - time.output_rates(point) if time else wanted, rate)

    def _decouple(self, point: Point, state: Floats, wanted: Floats, rate: Floats) -> Floats:
        """The same for J·dx/dt."""
        plant, decoupling, n = self.plant, self._decoupling, self.plant.n
        gradient = plant.gradient(point, state, rate)
        if plant.slacks:
            slopes = -2 * state[plant.slack_states]
            multipliers, rate[:n] = decoupling.with_slacks(point, gradient, wanted, slopes * slopes)
            np.multiply(slopes, multipliers[plant.equalities :], rate[plant.slack_states])
        elif plant.is_clipped:
            multipliers, rate[:n] = decoupling.clipped(point, gradient, wanted)
        else:
            multipliers, rate[:n] = decoupling.with_slacks(point, gradient, wanted, None)
        self.lost_rank |= decoupling.gram.is_regularized
        return multipliers

    def jacobian(self, reading: Reading) -> Floats:
        """Differentiating J·dx/dt = v over the active outputs gives JJᵀ·dλ = (dJ/dt − J·H)·dx − dv."""
        if not self.has_exact_inverse:
            return self.differenced_jacobian(reading)
        plant, point, count = self.plant, reading.point, self.integrals
        hessian = dense(plant.hessian_matrix(point, reading.multipliers, reading.state))
        jacobian = dense(plant.jacobian_matrix(point, reading.state))
        in_outputs, in_integrals = self.outer.slopes(*self.signals(point, reading.state))
        in_state = dense(plant.jacobian_rate_matrix(point, reading.rate)) - jacobian @ hessian - in_outputs @ jacobian
        is_active = (np.arange(plant.outputs) < plant.equalities) | (reading.multipliers > 0) | (not plant.is_clipped)
        active = jacobian[is_active]
        result = np.zeros((self.size, self.size))
        result[: plant.states, : plant.states] = -hessian
        result[plant.states :, : plant.states] = jacobian[:count]
        if len(active):
            changes = np.hstack([in_state, -in_integrals[:, :count]])[is_active]
            result[: plant.states] -= active.T @ _solve_gram(active @ active.T, changes)
        return result


def _solve_gram(gram: Floats, right_sides: Floats) -> Floats:
    for shift in (0.0, 1e-10):
        try:
            shifted = gram + shift * np.diag(gram.diagonal() + 1e-6 * (gram.max() or 1.0))
            return cho_solve(cho_factor(shifted, check_finite=False), right_sides, check_finite=False)
        except LinAlgError:
            continue
    return np.full(right_sides.shape, np.nan)
