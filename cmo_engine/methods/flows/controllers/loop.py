"""What every closed loop offers to the integrators."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices, largest
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.flows.controllers.plant import Matrix, Plant, dense


class Reading(NamedTuple):
    """The closed loop at one state."""

    state: Floats
    rate: Floats
    point: Point
    multipliers: Floats  # by output
    t: float


class ClosedLoop(ABC):
    """Its state is the plant's, followed by the controller's."""

    plant: Plant
    size: int
    has_exact_inverse = True
    is_cheap_to_linearize = True
    has_sparse_jacobian = False
    lost_rank = False

    @abstractmethod
    def start(self, x: Floats, multipliers: Floats, is_warm: bool = False) -> Floats: ...

    @abstractmethod
    def read(self, state: Floats, t: float = 0.0) -> Reading: ...

    @abstractmethod
    def jacobian(self, reading: Reading) -> Matrix:
        """The derivative of the rate in the state."""

    def candidate(self, reading: Reading, is_settled: bool = False) -> Candidate:
        """`is_settled` takes the point to be on the kinks that hold it, which is so only once it has come to rest."""
        plant = self.plant
        smooth = plant.candidate(reading.point, reading.multipliers)
        return plant.kinks.candidate(smooth, reading.state[plant.kink_states], is_settled) if plant.kinks else smooth

    def stationarity(self, reading: Reading) -> float:
        """Returns the largest entry of the Lagrangian's gradient."""
        return largest(reading.rate[: self.plant.n])

    def active_outputs(self, reading: Reading) -> Indices:
        return np.flatnonzero((np.arange(self.plant.outputs) < self.plant.equalities) | (reading.multipliers > 1e-6))

    def differenced_jacobian(self, reading: Reading) -> Floats:
        steps = 1e-6 * np.maximum(1.0, np.abs(reading.state))
        state, t = reading.state, reading.t
        changes = [self.read(state + step, t).rate - self.read(state - step, t).rate for step in np.diag(steps)]
        return np.reshape(changes, (self.size, self.size)).T / (2 * steps)

    def poles(self, reading: Reading) -> np.ndarray | None:
        """Of the loop linearized here, slowest first; None where it is not differentiable."""
        matrix = dense(self.jacobian(reading))
        if not np.isfinite(matrix).all():
            return None
        poles = np.linalg.eigvals(matrix).astype(complex)
        return poles[np.lexsort((-poles.imag, -poles.real))]
