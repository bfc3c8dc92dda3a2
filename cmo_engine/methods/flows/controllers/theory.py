"""The paper's constants and theorems, and the linearized loop for where they do not reach."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cmo_engine.arrays import Floats
from cmo_engine.graph.evaluation.program import Point
from cmo_engine.linear.kkt import kkt_system
from cmo_engine.methods.flows.controllers.plant import Matrix, Plant, dense
from cmo_engine.methods.flows.controllers.spectra import spectral_radius
from cmo_engine.spec.faults import refusal

LARGEST_SPECTRUM = 2000  # the order up to which all eigenvalues of a matrix are computed
_FULL_RANK = 1e-12


@dataclass(frozen=True)
class Constants:
    """β: the extreme eigenvalues of the objective's Hessian. α: those of JJᵀ. NaN where one is not known."""

    beta1: float
    beta2: float
    alpha1: float
    alpha2: float
    theorems_apply: bool  # f is strongly convex everywhere, and the constraints are affine equalities of full rank

    @classmethod
    def at(cls, plant: Plant, point: Point, outputs: np.ndarray) -> "Constants":
        """J holds the given outputs."""
        n = plant.n
        beta = extreme_eigenvalues(plant.hessian_matrix(point, np.zeros(plant.outputs))[:n, :n])
        jacobian = plant.matrix(plant.jacobian(point), plant.rows, plant.columns, (plant.outputs, n))[outputs]
        if len(outputs) <= LARGEST_SPECTRUM:
            alpha = extreme_eigenvalues(jacobian @ jacobian.T)
        else:
            gram = LinearOperator((len(outputs),) * 2, lambda vector: jacobian @ (jacobian.T @ vector), dtype=float)
            alpha = np.nan, spectral_radius(gram)
        is_regular = beta[0] > _FULL_RANK * beta[1] and alpha[0] > _FULL_RANK * alpha[1]
        return cls(*beta, max(alpha[0], 0.0), alpha[1], bool(plant.is_linear and is_regular))

    def pi_gains(self) -> tuple[float, float]:
        """kp and ki of the paper's convex experiment, which satisfy its corollary."""
        epsilon = 0.8 * (1 - self.alpha1 / (8 * self.alpha2))
        ki = 50 * self.beta1 * self.beta2 / (8 * epsilon * self.alpha2)
        return 2 * epsilon * ki / self.beta2, ki

    def pdgd_gain(self) -> float:
        """The smallest ki at which PDGD's bound on the rate is at its best."""
        return self.beta1 * self.beta2 / self.alpha2

    def fl_gain(self) -> float:
        return 5 * self.beta1

    def pi_rate(self, kp: float, ki: float) -> float | None:
        if ki <= 0 or kp >= 2 * ki / self.beta2:
            return None
        if kp == 0:
            return min(ki * self.alpha1 / (4 * self.beta2), self.alpha1 * self.beta1 / (4 * self.alpha2)) / 2
        return min(kp * self.alpha1, 2 * self.beta1 - kp * self.beta1 * self.beta2 / ki) / 2

    def fl_rate(self, output_rate: float) -> float | None:
        """`output_rate` is that at which the outer controller drives the outputs to zero."""
        return self.beta1 if output_rate >= self.beta1 else None


def extreme_eigenvalues(symmetric: Matrix) -> tuple[float, float]:
    order = symmetric.shape[0]
    if order > LARGEST_SPECTRUM:
        return np.nan, spectral_radius(symmetric)
    if not order or not np.isfinite(matrix := dense(symmetric)).all():
        return np.nan, np.nan
    eigenvalues = np.linalg.eigvalsh(matrix)
    return float(eigenvalues[0]), float(eigenvalues[-1])


def balancing_multipliers(plant: Plant, point: Point) -> Floats:
    """By output: for the equalities, the λ that makes ∇f + Jᵀλ least; 0 for the others."""
    multipliers = np.zeros(plant.outputs)
    if plant.equalities and point.is_defined:
        jacobian = plant.matrix(plant.jacobian(point), plant.rows, plant.columns, (plant.outputs, plant.n))
        multipliers[: plant.equalities] = lsqr(
            jacobian[: plant.equalities].T, -point.gradient[: plant.n], 1e-6, iter_lim=200
        )[0]
    return multipliers


def critical_kp(plant: Plant, point: Point, multipliers: Floats, held: np.ndarray) -> float | None:
    """The kp above which H + kp·JᵀJ is positive definite, for the held outputs; None if there is none.

    Linearized, PI-CMO is x″ + (H + kp·JᵀJ)·x′ + ki·JᵀJ·x = 0: a spring, stable for every ki once it is damped.
    """
    program, is_held = plant.program, np.isin(np.arange(plant.program.m), plant.owner[held])
    system, hessian = kkt_system(program), point.hessian(plant.candidate(point, multipliers).multipliers)
    jacobian = point.jacobian * is_held[program.jacobian_rows]
    slack = np.full(program.n, 1e-10 * np.abs(hessian).max(initial=1e-100))
    slack[plant.n :] = 1e100  # the variables that the plant does not move

    def is_damped(kp: float) -> bool:
        return system.factor(hessian, jacobian, slack, np.full(program.m, 1 / kp))

    low, high = 1e-12, 1e12
    if not (point.is_defined and np.isfinite(hessian).all() and is_damped(high)):
        return None
    if is_damped(low):
        return 0.0
    for _ in range(24):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if is_damped(middle) else (middle, high)
    return float(high)


def check_analysis_size(states: int) -> None:
    if states > LARGEST_SPECTRUM:
        raise refusal(
            "/analysis",
            f"The closed loop has {states:,} states, past the limit of {LARGEST_SPECTRUM:,} for its poles. "
            "Leave out 'analysis'.",
        )
