"""What every closed loop offers to the integrators."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cmo_engine.arrays import Floats, Indices
from cmo_engine.graph.evaluation.program import Candidate, Point
from cmo_engine.methods.flows.controllers.plant import Matrix, Plant, dense


class Reading(NamedTuple):
    """The closed loop at one state."""

    state: Floats
    rate: Floats
    point: Point
    multipliers: Floats  # by output


class ClosedLoop(ABC):
    """Its state is the plant's, followed by the controller's."""

    plant: Plant
    size: int
    has_exact_jacobian = True
    has_sparse_jacobian = False
    lost_rank = False

    @abstractmethod
    def start(self, x: Floats, multipliers: Floats, is_warm: bool = False) -> Floats: ...

    @abstractmethod
    def read(self, state: Floats) -> Reading: ...

    @abstractmethod
    def jacobian(self, reading: Reading) -> Matrix:
        """The derivative of the rate in the state."""

    def candidate(self, reading: Reading) -> Candidate:
        return self.plant.candidate(reading.point, reading.multipliers)

    def active_outputs(self, reading: Reading) -> Indices:
        return np.flatnonzero((np.arange(self.plant.outputs) < self.plant.equalities) | (reading.multipliers > 1e-6))

    def differenced_jacobian(self, reading: Reading) -> Floats:
        steps = 1e-6 * np.maximum(1.0, np.abs(reading.state))
        changes = [
            self.read(reading.state + step).rate - self.read(reading.state - step).rate for step in np.diag(steps)
        ]
        return np.reshape(changes, (self.size, self.size)).T / (2 * steps)

    def poles(self, reading: Reading) -> np.ndarray | None:
        """Of the loop linearized here, slowest first; None where it is not differentiable."""
        matrix = dense(self.jacobian(reading))
        if not np.isfinite(matrix).all():
            return None
        poles = np.linalg.eigvals(matrix).astype(complex)
        return poles[np.lexsort((-poles.imag, -poles.real))]
